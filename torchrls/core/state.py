"""The tensors of an estimator, declared once: what each holds, and its shape.

A state is a dict of fields. Evolving fields have a leading axis of B estimators; constants have B, or 1 if shared, and
those that come from P0 or P_inf may be compact. The names are those of the saved format, so they stay.
"""

from enum import IntEnum

import torch
from torch import Tensor

from ..forgetting import TwoWindows
from ..likelihood import Softmax
from ..tensors.branchless import pick
from ..tensors.compact import dense, fill, is_compact
from .forms import Covariance, Factor, Fit
from .method import Method

State = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]

CONSTANTS = (
    "rate",
    "P0",
    "prior",
    "prior_energy",
    "P_inf",
    "reset_rows",
    "Q",
    "theta0",
    "means0",
    "variances",
    "sigma",
)
LATE = ("penalty", "center", "forces")  # See `late_shapes`.
SQUARE = ("P", "factor", "penalty")  # They are never compact, but a value that is written to them may be.
INTEGERS = ("steps", "counts")
BY_OUTPUT = (  # The fields whose last entries are the outputs.
    *("theta", "rotated", "noise", "means", "center", "history", "ring", "base", "base_means", "forces"),
    *("theta0", "means0", "repeats", "theta_low", "rotated_low", "noise_low", "means_low"),
)


class Gauge(IntEnum):
    """The columns of `gauges`."""

    DISCOUNT = 0  # The product of every λ since the start, or since the covariance was reset.
    PRIOR = 1  # The same, but zero after such a reset, which replaces the regularization.
    MEMORY = 2  # The discounted number of steps.
    RATE = 3  # The latest λ.
    EXCITATION = 4  # The latest step's Σ weight · ‖x‖².
    PEAK = 5  # Its largest value.
    DEGREES = 6  # The discounted number of rows behind `noise`.
    WARMUP = 7  # The rows still needed before an error says anything about the noise, or is trusted in full.


class Count(IntEnum):
    """The columns of `counts`."""

    SKIPPED = 0
    GUARDED = 1
    SINGULAR = 2  # Steps whose regularization could not be removed in full.
    EVENTS = 3  # Steps on which a rule forgot.
    RESETS = 4
    RESET_AT = 5  # The step of the latest covariance reset.
    PARTIAL = 6  # Those of the skipped rows that missed only some outputs.
    WOUND_UP = 7  # Those of the guarded steps that a wide prior does not explain.


class Repeat(IntEnum):
    """The rows of `repeats`, which has a column for each output."""

    TARGET = 0  # The latest.
    RUN = 1  # How many rows on end have had it.
    JUMP = 2  # How far it is from the one before them, or zero if there was none.


class Wear(IntEnum):
    """The columns of `wear`, from which a kernel tells when a window's rounding errors call for a refit."""

    DISCOUNT = 0  # The product of the λs in the window.
    INFLATION = 1  # Σ variance × energy at the last refit. Zero forces a refit.
    PEAK = 2  # The largest ‖θ‖² since then.


COUNTS = tuple(Count)  # On torch 2.9, torch.compile cannot iterate over the enum itself.
WARNED = (Count.SKIPPED, Count.SINGULAR, Count.PARTIAL, Count.WOUND_UP)
FORGOTTEN = 1e-3  # Once the λs multiply to less than this, a guard is taken to be acting on wind-up.


def shapes(method: Method, rows: int = 1) -> Shapes:
    """One estimator's evolving fields, for steps of `rows` rows."""
    n, m = method.n, method.m
    fields: Shapes = {"theta": (n, m)}
    fields |= {"P": (n, n)} if method.form == "covariance" else {"factor": (n, n), "rotated": (n, m)}  # U and Uθ.
    fields |= {"steps": (), "counts": (len(Count),), "gauges": (len(Gauge),)}  # Running integers, and running reals.
    fields["energy"] = (n,)  # Each feature's discounted sum of squares, which is the wind-up guard's scale.
    fields["noise"] = (m,)  # The discounted residual sum of squares.
    fields["reset_range"] = (2,)  # The least and greatest eigenvalue of P⁻¹ at the latest covariance reset.
    fields["repeats"] = (len(Repeat), m)
    fields["held"] = (n,)  # The information that the guard has added along each feature, over the discount.
    fields["seal"] = (2,)  # See `seal.py`.
    if method.bias:
        fields |= {"means": (1 + n + m,), "previous": (n,)}  # See `Means`. The latest x tells which features are stuck.
    if method.rule is not None:
        fields["memory"] = tuple(method.rule.memory_shape(rows, m))
    if isinstance(method.rule, TwoWindows):
        size = fields["memory"][-1]
        fields["sums"] = (1 + 2 * (size + size * size),)  # The kernel's running sums over `memory`. Zeros mean stale.
    if method.robust is not None:
        fields |= {"median": (), "reach": (n,), "anchor": (n,)}  # See `Huber.weigh`.
    if method.regularization is not None:
        fields["strength"] = (n,)
    if method.center is not None:
        fields |= {"center": (n, m), "history": (method.center.steps, n, m)}
    if method.window is not None:
        fields |= {"ring": (method.window, rows, 2 + n + m), "rates": (method.window,)}  # `Rows.stored`, and each λ.
        fields |= {"base": (n, n + m), "base_discount": ()}  # A factor of the terms that never leave the window.
        fields["wear"] = (len(Wear),)
        if method.bias:
            fields["base_means"] = (1 + n + m,)
    if method.compensated:  # Each of these holds what rounding has dropped from its namesake.
        fields |= {f"{name}_low": fields[name] for name in (*fit_names(method), "means", "noise", "gauges")}
    return fields


def fit_names(method: Method) -> tuple[str, str]:
    """The fields that absorb rows."""
    return ("theta", "P") if method.form == "covariance" else ("factor", "rotated")


def without_low(method: Method, state: State) -> State:
    """The low parts for a fit that has been set afresh."""
    return {f"{name}_low": torch.zeros_like(state[name]) for name in fit_names(method) if method.compensated}


def late_shapes(method: Method) -> Shapes:
    """Fields that exist only once a call has given a regularization, a centre, or a quadratic within a window.

    `penalty` holds rows V with VᵀV = R, and `forces` the linear term of each quadratic in the window.
    """
    n, m = method.n, method.m
    return {"penalty": (n, n), "center": (n, m), "forces": (method.window or 0, n, m)}


def fit_of(method: Method, state: State) -> Fit:
    low = {name: state[f"{name}_low"] for name in fit_names(method) if method.compensated}
    if method.form == "covariance":
        return Covariance(state["theta"], state["P"], method.limits, low)
    energy = state["energy"] if method.diffuse else None
    return Factor(state["theta"], state["factor"], state["rotated"], method.limits, energy, low)


def widened(method: Method, field: Tensor, m: int) -> Tensor:
    """A field that ends with the outputs, grown to m of them. Under a softmax a new class starts as their mean."""
    start = field[..., -method.m :].mean(-1, True) * isinstance(method.likelihood, Softmax)
    return torch.cat([field, start.expand(*field.shape[:-1], m - method.m)], -1)


def guarded_steps(counts: Tensor) -> Tensor:
    return counts[..., Count.GUARDED] + counts[..., Count.SINGULAR]


def compact_penalty(state: State) -> Tensor:
    """Rows V with VᵀV = R_k, the regularization of the latest step. They are compact if the prior is."""
    if "penalty" in state or "strength" not in state:
        return state.get("penalty", state["prior"])
    return state["prior"] * state["strength"].sqrt().unsqueeze(1 if is_compact(state["prior"]) else 2)


def penalty_rows(state: State) -> Tensor:
    return dense(compact_penalty(state))


def gather(state: State, index: Tensor) -> State:
    return {
        name: field if name in CONSTANTS and field.shape[0] == 1 else field.index_select(0, index)
        for name, field in state.items()
    }


def one_of_fleet(state: State, position: int) -> State:
    """`gather` for one estimator, with no copy."""
    return {name: field if len(field) == 1 else field[position : position + 1] for name, field in state.items()}


def overwrite(state: State, fields: State, where: Tensor | None = None) -> None:
    """Copy `fields` into `state`, for every estimator or for those that `where` marks."""
    for name, value in fields.items():
        if name in SQUARE and is_compact(value) and where is None:
            fill(state[name], value.detach())
            continue
        value = (dense(value) if name in SQUARE else value).detach().expand_as(state[name])
        state[name].copy_(value if where is None else pick(where.reshape(-1), value, state[name]))


def risen(counts: Tensor, rises: dict[Count, Tensor]) -> Tensor:
    none = torch.zeros_like(counts[:, 0])
    return counts + torch.stack([rises.get(what, none) for what in COUNTS], 1)
