"""What every configuration promises, on every device there is."""

import copy
import functools
import io
import pickle

import pytest
import safetensors.torch
import torch
from cases import BACKENDS, DEVICES, METHODS, ROOT, assert_same, only_hands_over, randn, snapshot, stream
from oracle import assert_close

from torchrls import RLS, RLSWarning, functional


class Case:
    def __init__(self, name, backend, device):
        self.place, device = device, device.replace("emulated", "cpu")
        self.name, self.device, self.options = name, device, METHODS[name] | {"backend": backend, "device": device}
        self.x, self.y = (part.to(device) for part in stream(32, 5, 3, jump=20))

    def build(self, steps=0, **options):
        est = RLS(3, batch_shape=(5,), **self.options | options)
        est.run(self.x[:steps], self.y[:steps])
        return est


CASES = [(n, b, d) for n in METHODS for d in DEVICES for b in (*BACKENDS, "auto")[: 3 + (d != "cpu")]]
CASES = [(n, b, d) for n, b, d in CASES if n == "huber" or not only_hands_over(RLS(3, backend=b, **METHODS[n]))]
CASES += [(name, "kernel", "emulated") for name in METHODS]
CASES += [(name, "torch", "emulated") for name in ("forgetting", "bias", "cyclic")]


@pytest.fixture(params=CASES, ids="-".join)
def case(request):
    name, backend, device = request.param
    if device == "emulated":
        request.getfixturevalue("cuda")
    return Case(name, backend, device)


@functools.cache
def by_the_reference(name, place):
    """The estimator after all of a case's steps. Every back end is held against it, and none may change it."""
    return Case(name, "torch", place).build(32)


@functools.cache
def by_the_functional_form(name, place):
    case = Case(name, "torch", place)
    return functional.run(functional.init(3, batch_shape=(5,), device=case.device, **METHODS[name]), case.x, case.y)


def test_run_equals_repeated_update_and_the_functional_form(case):
    est, stepped = case.build(), case.build()
    steps = est.run(case.x, case.y)
    singles = [stepped.update(x, y) for x, y in zip(case.x, case.y)]
    state, pure = by_the_functional_form(case.name, case.place)
    for field in range(3):
        assert_close(steps[field], torch.stack([step[field] for step in singles]))
        assert_close(steps[field], pure[field])
    for name in ("theta", "P", "steps"):
        assert_close(getattr(est, name), getattr(stepped, name))
        assert_close(getattr(est, name), getattr(state, name))
    if case.options["backend"] != "blocked" and case.device == "cpu":
        assert_same(est.state_dict(), stepped.state_dict())


def test_back_ends_agree_on_all_that_they_report(case):
    est, plain = case.build(32), by_the_reference(case.name, case.place)
    for ours, theirs in zip(est.diagnostics(), plain.diagnostics()):
        assert_close(ours, theirs, 1e-8)
    assert_close(est.predictive(case.x[0]).scale, plain.predictive(case.x[0]).scale, 1e-8)
    assert torch.equal(est.P, est.P.mT)


def test_predicting_is_pure_and_nothing_is_aliased(case):
    est, x, y = case.build(11), case.x.clone(), case.y.clone()
    before, expected = snapshot(est), est(x[11])
    est.predictive(x[11]), est.diagnostics(), est.covariance_bounds()
    assert_same(before, est.state_dict())
    step = est.update(x[11], y[11])
    assert_close(step.prediction, expected)
    assert torch.equal(x, case.x) and torch.equal(y, case.y)
    again = est.update(x[12], y[12])
    after, rate = snapshot(est), again.forgetting.clone()
    for tensor in (x, y, *step[:3], *again[:3]):
        tensor.fill_(7)
    assert_same(after, est.state_dict())
    assert est.update(case.x[12], case.y[12]).forgetting.max() <= rate.max().clamp(min=1)


def test_a_masked_or_invalid_step_changes_nothing_and_touches_no_other(case):
    est, clean = case.build(11), case.build(11)
    before, x = snapshot(est), case.x[11:].clone()
    x[:, 1] = torch.nan
    mask = torch.tensor([False, True, True, True, True], device=case.device).expand(21, 5)
    with pytest.warns(RLSWarning, match="skipped"):
        est.run(x, case.y[11:], mask=mask)
        assert est.diagnostics().skipped.tolist() == [0, 21, 0, 0, 0]
    clean.run(case.x[11:], case.y[11:])
    for name, value in est.state_dict().items():
        if value.shape[:1] == (5,) and name not in ("counts", "settings"):
            assert torch.equal(value[:2], before[name][:2]), name
            assert torch.equal(value[2:], clean.state_dict()[name][2:]), name


def test_empty_input_is_no_step(case):
    est = case.build(5)
    before = snapshot(est)
    assert est.run(case.x[:0], case.y[:0], record=("theta",)).theta.shape == (0, 5, 3)
    assert est.update(case.x.new_empty(5, 0, 3), case.x.new_empty(5, 0)).error.shape == (5, 0)
    assert_same(before, est.state_dict())


def through_file(est, fresh):
    file = io.BytesIO()
    torch.save(est.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


def through_safetensors(est, fresh):
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(est.state_dict())))
    return fresh


def test_a_saved_state_resumes_bit_for_bit(case):
    est = case.build(17)
    copies = [
        through_file(est, case.build()),
        through_safetensors(est, case.build(3)),
        copy.deepcopy(est),
        pickle.loads(pickle.dumps(est)),
    ]
    for resumed in (est, *copies):
        resumed.run(case.x[17:], case.y[17:])
        assert_same(est.state_dict(), resumed.state_dict())
    assert est.steps.tolist() == [32] * 5


def test_the_state_saved_by_format_1_resumes(case):
    folder = ROOT / "tests" / "release" / "format_1"
    saved, ends = (safetensors.torch.load_file(folder / f"methods{name}.safetensors") for name in ("", "_resumed"))
    est = case.build()
    est.load_state_dict({key.split(".")[1]: value for key, value in saved.items() if key.startswith(f"{case.name}.")})
    est.run(case.x[17:], case.y[17:])
    assert_close(est.theta, ends[case.name], 1e-8)


def test_reset_is_a_fresh_start(case):
    est, fresh = case.build(20), case.build()
    kept = est.theta.clone()
    est.reset(torch.tensor([True, False, False, False, False], device=case.device))
    assert est.steps.tolist() == [0, 20, 20, 20, 20] and torch.equal(est.theta[1:], kept[1:])
    est.reset()
    assert_same(est.state_dict(), fresh.state_dict())


def test_the_bounds_hold_through_a_covariance_reset(case):
    est = case.build()
    for k, (x, y) in enumerate(zip(case.x, case.y)):
        est.reset_covariance(0.3) if k == 16 else est.update(x * randn(1, seed=k).item(), y)
        (lower, upper), found = est.covariance_bounds(), est.diagnostics()
        assert (lower <= found.eig_min * (1 + 1e-9)).all() and (found.eig_max <= upper * (1 + 1e-9)).all()


# Each kernel takes a while to compile, and these four cover every phase.
IN_FLOAT32 = [case for case in CASES if case[1] != "kernel" or case[0] in ("plain", "everything", "ftest", "cyclic")]


@pytest.mark.parametrize(
    "case", sorted({*IN_FLOAT32, *((name, "torch", "emulated") for name in METHODS)}), indirect=True, ids="-".join
)
def test_float32_follows_float64(case):
    assert_close(case.build(32, dtype=torch.float32).theta, by_the_reference(case.name, case.place).theta, 1e-3)
