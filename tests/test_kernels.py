"""The CPU kernels' own machinery: their short paths and cache, and the methods that only the reference can check."""

import pytest
import torch
from cases import assert_same, combine, definite, randn, snapshot, stream
from oracle import assert_close
from test_exact import check

import torchrls as t
from torchrls import RLS, RLSWarning
from torchrls.backends import reference
from torchrls.backends.fused import compiler


@pytest.fixture
def agree(monkeypatch):
    """Checks that `learn` leaves the same state on the kernels, with no help, as on the reference."""

    def both(learn, *shape, **options):
        plain, fused = (RLS(*shape, backend=backend, **options) for backend in ("torch", "numba"))
        learn(plain)
        monkeypatch.delattr(reference, "step")
        learn(fused)
        for name, value in plain.named_buffers():
            # Each back end keeps a window's books in its own way.
            if "window" not in options or name not in ("ring", "wear", "energy"):
                assert_close(fused.get_buffer(name), value, 1e-8)
        return fused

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
    quick, careful = (RLS(3, batch_shape=(35,), backend="numba", **combine(*names)) for _ in range(2))
    with pytest.warns(RLSWarning, match="skipped"):
        errors = quick.run(x, y).error, careful.run(x, y, mask=torch.ones(40, 35, dtype=torch.bool)).error
    assert torch.equal(*errors) and quick.diagnostics().skipped.sum() == 2
    assert_same(quick.state_dict(), careful.state_dict())
    careful.reset()
    with pytest.warns(RLSWarning, match="skipped"):
        for step in zip(x, y):  # These take narrower groups.
            careful.update(*step)
    assert_same(quick.state_dict(), careful.state_dict())


@pytest.mark.parametrize("call, lead", [("update", (5,)), ("run", (4, 5))])
@pytest.mark.parametrize("name", ["forgetting", "rms"])
def test_a_repeated_call_takes_arguments_of_every_kind(call, lead, name):
    quick, plain = (RLS(3, batch_shape=(5,), backend=backend, **combine(name)) for backend in ("numba", "torch"))
    weight, mask = randn(*lead).abs(), randn(*lead, seed=1) > -0.5
    strided = weight.repeat_interleave(2, -1)[..., ::2]
    weights = [None, weight, None, weight.float(), strided, 2.0, torch.tensor(2.0), weight.numpy(), weight]
    for k, options in enumerate({"weight": w, "mask": m} for w in weights for m in (None, mask)):
        x, y = stream(*lead, 3, seed=k)
        for ours, theirs in zip(*(getattr(est, call)(x, y, **options)[:3] for est in (quick, plain))):
            assert ours.shape == lead
            assert_close(ours, theirs)
    before = snapshot(quick)
    for bad in ({"mask": weight}, {"mask": mask[1:]}, {"weight": weight[..., 1:]}):
        with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
            getattr(quick, call)(x, y, **bad)
    assert_same(before, quick.state_dict())
    quick.share_memory()
    for est in (quick, plain):
        getattr(est, call)(x, y)
        getattr(est, call)(x.to_sparse(), y)
    assert_close(quick.P, plain.P)


@pytest.fixture
def afresh(monkeypatch, tmp_path):
    """Kernels are compiled anew and kept in `tmp_path`, whatever the other tests have loaded."""
    for name in ("compiled", "_target", "_stamp", "vector_bytes"):
        monkeypatch.setattr(compiler, name, getattr(compiler, name).__wrapped__)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("width", [16, 64])
def test_kernels_take_any_vector_width(afresh, monkeypatch, width):
    if width == 16:
        monkeypatch.setattr("numba.config.ENABLE_AVX", False)
    else:
        monkeypatch.setattr(compiler, "vector_bytes", lambda: 64)  # LLVM splits what the host cannot hold.
    assert compiler.vector_bytes() == width
    check(combine("bias", "cyclic"), 2, *stream(12, 35, 3, m=2), backends=["numba"])
    check({"P0": 1.0}, 9, *stream(6, 1, 43, m=9), backends=["numba"])
    fused, plain = (RLS(3, 2, batch_shape=(35,), backend=b, **combine("bias", "cyclic")) for b in ("numba", "torch"))
    assert_close(*(est.run(*stream(12, 35, 3, m=2)).error for est in (fused, plain)))  # With no record, it cruises.


def test_a_kernel_is_compiled_once_and_a_bad_cache_only_costs_time(afresh, tmp_path, monkeypatch):
    compilations, optimized = [], compiler._optimized
    monkeypatch.setattr(compiler, "_optimized", lambda *recipe: compilations.append(1) or optimized(*recipe))

    def compiles(folder):
        monkeypatch.setattr("numba.config.CACHE_DIR", str(folder))
        est, before = RLS(1, P0=0.1, backend="numba"), len(compilations)
        est.update([1.0], 1.0)
        assert_close(est.theta, [1 / 11])
        return len(compilations) > before

    assert compiles(tmp_path) and not compiles(tmp_path)
    (kernel,) = tmp_path.glob("*/*")
    kernel.write_bytes(kernel.read_bytes()[100:])
    assert compiles(tmp_path) and not compiles(tmp_path)
    # A file is no folder, so nothing can be saved under it.
    assert compiles(kernel) and compiles(kernel)
