"""`uncertainty.moments` in the vector language, for any estimator but a window. It changes no field."""

import math
from typing import NamedTuple

from ... import robust
from ...core import state
from ...core.state import Gauge, Repeat
from ..jit.control import Variable, loop, span, when
from ..jit.memory import Array, Records, Sums, Tile
from ..jit.program import Program
from ..jit.target import Arguments, Task
from ..jit.values import Value, maximum, ratio, real, select, sqrt
from .covariance import Covariance
from .factor import Factor
from .group import Group
from .spec import Spec

ARGUMENTS = ("table", "size", "rows", "x", "fresh", "mean", "scale")  # `fresh` may be zero.


class MomentsSpec(NamedTuple):
    estimator: Spec
    sigmas: int  # How many standard deviations of the noise each estimator was given.


def _write(spec: MomentsSpec, given: Arguments, task: Task) -> None:
    group, rows = Group(spec.estimator, given["table"], task), given["rows"]
    n, m, x, noise = group.n, group.m, group.work.tile(group.n), group.work.tile(group.m)
    means = group.loaded("means", 1 + n + m) if group.spec.bias else None
    form: Covariance | Factor
    if group.spec.form == "covariance":
        form = Covariance(group)
    else:
        form = Factor(group, Sums(group.loaded("factor", n * n)), Sums(group.field("rotated", n * m)))

    def records(name: str, size: Value | int) -> Records:
        return Records.at(given[name], task.first * size, size)

    for k in span(m):
        noise[k] = maximum(_noise_variance(group, spec.sigmas, k), group.limits.floor)
    for r in loop(0, rows):
        (records("x", rows * n) + r * n).read(n, x.__setitem__)
        spread = Variable(real(1))
        with when(given["fresh"] != 0):
            spread.value = records("fresh", rows)[r]
        spread.value += leverage(group, form, means, x)
        for k in span(m):
            mean = Variable(real(0) if means is None else means[1 + n + k])
            for i in span(n):
                mean.value += x[i] * group.theta[i * m + k]
            records("mean", rows * m)[r * m + k] = mean.value
            # The form takes a variance that is NaN for zero.
            records("scale", rows * m)[r * m + k] = select(
                abs(mean.value) >= 0, sqrt(spread.value * noise[k]), math.nan
            )


def leverage(group: Group, form: Covariance | Factor, means: Array | None, x: Tile) -> Value:
    """It leaves x less its mean."""
    for i in span(0 if means is None else group.n):
        x[i] -= means[1 + i]  # type: ignore[index]
    variance = Variable(form.variance(x))
    if isinstance(form, Covariance):
        form.measured = None  # No row is about to be added.
    else:
        for i in span(group.n):
            variance.value = select(form.U[i * (group.n + 1)] == 0, math.inf, variance.value)
    return variance.value if means is None else variance.value + 1 / means[0]


def _noise_variance(group: Group, sigmas: int, k: Value | int) -> Value:
    if sigmas:
        sigma = group.field("sigma")[k if sigmas > 1 else 0]
        return sigma * sigma
    rss, degrees = group.field("noise", group.m)[k], group.field("gauges", len(Gauge))[Gauge.DEGREES]
    run, jump = (group.field("repeats", len(Repeat) * group.m)[k + row * group.m] for row in (Repeat.RUN, Repeat.JUMP))
    equal = ((run > degrees) & (run > 1)) | ((rss == 0) & (jump == 0))
    least, guess = select(equal, select(jump > 0, jump * jump, 1) / (degrees + 1), 0), real(1)
    if group.spec.robust:
        median = group.field("median", 1)[0]
        guess = select(median != 0, median / (robust.MEDIAN * robust.START), 1)
    return select(degrees > group.limits.floor, maximum(ratio(rss, degrees), least), guess * guess)


PROGRAM = Program(ARGUMENTS, _write, lambda spec, given: 0, (__package__, state.__name__, robust.__name__))
