"""Every method for 10⁷ steps through dead, duplicated and stuck features, gaps and spikes."""

import argparse
import subprocess
import sys
import warnings

import contenders as c
import torch
from timing import data, race

import torchrls as t

METHODS = {
    "No forgetting": {"forgetting": 1.0},
    "Forgetting": {},
    "Intercept": {"bias": True},
    "QR form": {"form": "qr"},
    "QR form, float32": {"dtype": torch.float32},
    "Intercept, float32": {"dtype": torch.float32, "bias": True},
    "Intercept, float32, no forgetting": {"dtype": torch.float32, "bias": True, "forgetting": 1.0},
    "Intercept, float32, window": {"dtype": torch.float32, "bias": True, "window": 50},
    "F-test": {"forgetting": t.FTest()},
    "RMS rule": {"forgetting": t.RMSRatio()},
    "Exponential resetting": {"resetting": t.ExponentialResetting()},
    "Cyclic resetting": {"resetting": t.CyclicResetting()},
    "Fading": {"regularization": t.Fading(0.99)},
    "Rank-one fading": {"regularization": t.RankOneFading(0.99, 50)},
    "Window": {"window": 50, "forgetting": 1.0},
    "Window, forgetting, intercept": {"window": 50, "bias": True},
    "Window, lagged centre": {"window": 50, "forgetting": 1.0, "center": t.Lagged(5)},
    "Window, averaged centre": {"window": 50, "forgetting": 1.0, "center": t.Averaged(5)},
    "Huber": {"robust": t.Huber()},
    "Random walk": {"forgetting": t.RandomWalk(1e-4)},
    "Random walk, intercept": {"forgetting": t.RandomWalk(1e-4), "bias": True},
    "Random walk, intercept, QR form": {"forgetting": t.RandomWalk(1e-4), "bias": True, "form": "qr"},
    "Directional": {"forgetting": t.Directional(0.99)},
    "Directional, QR form": {"forgetting": t.Directional(0.99), "form": "qr"},
}
FAULTS = ("dead", "duplicated", "stuck", "gaps", "spikes")
STRETCH, SETTLED = 50_000, 5_000  # Steps of each fault and of the calm after it, and those at the end that are scored.


def stretch(fault, steps, generator):
    x, noise = torch.randn(2, steps, 6, dtype=torch.float64, generator=generator)
    if fault == "dead":
        x[:, :2] = 0
    elif fault == "duplicated":
        x[:, 1] = x[:, 0]
    elif fault == "stuck":
        x[:, 2:4] = 3
    elif fault == "gaps":
        x[torch.arange(steps) % 1000 < 300] = torch.nan
    elif fault == "spikes":
        x[::5000] *= 1e6
    return x, x.sum(1) + 0.1 * noise[:, 0]


def resident():
    with open("/proc/self/status") as status:
        return int(status.read().split("VmRSS:")[1].split()[0]) / 1024


def soak(options, steps, length):
    """Whether it stayed sound, its worst error after a fault over a clean run's, its growth in MiB, and its guards."""
    generator = torch.Generator().manual_seed(0)
    est, clean = (t.RLS(6, **{"forgetting": 0.99} | options) for _ in range(2))
    sound, worst, memory = True, 0.0, []
    for lap in range(steps // (2 * length)):
        for x, y in (stretch(FAULTS[lap % 5], length, generator), stretch(None, length, generator)):
            errors = est.run(x, y)
            sound &= bool((errors.prediction.isfinite() | x.isnan().any(1)).all() and est.diagnostics().eig_min > 0)
            sound &= all(value.isfinite().all() for value in est.state_dict().values())
        scored = min(SETTLED, length // 2)
        worst = max(worst, float(errors.error[-scored:].std() / clean.run(x, y).error[-scored:].std()))
        memory.append(resident())
    return sound, worst, memory[-1] - memory[min(4, len(memory) - 1)], int(est.diagnostics().guarded)


PEAK = """
import torch, torchrls
def peak(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
def run(steps, size):
    x = torch.rand(steps, size, 8, dtype=torch.float64)
    torchrls.RLS(8, batch_shape=(size,)).run(x, x.sum(-1))
run(2, 64); before = peak(); run({}, {}); print(peak() - before)
"""


def growth():
    shapes = {"base": (200, 2048), "10× the steps": (2000, 2048), "10× the estimators": (200, 20480)}
    times = race(*(c.run(*data(steps, (size,), 8)) for steps, size in shapes.values()), same=False)
    peaks = [int(subprocess.check_output([sys.executable, "-c", PEAK.format(*shape)])) for shape in shapes.values()]
    for name, time, peak in list(zip(shapes, times, peaks))[1:]:
        print(f"{name}: {time / times[0]:.1f}× the time, {peak / peaks[0]:.1f}× the memory, inputs included")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10**7)
    parser.add_argument("--only", help="run the methods whose name holds this text, and skip the test of growth")
    args = parser.parse_args()
    steps = args.steps
    warnings.simplefilter("ignore", t.RLSWarning)
    print(
        "| Method | Steps | Finite, P definite | Worst error after a fault | Memory growth | Guarded |\n"
        + "|---" * 6
        + "|"
    )
    for name, options in METHODS.items():
        if args.only and args.only not in name:
            continue
        sound, worst, grown, guarded = soak(options, steps, min(STRETCH, steps // 10))
        print(
            f"| {name} | {steps:,} | {'yes' if sound else '**no**'} | {worst:.3f}× | {grown:.1f} MiB | {guarded:,} |",
            flush=True,
        )
    if not args.only:
        growth()
