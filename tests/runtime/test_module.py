"""Estimators behave as PyTorch modules should: under casts, autograd and compilation."""

import pytest
import torch
from cases import BACKENDS, assert_same, stream
from oracle import assert_close
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchrls as t
from torchrls import RLS, RLSHead


@pytest.mark.parametrize(
    "cast", [nn.Module.half, nn.Module.float, lambda m: m.to("cpu", torch.bfloat16), lambda m: m.type(torch.float32)]
)
def test_casts_leave_the_state_alone(cast):
    est, plain = (RLS(3, P0=1e6, forgetting=0.999) for _ in range(2))
    cast(nn.Sequential(est))
    for each in (est, plain):
        each.run(*stream(9, 3))
    assert_same(est.state_dict(), plain.state_dict())


@pytest.mark.parametrize("backend", BACKENDS)
def test_autocast_does_not_lower_a_float32_state(backend):
    est, plain = (RLS(3, dtype=torch.float32, form="covariance", P0=1.0, backend=backend) for _ in range(2))
    x, y = (part.float() for part in stream(9, 3))
    plain.run(x, y)
    with torch.autocast("cpu"):
        est.run(x, y)
        prediction = est(x)
    assert_same(est.state_dict(), plain.state_dict())
    assert torch.equal(prediction, plain(x))


@pytest.mark.parametrize("backend", BACKENDS)
def test_inference_mode_does_not_break_later_training(backend):
    x, y = stream(9, 2, 3)
    with torch.inference_mode():
        est = RLS(3, window=4, backend=backend)
        est.run(x, y)
        est.reset()
        est.load_state_dict(est.state_dict())
        est.update(x[0], y[0])
        est.reset_covariance()
    assert not any(buffer.is_inference() for buffer in est.buffers())
    est.update(x[1], y[1])
    est(x.requires_grad_()).sum().backward()
    assert_close(x.grad[0, 0], est.theta)


@pytest.mark.parametrize("backend", BACKENDS)
def test_predict_update_backward_uses_the_theta_that_predicted(backend):
    est, (x, y) = RLS(3, theta0=[1.0, 2.0, 3.0], backend=backend), stream(3)
    prediction = est(x.requires_grad_())
    est.update(x, y)
    prediction.backward()
    assert x.grad.tolist() == [1, 2, 3] and not any(buffer.requires_grad for buffer in est.buffers())


def test_autograd_notices_a_kernels_write():
    est, (x, y) = RLS(3), stream(3)
    for _ in range(2):  # The second update takes the short way.
        product = est.theta @ x.clone().requires_grad_()
        est.update(x, y)
        with pytest.raises(RuntimeError, match="inplace"):
            product.backward()


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_learns_once_and_keeps_the_gradient(reentrant):
    head, (x, y) = RLSHead(3, 1, theta0=[[1.0], [2.0], [3.0]]), stream(4, 3, m=1)
    prediction = checkpoint(head, x.requires_grad_(), use_reentrant=reentrant)
    head.observe(y)
    prediction.sum().backward()
    assert head.steps == 1 and x.grad[0].tolist() == [1, 2, 3]


def test_a_large_output_is_not_reused_while_a_view_of_it_lives():
    est, (x, y) = RLS(3, batch_shape=(4096,)), stream(64, 4096, 3)
    views = [part[5].numpy() for part in est.run(x, y)[:2]]
    expected = [view.copy() for view in views]
    for _ in range(3):
        est.run(x, -y)
    assert all((view == copy).all() for view, copy in zip(views, expected))


def test_buffers_that_move_or_are_replaced_are_followed():
    (x, y), est, plain = stream(8, 3), RLS(3), RLS(3)
    plain.run(x, y)
    for k in range(8):
        est.update(x[k], y[k])
        if k == 1:
            est.P.share_memory_()
        elif k == 3:
            est.theta = est.theta.clone()
        elif k == 5:
            est.P = est.P.clone().mT
    assert_same(est.state_dict(), plain.state_dict())
    est.theta = torch.zeros(2)
    with pytest.raises(ValueError, match="replaced"):
        est.update(x[0], y[0])


def test_a_module_built_on_meta_can_be_filled():
    source = RLS(3, forgetting=0.9)
    source.run(*stream(5, 3))
    with torch.device("meta"):
        emptied, assigned = RLS(3, forgetting=0.9), RLS(3, forgetting=0.9)
    emptied.to_empty(device="cpu").load_state_dict(source.state_dict())
    assigned.load_state_dict(source.state_dict(), assign=True)
    for est in (source, emptied, assigned):
        est.run(*stream(5, 3))
        assert_same(est.state_dict(), source.state_dict())


@pytest.mark.parametrize(
    "options",
    [{}, {"ensemble": True}, {"forgetting": t.FTest(statistic="pooled"), "resetting": t.ExponentialResetting()}],
    ids=str,
)
def test_a_model_with_a_head_compiles_whole_and_exports(options):
    def build():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2))
        return model, t.replace_head(model, "2", **options)

    (model, head), (plain, plain_head) = build(), build()
    x, y = (part.float() for part in stream(5, 3, m=2))

    def learn(model, head):
        prediction = model(x)
        head.observe(y)
        return prediction

    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for step in (
        lambda: learn(compiled, head),
        lambda: torch.compile(learn, fullgraph=True, backend="aot_eager")(model, head),
    ):
        step().square().sum().backward()
        learn(plain, plain_head).square().sum().backward()
        assert_close(head.theta, plain_head.theta, 1e-6)
        assert_close(model[0].weight.grad, plain[0].weight.grad, 1e-5)
    assert_close(torch.export.export(model, (x,)).module()(x), plain(x), 1e-6)
