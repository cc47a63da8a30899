"""Online forecasting on ETTh2, or any table of channels: a small frozen network, corrected by a ForecastAdapter."""

import time

import common
import torch
from forecasters import filled, standardised, trained_network, windows
from public_data import fetched
from streaming import gradient_forecasts, mse, tune_gradient
from tables import TableError, read_table

import torchrls


def experiment(values, splits, lookback, horizon, features, epochs, gradient_rates):
    # The network needs contexts with their gaps filled. The adapter and the scores take them as they are.
    training, validation, online = (
        windows(filled(values), lookback, horizon, *rows) for rows in zip([0, *splits], splits)
    )
    contexts, targets = windows(values, lookback, horizon, *splits[1:])
    model = trained_network(training, validation, features, epochs)
    frozen, last = model(online[0]), online[0][:, -1:]
    adapted = torchrls.ForecastAdapter(lookback, horizon, values.shape[1]).run(contexts, frozen)

    rehearsal = model.features(validation[0]), (validation[1] - validation[0][:, -1:]).mT
    choice = tune_gradient(model.layer, *rehearsal, horizon, gradient_rates)
    stepped = (
        gradient_forecasts(model.layer, model.features(online[0]), (targets - last).mT, horizon, *choice).mT + last
    )
    forecasts = {"last_value": last.expand_as(targets), "frozen": frozen, "gradient": stepped, "adapter": adapted}
    return {name: mse(forecast, targets) for name, forecast in forecasts.items()}


def main(
    data: str,
    drop: list[str | int],
    missing: list[float],
    splits: list[int],
    lookback: int,
    horizons: list[int],
    features: int,
    epochs: int,
    gradient_rates: list[float],
    seeds: list[int],
    out: str,
):
    """Forecast every numeric column, with labels delayed by the horizon. Errors are on z-scores.

    Args:
        data: A table with a header, and a row for each time step.
        drop: Columns to leave out.
        missing: Numbers that mark a missing value, such as -200.
        splits: The rows at which training, validation and online forecasting end.
    """
    frame = read_table(fetched(data), None, [*map(str, drop or ())], missing or ())
    sizes = [stop - start for start, stop in zip([lookback, *splits], splits)]
    if len(splits) != 3 or splits[2] > len(frame) or min(sizes) <= max(horizons):
        raise TableError(
            f"{data} has {len(frame)} rows, and --splits is {splits}. Give three rising row numbers within the table "
            f"that leave each part more than {max(horizons)} rows, and the first {lookback} more than that."
        )
    if empty := [name for name in frame if frame[name][: splits[0]].isna().all()]:
        raise TableError(f"{empty} have no values in the training rows. Leave them out with --drop.")
    values = standardised(torch.tensor(frame.to_numpy()), splits[0])

    results = {}
    for horizon in horizons:
        runs, begun = [], time.perf_counter()
        for seed in seeds:
            torch.manual_seed(seed)
            runs.append(experiment(values, splits, lookback, horizon, features, epochs, gradient_rates))
        means = {name: sum(run[name] for run in runs) / len(runs) for name in runs[0]}
        results[str(horizon)] = {
            "mse": means,
            "runs": runs,
            "seconds_a_seed": (time.perf_counter() - begun) / len(seeds),
        }
        common.table(
            f"Horizon {horizon}, mean of {len(seeds)} seeds, {results[str(horizon)]['seconds_a_seed']:.0f} s each",
            means,
        )

    figure, axes = common.panels(1, len(horizons), squeeze=False)
    for axis, (horizon, result) in zip(axes[0], results.items()):
        axis.bar_label(axis.bar(*zip(*result["mse"].items())), fmt="%.3f")
        axis.set(title=f"horizon {horizon}", ylabel="mean squared error")
        axis.margins(y=0.1)
    return common.save(out, results, online_forecasting=figure)


if __name__ == "__main__":
    common.run(main)
