"""`summary`, what `run` records, and the break tests, against statsmodels and NIST."""

import math
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from cases import randn, stream
from oracle import assert_close
from statsmodels.regression.rolling import RollingOLS

import torchrls as t
from torchrls import functional

ALL = ("theta", "bias", "stderr", "bias_stderr", "residual")


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("rows", [(), (3,)])
def test_summary_equals_weighted_least_squares(backend, bias, rows):
    (x, y), weight = stream(30, 2, *rows, 3, m=2, noise=1), randn(30, 2, *rows, seed=5).abs()
    x[:12, ..., 2] = 0  # The rank comes late, as with a dummy.
    est = t.RLS(3, 2, batch_shape=2, bias=bias, P0=math.inf, backend=backend)
    est.run(x, y + 3, weight=weight)
    found, table = est.summary(), x[:, 1].reshape(-1, 3).numpy()
    fit = sm.WLS(
        3 + y[:, 1, ..., 1].numpy().ravel(), np.c_[table, np.ones((len(table), int(bias)))], weight[:, 1].ravel()
    ).fit()
    assert_close([*found.stderr[1, :, 1], *(found.bias_stderr[1, 1:] if bias else [])], fit.bse)
    assert_close([each[1, 1] for each in found[2:]], [fit.scale**0.5, fit.rsquared, fit.df_resid])
    assert bias or found.bias_stderr is None


@pytest.mark.parametrize("name", ["Norris", "Longley", "Pontius", "Wampler4"])
def test_nists_certified_values(data, name):
    lines = (data / "nist" / f"{name}.dat").read_text().splitlines()
    stderr = [float(line.split()[2]) for line in lines[30:60] if line.strip().startswith("B")]
    sigma, r2 = (
        next(
            float(line.split()[-1])
            for line in lines[30:60]
            if line.strip().startswith(key) and line.split()[-1][-1].isdigit()
        )
        for key in ("Standard Deviation", "R-Squared")
    )
    table = np.loadtxt(lines[60:])
    x = table[:, 1:] if name == "Longley" else table[:, 1:] ** np.arange(1, len(stderr))
    est = t.RLS(x.shape[1], bias=True, P0=math.inf)
    est.run(x, table[:, 0])
    found = est.summary()
    np.testing.assert_allclose([found.bias_stderr, *found.stderr, found.sigma, found.r2], [*stderr, sigma, r2], 1e-6)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_recorded_paths_equal_rolling_ols(backend):
    (x, y), est = stream(70, 5, 2, noise=1), t.RLS(2, batch_shape=5, bias=True, P0=math.inf, window=12, backend=backend)
    steps = est.run(x, y + 1, record=ALL)
    fit = RollingOLS(1 + y[:, 4].numpy(), np.c_[x[:, 4], np.ones(70)], 12).fit()
    assert_close(torch.cat([steps.theta, steps.bias[..., None]], -1)[11:, 4], fit.params[11:])
    assert_close(torch.cat([steps.stderr, steps.bias_stderr[..., None]], -1)[11:, 4], fit.bse[11:])
    assert_close([each[4] for each in est.summary()[2:]], [fit.mse_resid[-1] ** 0.5, fit.rsquared[-1], 9])
    assert len(steps) == 5 and steps.stderr[:3].isinf().all()
    assert torch.equal(pickle.loads(pickle.dumps(steps)).bias, steps.bias) and est.run(x, y).bias is None


@pytest.mark.parametrize("device", ["cpu", "emulated"])
@pytest.mark.parametrize(
    "options",
    [
        {"forgetting": 0.9, "resetting": t.CyclicResetting(), "noise": [1.0, 2.0]},
        {"forgetting": 0.9, "window": 5, "form": "qr", "on_invalid": "gap"},
    ],
)
def test_every_back_end_records_the_same(options, device, request):
    if device == "emulated":
        request.getfixturevalue("cuda")
    (x, y), options = stream(9, 4, 2, 3, m=2), options | {"batch_shape": 4, "bias": True, "P0": 1.0}
    given = {"weight": randn(9, 4, 2).clamp(min=-0.5) + 0.5, "mask": randn(9, 4, seed=1) > -1, "record": ALL}
    ours, plain = (t.RLS(3, 2, backend=backend, **options) for backend in ("kernel", "torch"))
    found = [est.run(x, y, **given) for est in (ours, plain)]
    found += [] if "noise" in options else [functional.run(functional.init(3, 2, **options), x, y, **given)[1]]
    for steps in found[1:]:
        for name in ALL:
            torch.testing.assert_close(getattr(steps, name), getattr(found[0], name), equal_nan=True)
    assert_close(found[0].stderr[-1], ours.summary().stderr)


def test_break_tests_equal_statsmodels():
    x, y = stream(120, 3, 2, noise=1)
    y[70:, 1] += 3
    y[70:, 2] += 3 * randn(50)
    residuals = t.RLS(2, batch_shape=3, bias=True, P0=math.inf).run(x, y, record="residual").residual
    level, size = t.cusum(residuals), t.cusum_squares(residuals, 0.01)
    for i in range(3):
        fit, points = sm.RecursiveLS(y[:, i].numpy(), np.c_[x[:, i], np.ones(120)]).fit(), np.arange(4, 121)
        assert_close(residuals[3:, i], fit.resid_recursive[3:], 1e-8)
        assert_close(
            torch.stack(level[:3])[:, 3:, i],
            np.array([fit.cusum, *fit._cusum_significance_bounds(0.05, 0, points)]),
            1e-8,
        )
        assert_close(
            torch.stack(size[:3])[:, 3:, i],
            np.array([fit.cusum_squares, *fit._cusum_squares_significance_bounds(0.01, points)]),
            1e-8,
        )
    assert level.rejected[:2].tolist() == [False, True] and size.rejected[::2].tolist() == [False, True]
    assert not t.cusum_squares(0 * residuals).rejected.any()
    with pytest.warns(t.RLSWarning, match="not tested"):
        assert not t.cusum(residuals[:6]).rejected.any()


@pytest.mark.parametrize("significance", [0.1, 0.05, 0.01])
@pytest.mark.parametrize("test", [t.cusum, t.cusum_squares])
def test_break_tests_reject_about_as_often_as_they_say(test, significance):
    assert 0.6 < test(randn(400, 6000), significance).rejected.double().mean() / significance < 1.2


@pytest.mark.parametrize(
    "name, options",
    {
        "Plain": {},
        "λ = 0.99": {"forgetting": 0.99},
        "λ = 0.95": {"forgetting": 0.95},
        "Window of 60, λ = 0.98": {"window": 60, "forgetting": 0.98},
        "λ = 0.98, resetting": {"forgetting": 0.98, "resetting": t.ExponentialResetting()},
        "F-test": {"forgetting": t.FTest()},
    }.items(),
)
def test_ninety_percent_intervals_cover(name, options):
    x, est = randn(300, 2000, 3), t.RLS(3, batch_shape=2000, bias=True, **options)
    est.run(x, x.sum(-1) + 2 + randn(300, 2000, seed=1))
    found = est.summary()
    covered = ((est.theta - 1).abs() < 1.645 * found.stderr).double().mean()
    print(f"| {name} | {found.dof.mean() + 4:.0f} | {100 * covered:.1f} |")
    assert abs(covered - 0.9) < 0.03 and abs(found.sigma.mean() - 1) < 0.02 and abs(found.r2.mean() - 0.75) < 0.03


@pytest.mark.parametrize(
    "options",
    [{"robust": t.Huber()}, {"forgetting": t.RandomWalk(1.0)}, {"center": t.Lagged()}, {"likelihood": "bernoulli"}],
)
def test_it_refuses_where_it_has_no_meaning(options):
    est = t.RLS(2, **options)
    for call in (est.summary, lambda: est.run(randn(3, 2), torch.ones(3), record="stderr")):
        with pytest.raises(ValueError, match="do not apply"):
            call()
    with pytest.raises(ValueError, match="bias=True"):
        est.run(randn(3, 2), torch.ones(3), record="bias")
    assert est.steps == 0
