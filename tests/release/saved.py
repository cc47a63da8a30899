"""One of each kind of thing that a release can save. `python saved.py FOLDER`, run on a release, makes its fixtures."""

import math
import pathlib
import sys
import warnings

import program
import torch
from program import X, Y
from torch import nn

import torchrls as t
from torchrls import functional, lightning
from torchrls.sysid import ARMAX, ARX, OE

SAVED_AT = 12
GRID = {"forgetting": (1.0, 0.9), "P0": (0.1, 10.0)}


def network(**options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 2))
    t.replace_head(model, "2", **options)
    return model


def rows(est, time):
    return est.run(X[time, 0], Y[time, 0, 0]).prediction


def fleet(est, time):
    return est.run(X[time], Y[time]).prediction


def settings_per_call(est, time):
    est.update_quadratic(torch.eye(3), X[0, 0], regularization=0.5, center=X[1, 0])
    return rows(est, time)


def gaps(est, time):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", t.RLSWarning)
        est.update(X[0, 0], math.nan)
    return rows(est, time)


def classes(head, time):
    return head.run(X[time], (2 * Y[time, :, 0].abs()).long().clamp(max=3)).prediction


def through(model, time):
    predictions = []
    for x, y in zip(X[time].float(), Y[time].float()):
        predictions.append(model(x).detach())
        model[2].observe(y)
    return torch.stack(predictions)


def plants(model, time):
    return model.run(Y[time, :, 0], X[time, :, :2]).prediction.nan_to_num()


def forecasts(adapter, time):
    contexts = X[:, 0].repeat(2, 1).unfold(0, 4, 1).mT[:24][time]
    return adapter.run(contexts, 5 + contexts[:, :1])


# How to build each kind, and how to teach it the steps in `time` and get its predictions.
KINDS = {
    "plain": (lambda: t.RLS(3, backend="numba", on_invalid="raise"), rows),
    "fleet": (lambda: t.RLS(3, 2, batch_shape=(2,), bias=True, forgetting=torch.tensor([0.9, 1.0])), fleet),
    "float32": (lambda: t.RLS(3, bias=True, P0=1.0, dtype=torch.float32, sync=False), rows),
    "no_prior": (lambda: t.RLS(3, form="qr", P0=math.inf, backend="torch"), rows),
    "f_test": (lambda: t.RLS(3, forgetting=t.FTest(4, 14, 1.0, 0.2), resetting=t.ExponentialResetting()), rows),
    "rms": (lambda: t.RLS(3, forgetting=t.RMSRatio(3, 8), robust=t.Huber(), center=t.Lagged(2), P0=1.0), rows),
    "cyclic": (lambda: t.RLS(3, forgetting=0.9, resetting=t.CyclicResetting(2.0), backend="blocked"), rows),
    "window": (lambda: t.RLS(3, bias=True, window=6, center=t.Averaged(3), regularization=t.Fading(0.9)), rows),
    "rank_one": (lambda: t.RLS(3, P0=1.0, regularization=t.RankOneFading(0.9, 5)), rows),
    "walk": (lambda: t.RLS(3, forgetting=t.RandomWalk(0.01)), rows),
    "directional": (lambda: t.RLS(3, forgetting=t.Directional(0.9)), rows),
    "per_call": (lambda: t.RLS(3, window=20), settings_per_call),
    "warned": (lambda: t.RLS(3), gaps),
    "grown_head": (lambda: t.RLSHead(3, 2, P0=1.0), classes),
    "head": (lambda: network(forgetting=0.99, resetting=t.CyclicResetting()), through),
    "ensemble": (lambda: t.Ensemble(3, **GRID), rows),
    "delayed_ensemble": (lambda: t.Ensemble(3, 2, batch_shape=(2,), delay=2, bias=True, sync=False, **GRID), fleet),
    "ensemble_head": (lambda: network(ensemble=True, **GRID), through),
    "arx": (lambda: ARX(2, [1, 2], [0, 1], inputs=2, batch_shape=(2,), forgetting=0.95), plants),
}
KINDS |= {  # Since format 2.
    "softmax_head": (
        lambda: t.RLSHead.from_linear(network(ensemble=True)[2].to_linear(), likelihood="softmax"),
        classes,
    ),
    "known_noise": (lambda: t.RLS(3, bias=True, noise=0.1, on_invalid="gap", window=5), gaps),
}
KINDS |= {  # Since format 3.
    "armax": (lambda: ARMAX(1, 1, 1, inputs=2, batch_shape=(2,), P0=1.0), plants),
    "oe": (lambda: OE(1, [1, 1], inputs=2, batch_shape=(2,), P0=1.0), plants),
    "adapter": (lambda: t.ForecastAdapter(lookback=4, horizon=1, channels=3), forecasts),
}


def others():
    """What a module of the user's own may hold beside its estimators."""
    est, fit = t.RLS(3), t.RLS(3, P0=math.inf)
    recorded = fit.run(X[:, 0], Y[:, 0, 0], record=("stderr", "residual"))
    return {
        "statistics": (recorded, fit.summary(), t.cusum(recorded.residual), t.cusum_squares(recorded.residual)),
        "step": est.update(X[0, 0], 1.0),
        "diagnostics": est.diagnostics(),
        "warning": t.RLSWarning,
        "functional": functional.run(functional.init(3, forgetting=0.9), X[:5, 0], Y[:5, 0, 0])[0],
        "callbacks": [
            lightning.OnlineAdaptation(delay=1),
            lightning.CovarianceReset(every_n_steps=2),
            lightning.CovarianceMonitor(),
            lightning.ResettingMonitor(),
        ],
    }


def save(folder):
    modules = {name: build() for name, (build, _) in KINDS.items()}
    for name, module in modules.items():
        KINDS[name][1](module, slice(SAVED_AT))
    torch.save({name: module.state_dict() for name, module in modules.items()}, folder / "state_dicts.pt")
    torch.save(modules | others(), folder / "pickles.pt")
    resumed = {name: KINDS[name][1](module, slice(SAVED_AT, None)) for name, module in modules.items()}
    torch.save({"resumed": resumed, "program": program.results()}, folder / "expected.pt")


if __name__ == "__main__":
    save(pathlib.Path(sys.argv[1]))
