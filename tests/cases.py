"""Seeded data, and the options that the suites sweep."""

import importlib
import itertools
import pathlib

import torch

import torchrls as t
from torchrls.backends import plan
from torchrls.core.stream import Stream

ROOT = pathlib.Path(__file__).parents[1]
BACKENDS = ("torch", "blocked", "kernel")
DEVICES = ("cpu", "cuda") if torch.cuda.is_available() else ("cpu",)


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def definite(n, seed=0):
    half = randn(n, n, seed=seed)
    return half @ half.T / n + 0.5 * torch.eye(n, dtype=torch.float64)


def stream(*shape, m=None, seed=0, noise=0.1, jump=None):
    """x of `shape` and its targets. θ changes at step `jump`."""
    x = randn(*shape, seed=seed)
    y = x @ randn(shape[-1], m or 1, seed=seed + 1) + noise * randn(*shape[:-1], m or 1, seed=seed + 2)
    if jump is not None:
        y[jump:] += 8 * x[jump:] @ randn(shape[-1], m or 1, seed=seed + 3)
    return x, y if m else y[..., 0]


OPTIONS = {
    "forgetting": {"forgetting": 0.93},
    "ftest": {"forgetting": t.FTest(4, 14, significance=0.2)},
    "pooled": {"forgetting": t.FTest(3, 12, gain=2.0, significance=0.2, statistic="pooled")},
    "rms": {"forgetting": t.RMSRatio(3, 12)},
    "exponential": {"resetting": t.ExponentialResetting(definite(3, 5))},
    "cyclic": {"resetting": t.CyclicResetting()},
    "fading": {"regularization": t.Fading(0.8, cutoff=12)},
    "rank_one": {"regularization": t.RankOneFading(0.9, cutoff_cycle=3)},
    "lagged": {"center": t.Lagged(3)},
    "averaged": {"center": t.Averaged(4)},
    "window": {"window": 9},
    "bias": {"bias": True},
    "qr": {"form": "qr"},
    "huber": {"robust": t.Huber()},
}


def combine(*names):
    """The options of these names for n = 3, or None if they cannot go together."""
    options = {}
    for name in names:
        if options.keys() & OPTIONS[name].keys():
            return None
        options |= OPTIONS[name]
    if "resetting" in options:
        options.setdefault("forgetting", 0.9)
    if "cyclic" in names and not isinstance(options["forgetting"], float):
        return None
    return {"P0": [2.0, 0.5, 1.0]} | options


PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if combine(*pair)]
METHODS = {"plain": {}} | {name: combine(name) for name in OPTIONS}
METHODS |= {"walk": {"forgetting": t.RandomWalk(0.01)}, "directional": {"forgetting": t.Directional(0.9)}}
METHODS["everything"] = combine("pooled", "exponential", "rank_one", "averaged", "window", "bias", "huber")


def only_hands_over(est):
    """Whether its back end is "blocked" but leaves this method to the reference, which the sweeps run anyway."""
    return est.run_options.backend == "blocked" and not plan.covers(est.method, est.state_fields(), Stream(None, None))


def snapshot(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


def assert_same(first, second, but=()):
    """Two state dicts are equal bit for bit."""
    assert first.keys() == second.keys()
    differing = [name for name in first if name not in but and not torch.equal(first[name], second[name])]
    assert not differing, differing


def example(name, **arguments):
    """Run an example as its command line would, with its config, and return its results."""
    import common

    return common.run(importlib.import_module(name).main, [f"--{key}={value}" for key, value in arguments.items()])
