"""ARMAX and OE, against the plants that made the data, statsmodels' batch fit, and each other's back ends."""

import copy

import numpy as np
import pytest
import torch
from cases import assert_same, randn
from oracle import assert_close
from scipy.signal import lfilter

import torchrls as t
from torchrls.sysid import ARMAX, ARX, OE

A, B, C = [1, -1.5, 0.7], [0, 1, 0.5], [1, -1, 0.2]


def through(top, bottom, signal):
    return torch.from_numpy(lfilter(top, bottom, signal, axis=0))


def median_worst(model, truth):
    return (model.theta - torch.tensor(truth)).abs().amax(-1).median()


@pytest.mark.parametrize("gaps", [False, True])
def test_they_find_plants_on_which_arx_is_biased(gaps):
    u, e, size = *randn(2, 4000, 40), {"batch_shape": 40}
    for y, model, truth in (
        (through(B, A, u) + through(C, A, e), ARMAX(2, 2, 2, **size), A[1:] + B[1:] + C[1:]),
        (through(B, A, u) + e, OE(2, 2, **size), B[1:] + A[1:]),
    ):
        y, arx = y.masked_fill(gaps & (randn(4000, 40, seed=1) > 2.6), torch.nan), ARX(2, 2, **size)
        model.run(y, u), arx.run(y, u)
        assert median_worst(model, truth) < 0.05 and median_worst(arx, A[1:] + B[1:]) > 0.2


def test_arma_is_near_statsmodels_batch_fit():
    from statsmodels.tsa.arima.model import ARIMA

    y, model = through([1, 0.6], [1, -0.9, 0.3], randn(3000)), ARMAX(2, 0, 1)
    model.run(y)
    batch = ARIMA(y.numpy(), order=(2, 0, 1), trend="n").fit()
    assert_close(model.theta, [*-batch.arparams, *batch.maparams], 0.02)
    assert_close(model.estimator.summary().stderr / batch.bse[:3], np.ones(3), 0.15)
    assert_close(model.forecast(4), batch.forecast(4), 0.05)


def test_several_inputs_with_one_F_or_one_each():
    u, other = randn(3000, 2), [1, -0.5]
    for nf, second in ((2, A), ([2, 1], other)):
        y = through(B, A, u[:, 0]) + through([2], second, u[:, 1])
        model = OE([2, 1], nf, [1, 0], inputs=2)
        model.run((y + 0.1 * randn(3000, seed=1))[:-9], u[:-9])
        assert_close(model.theta, [1, 0.5, 2, *A[1:], *other[1:] * (nf != 2)], 0.01)
        assert_close(model.polynomials()[1], A if nf == 2 else [A, [*other, 0]], 0.01)
        assert_close(model.poles().abs()[:2], [0.7**0.5] * 2, 0.01)
        assert_close(model.simulate(u), y, 0.01)
        assert_close(model.simulate(u[-9:], from_lags=True), y[-9:], 0.01)


def test_polynomials_and_simulation_from_the_latest_lags():
    u, model = randn(600), ARMAX(2, 2, 2)
    model.run(y := through(B, A, u) + through(C, A, randn(600, seed=1)), u)
    a, b, c = model.polynomials()
    assert_close(torch.cat([a[1:], b[1:], c[1:]]), model.theta)
    first = b[1] * u[-1] + b[2] * u[-2] - a[1] * y[-1] - a[2] * y[-2]
    assert_close(model.simulate(u[:1], from_lags=True), first)
    assert abs(model.forecast(1, u[:1]) - first) > 0.01  # A forecast also knows the latest noise.
    assert_close(model.forecast(1, u[:1]), model.update(0.0, u[0]).prediction)


MODELS = {
    "armax": lambda **more: ARMAX(2, [2, 1], 2, [1, 0], inputs=2, forgetting=0.9, form="qr", **more),
    "oe": lambda **more: OE(1, [2, 1], inputs=2, forgetting=t.FTest(4, 14, significance=0.2), on_invalid="gap", **more),
    "shared": lambda **more: OE(2, 1, inputs=2, forgetting=0.9, resetting=t.CyclicResetting(), **more),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("device", ["cpu", "emulated"])
def test_the_kernel_follows_the_torch_path_and_stays_stable(name, device, request):
    if device == "emulated":
        request.getfixturevalue("cuda")
    size = 2 if device == "emulated" else 5
    u, y, mask = randn(50, size, 2), randn(50, size, seed=1).cumsum(0).cumsum(0), randn(50, size, seed=2) > -1.5
    u[20, 0, 1], y[30, 1] = torch.nan, torch.nan
    ours, plain = (MODELS[name](batch_shape=size, backend=backend) for backend in ("kernel", "torch"))
    for call in (
        lambda model: model.run(y[:25], u[:25]),
        lambda model: model.run(y[25:48], u[25:48], mask=mask[25:48], weight=2.0, record="theta"),
        lambda model: model.update(y[48], u[48]),
        lambda model: model.update(y[49], u[49], mask=mask[49]),
    ):
        for found, expected in zip(call(ours), call(plain)):
            if expected is not None:
                assert torch.equal(found.isnan(), expected.isnan())
                assert_close(found.nan_to_num(), expected.nan_to_num(), 1e-6)
    radii = [abs(np.roots(each)).max() for each in ours.polynomials()[-1].flatten(0, -2).numpy()]
    assert max(radii) < 1 and (name == "armax" or max(radii) > 0.9)


def test_forgetting_follows_a_change_and_a_saved_model_resumes():
    u = randn(3000)
    y = torch.cat([through(B, A, u)[:1500], through(B, [1, -1, 0.5], u)[1500:]]) + 0.3 * randn(3000, seed=1)
    model, loaded = OE(2, 2, forgetting=0.99), OE(2, 2, forgetting=0.99)
    model.run(y[:1000], u[:1000])
    loaded.load_state_dict(model.state_dict())
    for each in (copy.deepcopy(model), loaded, model):
        each.run(y[1000:], u[1000:])
        assert_close(each.theta, [1, 0.5, -1, 0.5], 0.05)
    assert_same(model.state_dict(), loaded.state_dict())
    with pytest.raises(RuntimeError, match="nf"):
        OE(3, 1).load_state_dict(model.state_dict())
    rates = OE(2, 2, forgetting=t.FTest()).run(y, u).forgetting
    assert rates[1500:1520].min() < 0.9 and (rates[300:1500] > 0.9).all()


def test_tiny_signals_are_warned_of_once_the_start_is_over():
    u, model = 1e-4 * randn(600), OE(2, 2)
    model.run(through(B, A, u)[:150], u[:150])
    with pytest.warns(t.RLSWarning, match="default prior"):
        model.run(through(B, A, u)[150:], u[150:])


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: ARMAX(1, 1, 1, bias=True), "operating point"),
        (lambda: ARMAX(1, 1, 1, outputs=2), "for each"),
        (lambda: ARMAX(1, 1, -1), "nc must be"),
        (lambda: OE(0, 1), "nb must be"),
        (lambda: OE(1, [1, 1]), "1 inputs"),
        (lambda: OE(1, 1, theta0=[1.0, 2.0]), "unstable"),
    ],
)
def test_what_has_no_meaning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("poles", [[0.95, 0.9], [0.995], [0.9, 0.8, 0.7]])
def test_a_slow_plant_is_not_caught_in_a_local_minimum(poles):
    u, e, F = *randn(2, 4000, 20), np.poly(poles)
    clean, model = through([0, F.sum()], F, u), OE(1, len(poles), batch_shape=20)
    model.run(clean + 0.1 * clean.std() * e, u)
    assert ((model.simulate(u) - clean).norm(dim=0) < 0.1 * clean.norm(dim=0)).all()


def test_frequent_gaps_and_an_overflow_leave_no_bias():
    u, e, holes = *randn(2, 4000, 40), randn(4000, 40, seed=1) > 1.645
    y, armax, oe = through(B, A, u) + through(C, A, e), ARMAX(2, 2, 2, batch_shape=40), OE(2, 2, batch_shape=40)
    y[1000] = 1e200
    with pytest.warns(t.RLSWarning, match="skipped"):
        armax.run(y.masked_fill(holes, torch.nan), u)
    oe.run(through(B, A, u) + e, u.masked_fill(holes, torch.nan))
    assert_close(armax.theta.mean(0), A[1:] + B[1:] + C[1:], 0.02)
    assert_close(oe.theta.mean(0), B[1:] + A[1:], 0.03)


def test_frames_of_y_and_u_in_different_orders_are_refused():
    import pandas as pd

    frame, model = pd.DataFrame(randn(20, 2).numpy(), columns=["north", "south"]), ARX(1, 1, batch_shape=2)
    with pytest.raises(ValueError, match="different orders"):
        model.run(frame, frame[["south", "north"]])
    assert not model.estimator.steps.any()
