"""Predictive intervals and draws of θ."""

import numpy as np
import pytest
import torch
from cases import stream
from oracle import assert_close

from torchrls import RLS


@pytest.mark.parametrize("options", [{}, {"bias": True}, {"forgetting": 0.99, "form": "qr"}, {"window": 60}], ids=str)
def test_90_percent_intervals_cover_90_percent(options):
    x, y = stream(201, 4000, 3, m=2)
    y = (y + 5 * options.get("bias", 0)) * torch.tensor([1.0, 30.0])
    est = RLS(3, 2, batch_shape=(4000,), **options)
    est.run(x[:-1], y[:-1])
    covered = ((est.predictive(x[-1]).cdf(y[-1]) - 0.5).abs() < 0.45).double().mean(0)
    print(options, covered)
    assert (covered - 0.9).abs().max() < 0.02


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
