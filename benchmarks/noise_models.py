"""Prints the table of simulated plants in docs/identification.md: python benchmarks/noise_models.py."""

import numpy as np
from scipy.signal import lfilter

from torchrls.sysid import ARMAX, ARX, OE

A, B, C = [1, -1.5, 0.7], [0, 1, 0.5], [1, -1, 0.2]
SAMPLES, PLANTS = 4000, 200


def median_worst(model, y, u, truth):
    model.run(y, u)
    return np.median(np.abs(model.theta.numpy() - truth).max(1))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    u, e = generator.normal(size=(2, SAMPLES, PLANTS))
    clean, draws = lfilter(B, A, u, axis=0), generator.random(u.shape)
    holes = [np.where(draws < share, np.nan, 0) for share in (0, 0.05, 0.2)]
    print("| Noise | ARX | Its own model | With 5 % gaps | With 20 % gaps |\n|---|---|---|---|---|")
    for name, y, kind, orders, truth, gaps in (
        ("Coloured", clean + lfilter(C, A, e, axis=0), ARMAX, (2, 2, 2), A[1:] + B[1:] + C[1:], "y"),
        ("On the output", clean + e, OE, (2, 2), B[1:] + A[1:], "u"),
    ):
        errors = [median_worst(ARX(2, 2, batch_shape=PLANTS), y, u, A[1:] + B[1:])]
        for hole in holes:
            signals = (y + hole, u) if gaps == "y" else (y, u + hole)
            errors.append(median_worst(kind(*orders, batch_shape=PLANTS), *signals, truth))
        print(f"| {name} (`{kind.__name__}`, gaps in {gaps}) | {' | '.join(f'{each:.3f}' for each in errors)} |")
