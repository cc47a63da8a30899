"""The short path for a repeated call."""

import pytest
import torch
from cases import assert_same, combine, randn, snapshot, stream
from oracle import assert_close

from torchrls import RLS, Huber, RandomWalk


@pytest.mark.parametrize("call, lead", [("update", (5,)), ("run", (4, 5))])
@pytest.mark.parametrize("name", ["forgetting", "rms"])
def test_a_repeated_call_takes_arguments_of_every_kind(call, lead, name):
    quick, plain = (RLS(3, batch_shape=(5,), backend=backend, **combine(name)) for backend in ("kernel", "torch"))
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


@pytest.mark.parametrize("m", [None, 2])
@pytest.mark.parametrize("bias", [False, True])
def test_a_repeated_forward_follows_the_state_and_takes_any_input(m, bias):
    est = RLS(3, m, bias=bias)
    changes = [RLS.share_memory, RLS.reset, lambda est: est.load_state_dict(snapshot(est), assign=True)]
    for k, change in enumerate([*changes, lambda est: setattr(est, "theta", 2 * est.theta), id]):
        est(randn(3))
        change(est)
        est.run(*stream(5, 3, m=m, seed=k))
        for x in (randn(3), randn(4, 3).float(), randn(2, 4, 3).bfloat16(), randn(3, 4).T, torch.ones(3).long()):
            kept, found = x.clone(), est(x)
            assert_close(found, (x.double() @ est.theta + (est.bias if bias else 0)).to(found.dtype), 1e-6)
            assert found.shape == (*x.shape[:-1], *est.theta.shape[1:]) and torch.equal(x, kept)
            assert found.dtype == (x.dtype if x.is_floating_point() else torch.float64)
    with pytest.raises(ValueError, match="shape"):
        est(randn(4))
    est.seal.data.mul_(1.1)
    with pytest.raises(RuntimeError, match="averaged"):
        est(randn(3))


@pytest.mark.parametrize("size", [1, 9])
@pytest.mark.parametrize(
    "options",
    [{}, {"bias": True, "robust": Huber()}, {"P0": torch.inf, "noise": [1.0, 2.0]}, {"forgetting": RandomWalk(0.1)}],
)
def test_the_kernel_gives_the_same_predictive_distribution(options, size):
    (x, y), query = stream(12, size, 3, m=2), randn(size, 4, 3)
    pair = [RLS(3, 2, batch_shape=(size,), backend=backend, **options) for backend in ("kernel", "torch")]
    y[..., 1] = 1
    for time in (slice(0), slice(2), slice(2, 12)):
        for est in pair:
            est.run(x[time], y[time])
        for given in ({}, {"weight": query[..., 0].abs(), "elapsed": 2.0}):
            ours, theirs = (est.predictive(query, **given) for est in pair)
            assert_close(ours.mean, theirs.mean)
            assert_close(ours.scale, theirs.scale, 1e-7)
    assert pair[0].predictive(query * torch.nan).scale.isnan().all()
