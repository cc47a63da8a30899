"""Checks a forecaster's contexts and forecasts."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..tensors.devices import widest_real


class Windows(NamedTuple):
    contexts: Tensor  # (T, *batch, channels, lookback)
    forecasts: Tensor  # (T, *batch, channels, horizon)
    original: Tensor  # The forecasts in the caller's shape, with any gradient.


def as_windows(
    context: Any,
    forecast: Any,
    timed: bool,
    batch: tuple[int, ...],
    lookback: int,
    horizon: int,
    channels: int,
    device: torch.device,
) -> Windows:
    """A lone channel may come with no axis of its own."""
    context, forecast = as_real(context, "context", device), as_real(forecast, "forecast", device)
    time, shaped = tuple(context.shape[:timed]), []
    for name, given, rows, length in (
        ("context", context, "lookback", lookback),
        ("forecast", forecast, "horizon", horizon),
    ):
        wanted = (*time, *batch, length, channels)
        if given.shape not in (wanted, wanted[:-1] if channels == 1 else None) or len(time) < timed:
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, but must be {wanted}: {'time, then ' * timed}"
                f"{'batch_shape, then ' * bool(batch)}{rows} rows with the oldest first, then channels."
            )
        shaped.append(given.detach().reshape(*time or (1,), *batch, length, channels).mT)
    return Windows(shaped[0], shaped[1], forecast if forecast.is_floating_point() else forecast.to(widest_real(device)))
