"""The ways in which RLS is known to go wrong, each with the right answer."""

import math

import numpy as np
import pytest
import torch
from cases import BACKENDS, METHODS, randn, stream
from oracle import Dense, assert_close

from torchrls import RLS, Fading, RankOneFading, RLSWarning, functional

FORMS = ("covariance", "qr")


@pytest.fixture(params=[(b, f) for b in BACKENDS for f in FORMS if (b, f) != ("blocked", "qr")], ids="-".join)
def build(request):
    backend, form = request.param

    def make(*sizes, **options):
        return RLS(*sizes, backend=backend, form=form, **options)

    # The torch paths take a millisecond a step. 600 steps at λ = 0.9 still wind P up by 1e27.
    make.steps, make.form = 100_000 if backend == "kernel" else 600, form
    return make


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def assert_healthy(est):
    assert all(value.isfinite().all() for value in est.state_dict().values())
    assert (est.diagnostics().eig_min > 0).all() and (torch.linalg.cholesky_ex(est.P).info == 0).all()


def test_after_a_long_silence_good_data_is_learned_at_once(build):
    est = build(2, forgetting=0.9, P0=1e3)
    with pytest.warns(RLSWarning, match="ExponentialResetting") as caught:
        est.run(torch.zeros(build.steps, 2), torch.zeros(build.steps))
    assert_healthy(est)
    assert len(caught) == 1 and est.diagnostics().guarded > 0
    est.run([[1.0, 2.0], [2.0, -1.0], [1.0, 1.0]], [-1.0, 8.0, 1.0])
    assert_close(est.theta, [3, -2], 1e-6)


def test_one_row_repeated(build):
    est = build(2, forgetting=0.9)
    with pytest.warns(RLSWarning, match="wind-up"):
        est.run(torch.tensor([1.0, 2.0]).expand(build.steps, 2), torch.full((build.steps,), 5.0))
    assert_healthy(est)
    assert torch.linalg.eigvalsh(est.P).min() > 0
    assert_close(est([1.0, 2.0]), 5.0)


def test_well_excited_data_keeps_P_exactly_symmetric(build):
    est = build(4, forgetting=0.9)
    errors = est.run(*stream(build.steps, 4)).error
    assert torch.equal(est.P, est.P.mT) and errors[-300:].std() < 0.125 and est.diagnostics().guarded == 0


@pytest.mark.filterwarnings("ignore:The wind-up guard")
def test_float32_goes_on_learning_after_a_large_row(build):
    est = build(1, P0=1e3, dtype=torch.float32)
    est.run(column(1000, 1000), [1000, 3000])
    assert_close(est.theta, 2, 1e-3)
    est.update([1000], 5000)
    assert_close(est.theta, 3, 1e-3)


def test_a_row_that_would_overflow_is_counted(build):
    est = build(1, dtype=torch.float32)
    with pytest.warns(RLSWarning, match="overflow"):
        est.update([1e20], 1e20)
    assert est.diagnostics().skipped == 1 and est.steps == 0
    assert_healthy(est)


@pytest.mark.parametrize(
    "bad",
    [
        {"y": [1, math.nan, 3]},
        {"x": column(1, math.inf, 3)},
        {"weight": [1, -1, 1]},
        {"weight": [1, math.nan, 1]},
        {"y": [1, 1e200, 3]},
    ],
    ids=str,
)
@pytest.mark.parametrize("call", ["run", "update"])
def test_a_bad_row_is_skipped_or_refused(build, bad, call):
    arguments, est, strict = {"x": column(1, 2, 3), "y": [1, 2, 3]} | bad, build(1), build(1, on_invalid="raise")
    with pytest.warns(RLSWarning, match="skipped"):
        getattr(est, call)(**arguments)
    assert_close(est.theta, 10 / (10 + 1e-4))
    assert est.diagnostics().skipped == 1
    with pytest.raises(ValueError, match="estimator 0, row 1, at step 0" if call == "update" else "row 0, at step 1"):
        getattr(strict, call)(**arguments)
    assert strict.steps == 0 and strict.theta == 0


def test_an_indefinite_weight_matrix_is_a_bad_weight(build):
    est = build(1)
    with pytest.warns(RLSWarning, match="skipped"):
        est.update(column(1, 2), [1, 2], weight=[[1.0, 2.0], [2.0, 1.0]])
    assert est.steps == 0 and est.diagnostics().skipped == 2


def test_a_missing_output_gets_zero_error(build):
    est = build(1, 2, P0=1.0, theta0=[[0.0, 4.0]])
    with pytest.warns(RLSWarning, match="only some of their outputs"):
        step = est.run([[1.0]], [[1.0, math.nan]])
    assert_close(est.theta, [0.5, 4.0])
    assert step.error.tolist() == [[1.0, 0.0]]


@pytest.mark.parametrize("P0", [1e8, 1e12])
def test_a_huge_row_leaves_a_window_without_a_trace(build, P0):
    x = column(1e9, 1, 1, 1, 1, 1)
    theta = build(1, window=2, P0=P0).run(x, 2 * x + column(0, 0, 0, 1, 1, 1), record=("theta",)).theta
    assert_close(theta[2:], [2, 2.5, 3, 3], 1e-7)


@pytest.mark.filterwarnings("ignore:The wind-up guard")
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("x_scale, y_scale", [(1e3, 1e3), (1e5, 1), (1e12, 1e12), (1, 1e12)])
def test_a_window_is_exact_after_a_spike(build, x_scale, y_scale, bias):
    x, y = stream(50, 3)
    x[20], y[20] = x[20] * x_scale, y[20] * y_scale
    est, dense = build(3, window=12, bias=bias), Dense(3, window=12, bias=bias)
    est.run(x[:33], y[:33])
    for row, target in zip(x[21:33], y[21:33]):
        dense.update(row, target)
    assert_close(est.theta, dense.theta)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("forgetting", [1.0, 0.95])
def test_a_window_is_exact_after_a_million_steps_of_changing_scale(form, forgetting):
    x, y = stream(10**6, 3)
    scale = 10 ** (3 * torch.cos(torch.arange(10**6) * (math.pi / 200)).double() - 3).flip(0).roll(-50)
    x, y, est = x * scale[:, None], y * scale, RLS(3, window=10, form=form, forgetting=forgetting, P0=1e8)
    est.run(x, y)
    root = forgetting ** (torch.arange(9, -1, -1) / 2).double()
    H = (x[-10:].T * root**2) @ x[-10:] + forgetting**10**6 / 1e8 * torch.eye(3)
    assert_close(est.theta, torch.linalg.solve(H, (x[-10:].T * root**2) @ y[-10:]))


@pytest.mark.filterwarnings("ignore:The wind-up guard")
@pytest.mark.parametrize("P0", [1e4, 1e20])
def test_a_window_that_turns_singular_stays_finite(build, P0):
    est, x = build(1, window=3, bias=True, P0=P0), column(1, 2, 3, 1, 1, 1, 1)
    est.run(x, 2 * x + 1)
    assert_healthy(est)
    assert_close(est([1.0]), 3.0)


@pytest.mark.parametrize("shift", [1e6, 1e12])
def test_a_large_offset_does_not_change_the_slope(build, shift):
    est = build(1, bias=True, P0=1e9)
    est.run(shift + column(0, 1, 2), [5, 7, 9])
    assert_close(est.theta, 2, 1e-6)


@pytest.mark.filterwarnings("ignore:The wind-up guard")
def test_a_held_input_far_from_the_origin_leaves_theta_alone(build):
    x = randn(build.steps, 2)
    x[100:] = x[100]
    y = x.sum(1) + 0.1 * randn(build.steps, seed=1)
    est = build(2, batch_shape=(2,), bias=True, forgetting=0.9)
    est.run(torch.stack([x, x + 1e6], 1), torch.stack([y, y], 1))
    assert_close(est.theta[1], est.theta[0], 0.1)


def test_the_prediction_comes_before_the_label(build):
    est = build(1, P0=0.1)
    assert est.update([1.0], 1.0).prediction == 0
    assert_close(est.theta, 1 / 11)


@pytest.mark.parametrize("part", [Fading(0.5, cutoff=3), RankOneFading(0.5, 0)], ids=str)
def test_regularization_that_ends_before_full_rank_warns(build, part):
    est = build(3, P0=1.0, regularization=part)
    with pytest.warns(RLSWarning, match="before the data had full rank"):
        est.run(torch.tensor([1.0, 2.0, 0.0]).expand(8, 3), torch.full((8,), 5.0))
    assert_healthy(est)
    est.run(randn(5, 3), randn(5, 3) @ torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64))
    assert_close(est.theta, [1, 2, 3], 1e-5)


@pytest.mark.parametrize("bias", [False, True])
def test_the_guard_follows_the_scale_and_live_features_go_on_tracking(build, bias):
    steps, scale = build.steps + 200, torch.tensor([[1e-6] * 5, [1e6] * 5, [1e-6, 1e6, 1e6, 1, 1]], dtype=torch.float64)
    x, noise = randn(steps, 5), 0.1 * randn(steps, seed=1)
    x[:, 2], x[50:, 3] = x[:, 1], 3.0 * bias
    y = x.sum(1) + noise
    y[-300:] += 5 * x[-300:, 0]
    est = build(5, batch_shape=(3,), forgetting=0.9, bias=bias, P0=torch.diag_embed(1e4 / scale.square()))
    with pytest.warns(RLSWarning, match="wind-up"):
        errors = est.run(x[:, None] * scale, y[:, None].expand(-1, 3)).error
    assert_healthy(est)
    assert (est.diagnostics().guarded > 0).all() and errors[-150:].std(0).max() < 1.3 * noise[-150:].std()
    # The stuck feature's coefficient has not wandered off.
    assert (est.theta * scale)[:, 3].abs().max() < 100


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_well_posed_data_of_any_scale_is_not_guarded(build, scale):
    x, y = stream(400, 3)
    est, dense = build(3, forgetting=0.9, P0=1 / scale**2), Dense(3, forgetting=0.9, P0=1.0)
    est.run(x * scale, y)
    for row, target in zip(x[-300:], y[-300:]):
        dense.update(row, target)
    assert_close(est.theta * scale, dense.theta)
    assert est.diagnostics().guarded == 0


@pytest.mark.filterwarnings("ignore:The wind-up guard")
def test_a_prior_far_too_wide_for_the_data_still_gives_least_squares(build):
    x, y = stream(50, 3)
    est = build(3)
    est.run(x * 1e6, y)
    assert_close(est.theta * 1e6, np.linalg.lstsq(x, y, rcond=None)[0], 1e-7)


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_every_method_recovers_from_every_fault(name, backend):
    length = 3000 if backend == "kernel" and name != "directional" else 40
    x, noise = randn(7 * length, 5, 3), 0.1 * randn(7 * length, 5, seed=1)
    faults = x.view(7, length, 5, 3)
    faults[1, :, :, 0], faults[2, :, :, 1], faults[3, :, :, 2] = 0, faults[2, :, :, 0], 2
    faults[4, ::3], faults[5, 0] = math.nan, faults[5, 0] * 1e6
    est = RLS(3, batch_shape=(5,), backend=backend, **METHODS[name])
    errors = est.run(x, x.sum(-1) + noise).error
    assert_healthy(est)
    x, clean = faults[6], RLS(3, batch_shape=(5,), backend=backend, **METHODS[name])
    assert errors[-20:].std() < 1.2 * clean.run(x, x.sum(-1) + noise[-length:]).error[-20:].std()


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_no_prior_is_finite_before_full_rank_and_exact_after(backend):
    x, y = stream(12, 4)
    x[:6, 1], x[:3, 2] = 3 * x[:6, 0], 0
    steps = RLS(4, form="qr", P0=math.inf, backend=backend).run(x, y, record=("theta", "P"))
    assert steps.theta.abs().max() < 100 and steps.P[5].diagonal().isinf().all()
    for k in range(6, 12):
        assert_close(steps.theta[k], np.linalg.lstsq(x[: k + 1], y[: k + 1], rcond=None)[0], 1e-11)
    assert_close(steps.P[-1], torch.linalg.inv(x.T @ x))


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("bias", [False, True])
def test_a_window_with_no_prior_is_rolling_least_squares(backend, bias):
    x, y = stream(40, 2)
    theta = RLS(2, form="qr", P0=math.inf, window=5, bias=bias, backend=backend).run(x, y, record="theta").theta
    rows = np.c_[x, np.ones(40)] if bias else x
    assert_close(
        theta[4:], np.array([np.linalg.lstsq(rows[k : k + 5], y[k : k + 5], rcond=None)[0][:2] for k in range(36)])
    )


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize(
    "name, digits", [("Norris", 10.5), ("Longley", 11), ("Pontius", 10), ("Wampler4", 6.5), ("Filip", 5.5)]
)
def test_nist_certified_digits(data, name, digits, backend):
    lines = (data / "nist" / f"{name}.dat").read_text().splitlines()
    certified = np.array([float(line.split()[1]) for line in lines[30:60] if line.strip().startswith("B")])
    table = np.loadtxt(lines[60:])
    x = np.c_[np.ones(len(table)), table[:, 1:]] if name == "Longley" else table[:, 1:] ** np.arange(len(certified))
    est = RLS(len(certified), form="qr", P0=math.inf, backend=backend)
    est.run(x, table[:, 0])
    found = -np.log10(np.abs(est.theta.numpy() / certified - 1).max())
    print(f"{name}, {backend}: {found:.1f} digits")
    assert found >= digits


@pytest.mark.filterwarnings("ignore:The wind-up guard")
def test_float32_tracks_at_a_condition_of_a_million():
    rotation = torch.linalg.qr(randn(8, 8)).Q
    x = ((randn(10**5, 8, seed=1) * torch.logspace(0, -6, 8)) @ rotation).float()
    noise = 1e-3 * randn(10**5, seed=2)
    errors = RLS(8, forgetting=0.99, dtype=torch.float32).run(x, x.double() @ randn(8, seed=3) + noise).error
    ratio = (errors[2000:].view(-1, 2000).std(1) / 1e-3).max()
    print(f"worst stretch: {ratio:.2f} times the noise")
    assert ratio < 1.2


def test_a_bad_row_leaves_no_nan_in_a_gradient():
    x, y = stream(6, 2)
    x[2, 0], y[4] = math.nan, math.nan
    state, _ = functional.run(functional.init(2, bias=True), x.requires_grad_(), y)
    state.theta.sum().backward()
    assert x.grad.isfinite().all() and x.grad.abs().sum() > 0 and state.skipped == 2


def test_the_fit_matches_R():
    import pathlib

    import pandas as pd
    import statsmodels.api as sm
    from statsmodels import regression

    expected = pd.read_csv(pathlib.Path(regression.__file__).parent / "tests" / "results" / "results_rls_R.csv")
    table = sm.datasets.macrodata.load_pandas().data
    est = RLS(2, form="qr", P0=math.inf)
    theta = est.run(sm.add_constant(table[["m1"]]), table["cpi"], record=("theta",)).theta
    assert_close(theta[2:], expected[["beta1", "beta2"]].to_numpy(), 1e-10)
    for backend in BACKENDS:
        centred = RLS(1, bias=True, P0=1e5, backend=backend)
        centred.run(table[["m1"]], table["cpi"])
        assert_close([centred.bias, centred.theta[0]], expected[["beta1", "beta2"]].to_numpy()[-1], 1e-8)
