"""Merging shards."""

import math

import pytest
import torch
from cases import assert_same, randn, snapshot, stream
from oracle import assert_close
from torch import nn

from torchrls import RLS, RLSHead, merge

LINEAR = nn.Linear(3, 2)


@pytest.mark.parametrize(
    "build",
    [
        lambda: RLS(3, 2, P0=0.1, theta0=randn(3, 2)),
        lambda: RLS(3, 2, P0=0.1, bias=True, form="qr"),
        lambda: RLS(3, 2, P0=math.inf, bias=True, form="qr"),
        lambda: RLSHead.from_linear(LINEAR),
    ],
)
def test_merged_shards_equal_one_pass(build):
    x, y = stream(30, 3, m=2)
    x, whole, shards = x + torch.arange(30)[:, None] / 10, build(), [build() for _ in range(4)]
    whole.run(x, y)
    for shard, part in zip(shards, (slice(0, 2), slice(2, 2), slice(2, 20), slice(20, 30))):
        shard.run(x[part], y[part])
    before, merged = snapshot(shards[0]), merge(shards)
    assert_same(before, shards[0].state_dict())
    for est in (merged, whole):
        est.update(x[0], y[0])
    assert_close(merged(x), whole(x))
    assert_close(merged.P, whole.P)
    assert merged.steps == 31 and merged.covariance_bounds()[0] <= merged.diagnostics().eig_min


@pytest.mark.parametrize(
    "shards, message",
    [
        ([], "one or more"),
        ([RLS(3), RLS(4)], "in_features=4 against 3"),
        ([RLS(3), RLS(3, P0=1.0)], "P0=1 against"),
        ([RLS(1), RLS(1, theta0=[1.0])], "theta0"),
        ([RLS(3, forgetting=0.9)] * 2, "forgetting"),
        ([RLS(3, window=9)] * 2, "window"),
    ],
)
def test_merges_with_no_meaning_are_refused(shards, message):
    with pytest.raises((TypeError, ValueError), match=message):
        merge(shards)
