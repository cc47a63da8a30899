"""Identify the hair dryer and the gas furnace online, as ARX, ARMAX and output-error models."""

import math
import pathlib

import common
import numpy as np
from public_data import fetched
from tables import TableError

from torchrls.sysid import ARMAX, ARX, OE, arx_regressors

FILES = {"dryer": ("dryer.dat", {}), "gas_furnace": ("gas_furnace.csv", {"delimiter": ",", "skiprows": 1})}


def draw_paths(axes, steps, names):
    """Each coefficient inside its 90 % band."""
    time, last = np.arange(len(steps.theta)), steps.theta[-1]
    for path, stderr, name in zip(steps.theta.T, steps.stderr.nan_to_num(posinf=1e3).T, names):
        (line,) = axes.plot(path, label=name)
        axes.fill_between(time, path - 1.645 * stderr, path + 1.645 * stderr, color=line.get_color(), alpha=0.2, lw=0)
    axes.set(xlabel="sample", ylim=(last.min() - 0.5, last.max() + 0.8))
    axes.legend(ncols=len(names), loc="upper right", fontsize="small", columnspacing=1, handlelength=1)


def main(data: str, orders: dict[str, list[int]], out: str):
    """Models of two real plants. The first half of each record identifies it, and the second tests the free run.

    Args:
        data: The folder that holds dryer.dat and gas_furnace.csv. Each has the input, then the output.
        orders: na, nb and nk for each plant. C and F have the order of A.
    """
    results, (figure, axes) = {}, common.panels(2, 2)
    for (name, (file, reading)), (left, right) in zip(FILES.items(), axes):
        try:
            u, y = np.loadtxt(fetched(pathlib.Path(data) / file), **reading).T
        except (OSError, ValueError) as error:
            raise TableError(f"Cannot read two columns of numbers from {file}: {error}") from None
        half, (na, nb, nk) = len(y) // 2, orders[name]
        u, y = u - u[:half].mean(), y - y[:half].mean()
        models = {"arx": ARX(na, nb, nk, P0=math.inf), "armax": ARMAX(na, nb, na, nk), "oe": OE(nb, na, nk)}
        paths = {kind: model.run(y[:half], u[:half], record=("theta", "stderr")) for kind, model in models.items()}
        simulated = {kind: model.simulate(u).numpy()[half:] for kind, model in models.items()}
        batch = np.linalg.lstsq(*map(np.asarray, arx_regressors(y[:half], u[:half], na, nb, nk)), rcond=None)[0]
        results[name] = {
            "difference_from_batch": float(np.abs(models["arx"].theta.numpy() - batch).max()),
            "largest_pole": float(models["arx"].poles().abs().max()),
        }
        for kind, response in simulated.items():
            fit = 1 - np.linalg.norm(y[half:] - response) / np.linalg.norm(y[half:] - y[half:].mean())
            results[name][f"free_run_fit_{kind}"] = float(fit)
        common.table(name, results[name])
        draw_paths(left, paths["arx"], [f"a{i + 1}" for i in range(na)] + [f"b{i + 1}" for i in range(nb)])
        left.set(title=f"{name.replace('_', ' ')}: ARX, with 90 % bands")
        right.plot(np.arange(half, len(y)), y[half:], "k", lw=1, label="measured")
        for kind, response in simulated.items():
            right.plot(np.arange(half, len(y)), response, lw=1, label=kind.upper())
        right.set(title="free run on the held-out half", xlabel="sample")
        right.margins(y=0.2)
        right.legend(ncols=4, loc="upper right", fontsize="small", columnspacing=1, handlelength=1)
    return common.save(out, results, real_plants=figure)


if __name__ == "__main__":
    common.run(main)
