"""Missing rows and outputs, and uneven sampling."""

import math

import numpy as np
import pytest
import torch
from cases import BACKENDS, METHODS, assert_same, definite, randn, snapshot, stream
from oracle import Dense, assert_close

import torchrls as t
from torchrls import RLS, functional


def with_gaps(*shape):
    x, y = stream(*shape)
    holed_x, holed_y = x.clone(), y.clone()
    holed_y[12:19], holed_x[25, ..., 1], holed_y[31] = math.nan, math.nan, math.nan
    return x, y, holed_x, holed_y, (holed_x.sum(-1) + holed_y).isfinite().double()


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in METHODS
        if "forgetting" not in METHODS[name] or name in ("forgetting", "cyclic", "walk", "directional")
    ],
)
def test_a_gap_is_a_step_with_no_weight(name):
    x, y, holed_x, holed_y, weight = with_gaps(40, 3)
    plain = RLS(3, backend="torch", **METHODS[name])
    plain.run(x, y, weight=weight)
    state, _ = functional.run(functional.init(3, on_invalid="gap", **METHODS[name]), holed_x, holed_y)
    assert_close(state.theta, plain.theta)
    for backend in BACKENDS if name in ("forgetting", "cyclic", "window", "huber", "directional") else ():
        est = RLS(3, backend=backend, on_invalid="gap", **METHODS[name])
        steps = est.run(holed_x, holed_y)
        assert_close(est.P, plain.P)
        assert_close(est.theta, plain.theta)
        assert est.steps == 40 and est.diagnostics().skipped == 0 and steps.prediction[12:19].isfinite().all()


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("form", ["covariance", "qr"])
def test_gaps_and_elapsed_time_in_a_walk_equal_statsmodels_kalman_filter(backend, form):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    (x, _, _, y, _), Q, elapsed = (
        with_gaps(40, 3),
        0.05 * definite(3),
        2 * randn(40, seed=4).abs() * (torch.arange(40) != 7),
    )
    kalman = KalmanFilter(1, 4, 3)
    kalman.bind(y.numpy()[:, None].copy())
    kalman["design"], kalman["obs_cov"] = np.c_[x, np.ones(40)].T[None].copy(), np.eye(1)
    kalman["transition"], kalman["selection"] = np.eye(4), np.eye(4, 3)
    kalman["state_cov"] = (Q[..., None] * elapsed.roll(-1)).numpy()
    kalman.initialize_known(np.zeros(4), torch.block_diag(2 * torch.eye(3) + Q * elapsed[0], torch.tensor(1e8)).numpy())
    expected = kalman.filter()
    options = {"P0": 2.0, "bias": True, "noise": 1.0, "on_invalid": "gap", "backend": backend, "form": form}
    est = RLS(3, forgetting=t.RandomWalk(Q), **options)
    steps = est.run(x[:-1], y[:-1], elapsed=elapsed[:-1], record=("theta", "P"))
    assert_close(steps.theta, expected.filtered_state[:3, :-1].T, 1e-6)
    assert_close(steps.P, expected.filtered_state_cov[:3, :3, :-1].T, 1e-6)
    assert_close(est.predictive(x[-1], elapsed=elapsed[-1]).variance, expected.forecasts_error_cov[0, 0, -1], 1e-6)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_gaps_in_a_window_equal_rolling_ols(backend):
    from statsmodels.regression.rolling import RollingOLS

    _, _, x, y, _ = with_gaps(40, 3)
    expected = RollingOLS(y.numpy(), np.c_[x, np.ones(40)], window=14, missing="drop", min_nobs=5).fit()
    est = RLS(3, bias=True, P0=math.inf, window=14, on_invalid="gap", backend=backend)
    assert_close(est.run(x, y, record="theta").theta[13:], expected.params[13:, :3])


@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_a_window_slides_through_a_long_gap(backend):
    x, k = randn(206, 1), torch.arange(206)
    est = RLS(1, window=50, on_invalid="gap", backend=backend)
    est.run(x, torch.where(k < 100, 1, torch.where(k < 200, math.nan, 3)) * x[:, 0])
    assert_close(est.theta, 3, 1e-3)


def test_a_gap_does_not_set_off_the_f_test_and_a_fault_is_still_a_fault():
    x, y = stream(400, 20, 3)
    y[150:300] = math.nan
    pair = [RLS(3, batch_shape=(20,), forgetting=t.FTest(), on_invalid="gap", backend=b) for b in ("torch", "kernel")]
    rates = [est.run(x, y).forgetting for est in pair]
    assert_close(*rates)
    assert (rates[0][150:300] == 1).all() and (rates[0][300:] < 1).double().mean() < 0.01
    for est in pair:
        with pytest.warns(t.RLSWarning, match="were skipped"):
            est.update(x[0], y[0] * math.inf)
        assert (est.diagnostics().skipped == 1).all() and (est.steps == 401).all()


@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_a_missing_output_is_named_with_a_remedy_that_is_exact(backend):
    x = randn(400, 1)
    y, n, m = torch.cat([x, 4 * x + 50], 1), 1, 2
    y[:200, 1] = math.nan
    with pytest.warns(t.RLSWarning, match="its own estimator") as caught:
        RLS(1, 2, bias=True, backend=backend).run(x, y)
    assert len(caught) == 1
    est = RLS(n, batch_shape=(m,), bias=True, on_invalid="gap", backend=backend)
    est.run(x[:, None].expand(-1, m, -1), y)
    assert_close([est.theta[1, 0], est.bias[1]], [4, 50], 1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_elapsed_time_is_a_power_of_each_estimators_forgetting_factor(backend):
    (x, y), elapsed, rates = stream(30, 2, 3), 2 * randn(30, seed=3).abs(), [0.95, 0.8]
    est, dense = RLS(3, batch_shape=(2,), forgetting=rates, backend=backend), Dense(3)
    est.run(x[:20], y[:20], elapsed=elapsed[:20])
    for k in range(30):
        if k >= 20:
            est.update(x[k], y[k], elapsed=float(elapsed[k]))
        dense.update(x[k, 1], y[k, 1], forgetting=0.8 ** elapsed[k])
    mixed = t.Ensemble(3, forgetting=rates, P0=[1e4], backend=backend)
    mixed.run(x[:, 1], y[:, 1], elapsed=elapsed)
    state, _ = functional.run(functional.init(3, forgetting=0.8), x[:, 1], y[:, 1], elapsed=elapsed)
    for theta in (est.theta[1], mixed.candidates.theta[1], state.theta):
        assert_close(theta, dense.theta)


@pytest.mark.parametrize(
    "options, elapsed, message",
    [
        ({}, -1.0, "not negative"),
        ({"forgetting": t.RandomWalk(0.1)}, math.nan, "first one"),
        ({}, [1.0, 2.0], "shape"),
        ({"forgetting": t.FTest()}, 1.0, "constant"),
        ({"forgetting": 0.9, "resetting": t.CyclicResetting()}, 1.0, "ExponentialResetting"),
    ],
)
def test_an_elapsed_time_with_no_meaning_is_refused(options, elapsed, message):
    est = RLS(3, **options)
    before = snapshot(est)
    with pytest.raises(ValueError, match=message):
        est.update(*stream(3), elapsed=elapsed)
    assert_same(before, est.state_dict())


def test_arx_forgets_through_a_gap():
    y = randn(60)
    y[30:40] = math.nan
    model, plain = t.sysid.ARX(2, forgetting=0.9, on_invalid="gap"), RLS(2, forgetting=0.9, on_invalid="gap")
    model.run(y[:35]), model.run(y[35:]), plain.run(*t.sysid.arx_regressors(y, None, 2, 0))
    assert_close(model.estimator.P, plain.P)
    assert model.estimator.steps == 58
