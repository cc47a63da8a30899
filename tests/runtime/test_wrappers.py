"""What others write to an estimator's buffers is kept out, or is found and refused."""

import copy

import pytest
import torch
from cases import BACKENDS, assert_same, randn, stream
from oracle import assert_close
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

import torchrls as t

HEADS = [{}, {"ensemble": True, "forgetting": [1.0, 0.99]}, {"dtype": torch.float32}, {"window": 3}]


def network(**options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 2), nn.BatchNorm1d(2).eval())
    return model, t.replace_head(model, "1", likelihood="gaussian", **options)


@pytest.mark.parametrize("options", HEADS, ids=str)
@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("how", [{"avg_fn": get_ema_avg_fn(0.5)}, {"multi_avg_fn": get_ema_multi_avg_fn(0.5)}])
def test_an_averaged_model_gets_a_copy_of_the_head_and_a_mean_of_the_rest(options, use_buffers, how):
    model, head = network(**options)
    averaged = AveragedModel(model, use_buffers=use_buffers, **how)
    for k in range(3):
        head.update(randn(k + 1, 3, seed=k), torch.full((k + 1,), k + 1))  # The rows and the classes grow.
        model[0].bias.data.fill_(k), model[2].running_mean.fill_(k)
        averaged.update_parameters(model)
    assert_same(averaged.module[1].state_dict(), head.state_dict())
    assert averaged.module[0].bias[0] == 1.25 and averaged.module[2].running_mean[0] == (1.25 if use_buffers else 2)


def by_buffers(mean, model):
    for old, new in zip(mean.buffers(), model.buffers()):
        old.data.lerp_(new, 0.001) if old.is_floating_point() else old.data.copy_(new)


def by_state_dict(mean, model):
    for old, new in zip(mean.state_dict().values(), model.state_dict().values()):
        old.lerp_(new, 0.001) if old.is_floating_point() else old.copy_(new)


@pytest.mark.parametrize("options", HEADS, ids=str)
@pytest.mark.parametrize("average", [by_buffers, by_state_dict])
def test_any_other_average_is_refused_until_the_head_is_copied(options, average):
    (model, head), (x, y) = network(**options), stream(3, m=2)
    head.update(x, y)
    mean = copy.deepcopy(model)
    for each in (mean[1], head, mean[1], head, head):
        each.update(x, y)
    average(mean, model)
    for use in (lambda: mean[1](x), lambda: mean[1].update(x, y), mean.state_dict, mean[1].to_linear):
        with pytest.raises(RuntimeError, match="averaged"):
            use()
    mean[1].load_state_dict(head.state_dict())
    assert torch.equal(mean[1](x), head(x))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_mean_of_saved_states_is_refused_and_a_copy_of_the_buffers_is_not(backend):
    early, late = (t.RLS(3, batch_shape=(5,), backend=backend) for _ in range(2))
    early.run(*stream(4, 5, 3)), late.run(*stream(6, 5, 3))
    first = early.state_dict()
    soup = {key: ((value + first[key]) / 2).to(value.dtype) for key, value in late.state_dict().items()}
    with pytest.raises(RuntimeError, match="averaged"):
        early.load_state_dict(soup | {"settings": first["settings"]})
    for old, new in zip(early.buffers(), late.buffers()):
        old.copy_(new)
    assert_close(early.run(*stream(4, 5, 3)).error, late.run(*stream(4, 5, 3)).error)


def test_a_running_mean_of_a_head_that_never_changes_does_no_harm():
    (model, head), x = network(), randn(4, 3)
    mean = copy.deepcopy(model)
    for _ in range(200):
        for old, new in zip(mean.buffers(), model.buffers()):
            old.copy_(0.99 * old + 0.01 * new)
    assert_close(mean[1](x), head(x))


@pytest.mark.parametrize("options", HEADS[:3], ids=str)
@pytest.mark.parametrize("back", [False, True])
def test_a_cast_through_data_as_fsdp_makes_it_is_refused(options, back):
    (model, head), (x, y) = network(**options), stream(3, m=2)
    head.update(x, y), head.update(x, y)
    for buffer in filter(torch.is_floating_point, model.buffers()):
        buffer.data = buffer.to(torch.bfloat16).to(buffer.dtype if back else torch.bfloat16)
    for use in (lambda: head(x), lambda: head.update(x, y)):
        with pytest.raises(RuntimeError, match="ignored_modules"):
            use()
