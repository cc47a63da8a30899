"""A warning comes when something other than the data decides θ, its remedy works, and a right fit gets none."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from cases import randn, stream
from oracle import assert_close
from scipy.signal import lfilter

import torchrls as t
from torchrls import RLS


def fit(est, x, y, call="run"):
    """The warnings that it gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        est.run(x, y) if call == "run" else [est.update(*row) for row in zip(x, y)]
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "backend, call", [("kernel", "run"), ("kernel", "update"), ("blocked", "run"), ("torch", "run")]
)
@pytest.mark.parametrize("case", ["small", "time"])
def test_the_default_prior_is_named_once_and_the_remedy_works(backend, call, case):
    k = torch.arange(2000 if backend == "kernel" else 300).double()
    x, theta = 1e-4 * randn(len(k), 1), torch.tensor([1.5]).double()
    if case == "time":
        x, theta = torch.stack([k**0, 1.7e9 + k], 1), torch.tensor([-1.7e6, 1e-3]).double()
    (text,) = fit(RLS(len(theta), backend=backend), x, x @ theta, call)
    assert "default prior" in text and "P0=math.inf" in text
    est = RLS(len(theta), P0=math.inf, backend=backend)
    assert fit(est, x, x @ theta, call) == []
    assert_close(est.theta / theta, torch.ones_like(theta), 1e-6)
    assert not any("prior" in text for text in fit(RLS(len(theta), P0=1e4, backend=backend), x, x @ theta, call))


def test_arx_on_millivolts_and_one_member_of_a_fleet():
    u = 1e-3 * randn(500)
    with pytest.warns(t.RLSWarning, match="default prior"):
        t.sysid.ARX(2, 2).run(lfilter([0, 0.1, 0.05], [1, -1.5, 0.7], u), u)
    x, y = stream(200, 9, 2)
    x[:, 4] *= 1e-5
    assert len(fit(RLS(2, batch_shape=(9,)), x, y)) == 1
    with pytest.warns(t.RLSWarning, match="default prior"):
        RLS(2, batch_shape=(9,)).update(x[:, 4], y[:, 4], index=[7] * 200)


@pytest.mark.parametrize("call", ["run", "update"])
@pytest.mark.parametrize("options", [{}, {"bias": True}, {"forgetting": 0.99, "bias": True}, {"window": 200}], ids=str)
@pytest.mark.parametrize("case", ["prices", "dead", "duplicated", "dummies", "late", "ramp"])
def test_a_right_fit_gets_no_warning(case, options, call):
    x, k = randn(400, 4), torch.arange(400)
    if case == "prices":
        x = 1e5 + 1e3 * x
    elif case == "dummies":
        x = torch.eye(4).double()[k % 4]
    else:
        x[:, 1] = {"dead": 0, "duplicated": x[:, 0], "late": 1e5 * x[:, 1] * (k > 99), "ramp": k / 400}[case]
    y, est = x @ torch.tensor([1.0, 2.0, 0.0, -1.0]).double(), RLS(4, **options)
    found = fit(est, x, y + 0.1 * randn(400, seed=1), call)
    assert (est(x[-50:]) - y[-50:]).abs().max() < 0.1
    assert found == [] or (case == "late" and "window" in options)  # A window cannot tell this from wind-up.


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("call", ["run", "update"])
def test_a_window_too_short_to_outlast_its_prior_is_named_at_once_and_the_remedies_work(backend, call):
    (x, y), options = stream(60, 3), {"window": 2, "forgetting": 0.9, "P0": 1.0, "backend": backend}
    (text,) = fit(est := RLS(3, **options), x[:1], y[:1], call)
    assert "fewer rows than" in text and fit(est, x, y, call) == [] and est.P.trace() > 0.9**-60
    for remedy in ({"window": 9}, {"forgetting": 1.0}, {"resetting": t.ExponentialResetting()}):
        assert fit(est := RLS(3, **options | remedy), x, y, call) == [] and est.P.trace() < 3
    assert fit(RLS(3, **options), x.view(-1, 2, 3), y.view(-1, 2), call) == []


def test_no_prior_on_features_that_are_collinear_but_for_rounding():
    x = randn(500, 2) + 2000
    x, y = torch.cat([x, x.sum(1, True)], 1), x[:, 0] - x[:, 1] + randn(500, seed=1)
    (text,) = fit(RLS(3, bias=True, P0=math.inf), x, y)
    assert "finite P0" in text and fit(RLS(3, bias=True, P0=1e4), x, y) == []


WAMPLER_5 = [
    *(7590001, -20479994, 20480063, -20479636, 25231365, -20476094, 20489331, -20460392, 18417449, -20413570),
    *(20591111, -20302844, 18651453, -20077766, 21059195, -19666384, 26348481, -18971402, 22480719, -17866340),
    10958421,
]  # NIST's Statistical Reference Datasets. Every coefficient is 1.


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("call", ["run", "update"])
def test_lost_digits_are_named_and_the_qr_form_has_them(backend, call):
    x, est = np.arange(21.0)[:, None] ** np.arange(6), RLS(6, form="qr", backend=backend)
    (text,) = fit(RLS(6, backend=backend), x, WAMPLER_5, call)
    assert "form='qr'" in text and fit(est, x, WAMPLER_5, call) == []
    assert_close(est.theta, np.ones(6), 1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("model", ["plain", "bias", "ones"])
def test_over_all_scales_and_offsets_a_warning_comes_exactly_when_the_fit_is_wrong(model, dtype):
    verdicts = []
    for seed, (power, offset, mixed) in enumerate(itertools.product(range(-8, 11), (0, 30, 1e3, 1e6), (False, True))):
        scales = 10.0 ** torch.tensor([power, 0 if mixed else power, power]).double()
        if dtype == torch.float32 and offset > 1e3:
            continue
        z = randn(500, 3, seed=seed)
        x, y = ((z + offset) * scales).to(dtype), (z.sum(1) + 2 + 0.1 * randn(500, seed=seed + 1)).to(dtype)
        x = torch.cat([x, x[:, :1] ** 0], 1) if model == "ones" else x
        rows = x.double() - x.double().mean(0) * (model == "bias")
        units, target = rows.norm(dim=0), y.double() - y.double().mean() * (model == "bias")
        best = torch.linalg.lstsq(rows / units, target[:, None], driver="gels").solution[:, 0]
        est, cured = (RLS(x.shape[1], bias=model == "bias", dtype=dtype, **extra) for extra in ({}, {"P0": math.inf}))
        warned, again = fit(est, x, y), fit(cured, x, y)
        wrong, left = (float((each.theta * units - best).norm() / best.norm()) for each in (est, cured))
        verdicts.append(bool(warned))
        assert wrong > 0.002 if warned else wrong < 0.05, (power, offset, mixed, wrong, warned)
        assert left < 0.01 and not again, (power, offset, mixed, left, again)
    assert 0.1 < np.mean(verdicts) < 0.9
