"""How far backend="auto" is from the best back end over a grid of shapes: python benchmarks/crossover.py."""

import argparse
import itertools
import math
import random

import contenders as c
import torch
from timing import data, duration, race

BACKENDS = ("auto", "kernel", "blocked", "torch")


def grid():
    """Estimators, n, rows a step, outputs, steps and dtype, less the points too large to time quickly."""
    for point in itertools.product(
        (1, 16, 256), (8, 32, 96, 256, 1024), (1, 8, 64), (1, 32), (1, 64), (torch.float64,)
    ):
        size, n, p, m, steps, _ = point
        if size * n * (n + m) * (p + 4) * steps <= 5e8:
            yield point
    yield from itertools.product((1,), (32, 96, 512), (1, 64, 256), (1,), (1,), (torch.float32,))


def scattered(count):
    """Points like those of `grid`, drawn at random, so the cost model was not fitted on them."""
    generator = random.Random(0)
    while count:
        spans = ((1, 400), (4, 1200), (1, 100), (1, 40), (1, 100))
        size, n, p, m, steps = (int(math.exp(generator.uniform(*map(math.log, span)))) for span in spans)
        if size * n * (n + m) * (p + 4) * steps <= 2e8:
            count -= 1
            yield size, n, p, m, steps, torch.float64


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--random", type=int, help="time this many random shapes, and not the grid")
    count = parser.parse_args().random
    print(f"| Estimators | n | p | m | T | dtype | {' | '.join(BACKENDS)} | auto over best |\n" + "|---" * 11 + "|")
    ratios = []
    for size, n, p, m, steps, dtype in scattered(count) if count else grid():
        x, y = (part.to(dtype) for part in data(steps, (size,), n, m, rows=(p,)))
        racers = [c.run(x, y, batch=(size,), backend=backend, dtype=dtype, P0=1.0) for backend in BACKENDS]
        times = race(*racers, same=dtype == torch.float64, rounds=3, seconds=0.01)
        if times[0] > 1.15 * min(times):
            # A longer race between the two tells a wrong choice from a noisy moment.
            best = times.index(min(times))
            times[0], times[best] = race(racers[0], racers[best], same=False, rounds=10, seconds=0.05)
        ratios.append(times[0] / min(times[1:]))
        print(
            f"| {size} | {n} | {p} | {m} | {steps} | {dtype} | {' | '.join(map(duration, times))} | {ratios[-1]:.2f} |",
            flush=True,
        )
    print(
        f"\n{sum(r <= 1.25 for r in ratios)} of {len(ratios)} points are within 1.25×. The worst is {max(ratios):.2f}×."
    )
