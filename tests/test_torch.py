"""Estimators behave as PyTorch modules should: under casts, autograd, compilation, threads and processes."""

import threading

import pytest
import torch
from cases import BACKENDS, METHODS, assert_same, definite, python, randn, stream
from oracle import assert_close
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchrls as t
from torchrls import RLS, RLSHead, functional
from torchrls.backends.fused import threads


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


@pytest.mark.parametrize("name", ["plain", "bias", "qr", "exponential", "fading", "window", "averaged"])
def test_gradients_in_x_y_theta0_P0_and_forgetting(name):
    options = {key: value for key, value in METHODS[name].items() if key not in ("P0", "forgetting")}

    def outcome(x, y, theta0, P0, rate):
        state, steps = functional.run(functional.init(3, P0=P0, theta0=theta0, forgetting=rate, **options), x, y)
        return state.theta, state.P, steps.error

    inputs = (*stream(5, 3), randn(3), definite(3), torch.tensor(0.9, dtype=torch.float64))
    assert torch.autograd.gradcheck(outcome, [value.clone().requires_grad_() for value in inputs], fast_mode=True)


def test_gradients_at_a_diagonal_P0_and_many_rows():
    x, y = stream(2, 5, 3)
    assert torch.autograd.gradcheck(
        lambda P0: functional.run(functional.init(3, P0=P0, form="qr"), x, y)[0].theta,
        torch.eye(3).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(
        lambda x: functional.run(functional.init(3, P0=1.0), x, y)[0].theta, x.clone().requires_grad_()
    )


@pytest.mark.parametrize("name", ["forgetting", "qr", "cyclic", "everything"])
def test_vmap_equals_a_batch(name):
    x, y = stream(6, 4, 3)
    states = torch.func.vmap(lambda x, y: functional.run(functional.init(3, **METHODS[name]), x, y)[0], 1)(x, y)
    est = RLS(3, batch_shape=(4,), backend="torch", **METHODS[name])
    est.run(x, y)
    assert_close(states.theta, est.theta)
    assert_close(states.P, est.P)
    assert_close(torch.func.vmap(functional.predict)(states, x[0]), est(x[0]))


def test_vmap_and_grad_over_the_forgetting_factor():
    (x, y), rates = stream(6, 3), torch.tensor([0.8, 0.9], dtype=torch.float64)

    def loss(rate):
        return functional.run(functional.init(3, forgetting=rate), x, y)[1].error.square().sum()

    slopes = [(loss(rate + 1e-6) - loss(rate - 1e-6)) / 2e-6 for rate in rates]
    assert_close(torch.func.vmap(torch.func.grad(loss))(rates), slopes, 1e-4)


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


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(two_threads, monkeypatch, openmp):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: (None, 0))
    x, y = stream(20, 1003, 3)
    fleets = [RLS(3, batch_shape=(1003,)) for _ in range(3)]
    errors = {}
    callers = [threading.Thread(target=lambda i=i: errors.update({i: fleets[i].run(x, y).error})) for i in range(2)]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    torch.set_num_threads(1)
    expected = fleets[2].run(x, y).error
    for i in range(2):
        assert torch.equal(errors[i], expected)
        assert_same(fleets[i].state_dict(), fleets[2].state_dict())


def test_import_is_light_and_forked_workers_and_ctrl_c_work():
    python("""
        import os, signal, sys, threading, time, torch, torchrls
        assert not {"numba", "scipy", "lightning", "pytorch_lightning"} & set(sys.modules)
        from cases import stream

        torch.set_num_threads(2)
        x, y = stream(20, 1003, 3)

        def fit(_=None):
            est = torchrls.RLS(3, batch_shape=(1003,))
            est.run(x, y)
            return est.theta

        expected = fit()
        loader = torch.utils.data.DataLoader([0, 1], num_workers=2, collate_fn=fit, multiprocessing_context="fork")
        assert [torch.equal(theta, expected) for theta in loader] == [True, True] and torch.get_num_threads() == 2

        for backend in ("numba", "blocked", "torch"):
            est, again = (torchrls.RLS(3, batch_shape=(1003,), backend=backend) for _ in range(2))

            def interrupt():
                while not est.steps.any():
                    time.sleep(0.01)
                os.kill(os.getpid(), signal.SIGINT)

            signal.signal(signal.SIGINT, signal.default_int_handler)
            threading.Thread(target=interrupt).start()
            rows, targets = x[0].expand(200_000, -1, -1), y[0].expand(200_000, -1)
            try:
                est.run(rows, targets)
            except KeyboardInterrupt:
                pass
            done = int(est.steps[0])
            again.run(rows[:done], targets[:done])
            assert 0 < done < 200_000 and (est.steps == done).all() and torch.equal(est.P, again.P)
    """)


def test_torch_serves_with_one_warning_where_numba_cannot_load():
    python("""
        import sys, warnings, torchrls
        sys.modules["numba"] = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(2):
                est = torchrls.RLS(1, P0=0.1)
                est.update([1.0], 1.0)
        assert abs(est.theta - 1 / 11) < 1e-12 and [str(w.message)[:17] for w in caught] == ["Numba cannot load"]
    """)
