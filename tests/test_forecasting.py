"""`ForecastAdapter`."""

import copy
import pickle

import numpy as np
import pytest
import torch
from cases import DEVICES, assert_same, randn, snapshot
from emulation.cuda import READS, Operations
from oracle import assert_close
from scipy.signal import lfilter

from torchrls import ForecastAdapter, RLSWarning


def series(steps, *shape, seed=0):
    """A cycle, which repeating the last value does not foresee."""
    return torch.from_numpy(lfilter([1], [1, -1.6, 0.9], randn(steps, *shape, seed=seed), axis=0))


def problem(values, lookback=8, horizon=3):
    """The contexts, the last value as a forecast, and the targets."""
    both = values.unfold(0, lookback + horizon, 1).mT
    contexts, targets = both[..., :lookback, :], both[..., lookback:, :]
    return contexts, contexts[..., -1:, :].nan_to_num(0).expand_as(targets), targets


def ratio(adapted, frozen, targets):
    return float((adapted - targets).square().nanmean() / (frozen - targets).square().nanmean())


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_it_comes_near_the_best_linear_forecast_from_changes(device, dtype):
    contexts, frozen, targets = problem(series(1500, 2))
    adapted = ForecastAdapter(8, 3, 2, device=device, dtype=dtype).run(contexts.to(device), frozen.to(device)).cpu()
    x, y = ((each - contexts[:, -1:])[500:].mT.flatten(0, 1).numpy() for each in (contexts, targets))
    hindsight = np.mean((x @ np.linalg.lstsq(x, y, rcond=None)[0] - y) ** 2)
    assert (adapted - targets)[500:].square().mean() < 1.1 * hindsight


@pytest.mark.parametrize("horizon, steps", [(1, 400), (24, 200), (48, 800)])
def test_it_does_no_harm_to_the_best_forecast_of_random_walks(horizon, steps):
    contexts, frozen, targets = problem(randn(steps, 12, 1, seed=31).cumsum(0), 24, horizon)
    adapted = ForecastAdapter(24, horizon, 1, batch_shape=(12,)).run(contexts, frozen)
    assert max(ratio(adapted[:, i], frozen[:, i], targets[:, i]) for i in range(12)) < 1.02


def test_changing_the_future_moves_no_earlier_forecast():
    values = series(400, 2)
    changed = torch.cat([values[:307], 1e6 * randn(93, 2)])
    first, second = (ForecastAdapter(8, 3, 2).run(*problem(each)[:2]) for each in (values, changed))
    assert torch.equal(first[:300], second[:300]) and not torch.equal(first[300], second[300])


def test_updates_runs_fleets_and_resumed_copies_agree():
    contexts, frozen, _ = problem(series(320, 2, 2).masked_fill(randn(320, 2, 2, seed=1) > 2, torch.nan))
    fleet, one, loaded = ForecastAdapter(8, 3, 2, batch_shape=2), ForecastAdapter(8, 3, 2), ForecastAdapter(8, 3, 2)
    expected = fleet.run(contexts, frozen)[:, 1]
    assert_close(one.run(contexts[:300, 1], frozen[:300, 1]), expected[:300])
    loaded.load_state_dict(one.state_dict())
    for adapter in (copy.deepcopy(one), pickle.loads(pickle.dumps(one)), loaded, one):
        for time in range(300, 310):
            assert_close(adapter.update(contexts[time, 1].numpy(), frozen[time, 1]), expected[time])
    before = snapshot(one)
    assert_close(one(contexts[309, 1], frozen[309, 1]), expected[309])
    assert_same(before, one.state_dict())
    assert_same(before, loaded.state_dict())
    fleet.reset(torch.tensor([True, False]))
    assert fleet.trust[0].max() == 0 < fleet.trust[1].min()
    one.reset()
    assert_same(one.state_dict(), ForecastAdapter(8, 3, 2).state_dict())


def test_units_do_not_matter():
    values, scale, offset = series(300, 2), torch.tensor([1e-9, 1e12]).double(), torch.tensor([1e-6, -5e14]).double()
    plain, scaled = (ForecastAdapter(8, 3, 2).run(*problem(each)[:2]) for each in (values, values * scale + offset))
    assert_close((scaled - offset) / scale, plain, 1e-7)


@pytest.mark.parametrize("fault", ["gaps", "spike", "stuck", "jump", "empty"])
def test_faults_cost_no_more_than_the_frozen_model_pays(fault):
    values = series(900, 2)
    if fault == "gaps":
        values[randn(900, 2, seed=1) > 1], values[400:450] = torch.nan, torch.nan
    values[400, 0] = 1e6 if fault == "spike" else values[400, 0]
    values[:500, 0] = 3.3 if fault == "stuck" else values[:500, 0]
    values[400:] *= 1e3 if fault == "jump" else 1
    values[:, 1] = torch.nan if fault == "empty" else values[:, 1]
    contexts, frozen, targets = problem(values)
    adapted = ForecastAdapter(8, 3, 2).run(contexts, frozen)
    assert adapted.isfinite().all() and ratio(adapted, frozen, targets) < 1.001
    assert ratio(adapted[700:], frozen[700:], targets[700:]) < 0.6


def test_bad_arguments_change_nothing_and_a_skipped_step_warns():
    (contexts, frozen, _), adapter = problem(series(40, 1)), ForecastAdapter(8, 3, 1)
    assert adapter.update(contexts[0, :, 0].tolist(), frozen[0, :, 0].float()).dtype == torch.float32
    before = snapshot(adapter)
    for arguments in ((contexts[1].T, frozen[1]), (contexts[1], frozen[1, 1:]), (contexts, frozen)):
        with pytest.raises(ValueError, match="must be"):
            adapter.update(*arguments)
    assert adapter.run(contexts[:0], frozen[:0]).shape == (0, 3, 1)
    assert_same(before, adapter.state_dict())
    with pytest.warns(RLSWarning, match="one step"):
        adapter.run(contexts[::5], frozen[::5])


def test_a_step_reads_nothing_from_a_device():
    adapter = ForecastAdapter(8, 3, 2, device="meta")
    context, forecast = torch.empty(8, 2, device="meta"), torch.empty(3, 2, device="meta")
    with Operations() as operations:
        assert adapter.update(context, forecast).shape == (3, 2)
    assert operations.calls and not READS & {*operations.names}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["events", "steps", "growth", "shift"])
def test_it_does_not_undo_what_the_frozen_model_knows(kind, seed):
    noise, other, time = *randn(2, 1200, seed=40 + seed), torch.arange(1200.0)
    if kind == "events":  # It is told of them in advance.
        frozen = 100 + 200.0 * (other > 2)
        values = frozen + torch.from_numpy(lfilter([1], [1, -0.8], noise))
    elif kind == "shift":
        values = noise + 50 * (time > 700)
        frozen = torch.from_numpy(lfilter([0, 0.3], [1, -0.7], values))
    else:
        values = (noise * (other > 2)).cumsum(0) if kind == "steps" else (time / 100 + 0.02 * noise).exp()
        frozen = values + 0.01 * values.std() * randn(1200, seed=seed)
    contexts, _, targets = problem(values[:, None], 24, 1)
    frozen = frozen[24:, None, None].double()
    assert ratio(ForecastAdapter(24, 1, 1).run(contexts, frozen), frozen, targets) < 1.02
