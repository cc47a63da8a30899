"""Identify the hair dryer and the gas furnace online, and compare with batch least squares."""

import math
import pathlib

import common
import numpy as np
from public_data import fetched
from tables import TableError

from torchrls.sysid import ARX, arx_regressors

FILES = {"dryer": ("dryer.dat", {}), "gas_furnace": ("gas_furnace.csv", {"delimiter": ",", "skiprows": 1})}


def main(data: str, orders: dict[str, list[int]], out: str):
    """ARX models of two real plants.

    Args:
        data: The folder that holds dryer.dat and gas_furnace.csv. Each has the input, then the output.
        orders: na, nb and nk for each plant.
    """
    results, (figure, axes) = {}, common.panels(2, 2)
    for (name, (file, reading)), (left, right) in zip(FILES.items(), axes):
        try:
            u, y = np.loadtxt(fetched(pathlib.Path(data) / file), **reading).T
        except (OSError, ValueError) as error:
            raise TableError(f"Cannot read two columns of numbers from {file}: {error}") from None
        # The first half identifies the plant and its operating point. The second half tests the model.
        half = len(y) // 2
        u, y = u - u[:half].mean(), y - y[:half].mean()
        model = ARX(*orders[name], form="qr", P0=math.inf)
        history = model.run(y[:half], u[:half], record=("theta",)).theta
        batch = np.linalg.lstsq(*map(np.asarray, arx_regressors(y[:half], u[:half], *orders[name])), rcond=None)[0]
        simulated = model.simulate(u).numpy()
        results[name] = {
            "difference_from_batch": float(np.abs(model.theta.numpy() - batch).max()),
            "largest_pole": float(model.poles().abs().max()),
            "simulation_fit_on_second_half": float(
                1 - np.linalg.norm((y - simulated)[half:]) / np.linalg.norm(y[half:] - y[half:].mean())
            ),
        }
        common.table(name, results[name])
        left.plot(history)
        left.hlines(batch, 0, half, "k", ":")
        left.set(
            title=f"{name}: θ, and the batch fit (dotted)", xlabel="sample", ylim=(batch.min() - 0.5, batch.max() + 0.5)
        )
        right.plot(np.arange(half, len(y)), np.c_[y, simulated][half:], label=["measured", "simulated"])
        right.set(title="the held-out half", xlabel="sample")
        right.legend(loc="lower right")
    return common.save(out, results, real_plants=figure)


if __name__ == "__main__":
    common.run(main)
