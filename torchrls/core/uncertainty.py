"""The noise, and the doubt about a prediction. docs/uncertainty.md says how each method changes them."""

from typing import cast

import torch
from torch import Tensor

from ..robust import MEDIAN, START
from ..tensors.branchless import ratio
from ..tensors.linalg import cholesky, solve_upper
from .method import Method
from .rows import Means, Rows, intercept, predict, slot_discounts
from .state import Gauge, State, fit_of


def leverage(method: Method, state: State, x: Tensor, unit: Tensor | float = 1.0) -> Tensor:
    """The variance (B, p) of the prediction at x (B, p, n), in units of the noise's. `unit` is as in `Rows`."""
    if not method.bias:
        return fit_of(method, state).variance(x)
    mean, unit = Means.of(state["means"], method.n), unit * torch.ones_like(x[..., 0])
    return fit_of(method, state).variance(x - unit[..., None] * mean.x[:, None]) + unit.square() / mean.mass


def window_residuals(method: Method, state: State) -> tuple[Tensor, Tensor, Rows]:
    """The residual sum of squares (B, m) of the window's rows, each one's discount (B, q) or zero, and the rows."""
    rows = Rows.from_stored(state["ring"].flatten(1, 2))
    x, y, unit = rows.values[..., : method.n], rows.values[..., method.n :], cast(Tensor, rows.unit)
    discount = slot_discounts(state["rates"], state["steps"] - 1).repeat_interleave(state["ring"].shape[2], 1)
    discount = discount * ((rows.weight > 0) & (unit != 0))  # A quadratic's rows have no unit, and no residual.
    if method.bias:
        mean = Means.of(state["means"][:, None], method.n)
        x, y = x - unit[..., None] * mean.x, y - unit[..., None] * mean.y
    return ((discount * rows.weight)[..., None] * (y - x @ state["theta"]).square()).sum(1), discount, rows


def _window_noise(method: Method, state: State) -> tuple[Tensor, Tensor]:
    """That sum, and its degrees of freedom (B, 1)."""
    rss, discount, rows = window_residuals(method, state)
    taken = discount * rows.weight * leverage(method, state, rows.values[..., : method.n], cast(Tensor, rows.unit))
    degrees = (discount * (1 - taken).nan_to_num(0, 0, 0).clamp(min=0)).sum(1, True)
    # With no more rows than parameters, only the prior has left any freedom.
    return rss, degrees * ((discount > 0).sum(1, True) > method.n + method.bias)


def noise_variance(method: Method, state: State) -> Tensor:
    """(B, m). It is 1, as the cost assumes, until there are more rows than parameters, and always for a classifier."""
    if "sigma" in state or method.likelihood is not None:
        return torch.ones_like(state["noise"]) * state.get("sigma", 1) ** 2
    rss, degrees = state["noise"], state["gauges"][:, Gauge.DEGREES, None]
    if method.window is not None and method.robust is None:
        rss, degrees = _window_noise(method, state)
    # Equal targets do not show that there is no noise. Allow for one more jump, of the last one's size or else of 1.
    _, run, jump = state["repeats"].unbind(1)
    equal = ((run > degrees) & (run > 1)) | ((rss == 0) & (jump == 0))
    least = torch.where(equal, torch.where(jump > 0, jump, 1).square() / (degrees + 1), 0)
    guess = torch.ones_like(degrees)
    if method.robust is not None:  # Its weights start low, and no error counts until they have risen.
        guess = torch.where(state["median"] != 0, state["median"] / (MEDIAN * START), 1).square()[:, None]
    return torch.where(degrees > method.limits.floor, torch.maximum(ratio(rss, degrees), least), guess)


def posterior_draws(method: Method, state: State, noise: Tensor) -> Tensor:
    """Draws from N(θ, σ²P), made from standard normal `noise` (draws, B, n, m). A row more draws the intercept too."""
    n, sigma = method.n, noise_variance(method, state).sqrt()[:, None]
    # As columns, the draws share one product. Broadcasting would copy P's factor for each of them.
    columns = noise[:, :, :n].movedim(0, 2).flatten(2)
    columns = cholesky(state["P"]) @ columns if "P" in state else solve_upper(state["factor"], columns)
    spread = columns.unflatten(2, (len(noise), method.m)).movedim(2, 0).contiguous()
    slopes = state["theta"] + spread * sigma
    if noise.shape[2] == n:
        return slopes
    # The fit at the mean row is independent of the slopes, and its variance is σ² over the mass.
    mass = Means.of(state["means"], n).mass.clamp(min=method.limits.floor)[:, None]
    bias = intercept(slopes, state["means"])[:, :, None] + noise[:, :, n:] * sigma * mass.rsqrt()
    return torch.cat([slopes, bias], 2)


def fresh_variance(state: State, x: Tensor, weight: Tensor | None, elapsed: Tensor | float) -> Tensor | None:
    """The variance (B, p) that the next step brings to a target at x (B, p, n), in units of the noise's. None is 1."""
    fresh = None if weight is None else (1 / weight).expand(x.shape[:2])
    if "Q" not in state:
        return fresh
    return (1 if fresh is None else fresh) + elapsed * ((x @ state["Q"]) * x).sum(-1)


def moments(method: Method, state: State, x: Tensor, fresh: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation (B, p, m) of the next step's target at x, given its `fresh_variance`."""
    spread = (1 if fresh is None else fresh) + leverage(method, state, x)
    variance = spread[..., None] * noise_variance(method, state).clamp(min=method.limits.floor)[:, None]
    return predict(x, state["theta"], state.get("means")), variance.sqrt()
