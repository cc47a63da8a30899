"""The ensemble, against its definition and against the best fixed λ in hindsight."""

import copy
import pickle

import numpy as np
import pytest
import torch
from cases import assert_same, randn, snapshot, stream
from oracle import Dense, assert_close

from torchrls import RLS, Ensemble, RLSWarning

GRID = {"forgetting": (1.0, 0.9, 0.8, 0.7), "P0": (0.1, 10.0)}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("grid", [GRID, {"forgetting": (1.0, 0.9, 0.8), "P0": (1.0,)}], ids=["8", "3"])
def test_the_mix_follows_its_definition(backend, delay, grid):
    (x, y), mask, weight = stream(30, 2, 2, 3, m=2, jump=15), randn(30, 2) > -1, randn(30, 2, 2, seed=1).abs()
    est = Ensemble(3, 2, batch_shape=(2,), bias=True, delay=delay, backend=backend, **grid)
    predictions = est.run(x, y, mask=mask, weight=weight).prediction
    denses, loss = [Dense(3, 2, bias=True, forgetting=rate, P0=P0) for rate, P0 in est.grid], np.zeros(len(est.grid))
    past, recent, reach = [[(dense.theta, dense.b) for dense in denses]], 0, 0
    lasting = np.array([rate == 1 for rate, _ in est.grid])
    for k in mask[:, 1].nonzero().flatten():
        rows, targets, weights = x[k, 1].numpy(), y[k, 1].numpy(), weight[k, 1].numpy()
        merit = (loss.min() / loss) ** 32 if loss.any() else np.ones(len(loss))
        each = np.array([dense.update(rows, targets, weights)[0] for dense in denses])
        near = ((each - np.average(each, 0, merit * lasting)) ** 2).sum(2) <= (36 * reach or np.inf)
        for r in range(2):
            assert_close(predictions[k, 1, r], np.average(each[:, r], 0, merit * (near[:, r] | lasting)))
        errors = np.array([targets - rows @ theta - b for theta, b in past[-1 - delay :][0]])
        added, own = (
            (errors**2).sum(2) @ weights,
            np.average((np.average(errors, 0, merit * lasting) ** 2).sum(1), 0, weights),
        )
        added *= min(1, 0.5 * loss.min() / added.min()) if loss.any() else 1
        recent, reach = (
            0.85 * recent + added[loss.argmin()],
            0.98 * reach + 0.02 * min(own, 36 * reach) if reach else own,
        )
        loss = 0.99 * loss + added
        loss = np.minimum(loss, 2 * loss.min()) * min(1, 45 * recent / loss.min())
        past.append([(dense.theta, dense.b) for dense in denses])
    assert_close(est.loss[1], loss)
    assert_close(est(x[0])[1], x[0, 1] @ est.theta[1] + est.bias[1])


@pytest.mark.parametrize("delay", [0, 2])
def test_update_saving_and_reset(delay):
    x, y = stream(20, 3, jump=8)
    est, fresh = Ensemble(3, delay=delay), Ensemble(3, delay=delay)
    est.run(x[:10], y[:10])
    fresh.load_state_dict(est.state_dict())
    copied, steps = copy.deepcopy(est), est.run(x[10:], y[10:])
    for other in (fresh, copied):
        for k in range(10):
            expected = other(x[10 + k])
            assert_close([other.update(x[10 + k], y[10 + k]).prediction, expected], [steps.prediction[k]] * 2)
        assert_same(other.state_dict(), est.state_dict())
    est.reset()
    assert_same(est.state_dict(), Ensemble(3, delay=delay).state_dict())
    with pytest.raises(RuntimeError, match="delay"):
        Ensemble(3, delay=5).load_state_dict(est.state_dict())


@pytest.mark.parametrize("shape, m", [((2, 4), 2), ((11,), None), ((11, 2), 2)])
def test_repeated_updates_of_a_fleet_equal_run_on_the_reference(shape, m):
    x, y = (part.float() for part in stream(6, *shape, 3, m=m))
    est, stepped = (Ensemble(3, m, batch_shape=shape[:1], backend=backend) for backend in ("torch", "auto"))
    singles = [stepped.update(*pair) for pair in zip(x, y)]
    for field, expected in enumerate(est.run(x, y)[:3]):
        torch.testing.assert_close(torch.stack([step[field] for step in singles]), expected)
    assert_close(stepped.loss, est.loss)
    for other in (est, pickle.loads(pickle.dumps(stepped)), stepped.share_memory()):
        other.update(x[0], y[0])
        assert_close(other.loss, est.loss)


def test_bad_rows_leave_the_weights_alone():
    est, strict = Ensemble(3), Ensemble(3, on_invalid="raise")
    est.run(*stream(20, 3))
    before, x, y = snapshot(est), [[torch.nan, 1, 1], [1, 1, 1], [1, 1, 1]], [1, torch.inf, 1e200]
    with pytest.warns(RLSWarning, match="skipped"):
        est.run(x, y)
    assert_same(before, est.state_dict(), but=["candidates.counts"])
    with pytest.raises(ValueError, match="NaN"):
        strict.run(x, y)


def test_scoring_at_the_update_favours_too_small_a_forgetting_factor():
    horizon, noise = 12, randn(3011)
    y = noise.unfold(0, horizon, 1).sum(1)  # Overlapping targets: nothing but their mean can be forecast.
    late, naive = Ensemble(1, delay=horizon - 1, P0=[1.0]), Ensemble(1, P0=[1.0])
    assert naive.run(torch.ones(3000, 1), y).forgetting[1000:].mean() < 0.95
    assert late.run(torch.ones(3000, 1), y).forgetting[1000:].mean() > 0.99


@pytest.mark.parametrize("drift", ["none", "gradual", "abrupt"])
def test_the_defaults_are_near_the_best_fixed_forgetting_factor(drift):
    import hindsight

    assert hindsight.compare(*hindsight.simulated(drift, runs=16))[0] < 1.05


@pytest.mark.parametrize("width", [8, 200])
def test_a_head_does_not_wind_up_on_stuck_features(width):
    head = Ensemble.from_linear(torch.nn.Linear(width, 1))
    head.run(torch.ones(400, width), torch.ones(400, 1))
    assert head.candidates.diagnostics().eig_max.max() < 1e3


def troubled(fault, drift):
    x, noise = randn(1500, 8, 5, seed=21), 0.1 * randn(1500, 8, seed=22)
    theta = randn(8, 5, seed=23) + drift * randn(1500, 8, 5, seed=24).cumsum(0)
    if fault == "stuck":
        x[400:1000, :, :2] = x[400, :, :2] + 1e-5 * randn(600, 8, 2)
    if fault in ("larger", "smaller"):
        for each in (x, noise):
            each[500:] *= 1e3 if fault == "larger" else 1e-3
    y = (x * theta).sum(-1) + noise
    y[500] = 9999 if fault == "target" else y[500]
    x[500, :, 0] = 9999 if fault == "feature" else x[500, :, 0]
    return x, y


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
@pytest.mark.parametrize("drift", [0, 0.003])
@pytest.mark.parametrize("fault", ["stuck", "target", "feature", "larger", "smaller"])
def test_faults_do_not_spoil_the_mix(fault, drift):
    (x, y), est = troubled(fault, drift), Ensemble(5, batch_shape=(8,), bias=True)
    each = copy.deepcopy(est.candidates).run(x[:, :, None].expand(-1, -1, 24, -1), y[..., None].expand(-1, -1, 24))
    squares, plain = est.run(x, y).error.square(), RLS(5, batch_shape=(8,), bias=True).run(x, y).error.square()
    for rows in (slice(None), slice(0 if fault == "smaller" else 501, None)):  # A spike would hide what follows it.
        assert (squares[rows].mean(0) < 1.1 * plain[rows].mean(0)).all()
    assert (squares[800:].mean(0) < 2 * each.error[800:].square().mean(0).amin(1)).all()


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
def test_forward_leaves_out_the_same_wild_candidates_as_update():
    (x, y), est = troubled("stuck", 0.003), Ensemble(5, batch_shape=(8,), bias=True)
    est.run(x[:1000], y[:1000])
    linear, found = (x[1000] * est.theta).sum(1) + est.bias, est(x[1000])
    assert_close(found, est.update(x[1000], y[1000]).prediction, 1e-6)
    assert (found - y[1000]).abs().max() < 1 < (linear - y[1000]).abs().max()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("likelihood", ["gaussian", "softmax"])
def test_a_head_falls_back_on_a_layer_that_is_right(backend, likelihood):
    torch.manual_seed(0)
    layer, x = torch.nn.Linear(20, 3).double().requires_grad_(False), randn(60, 2, 20)
    y = layer(x) + randn(60, 2, 3, seed=1)
    y = y if likelihood == "gaussian" else y.softmax(-1)
    head = Ensemble.from_linear(layer, P0=[100.0], forgetting=[1.0, 0.9], likelihood=likelihood, backend=backend)
    head.run(x[:-3], y[:-3])
    for rows, targets in zip(x[-3:], y[-3:]):
        assert_close(head(rows), head.update(rows, targets).prediction)
    assert head.frozen_weight > 0.99 and abs(head.weights.sum() - 1) < 1e-12
    assert_close(head.to_linear().weight, layer.weight, 0.01)


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
@pytest.mark.parametrize("batch", [(), (3,)])
def test_updates_far_from_the_origin_are_reviewed_and_equal_a_run(batch):
    x, y = randn(70, *batch, 8, 3) + 1e4, randn(70, *batch, 8, seed=1)
    stepwise, whole = Ensemble(3, batch_shape=batch), Ensemble(3, batch_shape=batch)
    found = torch.stack([stepwise.update(*pair).prediction for pair in zip(x, y)])
    assert_close(found, whole.run(x, y).prediction, 1e-4)
