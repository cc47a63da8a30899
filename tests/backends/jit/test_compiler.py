"""The compiler's targets and its cache."""

import os
import platform
import shutil

import pytest
from cases import METHODS, ROOT, assert_same, combine, stream
from compare import check
from oracle import assert_close
from processes import python

from torchrls import RLS
from torchrls.backends import binding
from torchrls.backends.jit import cache, compiler, cpu
from torchrls.backends.jit.program import Effort, Style
from torchrls.backends.kernel.spec import Feed, make_spec
from torchrls.backends.kernel.step import PROGRAM

ONE_STEP = """
    import torchrls
    est = torchrls.RLS(1, P0=0.1)
    est.update([1.0], 1.0)
    assert abs(est.theta - 1 / 11) < 1e-12
"""


@pytest.fixture
def compiles(monkeypatch, tmp_path):
    """Takes a step of an estimator with n features, and tells whether that needed a compilation."""
    compilations, machine_code = [], compiler.machine_code
    monkeypatch.setattr(compiler, "machine_code", lambda *recipe: compilations.append(1) or machine_code(*recipe))
    monkeypatch.setattr(compiler, "compiled", compiler.compiled.__wrapped__)
    monkeypatch.setenv("TORCHRLS_CACHE_DIR", str(tmp_path))

    def step(n=1):
        est, before = RLS(n, P0=0.1, backend="kernel"), len(compilations)
        est.update([1.0] * n, 1.0)
        assert_close(est.theta, [1 / (10 + n)] * n)
        return len(compilations) > before

    return step


@pytest.mark.parametrize("width", [16, 32, 64])
def test_kernels_take_any_vector_width(monkeypatch, width):
    monkeypatch.setenv("TORCHRLS_ENABLE_AVX", "0" if width == 16 else "1")
    target = cpu.CPU()
    assert width > 16 or target.vector_bytes == 16
    target.vector_bytes, target.identity = width, f"{target.identity} {width}"  # LLVM splits what the host cannot hold.
    monkeypatch.setattr(cpu, "host", lambda: target)
    check(combine("bias", "cyclic"), 2, *stream(12, 35, 3, m=2), backends=["kernel"])
    check({"P0": 1.0}, 9, *stream(6, 1, 43, m=9), backends=["kernel"])
    # With no record, ordinary steps take their own loop.
    pair = (RLS(3, 2, batch_shape=(35,), backend=b, **combine("bias", "cyclic")) for b in ("kernel", "torch"))
    assert_close(*(est.run(*stream(12, 35, 3, m=2)).error for est in pair))


@pytest.mark.parametrize(
    "shape, name, more",
    [
        ((5, 3), "everything", Effort.USUAL),
        ((1, 2, 3), "walk", Effort.VECTORISING),
        ((1, 20, 37), "qr", Effort.UNROLLING),
    ],
)
def test_the_compilers_effort_changes_no_bit(monkeypatch, shape, name, more):
    """Most tests are small, and get the light effort. This is why they speak for large fleets too."""
    options, states = METHODS[name] | {"P0": 1.0, "bias": True, "backend": "kernel"}, []
    for effort in (Effort.LIGHT, more):
        monkeypatch.setattr(binding, "_effort", lambda *_, effort=effort: effort)
        est = RLS(shape[-1], batch_shape=shape[:1], **options)
        est.run(*stream(30, *shape, jump=20))
        states.append(est.state_dict())
    assert_same(*states)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are settings for x86")
@pytest.mark.parametrize("name, value", [("ENABLE_AVX", "0"), ("CPU_NAME", "x86-64")])
def test_a_setting_keeps_avx_out_of_the_code(monkeypatch, name, value):
    monkeypatch.setenv(f"TORCHRLS_{name}", value)
    est, target = RLS(3), cpu.CPU()
    target.assemble = lambda module, machine: machine.emit_assembly(module)
    code = compiler.machine_code(
        PROGRAM, make_spec(est.method, est.state_fields(), "one", 0, Feed()), Style(2, 64, 4), target
    )
    assert "\tmulpd" in code and "\tv" not in code


def test_a_kernel_is_compiled_once_and_a_bad_cache_only_costs_time(compiles, tmp_path, monkeypatch):
    assert compiles() and not compiles()
    (kernel,) = tmp_path.glob("*/*")
    kernel.write_bytes(kernel.read_bytes()[100:])
    assert compiles() and not compiles()
    monkeypatch.setenv("TORCHRLS_CACHE_DIR", str(kernel))  # A file is no folder, so nothing can be saved under it.
    assert compiles() and compiles()


def test_a_full_cache_drops_what_was_used_longest_ago(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHRLS_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "LIMIT", 2500)
    for age, key in ((2, "a"), (1, "b")):
        cache.save(key, bytes(1000))
        os.utime(cache.folder() / f"kernel-{key}.bin", (0, 1e9 - age))
    (cache.folder() / "notes.txt").write_bytes(bytes(9000))
    cache.load("a")
    cache.save("c", bytes(1000))
    assert sorted(path.name for path in cache.folder().iterdir()) == ["kernel-a.bin", "kernel-c.bin", "notes.txt"]


def test_numbas_names_still_work(compiles, monkeypatch, tmp_path):
    monkeypatch.delenv("TORCHRLS_CACHE_DIR")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "theirs"))
    RLS(1, backend="numba").update([1.0], 1.0)
    assert len(list(tmp_path.glob("theirs/torchrls/*.bin"))) == 1 and not compiles()


@pytest.mark.parametrize("zipped", [False, True])
def test_kernels_go_to_the_users_cache_and_never_into_the_package(tmp_path, zipped):
    place = tmp_path / "site"
    shutil.copytree(ROOT / "torchrls", place / "torchrls", ignore=shutil.ignore_patterns("__pycache__"))
    before, home = set(place.rglob("*")), str(tmp_path / "home")
    path = shutil.make_archive(place, "zip", place) if zipped else str(place)
    environment = {"HOME": home, "XDG_CACHE_HOME": home, "TORCHRLS_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}
    where = python(
        f"\n    import sys; sys.path.insert(0, {path!r}){ONE_STEP}    print(torchrls.__file__)", **environment
    )
    assert where.startswith(path) and set(place.rglob("*")) == before
    assert len(list((tmp_path / "home").rglob("kernel-*.bin"))) == 1


def test_torch_serves_with_one_warning_where_llvm_cannot_load():
    python(f"""
    import sys, pytest
    sys.modules["llvmlite"] = None
    with pytest.warns(match="kernels cannot load") as caught:
        for _ in range(2):
            exec({ONE_STEP.replace("    ", "")!r})
    assert len(caught) == 1
    """)
