"""A saved state loads only where it belongs, and whole."""

import pytest
import torch
from cases import assert_same, stream

from torchrls import RLS


@pytest.mark.parametrize(
    "other, message",
    [
        (RLS(4), "in_features=4"),
        (RLS(3, batch_shape=(2,)), r"batch_shape=\(2,\)"),
        (RLS(3, forgetting=0.9), "forgetting=0.9"),
        (RLS(3, dtype=torch.float32), "float32"),
        (RLS(3, P0=[1, 2, 3]), "P0=tensor"),
    ],
)
def test_a_state_of_other_settings_is_refused(other, message):
    with pytest.raises(RuntimeError, match=message):
        RLS(3).load_state_dict(other.state_dict(), strict=False)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"format_version": torch.tensor(99)}, "newer"),
        ({"P": torch.eye(3)}, "float32"),
        ({"P": torch.eye(2).double()}, "shape"),
        ({"energy": None}, "missing"),
    ],
)
def test_a_damaged_or_newer_state_is_refused_whole(change, message):
    source, est = RLS(3), RLS(3)
    source.run(*stream(5, 3))
    with pytest.raises(RuntimeError, match=message):
        est.load_state_dict(
            {name: value for name, value in (source.state_dict() | change).items() if value is not None}
        )
    assert_same(est.state_dict(), RLS(3).state_dict())


def test_buffers_that_came_late_load_into_a_fresh_module():
    est, fresh = (RLS(3, window=4, backend="torch") for _ in range(2))
    est.update(*stream(5, 3), regularization=2.0, center=[1.0, 2.0, 3.0])
    est.update_quadratic(torch.eye(3), torch.ones(3))
    fresh.load_state_dict(est.state_dict())
    for each in (est, fresh):
        each.run(*stream(2, 3))
    assert_same(est.state_dict(), fresh.state_dict())
