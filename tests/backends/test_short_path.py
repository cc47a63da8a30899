"""The short path for a repeated call."""

import pytest
import torch
from cases import assert_same, combine, randn, snapshot, stream
from oracle import assert_close

from torchrls import RLS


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
