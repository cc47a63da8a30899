"""Where an estimator starts: the settings that are tensors, each field's first value, and setting P afresh."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_double
from ..checks.settings import as_matrix, check_rates
from ..checks.warning import warn
from ..forgetting import Directional, RandomWalk
from ..likelihood import INTERCEPT_VARIANCE, WARMUP
from ..regularization import Fading
from ..resetting import LOOSE, CyclicResetting, ExponentialResetting
from ..tensors.branchless import pick, ratio
from ..tensors.compact import dense, diagonal_of, is_compact, times
from ..tensors.linalg import cholesky, diagonal, identity, solve_lower
from ..tensors.tracing import has_values
from .capacity import check_fits
from .diagnostics import extremes
from .forms import Covariance
from .method import Method
from .rows import Rows, centre, predict
from .seal import seal_of
from .state import INTEGERS, SQUARE, Count, Gauge, Shapes, State, fit_of, late_shapes, penalty_rows, shapes, without_low


def make_constants(method: Method, P0: Any, theta0: Any, forgetting: Any, noise: Any = None) -> State:
    """The settings that are tensors, in float64 and where they were given."""
    n, m, batch = method.n, method.m, method.batch
    constants = {"rate": as_rate(method, forgetting), "theta0": _theta0(method, theta0)}
    constants |= prior_constants(method, None if method.diffuse else as_matrix(P0, "P0", n, batch))
    if noise is not None:
        constants["sigma"] = _sigma(method, noise)
    if isinstance(method.drift, RandomWalk):
        constants["Q"] = dense(as_matrix(method.drift.Q, "Q", n, batch, singular=True))
    if method.bias:
        constants["means0"] = torch.zeros(1, 1 + n + m, dtype=torch.float64, device="cpu")
        constants["means0"][:, 0] = 0 if method.likelihood is None else 1 / INTERCEPT_VARIANCE
    return constants


def prior_constants(method: Method, P0: Tensor | None) -> State:
    """The constants that follow from P0 (B or 1, n, n), which may be compact, or from having no prior."""
    if P0 is None:
        constants = {"prior": torch.zeros(1, 1, method.n, dtype=torch.float64, device="cpu")}
    else:
        cyclic = method.regularization is not None and type(method.regularization) is not Fading
        constants = {"P0": P0, "prior": directions(P0, principal=cyclic)}
        check_range(P0, "P0", method)
    constants["prior_energy"] = constants["prior"].square().sum(1)
    if method.resetting is not None:
        P_inf = method.resetting.P_inf
        constants["P_inf"] = constants["P0"] if P_inf is None else as_matrix(P_inf, "P_inf", method.n, method.batch)
        kind = type(method.resetting)
        rows = directions(constants["P_inf"], kind is not ExponentialResetting)
        constants["reset_rows"] = rows if kind in (ExponentialResetting, CyclicResetting) else dense(rows)
    return constants


def check_range(P0: Tensor, name: str, method: Method) -> None:
    low, high = 1 / method.limits.largest, method.limits.largest
    if has_values(P0) and ((diagonal_of(P0) < low) | (diagonal_of(P0) > high)).any():
        raise ValueError(
            f"{name} must lie between {low:.0e} and {high:.0e} in {method.dtype}. For no prior, use P0=math.inf."
        )


def as_rate(method: Method, forgetting: Any) -> Tensor:
    if method.rule is not None or method.drift is not None:
        forgetting = method.drift.rate if isinstance(method.drift, Directional) else 1.0
    rate = as_double(forgetting, "forgetting")
    if rate.shape not in ((), method.batch):
        raise ValueError(
            f"forgetting has shape {tuple(rate.shape)}, but must be a number or have batch_shape {method.batch}."
        )
    check_rates(rate)
    if isinstance(method.resetting, CyclicResetting) and has_values(rate) and rate.numel():
        digits = -method.n * math.log10(rate.min().item())
        cause = f"CyclicResetting lets P swing by forgetting^-n = 1e{digits:.0f} in each cycle of {method.n} steps"
        remedy = "Raise forgetting, or use ExponentialResetting."
        if digits > -math.log10(method.limits.eps):
            raise ValueError(f"{cause}, which is out of range for {method.dtype}. {remedy}")
        if digits > -math.log10(LOOSE):
            warn(f"{cause}, so its bounds are loose. {remedy}")
    return rate.reshape(-1)


def _sigma(method: Method, noise: Any) -> Tensor:
    """(B or 1, m or 1)."""
    given, each = as_double(noise, "noise"), (*method.batch, *method.outputs)
    if method.likelihood is not None:
        raise ValueError("A classifier's likelihood has no noise to be told of. Leave noise out.")
    if given.shape not in ((), method.outputs, each):
        raise ValueError(f"noise has shape {tuple(given.shape)}, but must be a number, {method.outputs} or {each}.")
    if has_values(given) and not ((given > 0) & (given < method.limits.largest**0.5)).all():
        raise ValueError("noise is a standard deviation, so it must be finite and above zero. None estimates it.")
    return given.reshape(-1, method.m if given.ndim else 1)


def _theta0(method: Method, theta0: Any) -> Tensor:
    one = (method.n, *method.outputs)
    given = torch.zeros(one, device="cpu") if theta0 is None else as_double(theta0, "theta0")
    if given.shape not in (one, (*method.batch, *one)):
        raise ValueError(f"theta0 has shape {tuple(given.shape)}, but must be {one} or {(*method.batch, *one)}.")
    if has_values(given) and not given.isfinite().all():
        raise ValueError("theta0 holds NaN or infinity. Give finite values.")
    return given.double().reshape(-1, method.n, method.m)


def directions(P: Tensor, principal: bool = False) -> Tensor:
    """Rows V with VᵀV = P⁻¹: upper triangular, or along P's eigenvectors if `principal`.

    A diagonal P gives a diagonal V either way, so cyclic methods visit it in coordinate order.
    """
    if is_compact(P):
        return P.rsqrt()
    axes = torch.diag_embed(diagonal(P).rsqrt())
    is_diagonal = torch.count_nonzero(P.detach(), (1, 2)) == P.shape[-1]
    if has_values(P) and (principal or not P.requires_grad) and is_diagonal.all():
        return axes
    if not principal:
        return solve_lower(cholesky(P.flip(1, 2)), identity(P)).flip(1, 2)
    values, vectors = torch.linalg.eigh(P)
    return pick(is_diagonal, axes, (vectors * values.rsqrt()[:, None, :]).mT.flip(1))


def initial(method: Method, constants: State, fields: Shapes) -> State:
    """The first value of each of `fields`, with a leading axis of B or 1. Those in `SQUARE` may be compact."""
    theta, like = constants["theta0"], constants["prior"]
    gauges = like.new_zeros(1, len(Gauge))
    gauges[:, [Gauge.DISCOUNT, Gauge.PRIOR]] = 1
    gauges[:, Gauge.WARMUP] = (
        method.n + method.bias if method.likelihood is None else WARMUP * ("variances" in constants)
    )
    first = {"theta": theta, "center": theta, "penalty": like, "energy": constants["prior_energy"], "gauges": gauges}
    first["seal"] = seal_of(like.new_zeros(1, dtype=torch.int64), like.dtype)
    if method.form == "covariance":
        first["P"] = constants["P0"]
    else:
        first["factor"] = like if method.regularization is None else directions(constants["P0"])
        first["rotated"] = times(first["factor"], theta)
    if method.bias:
        first["means"] = first["base_means"] = constants["means0"]
    for name, shape in fields.items():
        if name not in first:
            value = name in ("strength", "rates", "base_discount")
            dtype = torch.int64 if name in INTEGERS else like.dtype
            first[name] = torch.full((1, *shape), value, dtype=dtype, device=like.device)
    return {name: first[name] for name in fields}


def first_state(method: Method, constants: State, device: torch.device, compact: bool = False) -> State:
    """The constants on `device`, and a view of every field's first value, which may stay `compact`."""
    constants, fields = {name: value.to(method.dtype).to(device) for name, value in constants.items()}, shapes(method)
    first = initial(method, constants, fields)
    first |= {name: dense(first[name]) for name in SQUARE if name in first and not compact}
    return {name: value.expand(method.size, *value.shape[1:]) for name, value in first.items()} | constants


def grown(method: Method, state: State, rows: int, needs: tuple[str, ...]) -> State:
    """The fields to add or replace before a step of `rows` rows that `needs` some of the late fields."""
    size, like, new = state["steps"].shape[0], state["theta"], {}
    for name in needs:
        if name == "penalty" and name not in state:
            new[name] = penalty_rows(state).expand(size, -1, -1)
        elif name == "center" and name not in state:
            new[name] = state["theta0"].expand(size, -1, -1)
        elif name not in state:
            new[name] = like.new_zeros(size, *late_shapes(method)[name])
    if "ring" in state and rows > state["ring"].shape[2]:
        check_fits(method, shapes(method, rows), like.device)
        new["ring"] = torch.nn.functional.pad(state["ring"], (0, 0, 0, rows - state["ring"].shape[2]))
    if method.rule is not None and tuple(method.rule.memory_shape(rows, method.m)) != state["memory"].shape[1:]:
        if has_values(like) and state["steps"].any():
            raise ValueError(
                f"{type(method.rule).__name__} compares steps of one size, but this step has {rows} rows and earlier "
                "ones had another number. Keep it fixed, or use FTest(statistic='pooled')."
            )
        wanted = shapes(method, rows)
        new |= {name: like.new_zeros(size, *wanted[name]) for name in ("memory", "sums") if name in wanted}
    return new


def after_reset(method: Method, state: State, P: Tensor | None) -> State:
    """Replace the whole cost by (θ − θ̂)ᵀP⁻¹(θ − θ̂), at the current estimate θ̂. None means no prior at all."""
    theta = state["theta"]
    rows = theta.new_zeros(1, 1, method.n) if P is None else directions(P).to(theta)
    rows = rows.expand(theta.shape[0], -1, -1)
    new = {"energy": rows.square().sum(1), "gauges": state["gauges"].clone(), "counts": state["counts"].clone()}
    if P is not None and method.form == "covariance":
        new["P"] = P.to(theta)
    else:
        new |= {"factor": rows, "rotated": times(rows, theta)}
    new["reset_range"] = theta.new_zeros(1, 2) if P is None else 1 / torch.stack(extremes(P)[::-1], 1).to(theta)
    new |= without_low(method, state) | {
        name: torch.zeros_like(state[name]) for name in ("held", "means_low") if name in state
    }
    new["gauges"][:, Gauge.DISCOUNT] = 1
    new["gauges"][:, [Gauge.PRIOR, Gauge.MEMORY]] = 0
    new["counts"][:, Count.RESETS] += 1
    new["counts"][:, Count.RESET_AT] = state["steps"]
    if method.bias:
        # The intercept keeps its value, and is as free to move as it was at the start.
        new["means"] = torch.cat([state["means0"][:, :1].expand(theta.shape[0], 1), state["means"][:, 1:]], 1)
    if method.window is not None:
        new |= {name: torch.zeros_like(state[name]) for name in ("ring", "wear", "forces") if name in state}
        new |= {"base": torch.cat([dense(rows), times(rows, theta)], -1)}
        new["base_discount"] = torch.ones_like(state["base_discount"])
        if method.bias:
            new["base_means"] = new["means"]
    return new


def after_warm_start(method: Method, state: State, x: Tensor) -> State:
    """Absorb rows x (B, p, n) whose targets are their own predictions. θ and the noise stay as they are."""
    n, theta, fit = method.n, state["theta"], fit_of(method, state)
    fitted, weight, new = predict(x, theta, state.get("means")), torch.ones_like(x[..., 0]), {}
    if method.likelihood is not None:
        new["gauges"], left = state["gauges"].clone(), state["gauges"][:, Gauge.WARMUP]
        new["gauges"][:, Gauge.WARMUP] = (left - x.shape[1]).clamp(min=0)
        weight = method.likelihood.curvature(method.likelihood.mean(fitted))[..., 0]
    rows = Rows(torch.cat([x, fitted], -1), weight)
    if method.bias:
        rows, _, means = centre(rows, state["means"], state.get("means_low"))
        new |= means
    added = rows.energy(n)
    new["energy"] = state["energy"] + added
    new["reset_range"] = state["reset_range"].clone()  # No step saw these rows, so the bounds on P count them here.
    new["reset_range"][:, 1] += ratio(added.sum(-1), state["gauges"][:, Gauge.DISCOUNT])
    fit.add(rows)
    new |= without_low(method, state)
    return new | ({"P": fit.P} if isinstance(fit, Covariance) else {"factor": fit.U, "rotated": fit.U @ theta})


def after_new_theta(method: Method, state: State) -> State:
    """Make a factor's Uθ agree with θ, in the estimators where they differ by more than rounding."""
    U, theta, z = state["factor"], state["theta"], state["rotated"]
    slack = 64 * (method.n + 1) * method.limits.eps * (U.abs() @ theta.abs()) + method.limits.floor
    rotated = U @ theta
    differs = ((rotated - z).abs() > slack).flatten(1).any(1)
    low = {"rotated_low": pick(~differs, state["rotated_low"], 0)} if method.compensated else {}
    return {"rotated": pick(differs, rotated, z)} | low
