"""The share of the main job's time that the two monitors take: python benchmarks/monitors.py."""

import pathlib
import sys
import tempfile
import time

import lightning
from timing import header, row
from torch.utils.data import DataLoader, TensorDataset

import torchrls
from torchrls.lightning import CovarianceMonitor, OnlineAdaptation, ResettingMonitor

sys.path.append(str(pathlib.Path(__file__).parents[1] / "examples"))
import adapt_head
import common


def overhead(work, log_every):
    """The time inside the monitors' hooks over the rest, in percent. Two runs would differ by more in noise."""
    monitors, spent = [CovarianceMonitor(), ResettingMonitor()], []

    def timed(hook):
        def call(*arguments):
            begun = time.perf_counter()
            hook(*arguments)
            spent.append(time.perf_counter() - begun)

        return call

    for monitor in monitors:
        monitor.begin, monitor.after_batch, monitor.end = map(timed, (monitor.begin, monitor.after_batch, monitor.end))
    model = adapt_head.Forecaster(x.shape[1], 64)
    torchrls.replace_head(model, "head", forgetting=0.999, resetting=torchrls.ExponentialResetting()).update(
        model.body(x[:64]), y[:64]
    )
    with tempfile.TemporaryDirectory() as folder:
        begun = time.perf_counter()
        work(model, monitors, logger=lightning.pytorch.loggers.CSVLogger(folder), log_every_n_steps=log_every)
        return 100 * sum(spent) / (time.perf_counter() - begun - sum(spent))


def train(model, monitors, **options):
    loader = DataLoader(TensorDataset(x[:split], y[:split]), batch_size=64, shuffle=True)
    common.quiet_trainer(max_epochs=20, callbacks=[OnlineAdaptation(), *monitors], **options).fit(model, loader)


def stream(model, monitors, **options):
    adapt_head.stream(model, x[split:], y[split:], 2, monitors, **options)


if __name__ == "__main__":
    x, y, split = adapt_head.windows(adapt_head.load(None, "Demand", [], []), 3360, 48, 2)
    header()
    row("Training through the head, logging every 50 batches", overhead(train, 50), "≤", 5, " %")
    row("Streaming, logging every 200 batches", overhead(stream, 200), "≤", 5, " %")
