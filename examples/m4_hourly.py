"""Fit an autoregression to each of the 414 ragged M4 hourly series in one call, and forecast their last two days."""

import common
import pandas as pd
import torch
from public_data import fetched
from tables import TableError

from torchrls.sysid import ARX


def read_series(path):
    """(time, series), padded with NaN."""
    try:
        return torch.tensor(pd.read_csv(path, index_col=0).to_numpy(float).T)
    except (OSError, ValueError) as error:
        raise TableError(
            f"Cannot read {path} as a header and then a name and its values on each line: {error}"
        ) from None


def main(data: str, lags: int, horizon: int, forgetting: float, out: str):
    """Ragged series as one fleet.

    Args:
        data: The path of Hourly-train.csv.
        horizon: The last values of each series, which are held out.
    """
    y = read_series(fetched(data))
    ends, time = (~y.isnan()).sum(0) - horizon, torch.arange(len(y))[:, None]
    y = y / torch.where(time < ends, y, torch.nan).nanmean(0)
    fleet = ARX(lags, batch_shape=y.shape[1:], bias=True, forgetting=forgetting, P0=100.0)
    fleet.run(y, mask=time < ends)

    ahead = torch.arange(horizon)[:, None]
    truth, forecasts = (
        y.gather(0, ends + ahead),
        {"rls": fleet.forecast(horizon), "same_hour_yesterday": y.gather(0, ends - 24 + ahead % 24)},
    )
    smape = {name: 200 * ((f - truth).abs() / (f.abs() + truth.abs())).mean(0) for name, f in forecasts.items()}
    results = {
        f"{name}_{kind}": float(getattr(values, kind)())
        for name, values in smape.items()
        for kind in ("median", "mean")
    }
    common.table(f"sMAPE in percent over the last {horizon} hours of {y.shape[1]} series", results)
    figure, axes = common.panels()
    axes.loglog(smape["same_hour_yesterday"], smape["rls"], ".")
    axes.axline((1, 1), (10, 10), color="k", linewidth=0.8)
    axes.set(xlabel="sMAPE of the same hour yesterday", ylabel="sMAPE of RLS", title="One point for each series")
    return common.save(out, results, m4_hourly=figure)


if __name__ == "__main__":
    common.run(main)
