"""Absorbs a plan's rows by a kernel that has a gradient. At a small n, torch's products are mostly overhead."""

from typing import Any

import torch
from torch import Tensor

from ..core.method import Method
from ..core.state import State
from ..core.stream import Stream
from ..tensors.linalg import symmetric
from ..tensors.tracing import plain_autograd
from . import blocked
from . import plan as planning
from .binding import available
from .calls import address
from .jit import threads
from .jit.program import Program, Style
from .plan import Absorbed, Plan

WORK = 5000  # The most entries of P and θ, up to which the kernel is the faster.


def serves(method: Method, state: State, stream: Stream) -> bool:
    if method.n * (method.n + method.m) > WORK or method.compensated:
        return False
    if (
        method.dtype == torch.float32 and method.regularization is not None
    ):  # Blocks could give it no second derivative.
        return False
    return all(plain_autograd(field) for field in (*state.values(), *stream) if field is not None) and available()


def length(method: Method, state: State, stream: Stream) -> int:
    """The kernel keeps P exactly symmetric, so only the dtype's range limits how much a plan may discount."""
    return planning.length(method, state, stream, 2**23, method.limits.largest**0.15)


def absorb(method: Method, state: State, plan: Plan) -> Absorbed:
    """As `blocked.absorb` does."""
    given = plan.values, plan.weight / plan.discount[..., None], plan.x, state["P"], state["theta"]
    bare = Plan(*(field.detach() if isinstance(field, Tensor) else field for field in plan))._replace(fields={})  # type: ignore[arg-type]
    P, theta, prediction, rss, peaks = _Absorb.apply(method, bare, *given)
    fit = {"theta": theta, "P": symmetric(P) / plan.discount[:, -1, None, None]}
    regular = (peaks[:, -1] > method.limits.margin).all()
    return Absorbed(fit, prediction, rss * bare.discount[..., None], peaks[:, :-1], regular)


class _Absorb(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, method: Method, plan: Plan, *given: Tensor) -> tuple[Tensor, ...]:
        from .kernel.adjoint import ABSORB

        values, weight, x, P, theta = given
        (size, steps, p, n), m, new = x.shape, method.m, x.new_empty
        tape, fit = new(*weight.shape, n + m + 1), (new(P.shape), new(theta.shape))
        results = *fit, new(size, steps, p, m), new(size, steps, m), new(size, n + 1)
        _launch(ABSORB, method, plan, values, weight, x, tape, P, theta, plan.discount, *results)
        ctx.method, ctx.plan = method, plan
        ctx.save_for_backward(*given, tape, *(field.clone() for field in fit))  # The caller may write to its own.
        ctx.mark_non_differentiable(*results[3:])
        return results

    @staticmethod
    def backward(ctx: Any, *of_results: Tensor) -> tuple[Tensor | None, ...]:
        from .kernel.adjoint import GRADIENT

        (*given, tape, P, theta), (of_P, of_theta, of_prediction) = ctx.saved_tensors, of_results[:3]
        if torch.is_grad_enabled() or not all(map(plain_autograd, of_results[:3])):
            return None, None, *_by_blocks(ctx.method, ctx.plan, given, of_results[:3])
        gradients = [field.new_empty(field.shape) for field in given]
        inputs = *given[:3], tape, P, theta, symmetric(of_P), of_theta, of_prediction
        _launch(GRADIENT, ctx.method, ctx.plan, *inputs, *gradients)
        return None, None, *gradients


def _by_blocks(method: Method, plan: Plan, given: list[Tensor], of_results: tuple[Tensor, ...]) -> list[Tensor | None]:
    """The gradients by autograd, which can differentiate them again, and take many at once."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each gets a node of its own, since one may have been made from another.
        leaves = [field.view_as(field) if field.requires_grad else field.detach().requires_grad_() for field in given]
        values, weight, x, P, theta = leaves
        predictions: list[Tensor] = []
        span = planning.steps_within(plan.rate, planning.SPREAD, weight.shape[1])
        for start in range(0, weight.shape[1], span):
            time = slice(start, start + span)
            part = plan._replace(values=values[:, time], weight=weight[:, time], x=x[:, time])
            part = part._replace(discount=torch.ones_like(plan.discount[:, time]))
            fit, prediction, *_ = blocked.absorb(method, {"P": P, "theta": theta}, part, pure=True)
            P, theta, predictions = fit["P"], fit["theta"], [*predictions, prediction]
        results = P, theta, torch.cat(predictions, 1)
        return [*torch.autograd.grad(results, leaves, of_results, create_graph=again, allow_unused=True)]


def _launch(program: Program, method: Method, plan: Plan, *tensors: Tensor) -> None:
    from .jit import compiler, cpu
    from .kernel.adjoint import Sizes

    (size, steps, rows), n, m, bits = plan.weight.shape, method.n, method.m, 8 * method.dtype.itemsize
    lanes, names = cpu.host().lanes(size, bits), len(program.arguments)
    kernel = compiler.compiled(program, Sizes(n, m), Style(lanes, bits, 16 if n <= 32 and lanes > 1 else 8), cpu.host())
    sizes, work = (size, steps, rows, plan.resets, plan.x.shape[2]), plan.weight.numel() * n * (n + m)
    laid_out = [tensor.resolve_neg().contiguous() for tensor in tensors]
    threads.launcher(kernel, sizes, names, names, -(-size // lanes), work)(*map(address, laid_out))
