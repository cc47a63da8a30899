"""Many steps of a wide estimator at once, as matrix products.

With A the block's rows, each scaled by √(weight / discount), S = APAᵀ + I = LLᵀ, K = L⁻¹AP and z = L⁻¹(Y − Aθ), the
block ends at θ + Kᵀz and (P − KᵀK) / discount. L is triangular, so the first rows of K and z alone give θ part of the
way through, and with it the exact one-step-ahead predictions.
"""

import itertools

import torch
from torch import Tensor

from ..core.method import Method
from ..core.state import State
from ..core.stream import Stream
from ..tensors.allocation import allocate
from ..tensors.branchless import pick, root, two_sum
from ..tensors.linalg import diagonal, solve_lower
from . import plan as planning
from .plan import Absorbed, Done, Plan, finish, make_plan

ROWS = 64  # The most in one step.


def block_rows(n: int, signed: bool) -> int:
    """More rows make better products, but add work that grows with their square. BLAS likes multiples of 24."""
    return min(max(16, n), 48) if signed or n < 96 else 72 if n < 384 else 96 if n < 1024 else 144


def length(method: Method, state: State, stream: Stream) -> int:
    return planning.length(method, state, stream, min(2**23, 2**34 // method.n))


def advance(method: Method, state: State, stream: Stream) -> Done | None:
    """Take the steps on a copy of the state. Returns None if they need the care of single steps."""
    plan = make_plan(method, state, stream)
    return finish(method, state, plan, absorb(method, state, plan))


def absorb(method: Method, state: State, plan: Plan, pure: bool = False) -> Absorbed:
    """If `pure`, nothing is overwritten, and gradients can flow. Autograd then keeps one P for each block."""
    n, p = method.n, plan.x.shape[2]
    size, steps, q = plan.weight.shape
    weight = plan.weight / plan.discount[..., None]
    scale = root(weight.abs())
    rows = (plan.values * scale[..., None] if pure else plan.values.mul_(scale[..., None])).flatten(1, 2)
    signs = torch.where(weight < 0, -1, 1).flatten(1).to(rows.dtype) if (weight < 0).any() else None
    # With one row a step, the predictions follow from L and z for free, unless a row has no weight.
    free = p == 1 and bool((weight[..., plan.resets] > 0).all())
    span = max(1, max(32 * pure, block_rows(n, signs is not None)) // q)
    fit = _Fit(state, plan, method, min(span, steps) * q, pure)
    queries = itertools.repeat(None) if free else plan.x.flatten(1, 2).split(span * p, 1)
    blocks = (part.split(span * q, 1) for part in rows.split([n, method.m], -1))
    for start, A, Y, x in zip(range(0, steps, span), *blocks, queries):
        fit.absorb(A, Y, None if signs is None else signs[:, start * q : (start + span) * q], x)
    prediction = torch.cat(fit.fitted, 1).view(size, steps, -1, method.m)
    if free:
        prediction = prediction.narrow(2, plan.resets, 1) / scale[:, :, plan.resets, None, None]
    innovations = torch.cat(fit.z, 1).detach().view(size, steps, q, -1)[:, :, plan.resets : plan.resets + p]
    rss, regular = innovations.square().sum(2) * plan.discount[..., None], ~torch.stack(fit.failed).any()
    return Absorbed(fit.fields(), prediction, rss, fit.most_variance(span), regular)


class _Fit:
    """Copies of P and θ, and what each block leaves. All that can wait is left for the end, to be done at once."""

    def __init__(self, state: State, plan: Plan, method: Method, rows: int, pure: bool) -> None:
        self.theta, self.P, self.plan, self.method, n = state["theta"].clone(), state["P"], plan, method, method.n
        self.pure, self.add_product = pure, Tensor.baddbmm if pure else Tensor.baddbmm_
        if not pure:  # Rows a power of two apart would share a few cache sets.
            self.P = allocate(self.theta, len(self.theta), n, n + 8)[..., :n].copy_(self.P)
        self.start, self.moved = state["theta"], state["theta_low"].clone() if method.compensated else None
        self.eye = torch.eye(rows, dtype=self.P.dtype, device=self.P.device)
        self.z: list[Tensor] = []
        self.fitted: list[Tensor] = []  # The predictions at x or, with no x, at the rows.
        self.variances: list[Tensor] = []  # Before each block.
        self.failed: list[Tensor] = []

    def absorb(self, A: Tensor, Y: Tensor, signs: Tensor | None, x: Tensor | None) -> None:
        P, theta, count, resets = self.P, self.theta, A.shape[1], self.plan.resets
        q, p = self.plan.weight.shape[2], self.plan.x.shape[2]
        eye = self.eye if count == len(self.eye) else self.eye[:count, :count]
        self.variances.append(diagonal(P.detach()).clone())
        gain = P.bmm(A.mT)  # K and this are kept transposed, the layout in which BLAS is fastest.
        if signs is None:
            L, failed = torch.linalg.cholesky_ex(torch.baddbmm(eye, A, gain))
        else:
            L, failed = _signed_factor(A.bmm(gain), signs, self.method.limits.margin)
        # One small inverse and two products are faster than two triangular solves.
        undo = solve_lower(L, eye)
        K, fitted = gain.bmm(undo.mT), A.bmm(theta)
        if resets:
            # A resetting row has no error, so it drops out of the recursion for z.
            moves = torch.arange(count, device=P.device) % q >= resets
            z = solve_lower(torch.where(moves[:, None] & moves, L, eye), (Y - fitted) * moves[:, None])
        else:
            z = undo.bmm(Y - fitted)
        signed = K if signs is None else K * signs[:, None]
        if x is None and self.pure:
            fitted = fitted.baddbmm((L.mT * (1 - eye)).mT, z)  # In L's own layout, which is by columns.
        elif x is None:
            diagonal(L).zero_()
            fitted.baddbmm_(L, z)
        else:
            first = torch.arange(x.shape[1], device=P.device) // p * q
            earlier = torch.arange(count, device=P.device) < first[:, None]
            fitted = torch.baddbmm(x.bmm(theta), torch.where(earlier, x.bmm(signed), 0), z)
        if self.moved is None:
            self.theta = self.add_product(theta, signed, z)
        else:  # Small moves are summed apart from θ, which would round them away.
            self.moved = self.add_product(self.moved, signed, z)
            self.theta = self.start + self.moved
        self.P = self.add_product(P, signed, K.mT, alpha=-1)
        self.z.append(z)
        self.fitted.append(fitted)
        self.failed.append(failed)

    def most_variance(self, span: int) -> Tensor:
        """A bound on each variance, through blocks of `span` steps."""
        steps = self.plan.discount.shape[1]
        ends = torch.arange(span, steps + span, span, device=self.P.device).clamp(max=steps) - 1
        return (torch.stack(self.variances, 1) / self.plan.discount[:, ends, None]).amax(1)

    def fields(self) -> State:
        doubled = torch.add(self.P, self.P.mT, out=None if self.pure else allocate(self.P, *self.P.shape))
        fields = {"theta": self.theta, "P": doubled.mul_(0.5 / self.plan.discount[:, -1, None, None])}
        if self.moved is not None:
            fields |= {
                "theta_low": two_sum(self.start, self.moved)[1],
                "P_low": doubled.new_zeros(()).expand_as(doubled),
            }
        return fields


def _signed_factor(spread: Tensor, signs: Tensor, margin: float) -> tuple[Tensor, Tensor]:
    """L with L·diag(signs)·Lᵀ = spread + diag(signs), and where a row takes out more than there is."""
    # Rows must be eliminated in time order, and LAPACK's LU has no switch for that. But it exchanges none if each row
    # is far smaller than the one above, and scaling by powers of two is exact.
    order = torch.arange(signs.shape[1], device=signs.device)
    scale = torch.ldexp(torch.ones_like(signs[0]), -(900 // len(order)) * order)[:, None]
    LU, pivots, _ = torch.linalg.lu_factor_ex((spread + torch.diag_embed(signs)) * scale)
    upper = LU.triu() / scale
    left = diagonal(upper) * signs
    failed = ~((pivots == order + 1) & (left > margin)).all(1)
    return pick(signs > 0, upper, -upper).mT / left.sqrt()[:, None, :], failed
