"""Sends rows to the estimators that an index names, at a cost that follows the rows and not the fleet."""

import torch
from torch import Tensor

from ..core.state import CONSTANTS, gather
from ..core.stream import Step, Stream
from ..tensors.tracing import has_values
from . import costs
from .dispatch import SLICE_WORK, Engine, Result


def route(engine: Engine, stream: Stream, index: Tensor) -> Result:
    """Take the N steps of `stream` (1, N, ...), each in the estimator that `index` names, repeats in order."""
    if stream.x.numel() and has_values(stream.x) and engine.kernel_serves():
        return _in_place(engine, stream, index.contiguous())
    return _gathered(engine, stream, index)


def _in_place(engine: Engine, stream: Stream, index: Tensor) -> Result:
    """By a kernel, which goes to each estimator where it lies."""
    method, state, like, flags = engine.method, engine.state, engine.state["theta"], 0
    if stream.elapsed is not None:
        stream = stream.discounted(method, state | gather({"rate": state["rate"]}, index))
    out = Step(like.new_empty(stream.y.shape), like.new_empty(stream.y.shape), like.new_empty(stream.y.shape[:2]))
    length = max(1, int(SLICE_WORK * engine.size / costs.most_work(method, state, stream)))
    try:
        for start in range(0, len(index), length):
            some = slice(start, start + length)
            part = stream.map(lambda field, some=some: field[:, some]).during(slice(1), method.dtype)  # type: ignore[misc]
            flags |= engine.binding.advance(part, Step(*(field[:, some] for field in out[:3])), 1, index[some])
    finally:
        torch.autograd.graph.increment_version(engine.evolving)
    return Result(out, flags != 0, engine.binding if stream.gamma is None and len(index) <= length else None)


def _gathered(engine: Engine, stream: Stream, index: Tensor) -> Result:
    """By any back end, on copies of the estimators that are named."""
    ordered, order = index.sort(stable=True)
    owners, counts = ordered.unique_consecutive(return_counts=True)
    starts, like = counts.cumsum(0) - counts, engine.state["theta"]
    out = Step(like.new_empty(stream.y.shape), like.new_empty(stream.y.shape), like.new_ones(stream.y.shape[:2]))
    # Estimators with about as many rows run together, so that padding at most quadruples the work.
    level, flagged = counts.float().log2().div(2).ceil(), False
    for members in (level == value for value in level.unique()):
        turn = torch.arange(int(counts[members].max()), device=index.device)[:, None]
        real = turn < counts[members]
        rows = order[torch.where(real, starts[members] + turn, 0)]
        padded = stream.map(lambda field, rows=rows: field[0][rows])  # type: ignore[misc]
        part = Engine(engine.method, gather(engine.state, owners[members]), engine.backend)
        result = part.run(padded._replace(mask=real if padded.mask is None else real & padded.mask))
        flagged |= result.flagged
        for name, field in part.state.items():
            if name not in CONSTANTS:
                engine.state[name].index_copy_(0, owners[members], field)
        for name in ("prediction", "error", "forgetting"):
            getattr(out, name)[0, rows[real]] = getattr(result.step, name)[real]
    return Result(out, flagged)
