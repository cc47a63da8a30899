"""What a step's kernel is handed, on any machine: the table of a state, and the tensors of a call."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..core.delays import DelayLine
from ..core.method import Method
from ..core.state import State
from ..core.stream import Mixture, Step, Stream
from .kernel.spec import ADDRESSES, FIELDS, Feed, numbers

Extra = DelayLine | Mixture | Tensor | None  # What a kernel can take beside a stream. A tensor is an index.


def address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def make_table(method: Method, state: State) -> Any:
    entries = []
    for name in FIELDS:
        field = state.get(name)
        entries += [0, 0] if field is None else [field.data_ptr(), field.shape[1:].numel() * (field.shape[0] > 1)]
    settings = np.array(list(numbers(method, state).values()), dtype=np.float64)
    return np.concatenate([np.array(entries, dtype=np.int64), settings.view(np.int64)])


class Call(NamedTuple):
    steps: int
    rows: int
    kind: str | None  # As `Spec.rows`, or None for plain rows.
    feed: Feed
    tensors: list[Tensor | None]  # In the order of `ADDRESSES`.

    @classmethod
    def of(cls, stream: Stream, out: Step, share: int, extra: Extra) -> "Call":
        steps, columns, rows, _ = stream.x.shape
        stream = (stream if stream.inputs is None else stream._replace(x=stream.inputs)).map(Tensor.contiguous)
        tensors, routed = stream._asdict() | out._asdict(), isinstance(extra, Tensor)
        tensors |= {"index": extra} if extra is None or isinstance(extra, Tensor) else extra._asdict()
        if stream.gamma is not None:
            tensors["weight"] = stream.gamma
        if stream.penalty is not None and stream.penalty.ndim == 2:
            tensors |= {"ridge": stream.penalty, "penalty": None}
        kind = "mixed" if stream.gamma is not None else None if stream.linear is None else "quadratic"
        tensors["statistics"] = statistics = out.statistics
        lags = extra.layout if isinstance(extra, DelayLine) else None
        feed = Feed(share, routed, lags, extra.weighing if isinstance(extra, Mixture) else None, statistics is not None)
        return cls(columns if routed else steps, rows, kind, feed, [tensors.get(name) for name in ADDRESSES])
