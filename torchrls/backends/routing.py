"""Sends rows to the estimators that an index names, at a cost that follows the rows and not the fleet."""

import torch
from torch import Tensor

from ..core.state import CONSTANTS, gather
from ..core.stream import Step, Stream
from .dispatch import Engine, Result


def route(engine: Engine, stream: Stream, index: Tensor) -> Result:
    """Take the N steps of `stream` (1, N, ...), each in the estimator that `index` names, repeats in order."""
    ordered, order = index.sort(stable=True)
    owners, counts = ordered.unique_consecutive(return_counts=True)
    starts, like = counts.cumsum(0) - counts, engine.state["theta"]
    out = Step(like.new_empty(stream.y.shape), like.new_empty(stream.y.shape), like.new_ones(stream.y.shape[:2]))
    # Estimators with about as many rows run together, so that padding at most quadruples the work.
    level, flagged = counts.double().log2().div(2).ceil(), False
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
