"""The torch path off the CPU: what a step launches and reads, and that it gives the CPU's answers."""

import contextlib

import pytest
import torch
from cases import METHODS, assert_same, combine, randn, snapshot, stream
from compare import check
from emulation.cuda import READS, Operations, pretend
from oracle import assert_close
from torch._subclasses import FakeTensorMode
from torch.utils.flop_counter import FlopCounterMode

import torchrls as t


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("form", ["covariance", "qr"])
@pytest.mark.parametrize("fake", [False, True], ids=["meta", "fake"])
def test_a_step_reads_nothing_on_the_host(name, form, fake):
    # Indexing a fake CUDA tensor can need a driver. Without one, fake CPU tensors take the same path.
    device = "meta" if not fake else "cuda" if torch.cuda.is_available() else "cpu"
    with FakeTensorMode(allow_non_fake_inputs=True) if fake else contextlib.nullcontext():
        est = t.RLS(3, 2, batch_shape=(4,), device=device, **METHODS[name] | {"form": form})
        x, y, weight = (torch.empty(1, 4, size, dtype=torch.float64, device=device) for size in (3, 2, 1))
        with Operations() as operations:
            steps = est.run(x, y, weight=weight.squeeze(-1), mask=weight.squeeze(-1) > 0, record=("theta",))
    assert steps.theta.shape == (1, 4, 3, 2) and steps.error.device.type == device
    assert "copy_" in operations.names and not READS & {*operations.names}


def test_settings_per_call_and_ensembles_read_nothing_either():
    est, x = t.RLS(3, window=4, bias=True, device="meta"), torch.empty(3, 3, device="meta")
    ensemble = t.Ensemble(3, delay=2, device="meta")
    with Operations() as operations:
        est.update(x, x[0], weight=x, forgetting=0.9, regularization=x, center=x[0])
        est.update_quadratic(x, x[0])
        ensemble.update(x, x[0])
    assert "copy_" in operations.names and not READS & {*operations.names}


@pytest.mark.parametrize(
    "options, launches, flops",
    [
        ({"bias": False}, 100, 1.3),
        ({}, 117, 1.3),
        ({"resetting": t.CyclicResetting()}, 130, 1.3),
        ({"forgetting": t.FTest(statistic="pooled")}, 378, 1.3),
        ({"form": "qr"}, 569, 1.7),
        ({"dtype": torch.float32}, 1267, 2.8),
    ],
)
def test_what_a_heads_step_costs(options, launches, flops):
    n, p, m = 768, 32, 10
    head = t.RLSHead(n, m, device="meta", **{"forgetting": 0.999} | options)
    x, y = head.theta.new_empty(p, n), head.theta.new_empty(p, m)
    head.update(x, y)
    with Operations() as operations:
        head.update(x, y)
    with FlopCounterMode(display=False) as counter:
        head.update(x, y)
    factored = [args[0].shape[-1] for name, args, _ in operations.calls if "cholesky" in name or name == "linalg_qr"]
    solves = sum(args[0].shape[-1] * result.numel() for name, args, result in operations.calls if "solve" in name)
    assert len(operations.calls) <= launches and max(factored) <= 2 * p and not READS & {*operations.names}
    assert counter.get_total_flops() + solves <= flops * 4 * p * n * (n + p + m)


@pytest.mark.parametrize("names", ["forgetting", "bias", "cyclic bias"])
@pytest.mark.parametrize("rows", [(), (4,)])
def test_the_lean_step_equals_the_dense_solve(cuda, names, rows):
    x, y = stream(12, 3, *rows, 3, m=2)
    check(combine(*names.split()), 2, x + 3, y, backends=["torch"])
    extras = {"weight": randn(12, 3, *rows, seed=1).clamp(min=-0.5) + 0.5, "mask": randn(12, 3, seed=2) > -0.5}
    check(combine(*names.split()), 2, x, y, backends=["torch"], **extras)


def here_and_there(monkeypatch, build, learn):
    """The same work on the CPU, and then as if on a device."""
    if torch.cuda.is_available():
        pytest.skip("a real device cannot be stood in for")
    first = build()
    results = learn(first)
    with monkeypatch.context() as patch:
        pretend(patch)
        return first, results, (second := build()), learn(second)


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
@pytest.mark.parametrize("on_invalid", ["skip", "gap"])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("rows", [1, 3])
def test_every_field_follows_the_reference_through_bad_rows_and_wind_up(monkeypatch, on_invalid, bias, rows):
    (x, y), weight = stream(70, 3, rows, 4, m=2), randn(70, 3, rows).abs()
    x[5:, 0, :, 1], y[40:, 2] = 2.0 * bias, 1.0
    x[3, 1], x[9, 1, 0, 2], x[11, 1, 0, 0], y[13, 1, 0, 1], y[15, 1] = torch.nan, torch.inf, 1e200, torch.nan, torch.nan
    weight[17, 1, 0], weight[19, 1], mask = -1, 0, randn(70, 3) > -1.5
    cpu, expected, device, found = here_and_there(
        monkeypatch,
        lambda: t.RLS(4, 2, batch_shape=(3,), bias=bias, P0=1.0, on_invalid=on_invalid, backend="torch"),
        lambda est: est.run(x, y, weight=weight, mask=mask, forgetting=0.5),
    )
    assert_close(found.error, expected.error, 1e-6)
    assert cpu.diagnostics().guarded[0] > 0
    for name, field in cpu.named_buffers():
        if name != "repeats" or rows == 1:
            assert_close(device.get_buffer(name), field, 1e-5)


def test_a_step_that_is_sat_out_changes_no_bit(cuda):
    est, (x, y) = t.RLS(3, bias=True, backend="torch", **combine("cyclic")), stream(2, 4, 3)
    for _ in range(2):
        before = snapshot(est)
        est.update(x[0], y[0], mask=False), est.update(x[0] * torch.nan, y[0])
        assert_same(before, est.state_dict(), but=["counts"])
        est.run(x, y)


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
@pytest.mark.parametrize("options", [{}, {"robust": t.Huber()}, {"form": "qr"}], ids=["lean", "reference", "qr"])
@pytest.mark.parametrize("fault", ["dead", "collinear", "large"])
def test_a_wide_guard_that_takes_few_features_a_step_holds_as_well(monkeypatch, options, fault):
    x, y = stream(150 if fault != "large" else 20, 30, 70)
    if fault == "large":
        x = 1e5 * x
    else:
        x[5:, :, 20:] = 0 if fault == "dead" else x[5:, :, :1] * randn(50)
        y = x @ randn(70) + 0.1 * randn(150, 30)
    cpu, expected, device, found = here_and_there(
        monkeypatch, lambda: t.RLS(70, forgetting=0.75, backend="torch", **options), lambda est: est.run(x, y).error
    )
    assert found[-10:].square().mean() < 1.05 * expected[-10:].square().mean()
    ours, theirs = device.diagnostics(), cpu.diagnostics()
    assert (
        ours.eig_min > 0
        and ours.eig_max < 200 * theirs.eig_max * (1e4 if fault != "large" else 1)
        and ours.skipped == 0
    )


@pytest.mark.parametrize("options", [{"P0": 1.0, "form": "qr"}, {"P0": 1.0, "dtype": torch.float32}, {"P0": torch.inf}])
def test_a_wide_factor_is_turned_by_panels(options):
    x, y = stream(12, 2, 20, 135, m=2)
    ours, exact = (t.RLS(135, 2, batch_shape=(2,), bias=True, backend=b, **options) for b in ("torch", "kernel"))
    for est in (ours, exact):
        est.run(x + 2, y)
    for name in ("theta", "bias", "P"):
        assert_close(getattr(ours, name), getattr(exact, name), 1e-4 if "dtype" in options else 1e-10)


def test_a_fleets_factor_is_not_left_to_a_loop_over_the_batch(cuda):
    with Operations() as operations:
        check({"form": "qr", "P0": 1.0}, None, *stream(3, 70, 3), backends=["torch"])
    assert "linalg_qr" not in operations.names


@pytest.mark.parametrize("switch", ["old", "new"])
def test_tf32_is_off_within_a_step_and_comes_back(monkeypatch, switch):
    matmul, seen, cholesky = torch.backends.cuda.matmul, [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a: seen.append(matmul.fp32_precision) or cholesky(a))
    torch.set_float32_matmul_precision("high") if switch == "old" else setattr(matmul, "fp32_precision", "tf32")
    try:
        t.RLS(2, dtype=torch.float32, form="covariance", backend="torch").update([1.0, 2.0], 1.0)
        assert {*seen} == {"ieee"} and matmul.fp32_precision == "tf32"
        assert switch == "new" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
