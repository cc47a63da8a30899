"""Combines estimators that saw different shards of the same problem."""

import copy
from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor

from .core.forms import Factor
from .core.method import Method
from .core.rows import Rows, centre, toward
from .core.state import Count, Gauge, Repeat, State, fit_of, overwrite, without_low
from .estimator import RLS
from .tensors.compact import dense
from .tensors.contexts import full_precision
from .tensors.linalg import identity

Shard = TypeVar("Shard", bound=RLS)


def merge(estimators: Iterable[Shard]) -> Shard:
    """A new estimator, equal to one pass over all the data that these have seen, with the prior counted once.

    They must be built alike, and must have weighed all their rows equally in time: no forgetting, window, resetting,
    fading, moving centre, Huber, likelihood or `reset_covariance`.

    Args:
        estimators: One or more `RLS` estimators or heads, which are not changed.

    Examples:
        >>> a, b = RLS(1, P0=1.0), RLS(1, P0=1.0)
        >>> _ = a.update([1.0], 3.0), b.update([1.0], 6.0)
        >>> merge([a, b]).theta
        tensor([3.0000], dtype=torch.float64)
    """
    shards = list(estimators)
    _check(shards)
    merged, states = copy.deepcopy(shards[0]), [shard.state_fields() for shard in shards]
    method = merged.method
    with full_precision(states[0]["theta"]):
        summed = ("steps", "counts", "energy", "noise", "gauges", "held")
        fields = {name: torch.stack([state[name] for state in states]).sum(0) for name in summed}
        _merge_gauges(method, states, fields["gauges"])
        _merge_fits(method, states, fields)
        fields["repeats"] = states[0]["repeats"].clone()
        fields["repeats"][:, Repeat.RUN] = sum(
            state["repeats"][:, Repeat.RUN]
            * (state["repeats"][:, Repeat.TARGET] == fields["repeats"][:, Repeat.TARGET])
            for state in states
        )
    overwrite(merged.state_fields(), fields)
    return merged


def _merge_gauges(method: Method, states: list[State], gauges: Tensor) -> None:
    """Correct the sums in `gauges` where a sum is not what one pass would give."""
    parameters = method.n + method.bias
    seen = gauges[:, Gauge.DEGREES] + len(states) * parameters - gauges[:, Gauge.WARMUP]
    gauges[:, Gauge.DEGREES] = (seen - parameters).clamp(min=0)
    gauges[:, Gauge.WARMUP] = (parameters - seen).clamp(min=0)
    gauges[:, [Gauge.DISCOUNT, Gauge.PRIOR, Gauge.RATE]] = 1
    gauges[:, Gauge.EXCITATION] = states[-1]["gauges"][:, Gauge.EXCITATION]


def _merge_fits(method: Method, states: list[State], fields: State) -> None:
    """Absorb every other shard's factor into the first's, and remove the prior that each has counted."""
    first, repeats, ones = states[0], len(states) - 1, torch.ones_like(states[0]["energy"])
    fit = Factor(first["theta"], *_factor(method, first), method.limits, fields["energy"])
    rows = [Rows(torch.cat(_factor(method, state), -1), ones) for state in states[1:]]
    removed = toward(dense(first["prior"]), first["theta0"], repeats * ones)
    if method.bias:
        # Each shard's mean is one heavy row, and the prior on the intercept is one that every shard has counted.
        means = torch.stack([state["means"] for state in states[1:]] + [first["means0"].expand_as(first["means"])], 1)
        weight = torch.cat([means[:, :-1, 0], -repeats * means[:, -1:, 0]], 1)
        between, _, after = centre(Rows(means[..., 1:], weight), first["means"], first.get("means_low"))
        fields |= after | without_low(method, first)
        # The spread between the shards' means is excitation that no step saw.
        fields["gauges"][:, Gauge.PEAK] += between.energy(method.n).abs().sum(-1)
        rows.append(between)
        values = torch.cat([removed.values, between.values[:, -1:]], 1)
        removed = Rows(values, torch.cat([removed.weight, -between.weight[:, -1:]], 1))
    for part in rows:
        fields["noise"] = fields["noise"] + fit.add(part)
    if not method.diffuse:
        fit.remove(removed)
    fields |= fit.fields() if method.form == "qr" else {"theta": fit.fields()["theta"], "P": fit.covariance()}


def _factor(method: Method, state: State) -> tuple[Tensor, Tensor]:
    """An upper-triangular U with UᵀU = P⁻¹, and Uθ."""
    if "factor" in state:
        return state["factor"], state["rotated"]
    U = torch.linalg.qr(fit_of(method, state).whiten(identity(state["P"]))).R
    U = U * U.diagonal(0, 1, 2).sign()[..., None]
    return U, U @ state["theta"]


def _check(shards: list[Shard]) -> None:
    if not shards or not all(isinstance(shard, RLS) for shard in shards):
        raise TypeError("merge takes a list of one or more RLS estimators or heads.")
    first, columns = shards[0], dict(shards[0].learned_columns())
    for number, shard in enumerate(shards):
        ours, theirs = (
            est.describe_settings() | {"out_features": str(est.out_features), "device": str(est.theta.device)}
            for est in (first, shard)
        )
        differing = [f"{name}={theirs[name]} against {ours[name]}" for name in ours if ours[name] != theirs[name]]
        state, method = shard.state_fields(), shard.method
        starts = {name: field for name, field in first.state_fields().items() if name in ("theta0", "means0")}
        differing = differing or [f"another {name}" for name in starts if (state[name] != starts[name]).any()]
        for argument, names in shard.learned_columns().items():
            if (known := columns.setdefault(argument, names)) != names and set(known) == set(names):
                differing.append(f"the columns {names} against {known}")
        if differing:
            raise ValueError(f"Shard {number} differs from the first: it has {', '.join(differing)}. Build them alike.")
        _check_unordered(method, state)


def _check_unordered(method: Method, state: State) -> None:
    parts = ("resetting", "regularization", "center", "robust", "window", "likelihood")
    ordered = [name for name in parts if getattr(method, name) is not None]
    if method.rule or method.drift or (state["rate"] < 1).any() or (state["gauges"][:, Gauge.DISCOUNT] < 1).any():
        ordered.append("forgetting")
    if "penalty" in state or "center" in state or state["counts"][:, Count.RESETS].any():
        ordered.append("a covariance reset, or a regularization or centre per call")
    if ordered:
        raise ValueError(
            f"Estimators with {ordered[0]} cannot be merged: their result depends on the order of the rows, and "
            "shards have none. Run one estimator over all the data in order."
        )
