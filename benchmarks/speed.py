"""Prints the table of docs/performance.md and draws its figure: python benchmarks/speed.py [--device cuda]."""

import argparse
import functools
import os
import pathlib
import platform
import subprocess
import sys

import calls
import contenders as c
import footprint
import scaling
import torch
from timing import FORGETTING, P0, Contender, data, duration, header, race, row

import torchrls as t


def versus(work, updates, ours, *peers):
    """`peers` are (name, contender, target)."""
    own, *times = race(ours, *(peer[1] for peer in peers))
    for (name, _, target), time in zip(peers, times):
        detail = f"{duration(own / updates)} against {duration(time / updates)}"
        row(f"{work}, over {name}", time / own, "≥", target, detail=detail)


def fleet(device):
    x, y = data(128, (4096,), 8, device=device)
    count = y.numel()
    versus(
        "`run`, 4096 × n=8", count, c.run(x, y), ("eager", c.eager(x, y), 20), ("polars-ols", c.polars_ols(x, y), 60)
    )
    peers = ("eager", c.eager(x, y), 6), ("compiled", c.compiled(x, y), 4), ("torch-kf", c.torch_kf(x, y), 6)
    versus("`update`, 4096 × n=8", count, c.update(x, y), *peers)
    versus(
        "`run`, window 32", count, c.run(x, y, window=32, forgetting=1.0), ("polars-ols", c.polars_ols(x, y, 32), 10)
    )


def over_eager(device, size, n, target, note=""):
    x, y = data(128, (size,), n, device=device)
    versus(f"`run`, {size} × n={n}{note}", y.numel(), c.run(x, y), ("eager", c.eager(x, y), target))


def sizes(device):
    for size, n in ((4096, 4), (4093, 7), (4099, 9), (1024, 16), (1021, 17), (256, 32), (253, 33), (64, 64)):
        over_eager(device, size, n, 8)


def methods(device):
    x, y = data(128, (4096,), 8, device=device)
    for name, target, options in (
        ("bias", 1.6, {"bias": True}),
        ("cyclic resetting", 2.2, {"resetting": t.CyclicResetting()}),
        ("rank-one fading", 2.2, {"regularization": t.RankOneFading(0.99)}),
        ("F-test", 2.5, {"forgetting": t.FTest()}),
        ("window 32", 4, {"window": 32}),
        ("QR form", 4, {"form": "qr"}),
        ("exponential resetting", 6, {"resetting": t.ExponentialResetting()}),
        ("Huber", None, {"robust": t.Huber()}),
        ("random walk", None, {"forgetting": t.RandomWalk(1e-4)}),
        ("random walk with bias", None, {"forgetting": t.RandomWalk(1e-4), "bias": True}),
        ("random walk in the QR form", None, {"forgetting": t.RandomWalk(1e-4), "form": "qr"}),
        ("directional forgetting", None, {"forgetting": t.Directional(FORGETTING)}),
        ("a lagged centre", None, {"center": t.Lagged()}),
    ):
        plain, own = race(c.run(x, y), c.run(x, y, **options), same=False)
        row(f"Cost of {name}, 4096 × n=8", own / plain, "≤", target, detail=duration(own / y.numel()))


def per_call(device):
    """The keywords of `run`. Γ needs several rows in a step."""
    x, y = data(32, (4096,), 8, rows=(2,), device=device)
    lead, draw = y.shape[:2], functools.partial(torch.rand, dtype=x.dtype, device=device)
    for name, arguments in (
        ("a mask", {"mask": draw(lead) < 0.9}),
        ("a weight matrix", {"weight": draw(*lead, 1, 1) + torch.eye(2, device=device)}),
        ("a centre per call", {"center": draw(*lead, 8)}),
        ("R per call", {"regularization": draw(lead) / P0}),
    ):
        plain, other = (c.run(x, y, batch=(4096,)) for _ in range(2))
        plain, own = race(plain, other._replace(work=lambda est, given=arguments: est.run(x, y, **given)), same=False)
        row(f"Cost of {name}, 4096 × n=8, p=2, T=32", own / plain, "≤", None, detail=duration(own / lead.numel()))


def single(device):
    x, y = data(100_000, (), 8, device=device)
    versus("`run`, 1 × n=8", len(y), c.run(x, y), ("polars-ols", c.polars_ols(x, y), 4))
    x, y = x[:2000], y[:2000]
    versus(
        "`run`, 1 × n=8, λ=1", len(y), c.run(x, y, forgetting=1.0, P0=1e6), ("statsmodels", c.statsmodels(x, y), None)
    )
    versus("`update`, 1 × n=8", len(y), c.update(x, y), ("padasip", c.padasip(x, y), 1.3))
    versus("`update`, 1 × n=8, λ=1", len(y), c.update(x, y, forgetting=1.0), ("river", c.river(x, y), 1))


def wide(device):
    x, y = data(1024, (), 512, 10, device=device)
    versus("`run`, n=512, 10 outputs", 1024, c.run(x, y, forgetting=0.999), ("eager", c.eager(x, y, 0.999), 10))
    for n in (512, 2048):
        x, y = data(1024, (), n, device=device)
        own, product = race(c.run(x, y, forgetting=0.999), c.matmul(2048, device), same=False)
        rate, limit = 4 * n * n * 1024 / own / 1e9, 2 * 2048**3 / product / 1e9
        row(
            f"`run`, n={n}, share of the matmul rate",
            100 * rate / limit,
            "≥",
            55,
            " %",
            f"{rate:.1f} of {limit:.1f} GFLOP/s",
        )


def rank_one(device):
    x, y = data(128, (), 256, rows=(2,), device=device)
    for call in (c.run, c.update):
        for name, key, cheap, full in (
            ("Cyclic resetting", "resetting", t.CyclicResetting(), t.ExponentialResetting()),
            ("Rank-one fading", "regularization", t.RankOneFading(0.999), t.Fading(0.999)),
        ):
            options = ({}, {key: cheap}, {key: full})
            plain, own, sibling = race(*(call(x, y, batch=(), **option) for option in options), same=False, rounds=3)
            work = f"{name}, `{call.__name__}`, n=256, p=2"
            row(f"{work}, cost over plain", own / plain, "≤", 2, detail=duration(own / 128))
            row(f"{work}, over its full-rank sibling", sibling / own, "≥", 3, detail=duration(sibling / 128))


def threads(device):
    x, y = data(128, (4096,), 8, device=device)
    ours, before = c.run(x, y), torch.get_num_threads()
    one, two = race(*(ours._replace(start=lambda k=k: (torch.set_num_threads(k), ours.start())[1]) for k in (1, 2)))
    torch.set_num_threads(before)
    row("Two threads over one, 4096 × n=8", one / two, "≥", 1.7, detail=f"{duration(one / y.numel())} on one")


def ensemble(device):
    for size, n, steps, call in (
        ((), 64, 2000, "run"),
        ((256,), 8, 128, "run"),
        ((), 64, 200, "update"),
        ((), 8, 200, "update"),
    ):
        x, y = data(steps, size, n, device=device)
        mixed = t.Ensemble(n, batch_shape=size, device=device)
        count, pairs = len(mixed.grid), list(zip(x, y))
        copies = (
            x[..., None, :].expand(steps, *size, count, n).contiguous(),
            y[..., None].expand(steps, *size, count).contiguous(),
        )
        rates = torch.tensor([rate for rate, _ in mixed.grid], dtype=torch.float64).expand(*size, count)

        def work(_, mixed=mixed, x=x, y=y, pairs=pairs, call=call):
            return mixed.run(x, y) if call == "run" else [mixed.update(*pair) for pair in pairs]

        own, batch = race(Contender(mixed.reset, work), getattr(c, call)(*copies, forgetting=rates), same=False)
        name = f"Ensemble `{call}`, {y[0].numel()} × n={n}, cost over its candidates"
        row(name, own / batch, "≤", 1.3, detail=duration(own / y.numel()))


def narrow(device):
    """The target is chosen once, so narrower vectors need another process."""
    code = "import speed; speed.over_eager('cpu', 4096, 8, None, ', AVX off')"
    if device == "cpu" and platform.machine() == "x86_64":
        environment = os.environ | {"TORCHRLS_ENABLE_AVX": "0"}
        subprocess.run([sys.executable, "-c", code], cwd=pathlib.Path(__file__).parent, env=environment, check=True)


SECTIONS = {f.__name__: f for f in (fleet, sizes, methods, per_call, single, wide, rank_one, threads, narrow)}
SECTIONS |= calls.SECTIONS | {"ensemble": ensemble, "footprint": footprint.measure}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", nargs="+", default=["cpu", *["cuda"] * torch.cuda.is_available()])
    parser.add_argument("--out", type=pathlib.Path, default="out/benchmarks", help="where the figure goes")
    parser.add_argument("--only", nargs="+", choices=[*SECTIONS, "figure"], default=[*SECTIONS, "figure"])
    args = parser.parse_args()
    for device in args.device:
        print(f"\ntorch {torch.__version__}, {torch.get_num_threads()} threads, {device}, float64.\n")
        header()
        for name in args.only:
            out = args.out if device == "cpu" else args.out / device
            scaling.draw(device, out) if name == "figure" else SECTIONS[name](device)
