"""The commonest steps in few of torch's operations, for devices on which each one is a launch.

It computes what `reference.step` does, in place and with no gradient. An estimator that sits the step out is left as it
was because it gets λ = 1 and rows of zeros, so nothing has to be put back.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..core.guard import FEW, lean_guard
from ..core.method import Method
from ..core.rows import Means, missing
from ..core.state import FORGOTTEN, Count, Gauge, State
from ..core.stream import Stream
from ..resetting import CyclicResetting
from ..tensors.contexts import uninterrupted
from ..tensors.linalg import diagonal, solve_lower
from ..tensors.tracing import capturing, untraced
from . import plan


def serves(method: Method, state: State, call: Stream) -> bool:
    if state["theta"].is_cpu or not (untraced(state["theta"]) and untraced(call.x)):
        return False
    simple = method.regularization is None and type(method.resetting) in (type(None), CyclicResetting)
    return (
        simple and not method.compensated and plan.covers(method, state, call) and call.x.shape[1] <= max(method.n, 64)
    )


def step(method: Method, state: State, call: Stream, prediction: Tensor, error: Tensor) -> None:
    """Take one step, and write its results to the last two arguments."""
    with uninterrupted():
        _Step(method, state, call, prediction, error)


class _Constants(NamedTuple):
    zero: Tensor
    one: Tensor
    tally: Tensor  # What a row with this many outputs adds to each count, and then to the rows that are used.
    ageing: Tensor  # 1 for the gauges that λ discounts.
    eye: Tensor


_constants: dict[object, _Constants] = {}


def _constants_for(like: Tensor, m: int, rows: int) -> _Constants:
    """They are kept for good, since a CUDA graph may read them."""
    if (found := _constants.get(key := (like.device, like.dtype, m, rows))) is not None:
        return found
    with torch.inference_mode(False):
        tally, ageing = like.new_zeros(m + 2, len(Count) + 1, dtype=torch.int64), like.new_zeros(len(Gauge))
        for some in (
            tally[:m, Count.SKIPPED],
            tally[1:m, Count.PARTIAL],
            tally[1 : m + 1, -1],
        ):  # The last is for no row.
            some.fill_(1)
        for some in (ageing[: Gauge.RATE], ageing[Gauge.DEGREES]):
            some.fill_(1)
        eye = torch.eye(rows, dtype=like.dtype, device=like.device)
    found = _Constants(ageing[Gauge.RATE], ageing[0], tally, ageing, eye)
    if not capturing(like):  # Their values would come only with the graph's first replay.
        _constants[key] = found
    return found


class _Step:
    """Numbers that each estimator has one of are (B, 1), and those that each row has one of are (B, p, 1)."""

    def __init__(self, method: Method, state: State, call: Stream, prediction: Tensor, error: Tensor) -> None:
        self.method, self.state, self.n = method, state, method.n
        rows = call.x.shape[1] + min(FEW, method.n) + (method.resetting is not None)
        self.zero, self.one, self.tally, self.ageing, eye = _constants_for(error, method.m, 1 << rows.bit_length())
        self.eye = eye[:rows, :rows]
        values = self._screen(call, prediction, error)
        last, offsets, moved = self._compare(values)
        values = self._centre(last, offsets) if method.bias else torch.where(self.used, values, self.zero)
        values = values if self.weight is None else values * self.weight.sqrt()
        excitation = self._track_energy(values[..., : self.n], moved)
        quiet = self._forget()
        self._age(excitation, self._absorb(quiet, values))

    def _screen(self, call: Stream, prediction: Tensor, error: Tensor) -> Tensor:
        """Predict, and find the rows to use. Returns x and y, with its own prediction for an output that is missing."""
        method, state, (x, y, weight) = self.method, self.state, call[:3]
        if method.bias:
            mean = Means.of(state["means"][:, None], self.n)
            torch.baddbmm(mean.y, x - mean.x, state["theta"], out=prediction)
        else:
            torch.bmm(x, state["theta"], out=prediction)
        raw = y - prediction
        seen = torch.nan_to_num(raw, 0, 0, 0, out=error) == raw
        values = torch.cat([x, torch.where(seen, y, prediction), error], -1)
        size = vector_norm(values, dim=-1, keepdim=True)
        if weight is not None:
            size = torch.where(weight >= 0, size[..., 0] * weight.clamp(min=1).sqrt(), torch.inf)[..., None]
        rate = state["rate"] if call.rate is None else call.rate.clamp(min=method.limits.eps)
        sound = None if call.rate is None else ((call.rate > 0) & (call.rate <= 1))[:, None]
        valid = size < method.limits.largest**0.5
        outputs = (seen & (valid if sound is None else valid & sound[..., None])).sum(-1)
        self.used, self.weight = outputs.bool()[..., None], None
        if method.gaps:
            outputs.masked_fill_(missing(x, y), method.m + 1)
        if call.mask is not None:
            outputs.masked_fill_(~call.mask[:, None], method.m + 1)
            self.used &= call.mask[:, None, None]
        rises, self.count = self.tally[outputs].sum(1).split([len(Count), 1], 1)
        state["counts"].add_(rises)
        self.active = self.count.bool()
        if method.gaps:
            self.active = torch.ones_like(self.active) if call.mask is None else call.mask[:, None]
            self.active = self.active if sound is None else self.active & sound
        if weight is not None:
            self.used &= weight[..., None] > 0
            self.weight, self.count = torch.where(self.used, weight[..., None], self.zero), self.used.sum(1)
        self.some = self.active if weight is None and not method.gaps else self.count.bool()
        self.rate = torch.where(self.active, rate[:, None], self.one)
        return values[..., : self.n + method.m]

    def _compare(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Note the last row. Returns it, each used row's offset from it, and the features that have not stood still."""
        state, n = self.state, self.n
        target, run, jump = state["repeats"].unbind(1)
        before = torch.cat([state["previous"], target], 1) if self.method.bias else target
        values = values if self.method.bias else values[..., n:]
        last = values.gather(1, self.used.cumsum(1).argmax(1, True).expand(-1, -1, values.shape[2]))[:, 0]
        last = torch.where(self.some, last, before)
        offsets = torch.where(self.used, values - last[:, None], self.zero)
        change = torch.hypot(vector_norm(offsets, torch.inf, 1), last - before)
        moved, m = change.bool(), self.method.m
        # The rows of a step count as one run or as none, which differs from the reference only within the first steps.
        torch.where(torch.logical_and(moved[:, -m:], run), change[:, -m:], jump, out=jump)
        torch.where(moved[:, -m:], self.one, run + self.count, out=run)
        target.copy_(last[:, -m:])
        if self.method.bias:
            state["previous"].copy_(last[:, :n])
        return last, offsets, moved[:, :-m]

    def _centre(self, last: Tensor, offsets: Tensor) -> Tensor:
        """Move the means, and return rows that add to the centred cost what the step's rows add.

        With d their mean less the old one, and κ² the old rows' share of the mass, those are the rows' offsets from
        their own mean, plus κd. Measuring from the last row keeps a constant feature at exactly zero.
        """
        mass, mean = self.state["means"].split([1, last.shape[1]], 1)
        if self.weight is None:
            total, moment = self.count, offsets.sum(1)
        else:
            total, moment = self.weight.sum(1), (offsets * self.weight).sum(1)
        kept = mass * self.rate
        kept = torch.where(self.some, kept / torch.add(kept, total, out=mass), self.one)
        shift = torch.where(self.some, moment / total, self.zero)
        own = torch.where(self.some, last + shift, mean)
        rows = torch.addcmul(offsets, self.used, torch.addcmul(-shift, kept.sqrt(), own - mean)[:, None])
        # One more rounding toward their own mean keeps it from stalling short of an input that is held.
        torch.nextafter(torch.lerp(own, mean, kept), own, out=mean)
        return rows

    def _track_energy(self, x: Tensor, moved: Tensor) -> Tensor:
        """Returns the step's excitation."""
        energy, added = self.state["energy"], x.square().sum(1)
        after = torch.addcmul(added, energy, self.rate)
        torch.where(moved if self.method.bias else added.bool(), after, torch.maximum(after, energy), out=energy)
        return added.sum(1, True)

    def _forget(self) -> list[Tensor]:
        """Discount and guard P. Returns the rows to absorb with zero error."""
        method, state, P, limits = self.method, self.state, self.state["P"], self.method.limits
        P.div_(self.rate[..., None])
        strength = torch.addcmul(
            self.zero, state["energy"].clamp(min=limits.floor), self.active, value=1 / limits.target
        )
        scale, rows, self.added = lean_guard(diagonal(P), strength, limits, state["gauges"][:, Gauge.MEMORY, None] == 0)
        P.mul_(scale[:, None]).mul_(scale[..., None])
        if method.resetting is None:
            return [rows]
        directions, weight = method.resetting.rows(state["reset_rows"], self.rate[:, 0], state["steps"])
        return [rows, directions * weight.sqrt()[..., None]]

    def _absorb(self, quiet: list[Tensor], values: Tensor) -> Tensor:
        """`blocked.py` has the equations. Returns the innovations z."""
        P, theta, (x, y) = self.state["P"], self.state["theta"], values.split([self.n, self.method.m], -1)
        A = torch.cat([*quiet, x], 1)
        errors = torch.nn.functional.pad(torch.baddbmm(y, x, theta, alpha=-1), (0, 0, A.shape[1] - x.shape[1], 0))
        gain = A.bmm(P)
        L, info = torch.linalg.cholesky_ex(torch.baddbmm(self.eye, gain, A.mT))
        # If rounding has left P no longer positive, the rows are skipped and counted.
        failed = info.bool()
        K, z = (
            solve_lower(L, torch.cat([gain, errors], -1))
            .masked_fill_(failed[:, None, None], 0)
            .split([self.n, self.method.m], -1)
        )
        self.state["counts"][:, Count.SKIPPED].addcmul_(failed, self.count[:, 0])
        theta.baddbmm_(K.mT, z)
        half = torch.baddbmm(P, K.mT, K, beta=0.5, alpha=-0.5)
        torch.add(half, half.mT, out=P)
        return z

    def _age(self, excitation: Tensor, innovations: Tensor) -> None:
        """Move the gauges, the noise and the counts past the step."""
        state, gauges, zero = self.state, self.state["gauges"], self.zero.expand_as(self.rate)
        left = gauges[:, Gauge.WARMUP, None] - self.count
        warmup, peak = left.clamp(min=0), torch.maximum(gauges[:, Gauge.PEAK, None], excitation)
        counted = warmup - left
        rises = torch.cat([zero, zero, self.one.expand_as(zero), self.rate, excitation, peak, counted, warmup], 1)
        torch.where(self.active, torch.addcmul(rises, gauges, self.rate * self.ageing), gauges, out=gauges)
        state["noise"].mul_(self.rate).addcmul_(innovations.square().sum(1), counted.bool())
        state["steps"].add_(self.active[:, 0])
        discount, guarded = gauges[:, Gauge.DISCOUNT], self.added.any(1)
        state["held"].addcdiv_(self.added, discount.clamp(min=FORGOTTEN)[:, None])
        state["counts"][:, Count.GUARDED].add_(guarded)
        state["counts"][:, Count.WOUND_UP].addcmul_(guarded, discount < FORGOTTEN)
