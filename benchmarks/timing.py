"""How every benchmark here makes data, times work and prints a table."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch

FORGETTING, P0 = 0.99, 100.0


class Contender(NamedTuple):
    """`start()` builds a fresh estimator, untimed. `work(estimator)` is timed. `theta(result)` reads its answer."""

    start: Callable
    work: Callable
    theta: Callable = lambda result: result


def data(steps, size, n, outputs=None, rows=(), device="cpu"):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(steps, *size, *rows, n, dtype=torch.float64, generator=generator)
    y = x @ torch.randn(n, outputs or 1, dtype=torch.float64, generator=generator)
    y += 0.1 * torch.randn(y.shape, dtype=torch.float64, generator=generator)
    return x.to(device), (y if outputs else y[..., 0].contiguous()).to(device)


def _wait():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def agree(*contenders, tolerance=1e-5):
    """Check that all find the same θ."""
    ours, *others = (torch.as_tensor(c.theta(c.work(c.start()))).cpu().flatten() for c in contenders)
    for other in others:
        torch.testing.assert_close(other, ours, atol=tolerance, rtol=0)


def race(*contenders, same=True, rounds=25, seconds=0.05):
    """Each contender's best time. They take turns, each repeating for `seconds`, so that noise reaches all alike.

    An untimed first turn compiles what needs it and, if `same`, checks that they agree.
    """
    if same:
        agree(*contenders)
    for contender in () if same else contenders:
        contender.work(contender.start())
    best = [float("inf")] * len(contenders)
    for _ in range(rounds):
        for i, contender in enumerate(contenders):
            until = time.perf_counter() + seconds
            while True:
                estimator = contender.start()
                _wait()
                begun = time.perf_counter()
                contender.work(estimator)
                _wait()
                best[i] = min(best[i], time.perf_counter() - begun)
                if time.perf_counter() > until:
                    break
    return best


def duration(seconds):
    unit, scale = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= s)
    return f"{seconds / (scale or 1e-9):.3g} {unit}"


def header():
    print("| Work | Measured | Target | Met | Detail |\n|---|---|---|---|---|")


def row(work, value, relation, target, unit="×", detail=""):
    met = "" if target is None else "yes" if (value >= target if relation == "≥" else value <= target) else "**no**"
    goal = "" if target is None else f"{relation} {target:g}{unit}"
    print(f"| {work} | {value:.3g}{unit} | {goal} | {met} | {detail} |", flush=True)
