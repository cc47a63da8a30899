"""A wide estimator's rows, which a kernel absorbs in blocks and in place."""

import math

import pytest
import torch
from cases import assert_same, definite, randn, stream
from compare import check
from oracle import assert_close

import torchrls as t
from torchrls.backends.binding import block_size

N = 37  # With 35 rows, that is two blocks and a bit, and no whole number of vectors.
WIDE = {
    "plain": {"forgetting": 0.9, "bias": True},
    "cyclic": {"forgetting": 0.99, "resetting": t.CyclicResetting()},
    "exponential": {"forgetting": 0.9, "resetting": t.ExponentialResetting(definite(N))},
    "window": {"window": 3, "robust": t.Huber(), "regularization": t.RankOneFading(0.99)},
}


@pytest.mark.parametrize("form", ["covariance", "qr"])
@pytest.mark.parametrize("name", WIDE)
def test_blocks_equal_the_dense_solve(name, form):
    (x, y), options = stream(5, 2, 35, N, m=3), WIDE[name] | {"form": form, "P0": 0.5 + randn(N).abs()}
    assert block_size(t.RLS(N, **options).method, 2, 35) == 16
    weight, mask = randn(5, 2, 35).clamp(min=0), torch.arange(10).view(5, 2) != 5
    check(options, 3, x, y, backends=["kernel"], weight=weight, mask=mask)


def test_blocks_with_no_prior_and_in_float32():
    x, y = stream(3, 50, N)
    expected = torch.linalg.lstsq(x.flatten(0, 1), y.flatten()).solution
    for dtype, tolerance in ((torch.float64, 1e-10), (torch.float32, 1e-4)):
        est = t.RLS(N, P0=math.inf, dtype=dtype, backend="kernel")
        est.run(x, y)
        assert_close(est.theta, expected, tolerance)


@pytest.mark.parametrize("form", ["covariance", "qr"])
def test_threads_change_no_bit_of_a_wide_head(two_threads, form):
    (x, y), heads = stream(2, 45, 300, m=5), [t.RLSHead(300, 5, P0=1.0, form=form, backend="kernel") for _ in range(2)]
    for threads, head in zip((2, 1), heads):
        torch.set_num_threads(threads)
        head.run(x, y)
    assert_same(*(head.state_dict() for head in heads))
    assert torch.equal(heads[0].P, heads[0].P.mT)


def test_a_head_holds_one_square_matrix():
    head = t.RLSHead.from_linear(torch.nn.Linear(200, 2), forgetting=0.999, resetting=t.CyclicResetting())
    assert head.P.nbytes < sum(buffer.nbytes for buffer in head.buffers()) < 1.1 * head.P.nbytes
