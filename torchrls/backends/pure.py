"""Steps that overwrite nothing, so that gradients flow: in blocks where those serve, and else by the reference."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.method import Method
from ..core.state import State, fit_of
from ..core.stream import Step, Stream, has_statistics, joined
from ..tensors.tracing import can_branch
from . import adjoint, blocked, plan, reference

FEWEST = 3  # Steps that are worth a plan.


def advance(method: Method, state: State, stream: Stream, record: tuple[str, ...]) -> tuple[State, Step]:
    """The state after the steps, and their results."""
    stream, history = stream.during(slice(None), method.dtype), []
    if record or not _suits_a_plan(method, state, stream):
        return _step_by_step(method, state, stream, record)
    kernel = adjoint.serves(method, state, stream)
    length = (adjoint if kernel else blocked).length(method, state, stream)
    for part in _taken_apart(stream, lambda field: field.split(length)):
        rows = plan.make_plan(method, state, part, pure=True)
        absorbed = adjoint.absorb(method, state, rows) if kernel else blocked.absorb(method, state, rows, pure=True)
        if (done := plan.finish(method, state, rows, absorbed)) is None:
            state, steps = _step_by_step(method, state, part, ())
        else:
            rates = state["rate"].expand(part.x.shape[:2]) if part.rate is None else part.rate
            state, steps = state | done.fields, Step(done.prediction, done.error, rates)
        history.append(steps)
    return state, joined(history, torch.cat)


def _suits_a_plan(method: Method, state: State, stream: Stream) -> bool:
    if len(stream.x) < FEWEST or not plan.covers(method, state, stream):
        return False
    readable = all(can_branch(field) for field in (*state.values(), *stream) if field is not None)
    return readable and plan.rows_a_step(method, state, stream.x.shape[2]) <= blocked.ROWS


def _step_by_step(method: Method, state: State, stream: Stream, record: tuple[str, ...]) -> tuple[State, Step]:
    history = []
    for call in _taken_apart(stream, Tensor.unbind):
        changed, step = reference.step(method, state, call, statistics=has_statistics(record))
        state = state | changed
        P = fit_of(method, state).covariance() if "P" in record else None
        history.append(step._replace(theta=state["theta"] if "theta" in record else None, P=P))
    return state, joined(history, torch.stack)


def _taken_apart(stream: Stream, split: Callable[[Tensor], Sequence[Tensor]]) -> list[Stream]:
    """Splitting once spares backward a whole tensor of zeros for each piece."""
    pieces: list[Any] = [None if field is None else split(field) for field in stream]
    return [Stream(*[None if each is None else each[i] for each in pieces]) for i in range(len(pieces[0]))]  # type: ignore[arg-type]
