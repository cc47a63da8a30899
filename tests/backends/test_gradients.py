"""`functional.run` in blocks and by the adjoint kernel, against finite differences and the step-by-step reference."""

import pytest
import torch
from cases import combine, definite, randn, stream
from oracle import assert_close

from torchrls import functional
from torchrls.backends import adjoint, reference

NAMES = ["forgetting", "forgetting bias", "exponential", "cyclic bias", "fading", "rank_one cyclic"]


@pytest.fixture(params=["kernel", "blocks"])
def fast(request, monkeypatch):
    """One of the two fast ways, with no falling back on the reference."""
    monkeypatch.setattr(adjoint, "WORK", adjoint.WORK * (request.param == "kernel"))
    monkeypatch.setattr(reference, "step", None)


def problem(names, steps, *shape):
    """A function of everything that has a gradient, and a point to call it at."""
    options = {key: value for key, value in combine(*names.split()).items() if key not in ("P0", "forgetting")}
    mask = randn(steps, shape[0], seed=4) > -1 if len(shape) > 1 else None

    def outcome(x, y, weight, theta0, P0, rate, record=()):
        state = functional.init(3, 2, batch_shape=shape[:1], P0=P0, theta0=theta0, forgetting=rate, **options)
        state, steps = functional.run(state, x, y, weight=weight, mask=mask, record=record)
        return (
            state.theta,
            state.P,
            steps.prediction,
            steps.error,
            steps.forgetting,
            state.theta.sum() + (state.bias is not None and state.bias),
        )

    x, y = stream(steps, *shape, 3, m=2)
    inputs = x, y, 0.5 + randn(steps, *shape).abs(), randn(3, 2), definite(3), torch.tensor(0.95, dtype=torch.float64)
    return outcome, [value.clone().requires_grad_() for value in inputs]


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("shape", [(5,), (1, 2)])
def test_gradcheck(fast, names, shape):
    assert torch.autograd.gradcheck(*problem(names, 37, *shape), fast_mode=True)


@pytest.mark.parametrize("names", ["forgetting", "rank_one cyclic bias"])
def test_second_derivatives_forward_mode_and_batched_gradients(fast, names):
    outcome, inputs = problem(names, 4, 2)
    assert torch.autograd.gradgradcheck(outcome, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(outcome, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True)

    def loss(x):
        return outcome(x, *inputs[1:])[3].square().sum()

    assert_close(torch.func.grad(loss)(inputs[0]), torch.autograd.grad(loss(inputs[0]), inputs[0])[0])


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("work", [0, adjoint.WORK])
def test_several_plans_with_bad_rows_equal_the_reference(monkeypatch, names, work):
    monkeypatch.setattr(adjoint, "WORK", work)
    outcome, inputs = problem(names, 100, 5)
    with torch.no_grad():
        inputs[0][7, 1, 0], inputs[1][50, 2], inputs[2][90, 3] = torch.nan, torch.nan, 0
    found = []
    for record in ((), ("theta",)):  # Only the reference can record.
        results = [result.nan_to_num() for result in outcome(*inputs, record)]
        found.append((*results, *torch.autograd.grad(sum(result.square().sum() for result in results), inputs)))
    for ours, theirs in zip(*found):
        assert_close(ours, theirs, 1e-8)


def test_a_short_memory_over_a_long_run():
    x, y = stream(700, 4, 3)
    found = []
    for record in ((), ("theta",)):
        leaves = [value.clone().requires_grad_() for value in (x + 5, torch.tensor(0.8, dtype=torch.float64))]
        state = functional.init(3, batch_shape=(4,), bias=True, forgetting=leaves[1])
        errors = functional.run(state, leaves[0], y, record=record)[1].error
        found.append((errors, *torch.autograd.grad(errors.square().sum(), leaves)))
    for ours, theirs in zip(*found):
        assert_close(ours, theirs, 1e-8)


def test_wind_up_goes_back_to_the_guard():
    x = torch.ones(400, 2, dtype=torch.float64, requires_grad=True)
    state, steps = functional.run(functional.init(2, forgetting=0.8), x, torch.ones(400))
    assert state.guarded > 0 and torch.autograd.grad(steps.error.square().sum(), x)[0].isfinite().all()


def test_autograd_keeps_no_P_for_each_step(fast):
    (x, y), kept = stream(256, 2, 40), {}
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.setdefault(t.untyped_storage().data_ptr(), t), id):
        functional.run(functional.init(40, batch_shape=(2,), P0=1.0), x.requires_grad_(), y)
    assert 0 < sum(tensor.untyped_storage().nbytes() for tensor in kept.values()) < x.nbytes * 40 / 3
