"""Steps that overwrite nothing, so that gradients flow: in blocks where those serve, and else by the reference."""

from collections.abc import Iterator
from typing import Any

import torch

from ..core.method import Method
from ..core.state import State, fit_of
from ..core.stream import Step, Stream
from ..tensors.tracing import can_branch
from . import adjoint, blocked, plan, reference

FEWEST = 3  # Steps that are worth a plan.


def advance(method: Method, state: State, stream: Stream, record: tuple[str, ...]) -> tuple[State, Step]:
    """The state after the steps, and their results."""
    history = []
    for part, in_blocks in _slices(method, state, stream, record):
        if in_blocks and (done := _at_once(method, state, part)) is not None:
            rates = state["rate"].expand(part.x.shape[:2]) if part.rate is None else part.rate
            state = state | done.fields
            history.append(Step(done.prediction, done.error, rates))
            continue
        steps = []
        # Taking the steps apart at once spares backward a whole tensor of zeros for each.
        for fields in zip(*([None] * len(part.x) if field is None else field.unbind() for field in part)):
            changed, step = reference.step(method, state, Stream(*fields))  # type: ignore[arg-type]
            state = state | changed
            P = fit_of(method, state).covariance() if "P" in record else None
            steps.append(step._replace(theta=state["theta"] if "theta" in record else None, P=P))
        history.append(_joined(steps, torch.stack))
    return state, _joined(history, torch.cat)


def _at_once(method: Method, state: State, stream: Stream) -> plan.Done | None:
    rows = plan.make_plan(method, state, stream, pure=True)
    if adjoint.serves(method, state, rows):
        return plan.finish(method, state, rows, adjoint.absorb(method, state, rows))
    return plan.finish(method, state, rows, blocked.absorb(method, state, rows, pure=True))


def _slices(method: Method, state: State, stream: Stream, record: tuple[str, ...]) -> Iterator[tuple[Stream, bool]]:
    """The steps in the state's dtype, and whether to try blocks on them."""
    steps, stream = len(stream.x), stream.during(slice(None), method.dtype)
    blocks = steps >= FEWEST and not record and blocked.covers(method, state, stream)
    blocks = blocks and all(can_branch(field) for field in (*state.values(), *stream) if field is not None)
    if not blocks or plan.rows_a_step(method, state, stream.x.shape[2]) > blocked.ROWS:
        yield stream, False
        return
    pieces = -(-steps // blocked.length(method, state, stream))
    for fields in zip(*([None] * pieces if field is None else field.chunk(pieces) for field in stream)):
        yield Stream(*fields), True  # type: ignore[arg-type]


def _joined(steps: list[Step], join: Any) -> Step:
    columns: list[Any] = [None if column[0] is None else join(column) for column in zip(*steps)]
    return Step(*columns)
