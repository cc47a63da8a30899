"""Run by test_ranks.py in two processes."""

import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from cases import assert_same, randn, stream
from oracle import assert_close
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecision, MixedPrecisionPolicy, fully_shard
from training import X, Y, loader, model_for, trainer

import torchrls as t
from torchrls.lightning import CovarianceMonitor, OnlineAdaptation
from torchrls.runtime.ranks import from_all_ranks

SIZES = [(3, 5), (4, 0), (0, 0), (0, 2), (1, 1)]


def wrapped(**options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 2)).double()
    head = t.replace_head(model, "1", **options)
    return nn.parallel.DistributedDataParallel(model), head, model[0]


def plain_ddp(rank):
    for options in ({"forgetting": 0.9}, {"window": 2}, {"ensemble": True}):
        (model, head, body), (_, alone, _) = wrapped(sync=True, **options), wrapped(sync=False, **options)
        for k, sizes in enumerate(SIZES):
            x, y = stream(sum(sizes), 3, m=2, seed=k)
            model(x.split(sizes)[rank]).sum().backward()
            assert_close(head.observe(y.split(sizes)[rank]).error, alone.update(body(x), y).error.split(sizes)[rank])
        assert_close(head.theta, alone.theta)
        assert head.steps == 4

    head = t.RLSHead(3, 2, sync=True)
    head.update(randn(2, 3), [0, 1 + 3 * rank])
    assert head.out_features == 5

    for likelihood in ("gaussian", "softmax"):
        head, alone = (t.RLSHead(3, 2, likelihood=likelihood, forgetting=0.9, sync=sync) for sync in (True, False))
        head.warm_start(randn(3, 3).split((1, 2))[rank])
        alone.warm_start(randn(3, 3))
        for k, labels in enumerate(torch.tensor([[0, 1, 1, 2], [-100, -100, 0, 1], [-100] * 4, [2, -100, 1, 0]])):
            head.update(randn(4, 3, seed=k).chunk(2)[rank], labels.chunk(2)[rank])
            alone.update(randn(4, 3, seed=k), labels)
        assert_close(head.probabilities(randn(5, 3)), alone.probabilities(randn(5, 3)))
        assert head.steps == 3

    (model, head, body), (_, alone, _) = wrapped(), wrapped(sync=False)
    with pytest.warns(t.RLSWarning, match="sync=True"):
        for k in range(3):
            x, y = stream(4, 3, m=2, seed=10 * k + rank)
            model(x).sum().backward()
            head.observe(y)
            alone.update(body(x), y)
    assert_close(head.theta, alone.theta)


def under_lightning():
    (model, head), (_, alone) = model_for(sync=True, forgetting=0.9), model_for(sync=False, forgetting=0.9)
    fit = trainer(
        OnlineAdaptation(),
        CovarianceMonitor(on_trouble="stop"),
        devices=2,
        strategy="ddp",
        use_distributed_sampler=False,
    )
    fit.fit(model, loader(X[dist.get_rank() :: 2], Y[dist.get_rank() :: 2]))
    alone.run(model.net[0](X).view(-1, 8, 3), Y.view(-1, 8, 1))
    assert_close(head.theta, alone.theta, 1e-6)


def own_head(rank, **options):
    """A model whose head has learned this rank's rows, with late fields that differ between ranks."""
    model, head = model_for(sync=False, **options)
    head.update(X[rank::2], Y[rank::2], **({"center": torch.ones(3, 1)} if rank and not options else {}))
    return model, head


class Hidden(nn.Module):
    """Its forward calls no estimator in the usual way, and only rank 1 calls the head at all."""

    def __init__(self, rank):
        super().__init__()
        self.net, self.rank = own_head(rank)[0].net, rank
        self.plants = t.sysid.ARX(1, batch_shape=(1 + rank,), sync=False)
        self.plants.run(randn(9, 1 + rank, seed=rank))
        self.mix = own_head(rank, ensemble=True, forgetting=[1.0, 0.99])[1]

    def forward(self, x):
        features = self.net[0](x)
        return self.net[1].predictive(features).mean if self.rank else features


def nothing_is_broadcast(rank):
    ddp, compiled = nn.parallel.DistributedDataParallel, lambda model: torch.compile(model, backend="eager")
    for wrap in (ddp, lambda model: ddp(compiled(model)), lambda model: compiled(ddp(model))):
        model = Hidden(rank)
        wrapper = wrap(model)
        for _ in range(2):
            wrapper(X).sum().backward()
        assert_same(model.state_dict(), Hidden(rank).state_dict())

    model, head = own_head(rank)
    for call in ("validate", "fit", "test", "fit", "predict"):
        getattr(trainer(devices=2, strategy="ddp"), call)(model, loader())
        assert_same(head.state_dict(), own_head(rank)[1].state_dict())


def synced_heads_start_equal_and_stay_so_when_compiled(rank):
    for options in ({}, {"ensemble": True, "forgetting": [1.0, 0.99]}):
        torch.manual_seed(rank)
        model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 1))
        head = t.replace_head(model, "1", sync=True, **options)
        wrapper = nn.parallel.DistributedDataParallel(model)

        def learn(x, y, wrapper=wrapper, head=head):
            wrapper(x)
            head.observe(y)

        with torch.no_grad():
            torch.compile(learn, backend="eager")(X[rank::2], Y[rank::2])
        assert_same(*from_all_ranks(head.state_dict()))
    est, alone = t.RLS(3, 1, sync=True), t.RLS(3, 1, sync=False)
    torch.compile(lambda x, y: est.update(x, y), backend="eager")(X[rank::2], Y[rank::2])
    alone.update(X, Y)
    assert_close(est.theta, alone.theta)


def each_rank_resumes_its_own(rank, folder):
    def fit(epochs, sync, *ours, **resume):
        (model, head), run = (
            model_for(sync=sync),
            trainer(*ours, devices=2, strategy="ddp", max_epochs=epochs, use_distributed_sampler=False),
        )
        run.fit(model, loader(X[rank::2], Y[rank::2]), **resume)
        return run, head.state_dict()

    for sync in (True, False):
        fit(1, sync, CovarianceMonitor(), OnlineAdaptation(delay=2))[0].save_checkpoint(folder / "half.ckpt")
        resumed = fit(2, sync, CovarianceMonitor(), OnlineAdaptation(delay=2), ckpt_path=folder / "half.ckpt")[1]
        assert_same(resumed, fit(2, sync, OnlineAdaptation(delay=2))[1])

    head = own_head(rank)[1]
    with pytest.warns(t.RLSWarning, match=f"rank {1 - rank} kept"):
        head.load_state_dict(from_all_ranks(head.state_dict())[1 - rank])

    (model, head, _), (fresh, fresh_head, _) = wrapped(sync=True), wrapped(sync=True)
    head.update(*stream(4, 3, m=2, seed=rank))
    dcp.save(get_model_state_dict(model), checkpoint_id=folder / "sharded")
    dcp.load(state := get_model_state_dict(fresh), checkpoint_id=folder / "sharded")
    set_model_state_dict(fresh, state)
    assert_same(fresh_head.state_dict(), head.state_dict())


def uneven_batches(rank):
    for delay in (0, 2):
        (model, head), (_, alone) = model_for(sync=True), model_for(sync=False)
        model.predict_step = lambda batch, index, dataloader_idx, model=model: model.net(batch[0])
        ours = OnlineAdaptation(stages="predict", delay=delay), CovarianceMonitor(on_trouble="stop")
        rows = [slice(0, 20), slice(20, 28)] if rank else [slice(28, 36), slice(36, 60)]
        run = trainer(*ours, devices=2, strategy="ddp", use_distributed_sampler=False, log_every_n_steps=1)
        run.predict(model, [loader(X[each], Y[each]) for each in rows])
        assert_same(*from_all_ranks(head.state_dict()))
        assert head.steps == 5 + 6 - 2 * delay
        if not delay:
            alone.update(model.net[0](X[:60]), Y[:60])
            assert_close(head.theta, alone.theta, 1e-6)


def under_fsdp(rank):
    def sharded(ignore):
        model, head = own_head(rank, forgetting=0.999)
        options = {"mixed_precision": MixedPrecision(*[torch.bfloat16] * 3), "device_id": torch.device("cpu")}
        return FullyShardedDataParallel(model.net, ignored_modules=[head] * ignore, **options), head

    with pytest.raises(RuntimeError, match="ignored_modules"):
        sharded(False)[0](X)
    newer, newer_head = own_head(rank, forgetting=0.999)
    fully_shard(newer.net, mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    for model, head in (sharded(True), (newer.net, newer_head)):
        model(X).sum().backward()
        head.observe(Y)
        assert head.forgetting == 0.999 and head.steps == 2


def check_all(folder):
    warnings.simplefilter("error", t.RLSWarning)
    dist.init_process_group("gloo")
    plain_ddp(dist.get_rank())
    under_lightning()
    for check in (nothing_is_broadcast, synced_heads_start_equal_and_stay_so_when_compiled, uneven_batches, under_fsdp):
        check(dist.get_rank())
    each_rank_resumes_its_own(dist.get_rank(), folder)
    (folder / f"{dist.get_rank()}.passed").touch()
    dist.barrier()
    dist.destroy_process_group()
