"""The kernel against the reference, on the methods that the oracle cannot check, and against itself."""

import pytest
import torch
from cases import assert_same, combine, definite, randn, stream
from oracle import assert_close

import torchrls as t
from torchrls import RLS, RLSWarning
from torchrls.backends import reference


@pytest.fixture
def agree(monkeypatch):
    """Checks that `learn` leaves the same state on the kernels, with no help, as on the reference."""

    def both(learn, *shape, **options):
        plain, kernel = (RLS(*shape, backend=backend, **options) for backend in ("torch", "kernel"))
        learn(plain)
        monkeypatch.delattr(reference, "step")
        learn(kernel)
        for name, value in plain.named_buffers():
            # Each back end keeps a window's books in its own way.
            if "window" not in options or name not in ("ring", "wear", "energy"):
                assert_close(kernel.get_buffer(name), value, 1e-8)
        return kernel

    return both


@pytest.mark.parametrize("form", ["covariance", "qr"])
@pytest.mark.parametrize(
    "part, rows",
    [(t.RandomWalk(0.05 * definite(3)), 2), (t.Directional(0.8, 0.3), 1), (t.Directional(0.8, 0.3), 4)],
    ids=["walk", "direction", "subspace"],
)
def test_drift_in_a_fleet_with_an_intercept_weights_and_masks(agree, form, part, rows):
    (x, y), mask = stream(30, 5, rows, 3, m=2), randn(30, 5, seed=9) > -1
    x[10:20, :, 1:] = x[10:20, :, :1]
    options = {"batch_shape": (5,), "P0": 1.0, "bias": True, "forgetting": part, "form": form}
    agree(lambda est: est.run(x + 1, y, weight=randn(30, 5, rows, seed=7).abs(), mask=mask), 3, 2, **options)


def test_bad_rows_and_bad_weight_matrices_are_skipped_alike(agree):
    (x, y), half = stream(8, 5, 3, 3), randn(8, 5, 3, 3, seed=3)
    gamma = half @ half.mT
    x[1, 0, 1], y[2, 1, 2], gamma[3, 2, 0, 1], gamma[4, 3, 1, 1], gamma[5, 4] = torch.nan, torch.inf, 99, -1, 0

    def learn(est):
        with pytest.warns(RLSWarning, match="skipped"):
            est.run(x, y, weight=gamma)

    est = agree(learn, 3, batch_shape=(5,), **combine("bias", "huber"))
    assert est.diagnostics().skipped.tolist() == [1, 1, 3, 1, 0] and est.steps.tolist() == [8, 8, 7, 8, 8]


def test_quadratics_pass_through_a_fleets_window(agree):
    def learn(est):
        for k, (x, y) in enumerate(zip(*stream(24, 5, 3, m=2))):
            half, mask = randn(5, 3, 2, seed=k), randn(5, seed=k) > -1
            est.update(x, y) if k % 4 else est.update_quadratic(half @ half.mT, randn(5, 3, 2), mask=mask)

    agree(learn, 3, 2, batch_shape=(5,), **combine("window", "forgetting"))


@pytest.mark.parametrize("names", [("forgetting",), ("cyclic", "window")], ids="+".join)
def test_ordinary_steps_get_the_same_bits_in_their_own_loop(names):
    x, y = stream(40, 35, 3)
    x[7, 20], x[11:30, 30, 1], y[20, 3] = torch.nan, 0, 1e130
    quick, careful = (RLS(3, batch_shape=(35,), backend="kernel", **combine(*names)) for _ in range(2))
    with pytest.warns(RLSWarning, match="skipped"):
        errors = quick.run(x, y).error, careful.run(x, y, mask=torch.ones(40, 35, dtype=torch.bool)).error
    assert torch.equal(*errors) and quick.diagnostics().skipped.sum() == 2
    assert_same(quick.state_dict(), careful.state_dict())
    careful.reset()
    with pytest.warns(RLSWarning, match="skipped"):
        for step in zip(x, y):  # These take narrower groups.
            careful.update(*step)
    assert_same(quick.state_dict(), careful.state_dict())
