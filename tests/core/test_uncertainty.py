"""Predictive intervals and draws of θ."""

import math

import numpy as np
import pytest
import torch
from cases import BACKENDS, randn, stream
from oracle import assert_close

import torchrls as t
from torchrls import RLS

COVERED = {
    "plain": {},
    "intercept": {"bias": True},
    "forgetting": {"forgetting": 0.99, "form": "qr"},
    "window": {"window": 60, "bias": True},
    "window and forgetting": {"window": 100, "forgetting": 0.98},
    "F-test": {"forgetting": t.FTest()},
    "resetting": {"forgetting": 0.99, "resetting": t.CyclicResetting()},
    "directional": {"forgetting": t.Directional(0.98)},
    "walk": {"forgetting": t.RandomWalk(0.1)},
    "weights": {},
    "Huber": {"robust": t.Huber()},
    "Huber and outliers": {"robust": t.Huber(), "bias": True},
    "Huber in a window, and outliers": {"robust": t.Huber(), "window": 100},
}


@pytest.fixture(scope="module")
def rows_and_noise():
    return randn(301, 3000, 3), randn(301, 3000, 2, seed=1)


@pytest.mark.parametrize("name", COVERED)
def test_90_percent_intervals_cover_90_percent(name, rows_and_noise):
    options, (x, noise) = COVERED[name], map(torch.clone, rows_and_noise)
    theta, weight, size = randn(3000, 3, 2, seed=2).expand(301, -1, -1, -1), None, torch.tensor([1.0, 30.0])
    if name == "walk":
        x[..., 0], x[..., 1], theta = 30 + x[..., 0], 1, theta + (0.1**0.5 * randn(301, 3000, 3, 2, seed=3)).cumsum(0)
    if name == "weights":
        weight = randn(301, 3000, seed=3).exp()
        noise = noise / weight[..., None].sqrt()
    if "outliers" in name:
        noise[:-1] += 1e3 * (randn(300, 3000, 1, seed=3) > 1.645)
    y = ((x[..., None] * theta).sum(2) + 5 * options.get("bias", 0) + noise) * size
    est = RLS(3, 2, batch_shape=(3000,), **options)
    est.run(x[:-1], y[:-1], weight=weight if weight is None else weight[:-1])
    predicted = est.predictive(x[-1], weight=weight if weight is None else weight[-1])
    covered = ((predicted.cdf(y[-1]) - 0.5).abs() < 0.45).double().mean()
    draws = est.sample_theta((200,), generator=torch.Generator().manual_seed(0))
    inside = (((draws < theta[-2] * size).double().mean(0) - 0.5).abs() < 0.45).double().mean()
    print(f"| {name} | {100 * covered:.1f} | {100 * inside:.1f} |")
    assert abs(covered - 0.9) < 0.02
    # Forgetting allows for a drift that this θ does not have.
    assert 0.86 < inside < (1 if "forgetting" in options and name != "walk" else 0.93)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_a_windows_spread_is_that_of_least_squares_on_it(backend):
    import statsmodels.api as sm

    (x, y), weight = stream(120, 3), randn(120).exp()
    y[10], est = 9999, RLS(3, bias=True, window=50, P0=math.inf, backend=backend)
    est.run(x, y, weight=weight)
    fit = sm.WLS(y[-50:].numpy(), sm.add_constant(x[-50:].numpy()), weight[-50:].numpy()).fit()
    assert_close(est.predictive(x[0], weight=2.0).scale, fit.get_prediction(np.r_[1, x[0]], weights=2.0).se_obs)


def test_a_known_noise_replaces_the_estimate():
    (x, y), noise = stream(20, 4, 3, m=2), torch.tensor([0.5, 2.0]).double()
    est = RLS(3, 2, batch_shape=(4,), noise=noise)
    est.run(x, y)
    assert_close(est.predictive(x[0]).variance, noise**2 * (1 + x[0, :, None] @ est.P @ x[0, :, :, None])[:, 0])
    for bad in (0.0, math.nan, [1.0, 2.0, 3.0]):
        with pytest.raises(ValueError, match="noise"):
            RLS(3, 2, noise=bad)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "reward, options", [(0.0, {}), (1.0, {"bias": True}), (0.0, {"forgetting": 0.9}), (1.0, {"window": 9})]
)
def test_equal_rewards_still_explore(backend, reward, options):
    est, y = RLS(2, P0=1.0, backend=backend, **options), torch.full((300,), reward)
    y[5] = 1 - reward if "forgetting" in options else reward
    for rows, least in ((slice(3), 0.1), (slice(3, 300), 1e-3)):
        est.run(randn(300, 2)[rows], y[rows])
        assert est.sample_theta((99,), generator=torch.Generator().manual_seed(0)).std(0).min() > least


def test_thompson_sampling_keeps_the_best_arm():
    arms, generator = RLS(1, batch_shape=(300, 3), P0=1.0), torch.Generator().manual_seed(0)
    rates, late = torch.tensor([0.02, 0.05, 0.1]), 0
    for k in range(3000):
        pulled = torch.nn.functional.one_hot(arms.sample_theta(generator=generator)[..., 0].argmax(1), 3).bool()
        arms.update(torch.ones(300, 3, 1), (torch.rand(300, 3, generator=generator) < rates).float(), mask=pulled)
        late = late + pulled[:, 2] * (k >= 2500)
    print(f"The best arm gets under a tenth of the last 500 rounds in {int((late < 50).sum())} of 300 bandits.")
    assert (late < 50).sum() <= 6


def test_the_predictive_spread_is_the_textbooks():
    import statsmodels.api as sm

    x, y = stream(15, 3)
    est = RLS(3, bias=True, P0=1e8)
    est.run(x[:-1], y[:-1])
    expected = sm.OLS(y[:-1].numpy(), sm.add_constant(x[:-1].numpy())).fit().get_prediction(np.r_[1, x[-1]]).se_obs
    assert_close(est.predictive(x[-1]).scale, expected, 1e-6)


@pytest.mark.parametrize("form", ["covariance", "qr"])
def test_samples_of_theta_have_the_posteriors_moments(form):
    x, y = stream(12, 3)
    est = RLS(3, form=form)
    est.run(x, y)
    samples = est.sample_theta((50_000,), generator=torch.Generator().manual_seed(0))
    variance = est.predictive(torch.zeros(3).double()).variance
    assert_close(samples.mean(0), est.theta, 1e-3)
    assert_close(samples.T.cov() / variance / est.P.max(), est.P / est.P.max(), 0.03)


@pytest.mark.parametrize("P0", [1e8, math.inf], ids=["covariance", "qr"])
def test_draws_with_the_intercept_have_least_squares_covariance(P0):
    import statsmodels.api as sm

    x, y = stream(40, 2, 3, m=2)
    x, y, est = x + torch.tensor([70.0, -5.0, 0.0]), y + 9, RLS(3, 2, batch_shape=(2,), bias=True, P0=P0)
    assert math.isinf(P0) or est.sample_theta(with_bias=True).isfinite().all()
    est.run(x, y)
    draws = est.sample_theta(np.int64(40_000), generator=torch.Generator().manual_seed(0), with_bias=True)
    for member, output in np.ndindex(2, 2):
        fit = sm.OLS(y[:, member, output].numpy(), np.c_[x[:, member].numpy(), np.ones(40)]).fit()
        white = np.linalg.solve(
            np.linalg.cholesky(fit.cov_params()), (draws[:, member, :, output].numpy() - fit.params).T
        )
        assert abs(white.mean(1)).max() < 0.03 and abs(np.cov(white) - np.eye(4)).max() < 0.04


def test_a_draw_that_cannot_be_made_is_refused():
    assert RLS(3, bias=True).sample_theta((0, 2), with_bias=True).shape == (0, 2, 4)
    assert RLS(3).sample_theta((torch.tensor(2),)).shape == RLS(3).sample_theta(torch.tensor([2])).shape == (2, 3)
    for shape in (-1, 2.0, (3, None)):
        with pytest.raises((TypeError, ValueError), match="sample_shape must be"):
            RLS(3).sample_theta(shape)
    with pytest.raises(ValueError, match="no intercept"):
        RLS(3).sample_theta(with_bias=True)
