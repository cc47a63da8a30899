"""Builds rows from lagged signals."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..checks.settings import whole
from ..checks.types import Array
from ..core.capacity import check_room
from ..core.delays import Filter, LagLayout
from ..tensors.devices import widest_real

Orders = int | Sequence[int]
MOST_TERMS = 10**6  # Far more than any P could hold.


class Structure:
    """Which signal and lag each column of a row holds. `LagLayout` says how the signals are numbered."""

    filters: tuple[Filter, ...] = ()
    simulates = False

    def __init__(self, na: int, nb: Orders, nk: Orders, outputs: int, inputs: int, nc: int = 0, nf: Orders = 0) -> None:
        if max(inputs, outputs) > MOST_TERMS:
            raise ValueError(
                f"A model is limited to {MOST_TERMS:,} inputs and as many outputs. Use batch_shape for a fleet."
            )
        self.na, self.outputs, self.inputs = whole(na, "na", 0), outputs, inputs
        self.nb, self.nk = _per_input(nb, "nb", inputs), _per_input(nk, "nk", inputs)
        driving = tuple(range(outputs, outputs + inputs))
        if isinstance(nf, numbers.Number):
            filters = [(whole(nc, "nc", 0), (0, *driving))] if nf == 0 else [(whole(nf, "nf", 0), driving)]
        else:
            filters = [(order, (signal,)) for order, signal in zip(_per_input(nf, "nf", inputs), driving)]
        terms = self.na * outputs + sum(self.nb) + sum(order for order, _ in filters)
        if terms > MOST_TERMS:
            raise ValueError(f"These orders make {terms:,} terms, and the limit is {MOST_TERMS:,}. Lower na or nb.")
        self.columns = [(j, lag) for j in range(outputs) for lag in range(1, self.na + 1)]
        self.columns += [(outputs + j, self.nk[j] + i) for j in range(inputs) for i in range(self.nb[j])]
        for order, members in filters if any(order for order, _ in filters) else ():
            signal, self.simulates = outputs + inputs + len(self.filters), 0 not in members
            self.filters += (Filter(signal, (*members, signal), len(self.columns), order),)
            self.columns += [(signal, lag) for lag in range(1, order + 1)]
        if not self.columns:
            raise ValueError("With orders that are all zero the model has no terms. Raise one of them.")
        self.depth = max(lag for _, lag in self.columns)

    @property
    def layout(self) -> LagLayout:
        return LagLayout(tuple(self.columns), self.depth, self.outputs, self.inputs, self.filters, self.simulates)

    @property
    def signals(self) -> int:
        return self.layout.signals

    @property
    def width(self) -> int:
        return self.layout.width

    @property
    def suits_kernel(self) -> bool:
        """A kernel writes out each column, and moves the whole line along at each step."""
        return len(self.columns) <= 64 and self.depth * self.width <= 512

    def rows(self, signals: Tensor) -> Tensor:
        """(T − depth, ..., columns) from (T, ..., signals)."""
        negated = self.layout.negated
        lagged = [(signals[self.depth - lag : len(signals) - lag, ..., j], j in negated) for j, lag in self.columns]
        return torch.stack([-column if minus else column for column, minus in lagged], -1)


def _per_input(orders: Any, name: str, inputs: int) -> list[int]:
    if isinstance(orders, numbers.Number):
        return [whole(orders, name, 0)] * inputs
    if len(orders) != inputs:
        raise ValueError(f"{name} has {len(orders)} entries for {inputs} inputs. Give one each, or a number.")
    return [whole(order, name, 0) for order in orders]


def share_of(each: Filter, structure: Structure, row: Tensor, theta: Tensor) -> Tensor:
    """The part of a prediction that comes from the signals of one filter."""
    return (
        sum(row[..., i] * theta[..., i] for i, (j, _) in enumerate(structure.columns) if j in each.members)
        + 0 * theta[..., 0]
    )


def companion_roots(top: Tensor) -> Tensor:
    """The eigenvalues of the matrix that has these rows (..., rows, size), and under them shifts the rest down."""
    size = top.shape[-1]
    shift = torch.eye(size, dtype=top.dtype, device=top.device).expand(*top.shape[:-2], size, size)
    return torch.linalg.eigvals(torch.cat([top, shift], -2)[..., :size, :])


def signal_dtype(y: Tensor, u: Tensor | None) -> torch.dtype:
    dtype = y.dtype if u is None else torch.promote_types(y.dtype, u.dtype)
    return dtype if dtype.is_floating_point else widest_real(y.device)


def join_signals(y: Tensor, u: Tensor | None) -> Tensor:
    return (y if u is None else torch.cat([y, u], -1)).to(signal_dtype(y, u))


def arx_regressors(
    y: Array, u: Array | None, na: int, nb: Orders, nk: Orders = 1, *, multi_output: bool = False
) -> tuple[Tensor, Tensor]:
    """Rows and targets for `RLS.run`, time first, from the first step whose lags all exist.

    A row is [−y(t−1) … −y(t−na), u(t−nk) … u(t−nk−nb+1)], with all the lags of one signal before the next signal's.

    Args:
        y: `(T, *batch)`, or `(T, *batch, outputs)` if `multi_output`.
        u: `(T, *batch)` for one input, `(T, *batch, inputs)` for several, or None for none.
        na: The number of past outputs. 0 gives an FIR model.
        nb: The number of terms of each input: a number, or one for each.
        nk: The delay of each input: a number, or one for each.
        multi_output: Whether y has a last axis of outputs.

    Examples:
        >>> arx_regressors([1.0, 2.0, 3.0], [10.0, 20.0, 30.0], na=2, nb=1)
        (tensor([[-2., -1., 20.]], dtype=torch.float64), tensor([3.], dtype=torch.float64))
    """
    y = as_real(y, "y")
    if y.ndim < 1 + multi_output:
        raise ValueError(f"y has shape {tuple(y.shape)}, but needs a time axis{' and an output axis' * multi_output}.")
    outputs = y if multi_output else y[..., None]
    if u is not None:
        u, lead = as_real(u, "u", y.device), tuple(outputs.shape[:-1])
        if u.shape != lead and u.shape[:-1] != lead:
            raise ValueError(
                f"u has shape {tuple(u.shape)}, but y needs {lead}, or that with a last axis of inputs. "
                "If y's last axis holds outputs, pass multi_output=True."
            )
        u = u[..., None] if u.shape == lead else u
    elif nb:
        raise ValueError(f"nb={nb} asks for input terms, but u is None. Pass u, or nb=0 for an AR model.")
    structure = Structure(na, nb, nk, outputs.shape[-1], 0 if u is None else u.shape[-1])
    if len(y) <= structure.depth:
        raise ValueError(
            f"These orders reach {structure.depth} steps back, but y has only {len(y)}. Lower them, or give more data."
        )
    signals = join_signals(outputs, u)
    needed = signals[structure.depth :, ..., 0].numel() * len(structure.columns) * signals.itemsize
    check_room(
        needed, signals.device, "The table of rows", "Lower the orders, or use ARX, which takes samples in portions."
    )
    return structure.rows(signals), y[structure.depth :].to(signals.dtype, copy=True)
