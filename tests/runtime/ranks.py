"""Run by test_ranks.py in two processes."""

import warnings

import pytest
import torch
import torch.distributed as dist
from cases import randn, stream
from oracle import assert_close
from torch import nn
from training import X, Y, loader, model_for, trainer

import torchrls as t
from torchrls.lightning import CovarianceMonitor, OnlineAdaptation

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


if __name__ == "__main__":
    warnings.simplefilter("error", t.RLSWarning)
    dist.init_process_group("gloo")
    plain_ddp(dist.get_rank())
    under_lightning()
    print("rank passed", flush=True)
    dist.barrier()
    dist.destroy_process_group()
