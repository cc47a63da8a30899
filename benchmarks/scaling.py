"""Draws time per update against n and against fleet size, beside the peers and the machine's limits."""

import contenders as c
import matplotlib.pyplot as plt
from timing import data, race

STYLES = {
    "torchrls run": {"color": "C3", "linewidth": 2.5},
    "torchrls update": {"color": "C1", "linewidth": 2.5},
    "eager torch": {"color": "C0"},
    "compiled torch": {"color": "C9"},
    "torch-kf": {"color": "C4"},
    "polars-ols": {"color": "C2"},
    "padasip": {"color": "C5"},
    "river": {"color": "C6"},
    "statsmodels": {"color": "C8"},
    "one pass over P": {"color": "gray", "linestyle": "--", "marker": ""},
    "4n² flops at the matmul rate": {"color": "black", "linestyle": ":", "marker": ""},
}


def point(size, n, device, rate):
    """Seconds per estimator and step. The peers that hold one model are timed on one, since they would only loop."""
    steps = max(32, min(256, 2**22 // (size * n * n)))
    x, y = data(steps, (size,), n, device=device)
    racers = {"torchrls run": c.run, "torchrls update": c.update, "eager torch": c.eager, "compiled torch": c.compiled}
    racers |= {"torch-kf": c.torch_kf, "polars-ols": c.polars_ols}
    times = dict(zip(racers, race(*(make(x, y) for make in racers.values()), rounds=5, seconds=0.03)))
    times["one pass over P"] = race(c.one_pass(x), rounds=5, seconds=0.03)[0]
    times = {name: time / y.numel() for name, time in times.items()}
    if n <= 128:
        x, y = data(1000, (), n, device=device)
        for name, make, forgetting in (
            ("padasip", c.padasip, {}),
            ("river", c.river, {"forgetting": 1.0}),
            ("statsmodels", c.statsmodels, {"forgetting": 1.0, "P0": 1e6}),
        ):
            times[name] = race(c.run(x, y, **forgetting), make(x, y), rounds=1, seconds=0)[1] / len(y)
    return times | {"4n² flops at the matmul rate": 4 * n * n / rate}


def draw(device, out):
    rate = 2 * 2048**3 / race(c.matmul(2048, device))[0]
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.6), layout="constrained")
    for axis, title, label, points in (
        (axes[0], "One estimator", "n", {n: (1, n) for n in (4, 16, 64, 128, 512)}),
        (axes[1], "256 estimators", "n", {n: (256, n) for n in (4, 8, 16, 32, 64)}),
        (axes[2], "n = 8", "estimators", {size: (size, 8) for size in (1, 16, 256, 4096, 65536)}),
    ):
        found = {at: point(*shape, device, rate) for at, shape in points.items()}
        for name, style in STYLES.items():
            where = [at for at in found if name in found[at]]
            axis.loglog(where, [1e9 * found[at][name] for at in where], label=name, **{"marker": "."} | style)
        axis.set(title=title, xlabel=label, ylabel="ns per estimator and step")
        axis.set_xticks(list(found), list(map(str, found)))
        axis.set_xticks([], minor=True)
        axis.grid(alpha=0.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "speed.png", dpi=90)
