"""A regression's standard errors, R² and recursive residuals. docs/statistics.md defines them under forgetting."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.branchless import ratio
from ..tensors.compact import times
from ..tensors.linalg import diagonal
from .method import Method
from .rows import intercept
from .state import Gauge, State, compact_penalty, fit_of
from .uncertainty import leverage, window_residuals


class Summary(NamedTuple):
    """What `RLS.summary` returns. Until the data can tell, a standard error or `sigma` is infinite.

    Attributes:
        stderr: The standard error of each entry of `theta`, shaped like it.
        bias_stderr: That of the intercept, shaped like `bias`, or None without one.
        sigma: The standard deviation of the noise, `(*batch)` or `(*batch, m)`.
        r2: The share of each output's variation that the fit explains: about its mean with a `bias`, else about zero.
        dof: The residual degrees of freedom, shaped like `sigma`: the effective number of rows, less the parameters.
    """

    stderr: Tensor
    bias_stderr: Tensor | None
    sigma: Tensor
    r2: Tensor
    dof: Tensor


def refuse_meaningless(method: Method, state: State) -> None:
    for given, cause, remedy in (
        (method.likelihood is not None, "A classifier has no residuals", "Use sample_theta"),
        (method.drift is not None, f"{type(method.drift).__name__} minimises no cost", "Use sample_theta"),
        (method.robust is not None, "Huber's weights depend on the errors", "Leave robust out, or use sample_theta"),
        ("center" in state, "A moving centre counts old rows again", "Leave center out"),
        ("forces" in state, "A quadratic has no rows", "Use update"),
    ):
        if given:
            raise ValueError(f"{cause}, so least squares' standard errors and R² do not apply. {remedy}.")


def _residuals(method: Method, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """The RSS (B, m), the degrees of freedom (B, 1), and Σd²/Σd (B, 1) over the rows' discounts d."""
    parameters, gauges = method.n + method.bias, state["gauges"][:, :, None]
    if method.window is not None:
        rss, discounts, _ = window_residuals(method, state)
        rows = discounts.sum(1, True)
        share = torch.where(rows > 0, ratio(discounts.square().sum(1, True), rows), 1)
    else:
        # This is exact for a constant λ. One that is chosen on each step counts as 1, which errs on the wide side.
        rate, rss = state["rate"][:, None], state["noise"]
        share = (2 - ((1 - rate) * gauges[:, Gauge.MEMORY]).clamp(max=1)) / (1 + rate)
        rows = gauges[:, Gauge.DEGREES] + (parameters - gauges[:, Gauge.WARMUP]) * gauges[:, Gauge.DISCOUNT]
    return rss, (rows / share - parameters).clamp(min=0), share


def _scale(state: State, rss: Tensor, dof: Tensor, share: Tensor) -> Tensor:
    """(B, m): what turns P into the covariance of θ."""
    if "sigma" in state:
        return (state["sigma"].square() * share).expand_as(rss)
    return torch.where(dof > 0, ratio(rss, dof), torch.inf)


def _standard_errors(method: Method, state: State, scale: Tensor) -> Tensor:
    """(B, n + 1, m): of θ, and then of the intercept."""
    origin = torch.zeros_like(state["theta"][:, None, :, 0])
    variances = torch.cat([diagonal(fit_of(method, state).covariance()), leverage(method, state, origin)], 1)[..., None]
    return torch.where(variances.isinf() | scale[:, None].isinf(), torch.inf, variances * scale[:, None]).sqrt()


def summarise(method: Method, state: State) -> Summary:
    """With one batch axis, and one for the outputs."""
    rss, dof, share = _residuals(method, state)
    scale, theta, gauges = _scale(state, rss, dof, share), state["theta"], state["gauges"][:, :, None]
    errors = _standard_errors(method, state, scale)
    # θᵀP⁻¹θ is the sum of squares that the fit explains, once all that is not data has been taken from P⁻¹.
    explained = (state["rotated"] if "rotated" in state else fit_of(method, state).whiten(theta)).square().sum(1)
    explained = explained - gauges[:, Gauge.PRIOR] * times(compact_penalty(state), theta).square().sum(1)
    explained = explained - gauges[:, Gauge.DISCOUNT] * (state["held"][..., None] * theta.square()).sum(1)
    if method.resetting is not None:
        explained = explained - (1 - gauges[:, Gauge.DISCOUNT]) * times(state["reset_rows"], theta).square().sum(1)
    r2 = ratio(explained.clamp(min=0), explained.clamp(min=0) + rss)
    return Summary(
        errors[:, :-1], errors[:, -1] if method.bias else None, (scale / share).sqrt(), r2, dof.expand_as(rss)
    )


def recursive_residuals(method: Method, state: State, x: Tensor, error: Tensor, weight: Tensor) -> Tensor:
    """Each error (B, p, m) of the state before a step, over its standard deviation in units of the noise's.

    It is NaN for a row of no `weight`, and while the rows so far do not determine θ.
    """
    spread = leverage(method, state, x) + 1 / weight
    known = (weight > 0) & spread.isfinite() & (state["gauges"][:, Gauge.WARMUP, None] == 0)
    return torch.where(known[..., None], error / torch.where(known, spread, 1).sqrt()[..., None], torch.nan)


def statistics_after(method: Method, state: State, residuals: Tensor) -> Tensor:
    """What a step records, (B, n + 2 + p, m): the standard errors, the intercept, and the step's `residuals`."""
    errors = _standard_errors(method, state, _scale(state, *_residuals(method, state)))
    bias = intercept(state["theta"], state["means"]) if method.bias else torch.zeros_like(errors[:, 0])
    return torch.cat([errors, bias[:, None], residuals], 1)
