"""Steps that an index sends to estimators. An item is a part of the fleet, and takes its members' steps in order."""

from collections.abc import Iterator

from ...core.state import Gauge, Repeat
from ..jit.assembly import I64
from ..jit.control import loop, when
from ..jit.memory import Records
from ..jit.target import Arguments, Task
from ..jit.values import Value
from .group import field_of
from .spec import Spec

AHEAD = 4  # How many of its own steps ahead an item asks for an estimator's state.


def routed_steps(spec: Spec, given: Arguments, task: Task) -> Iterator[tuple[Value, Value]]:
    """The column and the estimator of each of this item's steps. The number of parts is a power of two."""
    index, count, lead = Records.at(given["index"], 0, 0, I64), given["steps"], given["size"] * AHEAD
    neighbours = 8 if spec.n <= 32 else 1  # Those whose fields share cache lines are in one part.

    def is_mine(column: Value) -> Value:
        return (index[column] // neighbours & (given["size"] - 1)) == task.first

    for column in loop(0, count):
        with when(column + lead < count), when(is_mine(column + lead)):
            _prefetch(spec, given["table"], index[column + lead])
        with when(is_mine(column)):
            yield column, index[column]


def _prefetch(spec: Spec, table: Value, estimator: Value) -> None:
    n, m = spec.n, spec.m
    sizes = {"theta": n * m, "gauges": len(Gauge), "energy": n, "noise": m, "repeats": len(Repeat) * m, "seal": 2}
    sizes |= {"P": n * n} if spec.form == "covariance" else {"factor": n * n, "rotated": n * m}
    sizes |= {"means": 1 + n + m, "previous": n} if spec.bias else {}
    for name, size in sizes.items():
        field_of(table, name, estimator, size).prefetch(size)
    field_of(table, "steps", estimator, 1, I64).prefetch(1)
