"""ARX identification, against SciPy's filters and batch least squares."""

import math

import numpy as np
import pytest
import torch
from cases import assert_same, randn
from oracle import assert_close
from scipy.signal import lfilter

from torchrls import RLSWarning
from torchrls.sysid import ARX, arx_regressors

EXACT = {"form": "qr", "P0": math.inf}
A, B = [1, -1.5, 0.7], [0, 0, 1, 0.5]


def plant(steps, *batch):
    u = randn(steps, *batch)
    return torch.from_numpy(lfilter(B, A, u, axis=0)), u


def test_rows_follow_matlabs_order():
    y, u = torch.arange(6.0), 10 * torch.arange(6.0)
    assert [part[0].tolist() for part in arx_regressors(y, u, 2, 2, 2)] == [[-2, -1, 10, 0], 3]
    assert arx_regressors(y, None, 2, 0)[0][0].tolist() == [-1, 0]
    assert arx_regressors(y, u, 0, 2, 0)[0][0].tolist() == [10, 0]
    x, target = arx_regressors(
        torch.stack([y, 2 * y], 1), torch.stack([u, -u], 1), 2, [1, 2], [0, 1], multi_output=True
    )
    assert (x[1].tolist(), target[1].tolist()) == ([-2, -1, -4, -2, 30, -20, -10], [3, 6])
    assert arx_regressors(randn(9, 4, 5), randn(9, 4, 5, 2), 1, 3)[0].shape == (6, 4, 5, 7)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda y: arx_regressors(y, y, -1, 1), "na must be at least 0"),
        (lambda y: arx_regressors(y, y, 0, 0), "no terms"),
        (lambda y: arx_regressors(y, None, 1, 1), "u is None"),
        (lambda y: arx_regressors(y, y, 9, 1), "only 5"),
        (lambda y: arx_regressors(y, y[:4], 1, 1), r"needs \(5,\)"),
        (lambda y: arx_regressors(y, y, 1, [1, 2]), "1 inputs"),
        (lambda y: ARX(1, 1).run(y), "pass u"),
        (lambda y: ARX(1, 1, batch_shape=(2,)).run(y, y), r"\(T, 2\)"),
    ],
)
def test_wrong_orders_and_shapes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(randn(5))


def test_polynomials_poles_forecast_and_simulation():
    y, u = plant(60, 3)
    model = ARX(2, 2, 2, batch_shape=(3,), **EXACT)
    model.run(y[:2], u[:2])
    model.update(y[2], u[2])
    model.run(y[3:50], u[3:50])
    assert model.estimator.steps.tolist() == [47] * 3
    assert_close(torch.cat(model.polynomials(), -1), [A + B] * 3)
    assert_close(np.poly(model.poles()[0].numpy()).real, A)
    assert_close(model.forecast(10, u[50:]), y[50:])
    assert_close(model.simulate(u), y)


def test_several_inputs_and_outputs():
    F, G, u, y = 0.4 * randn(2, 2), randn(2, 3, seed=1), randn(40, 3, seed=2), torch.zeros(40, 2).double()
    for k in range(1, 40):
        y[k] = F @ y[k - 1] + G @ u[k - 1]
    model = ARX(1, 1, inputs=3, outputs=2, **EXACT)
    model.run(y, u)
    a, b = model.polynomials()
    assert_close(a, torch.stack([torch.eye(2), -F], -1))
    assert_close(b, torch.stack([0 * G, G], -1))
    assert_close(model.poles().abs().sort().values, torch.linalg.eigvals(F).abs().sort().values)
    assert_close(model.simulate(u), y)


def test_a_gap_costs_only_the_rows_that_touch_it():
    y, u = plant(60)
    y = y + 0.1 * randn(60, seed=3)
    y[20], u[40], y[59] = math.nan, math.nan, math.nan
    model, fresh = ARX(2, 2, 2, **EXACT), ARX(2, 2, 2, **EXACT)
    model.run(y[:21], u[:21])
    fresh.load_state_dict(model.state_dict())
    for each in (model, fresh):
        each.run(y[21:], u[21:])
    x, target = arx_regressors(y, u, 2, 2, 2)
    whole = x.isfinite().all(1) & target.isfinite()
    assert_close(model.theta, np.linalg.lstsq(x[whole], target[whole], rcond=None)[0])
    assert_same(model.state_dict(), fresh.state_dict())
    with pytest.warns(RLSWarning, match="missing"):
        model.forecast(1, u[:1])


def test_a_mask_stops_a_systems_clock():
    y, mask = randn(40, 2), randn(40, 2, seed=1) > 0
    fleet, one = ARX(3, batch_shape=(2,)), ARX(3)
    fleet.run(y[:30], mask=mask[:30])
    for sample, present in zip(y[30:], mask[30:]):
        fleet.update(sample, mask=present)
    one.run(y[mask[:, 1], 1])
    assert_close(fleet.forecast(3)[:, 1], one.forecast(3))
    fleet.reset()
    assert_same(fleet.state_dict(), ARX(3, batch_shape=(2,)).state_dict())


@pytest.mark.parametrize("file, reading", [("dryer.dat", {}), ("gas_furnace.csv", {"delimiter": ",", "skiprows": 1})])
def test_real_plants_equal_batch_least_squares(data, file, reading):
    u, y = np.loadtxt(data / "sysid" / file, **reading).T
    model = ARX(2, 2, 3, bias=True, **EXACT)
    model.run(y, u)
    rows = np.c_[-y[3:-1], -y[2:-2], u[1:-3], u[:-4], np.ones(len(y) - 4)]
    assert_close([*model.theta, model.estimator.bias], np.linalg.lstsq(rows, y[4:], rcond=None)[0], 1e-8)


def test_an_unstable_forecast_warns():
    model, k = ARX(1, **EXACT), torch.arange(30.0).double()
    model.run(1.07**k)
    assert_close(model.forecast(3), 1.07 ** (k[:3] + 30))
    with pytest.warns(RLSWarning, match="pole of size 1.07"):
        model.forecast(500)


def test_a_system_that_has_learned_nothing_says_so():
    y, fleet = randn(41, 3), ARX(1, batch_shape=(3,))
    y[1::2, 0] = torch.nan
    fleet.run(y)
    with pytest.warns(RLSWarning, match="1 of the systems have learned from no sample"):
        assert fleet.forecast(2)[:, 0].tolist() == [0, 0]
    fleet.update([1.0, torch.nan, 1.0], mask=[False, True, True])
    with pytest.warns(RLSWarning, match="learned from no sample"), pytest.warns(RLSWarning, match="NaN, in 1 of the"):
        assert fleet.forecast(1).isnan().tolist() == [[False, True, False]]
    assert_close(ARX(1, 1, theta0=[-0.5, 1.0]).simulate([1.0, 0.0, 0.0]), [0, 1, 0.5])


@pytest.mark.parametrize(
    "call, y, u, remedy",
    [("run", (9, 4), (9, 4), "with batch_shape"), ("run", (9,), (9, 2), "with inputs"), ("update", (9,), (9,), "run")],
)
def test_a_wrong_shape_names_its_remedy(call, y, u, remedy):
    with pytest.raises(ValueError, match=remedy):
        getattr(ARX(1, 1), call)(randn(*y), randn(*u))
