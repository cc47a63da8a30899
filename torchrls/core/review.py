"""Tells whether something other than the data decides θ: a prior that nobody chose, the guard, or rounding.

`review` costs up to O(n³), so it is made only when a count of steps passes a power of two.
"""

import torch
from torch import Tensor

from ..tensors.branchless import pick, ratio
from ..tensors.linalg import diagonal
from .method import Method
from .rows import Means
from .state import Gauge, State, compact_penalty, fit_of

SHARE = 0.02  # Of the information in a direction, that which counts as deciding it.
FAINTEST = 1e-13  # Of the features' energy, the least that counts as excitation. Rounding to float32 leaves less.
INFLATED = 1e4  # Under this Σ variance × energy, rounding is harmless.
ROUNDINGS = 100  # P's relative error is taken to be this many roundings times that sum.
ROWS = 128  # Of P that are copied at once.
WIDEST = 1024  # Features, for the test that needs eigenvectors.


def is_due(steps: Tensor, taken: int) -> Tensor:
    """Whether the last `taken` steps have passed a power of two."""
    before = (steps - taken).clamp(min=0)
    return (steps ^ before) > before


def review(method: Method, state: State, row_by_row: bool) -> str | None:
    """What decides θ in any of these estimators: "prior", "guard" or "collinear". None means the data."""
    gauges, rows = state["gauges"], state["gauges"][:, Gauge.DEGREES]
    if not (ready := rows >= max(method.n, 4)).any():
        return None
    P = fit_of(method, state).covariance()
    ready = ready & diagonal(P).isfinite().all(1)
    P = P if ready.all() else pick(ready, P, 0)
    # A stream that has only just begun is given the time that it is plainly about to need.
    share = (16 / rows).clamp(SHARE, 0.9)[:, None] if row_by_row else torch.full_like(rows, SHARE)[:, None]
    if method.diffuse and method.dtype == torch.float64:
        squares = state["energy"]
        if method.bias:
            mean = Means.of(state["means"], method.n)
            squares = squares + mean.mass * mean.x.square()
        if (diagonal(P) * squares * method.limits.eps**2 > share / 2).any():
            return "collinear"
    prior = gauges[:, Gauge.PRIOR, None] * compact_penalty(state).square().sum(1)
    held = gauges[:, Gauge.DISCOUNT, None] * state["held"]
    if "Q" in state:  # A walk wears both away, and its own doubt is not the prior's. Only a small feature is sure.
        small = (state["steps"][:, None] * diagonal(state["Q"]) * prior < SHARE) & (SHARE * state["energy"] < prior)
        prior, held = prior * small, 0 * held
    unchosen = method.default_prior and "penalty" not in state and "center" not in state
    if unchosen and _decides(method, state, P, prior, prior + held, share):
        return "prior"
    return "guard" if _decides(method, state, P, held, prior + held, share) else None


def _decides(method: Method, state: State, P: Tensor, suspect: Tensor, all_but_data: Tensor, share: Tensor) -> bool:
    """Whether the information `suspect` (B, n) has more than its `share` in a direction that the data excites."""
    own = diagonal(P) * suspect
    if not (some := (own > share / 2).any(1)).any():
        return False
    P = P if some.all() else P[some]
    suspect, all_but_data, share, own = (each[some] for each in (suspect, all_but_data, share, own))
    # The data has moved θ along such a direction. Along one that it does not excite, the terms of this sum cancel.
    pull = suspect[..., None] * (state["theta"] - state["theta0"])[some]
    uncancelled = torch.cat([rows.abs() @ pull.abs() for rows in P.split(ROWS, 1)], 1)
    if ((own > share) & ((P @ pull).abs() > 0.2 * uncancelled).any(-1)).any():
        return True
    if method.n > WIDEST or method.resetting is not None or method.drift is not None:
        return False
    # Or P shows more information there than the prior and the guard have put in, beyond its own rounding.
    scale = all_but_data.sqrt()
    shares, axes = torch.linalg.eigh(scale[:, :, None] * P * scale[:, None, :])
    weights = axes.square()
    energy, blame = ((ratio(each, all_but_data)[:, None] @ weights)[:, 0] for each in (state["energy"][some], suspect))
    eps, steps = method.limits.eps, state["steps"][some, None]
    blur = 30 * eps * (steps.sqrt() + method.n) + max(FAINTEST, 1e3 * eps**2) * energy * shares
    return bool(((shares * blame > share) & (1 - shares > blur)).any())


def rounding_shows(method: Method, state: State, which: Tensor | slice) -> bool:
    """P's relative error moves θ by that share of its standard error, which matters only if θ is far smaller still."""
    if method.form != "covariance" or method.window is not None:
        return False
    variances = diagonal(state["P"])[which]
    inflation = (variances * state["energy"][which]).sum(1)
    if not (inflation > INFLATED).any():
        return False
    theta, rows = state["theta"][which], state["gauges"][which, Gauge.DEGREES]
    stderr = (variances[..., None] * (state["noise"][which] / rows[:, None])[:, None]).sqrt()
    lost = ((ROUNDINGS * method.limits.eps * inflation)[:, None, None] * stderr > SHARE * theta.abs()) & (theta != 0)
    return bool((((inflation > INFLATED) & (rows >= method.n))[:, None] & (2 * lost.sum(1) > method.n)).any())


def window_starves(method: Method, state: State) -> bool:
    """Whether a window can never hold as many rows as there are unknowns, and λ wears away the prior that stands in."""
    if method.window is None or method.diffuse or "penalty" in state or not (method.resetting is method.rule is None):
        return False
    short = method.window * state["ring"].shape[2] < method.n + method.bias
    return short and bool((state["gauges"][:, Gauge.DISCOUNT] < 1).any())
