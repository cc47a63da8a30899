"""What can be read off a state: the spectrum of P, and the bounds that theory puts on it."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..tensors.branchless import pick, ratio
from ..tensors.compact import diagonal_of, is_compact
from ..tensors.devices import where_float64_is
from ..tensors.linalg import cholesky, diagonal, identity, solve_lower
from ..tensors.tracing import maybe
from .method import Method
from .rows import Means, Rows
from .state import Count, Gauge, State, compact_penalty, fit_of, guarded_steps


class Diagnostics(NamedTuple):
    """The health of each estimator. Every field has `batch_shape`.

    Attributes:
        eig_min: The least eigenvalue of P.
        eig_max: The greatest.
        trace: The sum of P's diagonal.
        condition: `eig_max` over `eig_min`.
        forgetting: The latest λ.
        skipped: The rows that were left out, in whole or in part.
        guarded: The steps on which a guard kept P finite.
        excitation: The latest step's Σ weight · ‖x‖².
        forgetting_events: The steps on which a forgetting rule chose λ < 1.
        resets: The calls of `reset_covariance`.
    """

    eig_min: Tensor
    eig_max: Tensor
    trace: Tensor
    condition: Tensor
    forgetting: Tensor
    skipped: Tensor
    guarded: Tensor
    excitation: Tensor
    forgetting_events: Tensor
    resets: Tensor


def _largest(matrix: Tensor) -> Tensor:
    finite = matrix.isfinite().all(-1).all(-1)
    # A device with no float64 has no eigenvalues either.
    values = torch.linalg.eigvalsh(where_float64_is(pick(finite, matrix, 0)))
    return torch.where(finite, values[:, -1].to(matrix.device), torch.inf)


def extremes(P: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest eigenvalues. The least comes from P⁻¹, where the greatest cannot round it away."""
    if is_compact(P):
        return P.amin((1, 2)), P.amax((1, 2))
    half = solve_lower(cholesky(P), identity(P))
    return 1 / _largest(half.mT @ half), _largest(P)


def diagnose(method: Method, state: State) -> Diagnostics:
    P, gauges, counts = fit_of(method, state).covariance(), state["gauges"].clone(), state["counts"].clone()
    low, high = extremes(P) if "P" in state else (1 / _largest(state["factor"].mT @ state["factor"]), _largest(P))
    return Diagnostics(
        low,
        high,
        diagonal(P).sum(-1),
        torch.where(high < torch.inf, high / low, torch.inf),
        torch.where(state["steps"] > 0, gauges[:, Gauge.RATE], state["rate"]),
        counts[:, Count.SKIPPED],
        guarded_steps(counts),
        gauges[:, Gauge.EXCITATION],
        counts[:, Count.EVENTS],
        counts[:, Count.RESETS],
    )


def _information_range(rows: Tensor) -> Tensor:
    """The least and greatest eigenvalue of VᵀV. The usual V is diagonal, and needs no decomposition."""
    if is_compact(rows) or not maybe(rows != torch.diag_embed(diagonal(rows))):
        return torch.stack(diagonal_of(rows).square().aminmax(dim=-1), 1)
    return torch.linalg.svdvals(rows)[:, [-1, 0]].square()


def _window_excitation(method: Method, state: State) -> Tensor:
    """Rows in a window are centred on a mean that moves after they arrive, so their excitation is summed afresh."""
    n, stored = method.n, state["ring"].flatten(1, 2)
    rows, mean, base = Rows.from_stored(stored), Means.of(state["means"], n), Means.of(state["base_means"], n)
    offsets = rows.values[..., :n] - cast(Tensor, rows.unit)[..., None] * mean.x[:, None]
    return (rows.weight * offsets.square().sum(-1)).sum(1) + (base.mass * (base.x - mean.x).square()).sum(1)


def bounds(method: Method, state: State) -> tuple[Tensor, Tensor]:
    """Bounds on P's eigenvalues, from the least and the most that each term of the cost can add to P⁻¹."""
    gauges, counts = state["gauges"], state["counts"]
    discount = gauges[:, Gauge.DISCOUNT]
    start = gauges[:, Gauge.PRIOR, None] * _information_range(compact_penalty(state))
    least, most = (start + discount[:, None] * state["reset_range"]).unbind(1)
    memory = gauges[:, Gauge.MEMORY]
    if method.window is not None:
        memory = memory.clamp(max=method.window)
    excitation = _window_excitation(method, state) if method.window and method.bias else gauges[:, Gauge.PEAK] * memory
    most = most + excitation
    if method.resetting is not None:
        age = state["steps"] - counts[:, Count.RESET_AT]
        shares = method.resetting.share(state["rate"].expand_as(discount), discount, state["steps"], age, method.n)
        low, high = _information_range(state["reset_rows"]).unbind(1)
        least, most = least + shares[0] * low, most + shares[1] * high
    # A guard adds information that no theorem counts, and the two drift models take it away.
    most = torch.where(guarded_steps(counts) > 0, torch.inf, most)
    if method.drift is not None:
        return torch.zeros_like(most), torch.full_like(most, torch.inf)
    return ratio(torch.ones_like(most), most), 1 / least
