"""The CUDA kernel, with its PTX executed by an interpreter that checks every address."""

import math
import sys

import pytest
import torch
from cases import METHODS, assert_same, combine, randn, snapshot, stream
from compare import check
from emulation import ptx
from emulation.cuda import Operations
from oracle import assert_close

import torchrls as t
from torchrls.backends import gpu
from torchrls.backends.jit import driver
from torchrls.sysid import ARX

# Every term of the cost, in few kernels.
COSTS = ["forgetting", "ftest bias", "rms exponential", "cyclic fading lagged", "window rank_one averaged huber bias"]


def pair(kind, *sizes, **options):
    return [kind(*sizes, backend=backend, **options) for backend in ("kernel", "torch")]


@pytest.mark.parametrize("form, dtype", [("covariance", torch.float64), ("qr", torch.float64), ("qr", torch.float32)])
@pytest.mark.parametrize("names", COSTS)
def test_the_kernel_equals_the_dense_solve(cuda, names, form, dtype):
    (x, y), options = stream(22, 2, 3, jump=17), combine(*names.split()) | {"form": form}
    extras = {"weight": 0.2 + randn(22, 2, seed=1).abs(), "mask": randn(22, 2, seed=2) > -1.3}
    check(options, None, x, y, 1e-9 if dtype == torch.float64 else 2e-3, ["kernel"], dtype, **extras)
    assert cuda.launches == 1


def test_float32_in_the_covariance_form_and_several_rows(cuda):
    check(
        combine("forgetting", "bias") | {"form": "covariance"},
        2,
        *stream(6, 2, 3, 3, m=2),
        1e-3,
        ["kernel"],
        torch.float32,
    )
    half = randn(4, 2, 2, 2)
    extras = {
        "regularization": randn(4, 2).abs(),
        "center": randn(4, 2, 3),
        "forgetting": torch.full((4, 2), 0.9).double(),
    }
    check({"P0": 1.0}, None, *stream(4, 2, 2, 3), backends=["kernel"], weight=half @ half.mT, **extras)
    assert cuda.launches == 2


@pytest.mark.parametrize("n, size, form", [(2, 1, "qr"), (2, 131, "qr"), (8, 33, "covariance"), (32, 3, "qr")])
def test_ragged_fleets_and_tiles_in_scratch_memory(cuda, n, size, form):
    check({"P0": 1.0, "form": form}, None, *stream(2, size, n), backends=["kernel"])


def test_each_thread_takes_several_estimators_when_scratch_memory_is_short(cuda, monkeypatch):
    monkeypatch.setattr(driver, "SCRATCH", 1)
    check({"P0": 1.0}, None, *stream(2, 67, 2, 3), backends=["kernel"])


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
@pytest.mark.parametrize(
    "options",
    [
        METHODS["walk"] | {"bias": True},
        METHODS["directional"] | {"form": "qr"},
        {"P0": math.inf, "on_invalid": "gap", "forgetting": 0.9},
        {"likelihood": "softmax", "P0": 1.0, "bias": True},
        {"likelihood": "bernoulli", "P0": 1.0, "dtype": torch.float32},
        {"forgetting": 0.01},
    ],
)
def test_the_other_methods_and_bad_rows_equal_the_reference(cuda, options):
    x, y = stream(10, 2, 3, m=2)
    x[4, 0, 1], x[..., 2] = torch.nan, x[..., 2] * (options.get("forgetting") != 0.01)
    ours, theirs = pair(t.RLS, 3, 2, batch_shape=(2,), **options)
    assert_close(*(est.run(x, y.softmax(-1)).error for est in (ours, theirs)), 1e-4 if "dtype" in options else 1e-7)
    assert cuda.launches == 1 and torch.equal(ours.counts, theirs.counts) and ours.steps[1] == 10


def test_a_call_is_one_launch_and_nothing_else(cuda):
    (x, y), mask, weight = stream(6, 3, 2), randn(6, 3) > -1, randn(6, 3).abs()
    calls = [
        (t.RLS, (2,), {}, lambda est: est.update(x[0], y[0])),
        (t.RLS, (2,), {"form": "qr"}, lambda est: est.run(x, y, mask=mask, weight=weight, record="theta")),
        (ARX, (1, 1), {}, lambda est: est.run(y, weight, mask=mask)),
        (ARX, (1, 1), {}, lambda est: est.update(y[0], weight[0])),
        (t.Ensemble, (2,), {}, lambda est: est.run(x, y, mask=mask, weight=weight)),
        (t.Ensemble, (2, 1), {"P0": [1.0]}, lambda est: est.update(x[:2].view(3, 2, 2), y[:2].view(3, 2))),
    ]
    for kind, sizes, options, call in calls:
        ours, theirs = pair(kind, *sizes, batch_shape=(3,), **options)
        call(ours), call(theirs)
        before = cuda.launches
        with Operations() as operations:
            step = call(ours)
        assert (cuda.launches - before, operations.names) == (1, [])
        for found, expected in zip(step[:3], call(theirs)):
            assert_close(found.nan_to_num(), expected.nan_to_num(), 1e-7)
        assert_close(ours.theta, theirs.theta, 1e-7)


def test_a_wide_classifiers_rows_are_linearised_in_one_launch(cuda):
    (x, y), heads = stream(6, 40, m=3), pair(t.RLSHead, 40, 3, likelihood="softmax")
    for head in heads:
        head.update(x, y.argmax(1))
    assert cuda.launches == 1
    assert_close(*(head(x) for head in heads))


def test_a_captured_step_replays_on_new_data(cuda):
    (x, y), (est, plain) = (
        stream(4, 3, 2),
        (t.RLS(2, batch_shape=(3,), form="qr", backend=b) for b in ("auto", "torch")),
    )
    row, target = x[0].clone(), y[0].clone()
    est.update(row, target)
    with cuda.capture() as graph, Operations() as operations:
        step = est.update(row, target)
    assert len(graph) == 1 and operations.names == []
    for time in range(1, 4):
        row.copy_(x[time]), target.copy_(y[time]), graph[0]()
    assert_close(step.error, plain.run(x, y).error[-1])
    assert_close(est.P, plain.P)


def test_a_state_resumes_and_a_masked_one_stays(cuda):
    (x, y), (est, fresh) = (
        stream(8, 2, 3),
        (t.RLS(3, batch_shape=(2,), backend="triton", **combine("forgetting")) for _ in "ab"),
    )
    est.run(x[:4], y[:4])
    fresh.load_state_dict(before := snapshot(est))
    est.run(x * torch.nan, y, mask=torch.zeros(8, 2).bool())
    assert_same(before, est.state_dict())
    est.run(x[4:], y[4:])
    for row, target in zip(x[4:], y[4:]):
        fresh.update(row, target, index=[0, 1])
    assert_same(est.state_dict(), fresh.state_dict())


def test_warnings_come_from_diagnostics(cuda):
    est = t.RLS(3, backend="kernel", **combine("forgetting"))
    est.update(torch.full((3,), torch.nan), 1.0)
    with pytest.warns(t.RLSWarning, match="skipped"):
        assert est.diagnostics().skipped == 1


@pytest.mark.parametrize("fault", ["wrong", "refused", "absent", "rocm"])
def test_torch_serves_where_the_kernel_cannot(cuda, monkeypatch, recwarn, fault):
    if fault == "absent":
        monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    elif fault == "rocm":
        monkeypatch.setattr(torch.version, "hip", "7.0")
    else:
        monkeypatch.setattr(cuda, "cuLaunchKernel", lambda *_: (700 * (fault == "refused"),))
    check({"P0": 1.0}, None, *stream(3, 2, 3), backends=["auto", "auto"])
    assert ["failed its check" in str(each.message) for each in recwarn] == [True] * (fault in ("wrong", "refused"))
    assert cuda.contexts == []


def test_the_interpreter_catches_a_stray_access(cuda):
    est, (x, y) = t.RLS(3, batch_shape=(2,), **combine("forgetting")), stream(1, 2, 1, 3, m=1)
    short = t.Step(torch.empty_like(y), y[:, 1:].clone(), torch.empty_like(y))
    with pytest.raises(ptx.StrayAccess):
        gpu.GPUBinding(est.method, est.state_fields()).advance(t.core.stream.Stream(x, y), short)
