"""float32 with an intercept stays as accurate as its inputs allow, far from the origin and over many rows."""

import numpy as np
import pytest
import torch
from cases import METHODS, assert_same, randn, stream
from oracle import assert_close

from torchrls import RLS

EVERY = [
    ("kernel", "qr"),
    ("kernel", "covariance"),
    ("torch", "qr"),
    ("torch", "covariance"),
    ("blocked", "covariance"),
]


@pytest.fixture(params=EVERY, ids="-".join)
def build(request):
    def make(n, **options):
        return RLS(n, bias=True, dtype=torch.float32, backend=request.param[0], form=request.param[1], **options)

    make.backend = request.param[0]
    return make


@pytest.mark.parametrize(
    "build, options",
    [(each, {"forgetting": [1, 0.999]}) for each in EVERY]
    + [(each, {"window": 300 if each[0] == "kernel" else 100}) for each in EVERY[:-1]],
    indirect=["build"],
    ids=str,
)
def test_a_slope_against_unix_time(build, options):
    k = torch.arange(200 if build.backend != "kernel" else 2000).double()[:, None].expand(-1, 2)
    x, y = (1.7e9 + 60 * k).float()[..., None], (20 + 0.006 * k).float()
    est, exact = build(1, batch_shape=(2,), **options), RLS(1, batch_shape=(2,), bias=True, form="qr", **options)
    est.run(x, y), exact.run(x, y)
    assert_close(est.theta / exact.theta, [1, 1], 1e-5)
    assert_close(est.theta * 1e4, [1, 1], 1e-3)


def test_an_intercept_two_million_rows_away(build):
    rows = 400_000 if build.backend == "blocked" else 2_000_000
    x = torch.arange(float(rows)).view(-1, {"kernel": 1, "blocked": 50, "torch": 8000}[build.backend], 1)
    est = build(1)
    est.run(x, 3 * x[..., 0] + 7)
    assert abs(est.bias - 7) <= 1 and abs(est.theta - 3) < 5e-7  # The last y is rounded to a multiple of 0.5.


@pytest.mark.parametrize("form", ["qr", "covariance"])
@pytest.mark.parametrize("forgetting", [1.0, 1 - 2**-17])
def test_ten_million_rows_equal_float64(form, forgetting):
    x = randn(10**6, 2).sign().float() @ torch.tensor([[1.0, 0.9], [0.0, 0.3]]) + 1000
    y, est = (x.double() @ randn(2) + randn(10**6, seed=1)).float(), RLS(2, bias=True, forgetting=forgetting)
    single = RLS(2, bias=True, forgetting=forgetting, dtype=torch.float32, form=form)
    for lap in range(10):
        est.run(x, y + lap), single.run(x, y + lap)
    assert_close(single.theta, est.theta, 2e-5)
    assert_close(single.P / est.P, torch.ones(4), 1e-2)
    assert_close(single.predictive(x[0]).scale / est.predictive(x[0]).scale, 1, 1e-2)


@pytest.mark.filterwarnings("ignore:The wind-up guard")
def test_a_held_input_does_not_take_the_blame_for_a_drift(build):
    memory, steps = {"kernel": (100, 5500), "blocked": (100, 2500), "torch": (20, 1100)}[build.backend]
    rng, drift, rate = np.random.default_rng(0), 7.5e-3 / memory * np.arange(steps), 1 - 1 / memory
    current = np.r_[15 + 3 * rng.normal(size=5 * memory), np.full(steps - 5 * memory, 15)].astype("f4")[:, None]
    y = (16.8 - drift - 0.02 * current[:, 0] + 0.005 * rng.normal(size=steps)).astype("f4")
    est, exact = build(1, forgetting=rate), RLS(1, bias=True, forgetting=rate)
    est.run(current, y), exact.run(current, y)
    assert abs(est.theta - exact.theta) < 0.1 * abs(exact.theta)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "walk"])
def test_an_offset_changes_no_method(name):
    x, y = stream(60, 3)
    x, options = (x * 64).round() / 64, METHODS[name] | {"bias": True}
    exact = RLS(3, backend="torch", **options)
    exact.run(torch.cat([x[:1] * 0, x]), torch.cat([y[:1] * 0, y]))
    for backend in ("torch", "kernel")[: 1 + (name in ("everything", "directional", "fading"))]:
        est = RLS(3, dtype=torch.float32, backend=backend, **options)
        est.run(torch.cat([x[:1] * 0, x]) + 2**17, torch.cat([y[:1] * 0, y]))
        # A rule and Huber judge predictions, which are only as fine as the rounding of x.
        assert_close(est.theta, exact.theta, 5e-2 if est.method.rule or est.method.robust else 1e-4)


@pytest.mark.parametrize("form", ["qr", "covariance"])
def test_a_fleet_in_lanes_keeps_the_contract(form):
    (x, y), mask = stream(30, 19, 3), randn(30, 19, seed=3) > 0
    options = {"bias": True, "dtype": torch.float32, "form": form, "P0": 1.0, "forgetting": 0.95}
    est, stepped, exact = (
        RLS(3, batch_shape=(19,), **options | {"dtype": d}) for d in (*[torch.float32] * 2, torch.float64)
    )
    est.run(x + 50, y, mask=mask), exact.run(x + 50, y, mask=mask)
    for k in range(30):
        stepped.update(x[k] + 50, y[k], mask=mask[k])
        stepped.update(x[k], y[k], mask=mask[k] & False)
    assert_same(est.state_dict(), stepped.state_dict())
    assert_close(est.theta, exact.theta, 1e-4)
