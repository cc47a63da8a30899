"""The pure interface under autograd and `vmap`."""

import pytest
import torch
from cases import METHODS, definite, randn, stream
from oracle import assert_close

from torchrls import RLS, functional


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


@pytest.mark.parametrize("options", [{}, {"form": "qr"}, {"dtype": torch.float32, "form": "covariance", "bias": True}])
def test_resetting_has_its_gradient_where_nothing_is_forgotten(options):
    x, y = stream(12, 3, noise=1)

    def loss(rate, **options):
        state = functional.init(3, P0=1.0, forgetting=rate, resetting=METHODS["exponential"]["resetting"], **options)
        return functional.run(state, x, y)[1].error.square().sum()

    rate, exact = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), options | {"dtype": torch.float64}
    assert_close(
        torch.autograd.grad(loss(rate, **options), rate)[0], (loss(1, **exact) - loss(1 - 1e-7, **exact)) / 1e-7, 1e-3
    )
