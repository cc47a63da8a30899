"""The kernel that keeps an ARX model's lags, against rows that are written out for the reference."""

import copy
import pickle

import pytest
import torch
from cases import assert_same, randn
from oracle import assert_close

import torchrls as t
from torchrls.sysid import ARX

MODELS = {
    "plain": (2, 2, 1, {"forgetting": 0.9}),
    "ar": (3, 0, 1, {"bias": True, "on_invalid": "gap", "forgetting": 0.9, "form": "qr"}),
    "many": (1, [2, 1], [0, 3], {"inputs": 2, "outputs": 2, "window": 12}),
    "fir": (0, 1, 0, {"forgetting": t.RMSRatio(3, 9), "on_invalid": "gap"}),
}


def assert_alike(ours, theirs):
    assert ours.dtype == theirs.dtype and torch.equal(ours.isnan(), theirs.isnan())
    assert_close(ours.nan_to_num(), theirs.nan_to_num(), 1e-8)


@pytest.mark.filterwarnings("ignore::torchrls.RLSWarning")
@pytest.mark.parametrize("batch", [(), (3, 3)])
@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_makes_the_same_rows_through_gaps_and_masks(name, batch):
    *orders, options = MODELS[name]
    models = [ARX(*orders, batch_shape=batch, backend=backend, P0=1.0, **options) for backend in ("kernel", "torch")]
    shape = (60, *batch, *[2] * ("inputs" in options))
    y, u = (torch.where(randn(*shape, seed=k) > 1.8, torch.nan, randn(*shape, seed=k + 2)) for k in range(2))
    mask = randn(60, *batch, seed=5) > -1
    calls = [("run", slice(k, k + 10), {"mask": mask[k : k + 10]} if k >= 20 else {}) for k in range(0, 40, 10)]
    calls += [("update", k, {"mask": mask[k]} if k % 2 else {}) for k in range(40, 50)]
    calls += [("run", slice(50, 60), {"weight": 2.0, "forgetting": 0.8, "record": "theta"})]
    for call, time, given in calls:
        steps = [getattr(model, call)(y[time], u[time] if orders[1] else None, **given) for model in models]
        for ours, theirs in zip(*steps):
            assert ours is theirs is None or assert_alike(ours, theirs) is None
    assert models[0]._repeats.keys() == {False, True}
    for field in ("lags", "known", "estimator.steps", "estimator.counts", "estimator.theta"):
        assert_alike(*(model.get_buffer(field) for model in models))


def test_a_repeated_update_follows_copies_loads_and_other_inputs():
    (y, u), model, plain = randn(2, 12), ARX(2, 1), ARX(2, 1, backend="torch")
    changes = [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), ARX.share_memory]
    changes += [lambda m: (m.load_state_dict(copy.deepcopy(m.state_dict()), assign=True), m)[1]]
    for k in range(12):
        model = changes[k // 3](model) if k % 3 == 2 else model
        sample = [(y[k], u[k]), (y[k].item(), u[k].numpy()), (y[k].float(), u[k]), (k, 1)][k % 4]
        assert_alike(model.update(*sample).prediction, plain.update(*sample).prediction)
    before = copy.deepcopy(model.state_dict())
    for bad in ((y[0],), (y[:2], u[:2])):
        with pytest.raises(ValueError):
            model.update(*bad)
    assert_same(before, model.state_dict())
