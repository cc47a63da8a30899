"""Good input of any kind is taken, and bad input is refused with its cause before anything changes."""

import math

import numpy as np
import pytest
import torch
from cases import assert_same, randn, snapshot, stream
from oracle import assert_close

import torchrls as t
from torchrls import RLS


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: RLS(0), "at least 1"),
        (lambda: RLS(2.5), "whole number"),
        (lambda: RLS(2, forgetting=0), r"\(0, 1\]"),
        (lambda: RLS(2, forgetting=1.01), r"\(0, 1\]"),
        (lambda: RLS(2, forgetting=math.nan), r"\(0, 1\]"),
        (lambda: RLS(2, forgetting=[0.9, 0.9]), "batch_shape"),
        (lambda: RLS(2, forgetting=t.FTest), "must hold numbers"),
        (lambda: RLS(2, P0=-1.0), "positive definite"),
        (lambda: RLS(2, P0=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: RLS(2, P0=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: RLS(2, P0=[1, 2, 3]), "a diagonal"),
        (lambda: RLS(2, P0=math.inf, form="covariance"), "Leave form out"),
        (lambda: RLS(2, P0=1e35, dtype=torch.float32), "math.inf"),
        (lambda: RLS(2, P0=math.inf, form="qr", resetting=t.CyclicResetting()), "finite P_inf"),
        (lambda: RLS(2, theta0=[1, math.nan]), "finite"),
        (lambda: RLS(2, dtype=torch.float16), "float32"),
        (lambda: RLS(2, backend="cuda"), "'triton'"),
        (lambda: RLS(2, regularization=0.1), "P0"),
        (lambda: RLS(2, window=0), "at least 1"),
        (lambda: RLS(2, forgetting=t.FTest(), resetting=t.CyclicResetting()), "ExponentialResetting"),
        (lambda: RLS(512, forgetting=0.9, resetting=t.CyclicResetting()), "1e23"),
        (lambda: RLS(2, forgetting=t.RandomWalk(0.1), window=5), "window"),
        (lambda: RLS(2, 20, forgetting=t.FTest()), "pooled"),
        (lambda: t.FTest(5, 25), "never fire"),
        (lambda: t.FTest(2, 4), "too short"),
        (lambda: t.FTest(10, 10), "long must be at least 11"),
        (lambda: t.ExponentialResetting(0.0), "positive definite"),
        (lambda: t.RandomWalk(-1.0), "semidefinite"),
        (lambda: t.Fading(1.5), "rate"),
        (lambda: t.Lagged(0), "at least 1"),
        (lambda: t.Huber(0), "threshold"),
    ],
)
def test_settings_that_cannot_work_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_loose_cyclic_bounds_give_a_warning():
    with pytest.warns(t.RLSWarning, match="loose"):
        RLS(128, forgetting=0.9, resetting=t.CyclicResetting())


@pytest.mark.parametrize(
    "build",
    [
        lambda: RLS(10**6),
        lambda: RLS(64, batch_shape=(10**10,)),
        lambda: RLS(8, window=10**13),
        lambda: t.Ensemble(10**6),
        lambda: t.Ensemble(8, batch_shape=(10**11,)),
    ],
)
def test_a_state_too_large_is_refused_with_its_size(build):
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GiB"):
        build()


X, Y = torch.ones(2, 16), torch.ones(2, 3)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda est: est.update(torch.ones(100), Y), r"\(100,\).*\(16,\) for one row or \(p, 16\).*arx_regressors"),
        (lambda est: est.update(X[0], torch.ones(3, 1)), r"\(3, 1\).*needs \(3,\)"),
        (lambda est: est.run(X, Y[:1]), r"needs \(2, 3\)"),
        (lambda est: est.update(X.cfloat(), Y), "complex"),
        (lambda est: est.update(X.to("meta"), Y), "on meta"),
        (lambda est: est.update([[1, 2], [3]], Y), "rectangular"),
        (lambda est: est.update("abc", Y), "numbers"),
        (lambda est: est.update(X, None), "numbers"),
        (lambda est: est.update(X, Y, weight=torch.ones(3)), "weight per row"),
        (lambda est: est.update(X, Y, mask=torch.ones(2, dtype=torch.bool)), "zero weight"),
        (lambda est: est.update(X, Y, mask=1), "boolean"),
        (lambda est: est.run(X, Y, forgetting=[0.9, 2.0]), r"\(0, 1\]"),
        (lambda est: est.run(X, Y, regularization=[1.0, -1.0]), "semidefinite"),
        (lambda est: est.update(X, Y, center=torch.ones(16)), r"\(16, 3\)"),
        (lambda est: est.update(X, Y, center=1e200 * torch.ones(16, 3).double()), "Rescale"),
        (lambda est: RLS(16, 3, dtype=torch.float32).update(X, Y, regularization=1e200), "Rescale"),
        (lambda est: est.run(X, Y, record=("bias",)), "bias=True"),
        (lambda est: est.run(X, Y, record=("gain",)), "theta"),
        (lambda est: est.update(X, Y, index=[0, 0]), "batch_shape"),
        (lambda est: est.update_quadratic(-torch.eye(16), torch.ones(16, 3)), "semidefinite"),
        (lambda est: est.reset_covariance(0.0), "positive definite"),
        (lambda est: est(torch.ones(15)), r"\(\.\.\., 16\)"),
    ],
)
def test_bad_calls_are_refused_and_change_nothing(call, message):
    est = RLS(16, 3, backend="torch")
    est.update(X, Y)
    before = snapshot(est)
    with pytest.raises((ValueError, TypeError), match=message):
        call(est)
    assert_same(before, est.state_dict())


def test_the_hotelling_form_refuses_a_change_of_rows():
    est = RLS(3, forgetting=t.FTest(), backend="torch")
    est.update(*stream(2, 3))
    with pytest.raises(ValueError, match="pooled"):
        est.update(*stream(3, 3))
    fresh = RLS(3, forgetting=t.FTest())
    fresh.load_state_dict(est.state_dict())
    assert_same(est.state_dict(), fresh.state_dict())


@pytest.mark.parametrize(
    "convert, dtype",
    [
        (lambda v: v.tolist(), torch.float64),
        (lambda v: v.numpy()[::-1].copy()[::-1], torch.float64),
        (lambda v: np.broadcast_to(v.numpy().astype(">f4"), v.shape), torch.float32),
        (lambda v: v.long(), torch.float64),
        (lambda v: v.bfloat16(), torch.bfloat16),
        (lambda v: torch.stack([v, v], -1)[..., 0], torch.float64),
        (lambda v: torch.complex(v, -v).conj().imag, torch.float64),
        (lambda v: v.clone().requires_grad_(), torch.float64),
    ],
)
def test_inputs_of_any_real_kind(convert, dtype):
    x, y = (randn(9, 3) * 4).round(), (randn(9, seed=1) * 4).round()
    est, plain = RLS(3), RLS(3)
    plain.run(x, y)
    est.update(x[0], y[0])
    est.update(convert(x)[1], convert(y)[1])
    steps = est.run(convert(x[2:]), convert(y[2:, None]))
    assert torch.equal(est.theta, plain.theta)
    assert (steps.error.dtype, steps.error.shape, est(convert(x)).dtype) == (dtype, (7, 1), dtype)


def test_any_batch_shape_with_settings_per_estimator():
    x, y = stream(20, 2, 3, 4)
    rates, priors = torch.linspace(0.8, 1, 6).double().view(2, 3), torch.diag_embed(randn(2, 3, 4).exp())
    fleet = RLS(4, batch_shape=(2, 3), forgetting=rates, P0=priors, theta0=x[0])
    fleet.run(x, y)
    one = RLS(4, forgetting=rates[1, 0], P0=priors[1, 0], theta0=x[0, 1, 0])
    one.run(x[:, 1, 0], y[:, 1, 0])
    assert_close(fleet.theta[1, 0], one.theta)
    assert fleet(randn(2, 3, 5, 6, 4)).shape == (2, 3, 5, 6) and fleet.diagnostics().trace.shape == (2, 3)


def test_an_empty_fleet_and_an_empty_list():
    assert RLS(3, batch_shape=(0,), bias=True).run(torch.ones(5, 0, 3), torch.ones(5, 0)).error.shape == (5, 0)
    assert RLS(3).run([], []).error.shape == (0,)


def test_repr_shows_the_settings():
    assert repr(RLS(3, 2, forgetting=0.99, resetting=t.CyclicResetting(2.0), window=5)) == (
        "RLS(in_features=3, out_features=2, P0=10000, forgetting=0.99, resetting=CyclicResetting(P_inf=2), window=5, "
        "form='covariance', dtype=torch.float64)"
    )
