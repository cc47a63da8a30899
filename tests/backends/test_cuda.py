"""What can be proved about CUDA with no GPU: no host reads on the torch path, and the Triton kernel's results."""

import contextlib
import importlib.util

import pytest
import torch
from cases import METHODS, python
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchrls import RLS, Ensemble

needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="triton is not installed")


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls.add(function.overloadpacket.__name__)
        return function(*args, **kwargs or {})


# Reading a value fails on these tensors by itself. These operations hide a read or a copy from the host.
WAITING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "nonzero", "lift_fresh", "_local_scalar_dense"}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("form", ["covariance", "qr"])
@pytest.mark.parametrize("fake", [False, True], ids=["meta", "fake"])
def test_a_step_reads_nothing_on_the_host(name, form, fake):
    # Indexing a fake CUDA tensor can need a driver. Without one, fake CPU tensors take the same path.
    device = "meta" if not fake else "cuda" if torch.cuda.is_available() else "cpu"
    with FakeTensorMode(allow_non_fake_inputs=True) if fake else contextlib.nullcontext():
        est = RLS(3, 2, batch_shape=(4,), device=device, **METHODS[name] | {"form": form})
        x, y, weight = (torch.empty(2, 4, size, dtype=torch.float64, device=device) for size in (3, 2, 1))
        with Recorder() as recorder:
            steps = est.run(x, y, weight=weight.squeeze(-1), mask=weight.squeeze(-1) > 0, record=("theta",))
    assert steps.theta.shape == (2, 4, 3, 2) and steps.error.device.type == device
    assert "copy_" in recorder.calls and not recorder.calls & WAITING


def test_settings_per_call_and_ensembles_read_nothing_either():
    est, x = RLS(3, window=4, bias=True, device="meta"), torch.empty(3, 3, device="meta")
    ensemble = Ensemble(3, delay=2, device="meta")
    with Recorder() as recorder:
        est.update(x, x[0], weight=x, forgetting=0.9, regularization=x, center=x[0])
        est.update_quadratic(x, x[0])
        ensemble.update(x, x[0])
    assert "copy_" in recorder.calls and not recorder.calls & WAITING


@needs_triton
@pytest.mark.parametrize("form", ["covariance", "qr"])
def test_the_triton_kernel_equals_the_dense_solve_under_the_interpreter(form):
    python(
        f"""
        import pytest
        from test_exact import *
        from compare import check
        from torchrls import RLSWarning
        from torchrls.backends import triton

        real, served = triton.advance, []
        triton.advance = lambda *arguments: served.append(real(*arguments)) or served[-1]
        x, y = stream(7, 2, 2, 3, m=2)
        extras = dict(weight=randn(7, 2, 2, seed=1).abs(), mask=randn(7, 2, seed=2) > -1)
        for names in ("forgetting bias", "exponential", "cyclic rank_one", "fading", "window forgetting bias"):
            options = combine(*names.split()) | dict(form="{form}")
            options, steps = (options | dict(window=4), 7) if "window" in names else (options, 4)
            some = {{name: value[:steps] for name, value in extras.items()}}
            check(options, 2, x[:steps], y[:steps], backends=["triton"], **some)
        single = RLS(3, 2, batch_shape=(2,), backend="triton", dtype=torch.float32, **options)
        plain = RLS(3, 2, batch_shape=(2,), backend="torch", **options)
        assert_close(single.run(x, y).error, plain.run(x, y).error, 1e-3)
        assert_close(single.predictive(x[0]).scale, plain.predictive(x[0]).scale, 1e-3)
        check(dict(form="{form}", P0=1.0), None, *stream(2, 1, 32), backends=["triton"])
        assert len(served) > 6 and None not in served

        # What needs the guard goes back to the reference.
        est = RLS(2, forgetting=0.1, backend="triton", form="{form}")
        with pytest.warns(RLSWarning, match="wind-up"):
            est.run(torch.ones(16, 2), torch.ones(16))
        assert None in served and est.diagnostics().eig_min > 0

        assert triton.trusted(torch.device("cpu"), torch.float64, "{form}")
        triton.advance = lambda method, state, stream: triton.Done(dict(theta=state["theta"]), None, None)
        with pytest.warns(RLSWarning, match="failed its check"):
            assert not triton.trusted(torch.device("cpu"), torch.float32, "{form}")
        """,
        TRITON_INTERPRET="1",
    )


def test_triton_on_the_cpu_is_refused():
    with pytest.raises(RuntimeError, match="CUDA"):
        RLS(3, backend="triton").update([1.0, 2.0, 3.0], 1.0)
