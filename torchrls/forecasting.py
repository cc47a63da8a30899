"""Corrects any frozen forecaster online, from nothing but its inputs and outputs."""

from typing import Any

import torch
from torch import Tensor

from .checks.settings import as_shape, whole
from .checks.types import Array, Device, Shape
from .checks.warning import warn
from .core import evidence
from .core.capacity import check_room
from .estimator import RLS
from .inputs.options import as_mask
from .inputs.windows import Windows, as_windows
from .resetting import CyclicResetting
from .runtime.checkpoints import Saved
from .runtime.columns import check_columns
from .runtime.messages import NOT_CONSECUTIVE
from .runtime.ranks import keep_buffers_local
from .tensors.branchless import pick, ratio
from .tensors.compact import Diagonals
from .tensors.contexts import fork_safe, full_precision, uninterrupted
from .tensors.devices import sent
from .tensors.tracing import readable

PRIORS = (1e-4, 1e-2, 1.0, 0.03)  # P0 of each regression. Only the last forgets.
FORGETTING = 0.998
CLIP = 8.0  # Values and corrections are cut to this many spreads from the last value.
SWING = 4.0  # A context's spread is kept within this factor of its usual one, which a spike barely moves.
RECENT = 0.95  # The discount in its recent one. A spread that is SWING times that is a shock, and is not corrected.
SLICE = 2**22  # Numbers that a few steps may hold at once.


class ForecastAdapter(Saved):
    """Learns to correct a frozen forecaster, and leaves its forecasts alone until corrections have proved themselves.

    Call `update` once for each time step. Its labels are the newest rows of the contexts that follow, so it cannot look
    ahead. Values may be in any units, and NaN marks a gap.

    Args:
        lookback: The rows in a context, at least 2.
        horizon: The rows in a forecast.
        channels: The columns of both. They share the regressions.
        batch_shape: The shape of a fleet of independent adapters.
        device: Where the state lives.
        dtype: That of the state, float64 or float32.

    Attributes:
        estimator: The `RLS` that holds the regressions, along its last batch axis.

    Examples:
        >>> adapter = ForecastAdapter(lookback=4, horizon=1, channels=1)
        >>> contexts = torch.arange(300.0).unfold(0, 4, 1)[..., None]  # A series that rises by 1 a step,
        >>> corrected = adapter.run(contexts, contexts[:, -1:])  # and a forecaster that repeats the last value.
        >>> round((corrected[-1] - contexts[-1, -1]).item())
        1
    """

    # The first five hold the latest `horizon` steps, oldest first: (*batch, horizon, channels, ...).
    rows: Tensor  # What each step's regressions were given.
    forecasts: Tensor  # Its frozen forecast.
    frames: Tensor  # Its spread, and that in the record's unit.
    proposals: Tensor  # The correction from each regression, and then that to the last value.
    labels: Tensor  # Its context's newest row, and whether that was known.
    spread: Tensor  # (*batch, channels, 4): the sum of the spreads' logarithms and their number, at two discounts.
    unit: Tensor  # (*batch, channels, 1): the first spread that was known. The record is kept in multiples of it.
    record: Tensor  # (*batch, channels, ...): see `core/evidence.py`.
    _warned = False

    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        *,
        batch_shape: Shape = (),
        device: Device = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        self.lookback, self.horizon = whole(lookback, "lookback", 2), whole(horizon, "horizon")
        self.channels, n, count = whole(channels, "channels"), lookback + horizon, len(PRIORS)
        outer = as_shape(batch_shape, "batch_shape")
        batch = (*outer, count)
        with torch.device("cpu"):
            # Resetting keeps the ridge, which the forecast needs: it is often a linear function of the context.
            rates = torch.tensor([1.0] * (count - 1) + [max(FORGETTING, 0.01 ** (1 / n))], dtype=torch.float64)
            priors = Diagonals(torch.tensor(PRIORS, dtype=torch.float64)[:, None].expand(*batch, n))
        options: dict[str, Any] = {"P0": priors, "forgetting": rates.expand(batch), "resetting": CyclicResetting()}
        self.estimator = RLS(n, horizon, batch_shape=batch, sync=False, device=device, dtype=dtype, **options)
        self._settings = {name: str(getattr(self, name)) for name in ("lookback", "horizon", "channels")}
        tails = {
            "rows": (n,),
            "forecasts": (horizon,),
            "frames": (2,),
            "proposals": (count + 1, horizon),
            "labels": (2,),
        }
        shapes = {name: (horizon, channels, *tail) for name, tail in tails.items()}
        shapes |= {"spread": (channels, 4), "unit": (channels, 1), "record": (channels, evidence.width(count + 1))}
        like, size = self.estimator.theta, self.estimator.method.size // count
        needed = 3 * size * sum(torch.Size(shape).numel() for shape in shapes.values()) * like.itemsize
        check_room(needed, like.device, "This adapter", "Split the channels between several, or shorten the horizon.")
        for name, shape in shapes.items():
            self._put(name, like.new_zeros(*outer, *shape))

    @property
    def batch_shape(self) -> torch.Size:
        return self.estimator.batch_shape[:-1]

    @property
    def trust(self) -> Tensor:
        """How far each channel is corrected, `(*batch, channels)`: from 0 for not at all, to 1 for in full."""
        return evidence.shares(self.record, self.horizon).sum(-1)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={text}" for name, text in self._settings.items())

    def forward(self, context: Array, forecast: Array) -> Tensor:
        """The corrected forecast. Nothing is learned.

        Args:
            context: `(*batch, lookback, channels)`, oldest row first.
            forecast: `(*batch, horizon, channels)`.
        """
        given = self._read(context, forecast, False)
        with full_precision(self.record), fork_safe():
            rows, frames = self._describe(given.contexts, given.forecasts, self.spread[None], self.unit)
            proposals = self._propose(rows, frames, self.estimator.theta[None], self.record[None])
            return self._corrected(given, self._correction(proposals, frames, self.record[None]), forecast)

    def update(self, context: Array, forecast: Array) -> Tensor:
        """Learn from the context's newest row, and return the corrected forecast.

        Args:
            context: `(*batch, lookback, channels)`, oldest row first, and one step on from the last call's.
            forecast: `(*batch, horizon, channels)`: what the frozen model makes of this context.
        """
        return self._call(context, forecast, False)

    def run(self, contexts: Array, forecasts: Array) -> Tensor:
        """Make T calls of `update` at once, and return all the corrected forecasts.

        Args:
            contexts: `(T, *batch, lookback, channels)`, each one step on from the one before.
            forecasts: `(T, *batch, horizon, channels)`.
        """
        return self._call(contexts, forecasts, True)

    def _read(self, context: Any, forecast: Any, timed: bool) -> Windows:
        if not torch.compiler.is_compiling():
            keep_buffers_local(self)
        check_columns(self._columns, context=context, forecast=forecast)
        sizes = self.lookback, self.horizon, self.channels
        return as_windows(context, forecast, timed, tuple(self.batch_shape), *sizes, self._device)

    def _call(self, context: Any, forecast: Any, timed: bool) -> Tensor:
        given, theta = self._read(context, forecast, timed), self.estimator.theta
        corrections = theta.new_empty(given.forecasts.shape)
        length = max(1, min(256, SLICE // max(1, theta.numel() + 4 * self.proposals.numel() // self.horizon)))
        with torch.no_grad(), full_precision(theta), fork_safe():
            for start in range(0, len(corrections) if corrections.numel() else 0, length):
                time = slice(start, start + length)
                with uninterrupted():
                    corrections[time] = self._advance(given.contexts[time], given.forecasts[time])
        self._learned_from(check_columns(self._columns, context=context, forecast=forecast))
        return self._corrected(given, corrections, forecast)

    def _corrected(self, given: Windows, corrections: Tensor, forecast: Any) -> Tensor:
        result = given.original + corrections.mT.reshape(given.original.shape).to(given.original.dtype)
        return sent(result, forecast.device if isinstance(forecast, Tensor) else None)

    def _advance(self, contexts: Tensor, forecasts: Tensor) -> Tensor:
        """The corrections for a few steps. All are (T, *batch, channels, ...)."""
        contexts, steps, horizon = contexts.to(self.record.dtype), len(contexts), self.horizon
        spreads = _spread_of(contexts)
        logarithms = torch.stack([torch.where(spreads > 0, spreads.log(), 0), (spreads > 0).to(spreads.dtype)], -1)
        sums = zip(self.spread.chunk(2, -1), (evidence.MEMORY, RECENT))
        usual = torch.cat([evidence.running_sums(logarithms, before, rate) for before, rate in sums], -1)
        first = spreads.gather(0, (spreads > 0).byte().argmax(0, True))[0, ..., None]
        self.unit.copy_(torch.where(self.unit > 0, self.unit, first))
        newest = contexts[..., -1]
        new = dict(zip(("rows", "frames"), self._describe(contexts, forecasts, usual, self.unit)))
        new["forecasts"] = forecasts.to(newest.dtype).nan_to_num(0, 0, 0)
        new["labels"] = torch.stack([newest.nan_to_num(0, 0, 0), newest.isfinite().to(newest.dtype)], -1)
        lines = {name: self._after(name, value) for name, value in new.items()}
        rows, frames, frozen, labels = lines.values()
        self._check_consecutive(contexts, labels[horizon - 1 : -1])

        # Each step completes the targets of the forecast that was made `horizon` steps before it.
        errors, known = _errors(labels[1:].unfold(0, horizon, 1).mT, frozen[:steps], frames[:steps, ..., :1])
        x, y, weight = map(self._for_each, (rows[:steps], errors, known.mean(-1, True)))
        thetas: Any = self.estimator.run(x, y, weight=weight[..., 0], record="theta").theta

        # Each label scores one entry from each of the last `horizon` forecasts.
        ahead = torch.arange(horizon, device=rows.device)
        made = torch.arange(steps, device=rows.device)[:, None] + (horizon - 1 - ahead)
        spread_then, size = frames[made].movedim(1, -2).unbind(-1)
        errors, known = _errors(new["labels"][..., None, :], frozen[made, ..., ahead].movedim(1, -1), spread_then)
        proposals = self._propose(new["rows"], new["frames"], thetas, evidence.totals(self.record, errors * size))
        lines["proposals"] = self._after("proposals", proposals)
        scored = lines["proposals"][made, ..., ahead].movedim(1, -1) * (size * known)[..., None, :]
        records = evidence.records(self.record, scored, errors * size)

        for name, line in lines.items():
            self.get_buffer(name).copy_(line[steps:].movedim(0, len(self.batch_shape)))
        self.spread.copy_(usual[-1])
        self.record.copy_(records[-1])
        return self._correction(proposals, new["frames"], records)

    def _after(self, name: str, new: Tensor) -> Tensor:
        """A buffer's steps and then the new ones, time first."""
        return torch.cat([self.get_buffer(name).movedim(len(self.batch_shape), 0), new])

    def _for_each(self, rows: Tensor) -> Tensor:
        """The same (T, *batch, channels, ...) for every regression."""
        return rows.unsqueeze(-3).expand(*rows.shape[:-2], len(PRIORS), -1, -1)

    def _describe(self, contexts: Tensor, forecasts: Tensor, usual: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The rows and the frames. A step gets no spread if it has no values, a gap in its forecast, or a shock."""
        contexts, forecasts = contexts.to(usual.dtype), forecasts.to(usual.dtype)
        positions = torch.arange(self.lookback, device=usual.device)
        filled = contexts.gather(-1, (positions * contexts.isfinite()).cummax(-1).values)
        last, spread = filled[..., -1:], _spread_of(contexts)[..., None]
        typical, recent = (usual[..., ::2] / usual[..., 1::2]).exp().split(1, -1)
        usable = last.isfinite() & forecasts.isfinite().all(-1, True) & typical.isfinite() & ~(spread > SWING * recent)
        spread = spread.clamp(typical / SWING, typical * SWING)
        most = self.estimator.method.limits.largest**0.2  # The record holds fourth powers.
        frames = torch.where(usable, torch.cat([spread, (spread / unit).clamp(1 / most, most)], -1), 0)
        values = ratio(torch.cat([filled[..., :-1], forecasts], -1) - last, frames[..., :1])
        return torch.cat([values.nan_to_num(0, 0, 0).clamp(-CLIP, CLIP), usable.to(values.dtype)], -1), frames

    def _propose(self, rows: Tensor, frames: Tensor, thetas: Tensor, records: Tensor) -> Tensor:
        """(T, *batch, channels, proposals, horizon), in spreads."""
        fitted = (rows.unsqueeze(-3) @ thetas).movedim(-3, -2)
        most = ratio(evidence.largest_correction(records, self.horizon), frames[..., 1:]).clamp(max=CLIP)[..., None]
        return torch.cat([fitted, -rows[..., None, -1 - self.horizon : -1]], -2).clamp(-most, most)

    def _correction(self, proposals: Tensor, frames: Tensor, records: Tensor) -> Tensor:
        return (evidence.shares(records, self.horizon)[..., None] * proposals).sum(-2) * frames[..., :1]

    def _check_consecutive(self, contexts: Tensor, labels: Tensor) -> None:
        if not self._warned and readable(contexts):
            value, known = labels.unbind(-1)
            slack = 0.1 * _spread_of(contexts) + 1e-6 * value.abs()
            if (((contexts[..., -2] - value).abs() > slack) & (known > 0)).any():
                self._warned = True
                warn(NOT_CONSECUTIVE)

    def reset(self, mask: Array | None = None) -> None:
        """Return to the state before the first step.

        Args:
            mask: Booleans `(*batch)` that mark which to reset. None means all.
        """
        where = None if mask is None else as_mask(mask, tuple(self.batch_shape), self._device)
        self.estimator.reset(None if where is None else where[..., None].expand(self.estimator.batch_shape))
        for buffer in self.own_buffers().values():
            buffer.zero_() if where is None else buffer.copy_(pick(~where, buffer, 0))
        if mask is None:
            self._columns, self._warned = {}, False

    def start_afresh(self) -> None:
        self.estimator.start_afresh()
        self.reset()

    def _set_forgetting(self, value: Any) -> None:
        raise AttributeError("An adapter has no forgetting factor to set. It weighs several memories by itself.")

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        return {name: tuple(buffer.shape) for name, buffer in self.own_buffers().items()}


def _spread_of(contexts: Tensor) -> Tensor:
    """The standard deviation of each channel's known values, or zero."""
    offsets = torch.where(contexts.isfinite(), contexts, torch.nan)
    offsets = offsets - offsets.nan_to_num(-torch.inf).amax(-1, True)  # A constant then gives exact zeros.
    return (offsets - offsets.nanmean(-1, True)).square().nanmean(-1).sqrt().nan_to_num(0, 0, 0)


def _errors(labels: Tensor, frozen: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The frozen forecasts' errors, in spreads, and 1 where they are known."""
    value, known = labels.unbind(-1)
    known = known * (spread > 0)
    return ratio(value - frozen, spread).clamp(-CLIP, CLIP) * known, known
