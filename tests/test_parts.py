"""The F-test's constants, the drift models, Huber, and parts that users write."""

import dataclasses

import numpy as np
import pytest
import torch
from cases import definite, randn, stream
from oracle import Dense, assert_close

import torchrls as t
from torchrls import RLS


@pytest.mark.parametrize("p, c, quantile", [(1, 0.125, 3.385914), (2, 0.255738, 2.513336)])
def test_the_f_tests_constants(p, c, quantile):
    scale, threshold = t.FTest().constants(p)
    assert_close([1 / scale, threshold**2], [c, quantile], 1e-6)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("errors", [0.0, 0.1])
def test_constant_errors_mean_no_forgetting(backend, errors):
    est = RLS(1, forgetting=t.FTest(), backend=backend)
    assert (est.run(torch.zeros(200, 1), torch.full((200,), errors)).forgetting == 1).all()


def test_the_pooled_test_is_safe_on_identical_outputs_and_fires_on_a_change():
    x, y = stream(2000, 50, 3, jump=1990)
    est = RLS(3, 4, batch_shape=(50,), forgetting=t.FTest(statistic="pooled"))
    fired = est.run(x, y[..., None].expand(-1, -1, 4)).forgetting < 1
    assert fired[:1990].double().mean() < 1e-3 and fired[1990:].any(0).all()


def test_the_f_tests_running_sums_survive_a_huge_error():
    x, y = stream(400, 3, jump=300)
    y[100] = 1e12
    # With no weight on the data, θ stays at zero and the errors are y itself.
    rates = [RLS(3, forgetting=t.FTest(), backend=b).run(0 * x, y).forgetting for b in ("torch", "kernel")]
    assert_close(*rates)
    assert rates[0][300:].min() < 1


@pytest.mark.parametrize(
    "options",
    [{"backend": "kernel"}, {"backend": "torch"}, {"form": "qr"}, {"bias": True}, {"bias": True, "form": "qr"}],
    ids=str,
)
def test_a_random_walk_is_torch_kfs_kalman_filter(options):
    from torch_kf import GaussianState, KalmanFilter

    (x, y), Q, bias = stream(40, 3), 0.05 * definite(3), options.get("bias", False)
    est = RLS(3, P0=2.0, forgetting=t.RandomWalk(Q), **options)
    est.run(x, y + 3)
    eye, rows = torch.eye(4).double(), torch.cat([x, torch.full((40, 1), bias)], 1)
    kalman = KalmanFilter(eye, eye[:1], torch.block_diag(Q, torch.zeros(1)), eye[:1, :1], joseph_update=True)
    state = GaussianState(0 * eye[:, :1], torch.tensor([2, 2, 2, 1e9]).double().diag())
    for row, target in zip(rows, y + 3):
        state = kalman.update(kalman.predict(state), target.view(1, 1), measurement_matrix=row[None])
    assert_close(est.theta, state.mean[:3], 1e-6 if bias else 1e-10)
    assert_close(est.P, state.covariance[:3, :3], 1e-6 if bias else 1e-10)
    assert not bias or abs(est.bias - state.mean[3]) < 1e-6


@pytest.mark.parametrize("form", ["covariance", "qr"])
@pytest.mark.parametrize("rows", [1, 2, 6])
def test_directional_forgetting_follows_its_definition(form, rows):
    x, y = stream(30, rows, 4)
    x[10:20, -1] *= 1e-4
    est, R, theta = RLS(4, P0=1.0, forgetting=t.Directional(0.8, 0.01), form=form), np.eye(4), np.zeros(4)
    for block, targets in zip(x.numpy(), y.numpy()):
        _, sizes, V = np.linalg.svd(block, full_matrices=False)
        kept = V[sizes >= 0.01] @ R
        R = R - 0.2 * kept.T @ np.linalg.solve(kept @ V[sizes >= 0.01].T, kept) + block.T @ block
        theta = theta + np.linalg.solve(R, block.T @ (targets - block @ theta))
        est.update(block, targets)
        assert_close(est.theta, theta)
        assert_close(est.P, np.linalg.inv(R))


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_a_random_walk_leaves_a_spike_behind(backend):
    x, y = stream(300, 3)
    est, clean = (RLS(3, P0=1.0, forgetting=t.RandomWalk(0.01), backend=backend) for _ in range(2))
    est.update(1e8 * x[0], y[0])
    for each in (est, clean):
        each.run(x, y)
    assert_close(est.P, clean.P)
    assert est.diagnostics().guarded == 1


def test_directional_forgetting_does_not_wind_up():
    est = RLS(2, P0=1.0, forgetting=t.Directional(0.5))
    est.run(torch.tensor([1.0, 2.0]).expand(200, 2), torch.ones(200))
    assert est.diagnostics().eig_max < 1 + 1e-9


@pytest.mark.parametrize("size, forgetting", [(5.0, 1.0), (1e3, 1.0), (5.0, 0.99), (1e3, 0.99), (1e6, 0.99)])
def test_huber_shrugs_off_gross_outliers(size, forgetting):
    x, truth = randn(2000, 200, 4), randn(4, seed=1)
    y = x @ truth + 0.1 * randn(2000, 200, seed=2)
    dirty = y + size * (randn(2000, 200, seed=3) > 1.645)

    def miss(targets, **options):
        est = RLS(4, batch_shape=(200,), forgetting=forgetting, **options)
        est.run(x, targets)
        return (est.theta - truth).square().mean().sqrt()

    ratio = miss(dirty, robust=t.Huber()) / miss(y)
    print(f"outliers of {size}, λ={forgetting}: {ratio:.2f} times a clean run's error")
    assert ratio < 1.5 and miss(dirty) > 5 * miss(y)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("rows", [1, 20])
@pytest.mark.parametrize("column, place", [("x", 0), ("x", 1), ("x", 9), ("x", 700), ("y", 0), ("y", 1), ("y", [1, 2])])
def test_huber_withstands_a_wild_feature_or_a_wild_first_row(column, place, rows, bias):
    x = 20 + 2 * randn(50, 1000, 1)
    y = x[..., 0] / 2 + 0.1 * randn(50, 1000, seed=1)
    (x if column == "x" else y)[:, place] = 65535 if column == "x" else 1e6
    x, y = x.view(50, -1, rows, 1).transpose(0, 1), y.view(50, -1, rows).transpose(0, 1)
    est, plain = (RLS(1, batch_shape=(50,), bias=bias, robust=t.Huber(), backend=b) for b in ("kernel", "torch"))
    assert_close(est.run(x, y).error[:30], plain.run(x[:30], y[:30]).error)
    assert (est.theta - 0.5).abs().max() < 0.02 and (est(x[-1]) - x[-1, ..., 0] / 2).abs().max() < 0.1


def test_huber_accepts_features_that_change_for_good_or_are_rare():
    x = randn(3000, 3)
    x[1000:, 0], x[:, 1] = 1e4 * x[1000:, 0], torch.arange(3000) % 100 == 99
    y = x.sum(1) + 0.1 * randn(3000, seed=1) + 2 * x[:, 0] * (torch.arange(3000) >= 1000)
    est = RLS(3, bias=True, robust=t.Huber(), forgetting=0.998)
    est.run(x, y)
    assert_close(est.theta, [3, 1, 1], 0.1)


def test_with_huber_the_f_test_ignores_outliers_but_learns_a_lasting_change():
    x, y = stream(1000, 100, 3, jump=600)
    dirty = y + 50 * (randn(1000, 100, seed=7) > 1.645)
    steps = RLS(3, batch_shape=(100,), forgetting=t.FTest(), robust=t.Huber()).run(x, dirty)
    assert (steps.forgetting[200:600] < 1).double().mean() < 0.002
    assert (steps.prediction - y)[-100:].std(0).max() < 0.2


@dataclasses.dataclass(frozen=True)
class EveryThird(t.forgetting.Forgetting):
    def choose(self, error, used, memory, steps):
        return torch.where(steps % 3 == 0, 0.5, 1.0).to(error), memory


class Wave(t.regularization.Regularization):
    def strength(self, step, n):
        return (1 + torch.sin(step.double()))[:, None].expand(-1, n)


class Doubled(t.ExponentialResetting):
    def rows(self, directions, rate, steps):
        rows, weight = super().rows(directions, rate, steps)
        return rows, 2 * weight


@pytest.mark.parametrize("backend", ["auto", "blocked"])
@pytest.mark.parametrize("rule", [True, False])
def test_users_can_write_parts_and_share_them(backend, rule):
    options = {
        "P0": 1.0,
        "forgetting": EveryThird() if rule else 0.5,
        "regularization": Wave(),
        "resetting": Doubled(1.0),
        "backend": backend,
    }
    (x, y), first, second = stream(12, 3), RLS(3, **options), RLS(3, **options)
    dense = Dense(3, P0=1.0, resetting=t.ExponentialResetting(0.5))
    for k in range(12):
        dense.update(x[k], y[k], forgetting=0.5 if k % 3 == 0 or not rule else 1, regularization=1 + np.sin(k))
    for est in (first, second):
        est.run(x, y)
        assert_close(est.theta, dense.theta)
