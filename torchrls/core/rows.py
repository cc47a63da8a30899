"""Weighted rows, which parts produce and back ends absorb, and the exact intercept that centres them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.branchless import ages, pick, ratio, root, take, two_sum

SETTLED = 1e-15  # A mean's low part is dropped under this share of it, so that an input that is held centres to zero.


class Rows(NamedTuple):
    """Terms weight · ‖y − xθ − unit · b‖² of the cost, q of them for each of B estimators."""

    values: Tensor  # (B, q, n + m): x, then y
    weight: Tensor  # (B, q)
    unit: Tensor | None = None  # (B, q): the row's entry in the intercept's column. None means ones.

    @classmethod
    def from_stored(cls, stored: Tensor) -> Rows:
        return cls(stored[..., 2:], stored[..., 0], stored[..., 1])

    def scaled(self) -> Tensor:
        return self.values * root(self.weight)[..., None]

    def stored(self) -> Tensor:
        """As a window's ring holds them: the weight, the unit, x and y."""
        unit = torch.ones_like(self.weight) if self.unit is None else self.unit
        return torch.cat([self.weight[..., None], unit[..., None], self.values], -1)

    def energy(self, n: int) -> Tensor:
        """The diagonal of Σ weight · xᵀx."""
        return (self.weight[:, None, :] @ self.values[..., :n].square())[:, 0]


class Means(NamedTuple):
    """Views into the field `means` (..., 1 + n + m), which stands in for the intercept."""

    mass: Tensor  # (..., 1): the total weight of the rows so far
    x: Tensor  # (..., n)
    y: Tensor  # (..., m)

    @classmethod
    def of(cls, means: Tensor, n: int) -> Means:
        return cls(*means.split_with_sizes((1, n, means.shape[-1] - 1 - n), -1))


def toward(directions: Tensor, theta: Tensor, weight: Tensor) -> Rows:
    """Rows that draw the estimate toward `theta` along `directions`."""
    directions = directions.expand(weight.shape[0], -1, -1)
    return Rows(torch.cat([directions, directions @ theta], -1), weight)


class Centred(NamedTuple):
    rows: Rows
    means: Tensor  # (B, q + 1, 1 + n + m): before the first row, and after every row
    fields: dict[str, Tensor]  # The state's, after the last row.


def centre(rows: Rows, means: Tensor, low: Tensor | None = None) -> Centred:
    """Eliminate the intercept: each row less the mean of all before it, reweighted so that the fit is exact.

    `low` is what rounding has dropped from the `means`, if that is kept.
    """
    unit = torch.ones_like(rows.weight) if rows.unit is None else rows.unit
    mass, origin = means[:, :1], means[:, None, 1:]
    # With no mean yet, measure from one of the rows: a large offset then cancels, and a constant gives exact zeros.
    heaviest = torch.where(unit == 1, rows.weight, 0).max(1, keepdim=True)
    origin = pick((mass == 0) & (heaviest.values > 0), take(rows.values, heaviest.indices), origin)
    offsets = rows.values - (origin if rows.unit is None else unit[..., None] * origin)
    if low is not None:
        low = torch.where(mass == 0, 0, low)
        offsets = offsets - unit[..., None] * low[:, None, 1:]
    share = rows.weight * unit
    masses = torch.cat([mass, share * unit], 1).cumsum(1)
    shift = torch.nn.functional.pad(share[..., None] * offsets, (0, 0, 1, 0)).cumsum(1)
    shift = shift * ratio(torch.ones_like(masses), masses)[..., None]
    kept = torch.where(masses[:, 1:] == 0, 1, ratio(masses[:, :-1], masses[:, 1:]))
    centred = Rows(torch.addcmul(offsets, unit[..., None], shift[:, :-1], value=-1), rows.weight * kept)
    every = torch.cat([masses[..., None], pick(masses != 0, origin + shift, means[:, None, 1:])], -1)
    if low is None:
        return Centred(centred, every, {"means": every[:, -1]})
    change = torch.cat([(share * unit).sum(1, True), shift[:, -1]], 1)
    last, low = two_sum(torch.cat([mass, origin[:, 0]], 1), change + low)
    return Centred(centred, every, {"means": last, "means_low": torch.where(low.abs() > SETTLED * last.abs(), low, 0)})


def discount_means(means: Tensor, factor: Tensor) -> Tensor:
    """The same means, with their total weight scaled by `factor`."""
    return torch.cat([means[:, :1] * factor[:, None], means[:, 1:]], 1)


def slot_discounts(rates: Tensor, newest: Tensor) -> Tensor:
    """For each slot of a window's `rates`, the product of the λs after it, up to step `newest`."""
    order = ages(newest, rates.shape[1])  # Slot i has age order[i], and the slot of age a is order[a].
    return torch.nn.functional.pad(rates.gather(1, order)[:, :-1], (1, 0), value=1).cumprod(1).gather(1, order)


def predict(x: Tensor, theta: Tensor, means: Tensor | None) -> Tensor:
    """(B, p, m) from x (B, p, n). Subtracting the mean first keeps the digits that a large offset would cancel."""
    if means is None:
        return x @ theta
    mean = Means.of(means[:, None], x.shape[-1])
    return (x - mean.x) @ theta + mean.y


def intercept(theta: Tensor, means: Tensor) -> Tensor:
    """(B, m)."""
    mean = Means.of(means, theta.shape[-2])
    return mean.y - (mean.x[..., None] * theta).sum(-2)


def screen(x: Tensor, y: Tensor, weight: Tensor | None, largest: float) -> tuple[Tensor, Tensor]:
    """Which rows can be learned from, and which of their outputs were seen."""
    seen = y.abs() < torch.inf
    size = torch.linalg.vector_norm(x, dim=-1).square() + torch.where(seen, y, 0).square().sum(-1)
    if weight is not None:
        size = torch.where(weight >= 0, size * weight.clamp(min=1), torch.inf)
    return (size < largest) & seen.any(-1), seen


def missing(x: Tensor, y: Tensor) -> Tensor:
    """The rows that are gaps, where the other invalid rows are faults."""
    return x.isnan().any(-1) | y.isnan().all(-1)
