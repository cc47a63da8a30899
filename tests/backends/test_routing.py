"""Routing rows by index."""

import pytest
import torch
from cases import METHODS, assert_same, randn, snapshot, stream
from oracle import assert_close

from torchrls import RLS, RLSWarning


@pytest.mark.parametrize("name", ["forgetting", "cyclic", "qr", "everything"])
def test_routed_rows_are_steps_of_their_estimators_in_order(name):
    x, y = stream(60, 3)
    ids, weight = (randn(60, seed=5).abs() * 3).long(), randn(60, seed=6).abs()
    options = METHODS[name] | {"theta0": randn(12, 3)}
    fleet = RLS(3, batch_shape=(12,), **options)
    step = fleet.update(x, y, index=ids, weight=weight)
    for i in range(12):
        one, mine = RLS(3, backend="torch", **options | {"theta0": options["theta0"][i]}), ids == i
        assert_close(step.error[mine], one.run(x[mine], y[mine], weight=weight[mine]).error)
        assert_close(fleet.theta[i], one.theta)
        assert_close(fleet(x, index=ids)[mine], one(x[mine]))
        assert_close(fleet.predictive(x, index=ids).scale[mine], one.predictive(x[mine]).scale)
        assert fleet.steps[i] == mine.sum()
    assert 0 in fleet.steps


def test_an_index_into_several_batch_axes():
    fleet = RLS(1, batch_shape=(2, 3))
    fleet.update([[1.0], [1.0]], [4.0, 4.0], index=[[1, 0], [1, 0]])
    fleet.update(torch.ones(0, 1), torch.ones(0), index=torch.ones(0, 2).long())
    assert fleet.steps.tolist() == [[0, 0, 0], [2, 0, 0]]


@pytest.mark.parametrize(
    "index, message",
    [
        ([0, 4], "out of range"),
        ([0, -1], "out of range"),
        ([0.0, 1.0], "integers"),
        ([0], r"\(1, 3\)"),
        ([[0, 1]], r"\(N,\)"),
    ],
)
def test_a_bad_index_is_refused(index, message):
    fleet = RLS(3, batch_shape=(4,))
    before = snapshot(fleet)
    with pytest.raises((IndexError, TypeError, ValueError), match=message):
        fleet.update(*stream(2, 3), index=index)
    assert_same(before, fleet.state_dict())


@pytest.mark.parametrize("n, rows", [(3, ()), (3, (2,)), (40, (20,))])
def test_the_kernel_routes_as_the_reference_does_on_repeated_calls(two_threads, n, rows):
    options = {"batch_shape": (70,), "forgetting": 0.9 + torch.arange(70) / 700, "bias": True, "P0": 1.0}
    quick, plain = (RLS(n, backend=backend, **options) for backend in ("kernel", "torch"))
    count = 1000 // n
    for k, given in enumerate([{}, {}, {"mask": randn(count) > 0}, {"elapsed": randn(count).abs()}, {}]):
        (x, y), ids = stream(count, *rows, n, seed=k), (randn(count, 2, seed=k + 9).abs() * 40).long()[:, 0] % 70
        for ours, theirs in zip(*(est.update(x, y, index=ids, **given)[:3] for est in (quick, plain))):
            assert_close(ours, theirs)
    assert_close(quick.P, plain.P)
    before = snapshot(quick)
    for bad in (ids + 70, ids - 70, ids[1:]):
        with pytest.raises((IndexError, ValueError)):
            quick.update(x, y, index=bad)
    assert_same(before, quick.state_dict())
    with pytest.warns(RLSWarning, match="skipped"):
        quick.update(x * torch.nan, y, index=ids)
