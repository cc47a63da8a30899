"""Turns a block of steps into signed, weighted rows ahead of time, for the back ends that only absorb rows."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._blank import blank
from .._method import Method
from .._rows import Rows, centre, screen, slot_discounts, toward
from .._state import Count, Gauge, State
from .._stream import Stream
from .._tensors import maybe, pick, take
from .reference import track_energy

ROWS = 1024  # The most that are planned at once for each estimator.
# The most that a plan may discount by. In the blocked path, P's asymmetry grows by this before it is removed.
SPREAD = 64.0


class Plan(NamedTuple):
    """T steps of q rows each: `held` resetting rows with zero error, then p data rows, then rows that leave or fade."""

    values: Tensor  # (B, T, q, n + m)
    weight: Tensor  # (B, T, q); negative to take a row out
    held: int
    rate: Tensor  # (B, T); 1 on a step that is sat out
    discount: Tensor  # (B, T): the product of the rates up to each step
    x: Tensor  # (B, T, p, n): the rows to predict, less the mean before their step
    offset: Tensor | None  # (B, T, 1, m): the mean of y before each step
    counted: Tensor  # (B, T): whether a step's errors enter the noise estimate
    most_energy: Tensor  # (B, n): no feature's energy passes this during the block
    whole: Tensor  # (B,): whether every row is either usable in full or not at all
    fields: State  # All that the block changes, but for θ, P and the noise


def covers(method: Method, state: State, stream: Stream) -> bool:
    """Whether the rows of a step are known before its errors are."""
    adaptive = (
        method.rule,
        method.drift,
        method.robust,
        stream.gamma,
        stream.force,
        method.window and method.resetting,
    )
    return (
        all(part is None for part in adaptive)
        and "penalty" not in state
        and "center" not in state
        and "forces" not in state
    )


def rows_a_step(method: Method, state: State, p: int) -> int:
    steps, rows = state["steps"][:1], p
    if method.resetting is not None:
        rows += method.resetting.rows(state["reset_rows"][:1], state["rate"][:1], steps)[1].shape[1]
    if method.regularization is not None:
        rows += method.regularization.changed(steps, method.n).shape[1]
    return rows


def length(method: Method, state: State, stream: Stream, entries: int) -> int:
    """How many steps to plan at once, so that the plan holds about `entries` numbers at most."""
    slowest = float((state["rate"] if stream.rate is None else stream.rate).min())
    rows = min(ROWS, entries // (stream.x.shape[1] * (method.n + method.m)))
    steps = rows // rows_a_step(method, state, stream.x.shape[2])
    return max(1, min(steps, int(math.log(SPREAD) / -math.log(slowest)) if 0 < slowest < 1 else steps))


def make_plan(method: Method, state: State, stream: Stream) -> Plan:
    call = stream.map(lambda field: field.transpose(0, 1))
    (size, steps, p, n), m = call.x.shape, method.m
    valid, seen = screen(call.x, call.y, call.weight, method.limits.largest)
    present = torch.ones_like(valid[..., 0]) if call.mask is None else call.mask
    skipped = (present[..., None] & ~valid).sum((1, 2))
    valid = valid & present[..., None]
    active = valid.any(-1)
    weight = valid.to(method.dtype) if call.weight is None else torch.where(valid, call.weight, 0)
    used = weight > 0
    rate = torch.where(active, state["rate"][:, None] if call.rate is None else call.rate, 1)
    discount = rate.cumprod(1)
    taken = state["steps"][:, None] + active.cumsum(1)
    fields = {
        "steps": taken[:, -1],
        "counts": state["counts"] + torch.nn.functional.pad(skipped[:, None], (0, len(Count) - 1)),
    }

    values, x, offset = torch.cat([call.x, call.y], -1, out=blank(call.x, size, steps, p, n + m)), call.x, None
    if maybe(~used):
        values = pick(used, values, 0)
    whole, unit = (seen.all(-1) | ~valid).all(-1).all(-1) & ((rate >= method.limits.eps) & (rate <= 1)).all(-1), None
    if method.window is not None:
        (values, weight, unit), stored, even = _slide(state, Rows(values, weight), rate, discount, active, taken)
        fields, whole = fields | stored, whole & even
    q = weight.shape[2]
    if method.bias:
        # Measuring weights against the block's start, instead of discounting the past, makes the means a plain sum.
        rows, means = centre(
            Rows(values.flatten(1, 2), (weight / discount[..., None]).flatten(1), unit), state["means"]
        )
        values, weight = rows.values.view_as(values), rows.weight.view_as(weight) * discount[..., None]
        fields["means"] = torch.cat([means[:, -1, :1] * discount[:, -1:], means[:, -1, 1:]], 1)
        x, offset = x - means[:, :-1:q, None, 1 : 1 + n], means[:, :-1:q, None, 1 + n :]
    entering, data, remaining = weight[..., :p], values[..., :p, :n], (discount[:, -1:] / discount)[..., None]
    shares = torch.stack([entering * remaining, entering], 1).flatten(2)
    # On the CPU, squaring a few rows at a time stays in cache.
    piece = max(128, 2**16 // (size * n)) if data.is_cpu else steps * p
    pieces = zip(shares.split(piece, 2), data.flatten(1, 2).split(piece, 1))
    added, undiscounted = torch.stack([share @ rows.square() for share, rows in pieces]).sum(0).unbind(1)
    most_energy = state["energy"] + undiscounted
    excitation = (torch.linalg.vector_norm(data, dim=-1).square() * entering).sum(-1)
    fields |= track_energy(method, state, call.x.flatten(1, 2), used.flatten(1), discount[:, -1], added)
    fields["gauges"], counted = _gauges(state["gauges"], rate, discount, active, excitation, used.sum(-1))

    blocks, index = [(values, weight)], (taken - active.long()).flatten()
    if method.resetting is not None:
        table = state["reset_rows"]
        table = table if table.shape[0] == 1 else table.repeat_interleave(steps, 0)
        directions, share = method.resetting.rows(table, rate.flatten(), index)
        directions = directions.expand(size * steps, -1, -1).reshape(size, steps, -1, n)
        blocks.insert(
            0, (torch.nn.functional.pad(directions, (0, m)), share.reshape(size, steps, -1) * active[..., None])
        )
    if method.regularization is not None:
        part = method.regularization
        strength = part.strength((taken - 1).clamp(min=0).flatten(), n).to(method.dtype).reshape(size, steps, n)
        strength = torch.where((taken > state["steps"][:, None])[..., None], strength, state["strength"][:, None])
        changed = part.changed(index, n).reshape(size, steps, -1)
        change = strength.diff(dim=1, prepend=state["strength"][:, None]).gather(2, changed)
        change = change * (state["gauges"][:, Gauge.PRIOR, None] * discount)[..., None]
        fading = toward(take(state["prior"], changed.flatten(1)), state["theta0"], change.flatten(1))
        blocks.append((fading.values.view(size, steps, -1, n + m), change))
        fields["strength"] = strength[:, -1]
    held = blocks[0][1].shape[-1] if method.resetting is not None else 0
    values, weight = (torch.cat(parts, 2) if len(parts) > 1 else parts[0] for parts in zip(*blocks))
    return Plan(values, weight, held, rate, discount, x, offset, counted, most_energy, whole, fields)


def _slide(
    state: State, rows: Rows, rate: Tensor, discount: Tensor, active: Tensor, taken: Tensor
) -> tuple[Rows, State, Tensor]:
    """Each step's rows followed by those that leave the window, the window's new fields, and whether that is safe."""
    ring, (size, steps, p) = state["ring"], rows.weight.shape
    slots, slot_rows, width = ring.shape[1:]
    slot, later = (taken - 1) % slots, slot_discounts(state["rates"], state["steps"] - 1)
    gone = take(ring.flatten(2), slot).view(size, steps, slot_rows, width)
    entry = rows.stored()
    both = torch.cat([entry, gone], 2)
    weight = torch.cat([rows.weight, -gone[..., 0] * (later.gather(1, slot) * discount * active)[..., None]], 2)

    def stored(old: Tensor, new: Tensor) -> Tensor:
        # A step that is sat out goes to a spare slot.
        where = torch.where(active, slot, slots)[..., None].expand_as(new)
        return torch.nn.functional.pad(old, (0, 0, 0, 1)).scatter(1, where, new)[:, :slots]

    entry = torch.nn.functional.pad(entry, (0, 0, 0, slot_rows - p))
    fields = {
        "ring": stored(ring.flatten(2), entry.flatten(2)).reshape(ring.shape),
        "rates": stored(state["rates"][..., None], rate[..., None])[..., 0],
    }
    fields |= {"wear": torch.zeros_like(state["wear"]), "base_discount": state["base_discount"] * discount[:, -1]}
    # Subtracting a row far larger than the rest would leave its rounding errors behind.
    sizes = (both[..., 0] * both[..., 2:].square().sum(-1)).flatten(1)
    even = ~(sizes.amax(1) > 1e4 * torch.where(sizes > 0, sizes, torch.nan).nanmedian(1).values)
    return Rows(both[..., 2:], weight, both[..., 1].flatten(1)), fields, even


def _gauges(
    old: Tensor, rate: Tensor, discount: Tensor, active: Tensor, excitation: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """The gauges after the block, and which steps are past the warm-up."""
    start, prior, memory, last_rate, last_excitation, peak, degrees, warmup = old.unbind(1)
    end, remaining = discount[:, -1], discount[:, -1:] / discount
    counted = torch.minimum((rows.cumsum(1) - warmup[:, None]).clamp(min=0), rows)
    last = (active * torch.arange(1, active.shape[1] + 1, device=old.device)).amax(1, True)
    latest = [
        torch.cat([before[:, None], now], 1).gather(1, last)[:, 0]
        for before, now in ((last_rate, rate), (last_excitation, excitation))
    ]
    gauges = [start * end, prior * end, memory * end + (remaining * active).sum(1), *latest]
    gauges += [torch.maximum(peak, excitation.amax(1)), degrees * end + (remaining * counted).sum(1)]
    return torch.stack([*gauges, (warmup - rows.sum(1)).clamp(min=0)], 1), counted > 0


def noise_after(state: State, plan: Plan, surprise: Tensor) -> Tensor:
    """`surprise` (B, T, m) is the rise of the least cost at each step."""
    weight = plan.counted * (plan.discount[:, -1:] / plan.discount)
    return state["noise"] * plan.discount[:, -1:] + (weight[:, None] @ surprise)[:, 0]
