"""Turns a block of steps into signed, weighted rows ahead of time, for the back ends that only absorb rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.method import Method
from ..core.rows import Means, Rows, centre, discount_means, missing, screen, toward
from ..core.state import Count, Gauge, State, risen
from ..core.stream import Stream
from ..core.tracking import track_energy, track_repeats
from ..regularization import Regularization
from ..resetting import Resetting
from ..tensors.allocation import allocate
from ..tensors.branchless import last_where, off_zero, pick
from ..tensors.compact import rows_of
from ..tensors.linalg import diagonal
from ..tensors.tracing import maybe

ROWS = 1024  # The most that are planned at once for each estimator.
# The most that a plan may discount by. In the blocked path, P's asymmetry grows by this before it is removed.
SPREAD = 64.0


class Plan(NamedTuple):
    """T steps of q rows each: `resets` rows with zero error, then p data rows, then rows that fade."""

    values: Tensor  # (B, T, q, n + m)
    weight: Tensor  # (B, T, q); negative to take a row out
    resets: int
    rate: Tensor  # (B, T); 1 on a step that is sat out
    discount: Tensor  # (B, T): the product of the rates up to each step
    x: Tensor  # (B, T, p, n): the rows to predict, less the mean before their step
    finite: Tensor | None  # (B, T, p): the others are zeroed, or they would spoil a gradient. None means all
    y: Tensor  # (B, T, p, m): the targets, as they were given
    offset: Tensor | None  # (B, T, 1, m): the mean of y before each step
    counted: Tensor  # (B, T): whether a step's errors enter the noise estimate
    most_energy: Tensor  # (B, n): no feature's energy passes this during the block
    safe: Tensor  # (B,): False if a row misses some outputs, or anything else needs the care of single steps
    fields: State  # All that the block changes, but for θ, P and the noise


def covers(method: Method, state: State, stream: Stream) -> bool:
    """Whether P is held, and the rows of a step are known before its errors are."""
    adaptive = (method.rule, method.drift, method.robust, method.likelihood, stream.gamma, stream.linear)
    if any(part is not None for part in adaptive) or method.window is not None or method.form != "covariance":
        return False
    return not state.keys() & {"penalty", "center", "forces"}


def rows_a_step(method: Method, state: State, p: int) -> int:
    steps, rows = state["steps"][:1], p
    if method.resetting is not None:
        rows += method.resetting.rows(state["reset_rows"][:1], state["rate"][:1], steps)[1].shape[1]
    if method.regularization is not None:
        rows += method.regularization.changed(steps, method.n).shape[1]
    return rows


def steps_within(rates: Tensor, spread: float, most: int) -> int:
    """How many steps, from 1 to `most`, are sure to discount by less than `spread`."""
    slowest = float(rates.detach().min())
    return max(1, min(most, int(math.log(spread) / -math.log(slowest)) if 0 < slowest < 1 else most))


def length(method: Method, state: State, stream: Stream, entries: int, spread: float = SPREAD) -> int:
    """How many steps to plan at once, so that the plan holds about `entries` numbers at most."""
    rows = min(ROWS, entries // (stream.x.shape[1] * (method.n + method.m)))
    steps = rows // rows_a_step(method, state, stream.x.shape[2])
    return steps_within(state["rate"] if stream.rate is None else stream.rate, spread, steps)


class _Schedule(NamedTuple):
    """Which steps each estimator takes, and how they discount. All are (B, T)."""

    active: Tensor
    rate: Tensor
    discount: Tensor
    taken: Tensor  # The count of steps after each one.


def make_plan(method: Method, state: State, stream: Stream, pure: bool = False) -> Plan:
    """Each phase adds the fields that it changes to `new`. Gradients can flow through a `pure` plan."""
    call, new = stream.map(lambda field: field.transpose(0, 1)), State()
    rows, schedule, safe = _screen(method, state, call, new, pure)
    used, x, offset, finite = rows.weight > 0, call.x, None, None
    if maybe(~used):
        x = pick(finite := x.isfinite().all(-1), x, 0)
    if method.bias:
        rows, before = _centre(method, state, rows, schedule, new)
        x, offset = x - before.x, before.y
    most_energy, excitation = _energy(method, state, call.x, used, rows, schedule, new)
    counted = _gauges(state, schedule, excitation, used.sum(-1), new)

    blocks, resets = [rows], 0
    if method.resetting is not None:
        blocks.insert(0, _resetting_rows(method.resetting, method, state, schedule))
        resets = blocks[0].weight.shape[-1]
    if method.regularization is not None:
        blocks.append(_fading_rows(method.regularization, method, state, schedule, new))
    if len(blocks) > 1:
        rows = Rows(torch.cat([part.values for part in blocks], 2), torch.cat([part.weight for part in blocks], 2))
    rate, discount = schedule.rate, schedule.discount
    return Plan(
        rows.values, rows.weight, resets, rate, discount, x, finite, call.y, offset, counted, most_energy, safe, new
    )


def _screen(method: Method, state: State, call: Stream, new: State, pure: bool) -> tuple[Rows, _Schedule, Tensor]:
    """The data rows (B, T, p), zeroed where they are not used, their schedule, and whether they are safe."""
    weight = None if call.weight is None else call.weight.detach()
    valid, seen = screen(call.x.detach(), call.y.detach(), weight, method.limits.largest)
    present = torch.ones_like(valid[..., 0]) if call.mask is None else call.mask
    faulty = ~valid & ~missing(call.x, call.y) if method.gaps else ~valid
    new["counts"] = risen(state["counts"], {Count.SKIPPED: (present[..., None] & faulty).sum((1, 2))})
    valid = valid & present[..., None]
    active = present if method.gaps else valid.any(-1)
    rate = torch.where(active, state["rate"][:, None] if call.rate is None else call.rate, 1)
    schedule = _Schedule(active, rate, rate.cumprod(1), state["steps"][:, None] + active.cumsum(1))
    new["steps"] = schedule.taken[:, -1]

    weight = valid.to(method.dtype) if call.weight is None else torch.where(valid & (call.weight > 0), call.weight, 0)
    room = None if pure else allocate(call.x, *valid.shape, method.n + method.m)
    values = torch.cat([call.x, call.y], -1, out=room)
    if maybe(~(weight > 0)):
        values = pick(weight > 0, values, 0)
    new["repeats"] = track_repeats(state["repeats"], call.y.flatten(1, 2), (weight > 0).flatten(1))
    safe = (seen.all(-1) | ~valid).all(-1).all(-1) & ((rate >= method.limits.eps) & (rate <= 1)).all(-1)
    return Rows(values, weight), schedule, safe


def _centre(method: Method, state: State, rows: Rows, schedule: _Schedule, new: State) -> tuple[Rows, Means]:
    """The centred rows, and the means before each step."""
    # Measuring weights against the block's start, instead of discounting the past, makes the means a plain sum.
    discount = schedule.discount[..., None]
    flat = Rows(rows.values.flatten(1, 2), (rows.weight / discount).flatten(1))
    flat, means, last = centre(flat, state["means"], state.get("means_low"))
    new |= {name: discount_means(field, schedule.discount[:, -1]) for name, field in last.items()}
    centred = Rows(flat.values.view_as(rows.values), flat.weight.view_as(rows.weight) * discount)
    return centred, Means.of(means[:, : -1 : rows.weight.shape[2], None], method.n)


def _energy(
    method: Method, state: State, x: Tensor, used: Tensor, rows: Rows, schedule: _Schedule, new: State
) -> tuple[Tensor, Tensor]:
    """The most that each feature's energy can reach during the block, and each step's excitation."""
    (size, _, _, n), end = x.shape, schedule.discount[:, -1:]
    weight, data, x = rows.weight.detach(), rows.values.detach()[..., :n], x.detach()
    shares = torch.stack([weight * (end / schedule.discount).detach()[..., None], weight], 1).flatten(2)
    # On the CPU, squaring a few rows at a time stays in cache.
    piece = max(128, 2**16 // (size * n)) if data.is_cpu else shares.shape[2]
    pieces = zip(shares.split(piece, 2), data.flatten(1, 2).split(piece, 1))
    added, undiscounted = torch.stack([share @ part.square() for share, part in pieces]).sum(0).unbind(1)
    new |= track_energy(method, state, x.flatten(1, 2), used.flatten(1), end[:, 0], added)
    return state["energy"] + undiscounted, (torch.linalg.vector_norm(data, dim=-1).square() * weight).sum(-1)


def _gauges(state: State, schedule: _Schedule, excitation: Tensor, rows: Tensor, new: State) -> Tensor:
    """Move the gauges past the block. Returns which steps are past the warm-up."""
    start, prior, memory, last_rate, last_excitation, peak, degrees, warmup = state["gauges"].unbind(1)
    active, end, remaining = schedule.active, schedule.discount[:, -1], schedule.discount[:, -1:] / schedule.discount
    counted = torch.minimum((rows.cumsum(1) - warmup[:, None]).clamp(min=0), rows)
    last = last_where(active)
    latest = [
        torch.cat([before[:, None], now], 1).gather(1, last)[:, 0]
        for before, now in ((last_rate, schedule.rate), (last_excitation, excitation))
    ]
    gauges = [start * end, prior * end, memory * end + (remaining * active).sum(1), *latest]
    gauges += [torch.maximum(peak, excitation.amax(1)), degrees * end + (remaining * counted).sum(1)]
    new["gauges"] = torch.stack([*gauges, (warmup - rows.sum(1)).clamp(min=0)], 1)
    return counted > 0


def _resetting_rows(part: Resetting, method: Method, state: State, schedule: _Schedule) -> Rows:
    (size, steps), table = schedule.rate.shape, state["reset_rows"]
    table = table if table.shape[0] == 1 else table.repeat_interleave(steps, 0)
    directions, weight = part.rows(table, schedule.rate.flatten(), (schedule.taken - schedule.active.long()).flatten())
    directions = directions.expand(size * steps, -1, -1).reshape(size, steps, -1, method.n)
    return Rows(pad(directions, (0, method.m)), off_zero(weight).reshape(size, steps, -1) * schedule.active[..., None])


def _fading_rows(part: Regularization, method: Method, state: State, schedule: _Schedule, new: State) -> Rows:
    (size, steps), n, taken, first = schedule.rate.shape, method.n, schedule.taken, state["strength"][:, None]
    strength = part.strength((taken - 1).clamp(min=0).flatten(), n).to(method.dtype).reshape(size, steps, n)
    strength = pick(taken > state["steps"][:, None], strength, first)
    new["strength"] = strength[:, -1]
    changed = part.changed((taken - schedule.active.long()).flatten(), n).reshape(size, steps, -1)
    change = strength.diff(dim=1, prepend=first).gather(2, changed)
    change = change * (state["gauges"][:, Gauge.PRIOR, None] * schedule.discount)[..., None]
    rows = toward(rows_of(state["prior"], changed.flatten(1)), state["theta0"], change.flatten(1))
    return Rows(rows.values.view(size, steps, -1, n + method.m), change)


class Absorbed(NamedTuple):
    """What a back end made of a plan's rows."""

    fit: State
    prediction: Tensor  # (B, T, p, m), at the plan's x
    rss: Tensor  # (B, T, m): each step's rise in the residual sum of squares
    most_variance: Tensor  # (B, n)
    regular: Tensor  # (): no row took out more than there was


class Done(NamedTuple):
    fields: State
    prediction: Tensor  # (T, B, p, m)
    error: Tensor


def finish(method: Method, state: State, plan: Plan, absorbed: Absorbed) -> Done | None:
    """All the fields that change, and the results. None means that the steps need the guard, or some other care."""
    (fit, prediction, rss, variance, regular), limits = absorbed, method.limits
    weight = plan.counted * (plan.discount[:, -1:] / plan.discount)
    noise = state["noise"] * plan.discount[:, -1:] + (weight[:, None] @ rss)[:, 0]
    bounded = variance * plan.most_energy.clamp(min=limits.floor) < limits.ceiling
    bounded = bounded & (diagonal(fit["P"]) > 0)
    if not bool(plan.safe.all() & regular & bounded.all() & (fit["theta"].sum() + noise.sum()).isfinite()):
        return None
    prediction = prediction if plan.offset is None else prediction + plan.offset
    prediction = prediction if plan.finite is None else pick(plan.finite, prediction, torch.nan)
    error = plan.y - prediction
    error = error.nan_to_num(0, 0, 0) if maybe(~error.detach().sum().isfinite()) else error
    return Done(plan.fields | fit | {"noise": noise}, prediction.transpose(0, 1), error.transpose(0, 1))
