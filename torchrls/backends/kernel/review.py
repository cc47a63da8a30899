"""Quick tests at the end of a call, which spare nearly every fit the slow ones of `core/review.py`."""

import math

from ...core.review import INFLATED, ROUNDINGS, SHARE
from ...core.state import Count, Gauge
from ..jit.assembly import I64
from ..jit.control import Variable, loop, rarely, span, when
from ..jit.values import Value, minimum, real, select
from .covariance import Covariance
from .factor import Factor
from .group import Group
from .spec import REVIEW
from .statistics import Statistics

OUTPUTS = 8  # The most that are tested for lost digits on every call.


def ask_for_review(group: Group, form: Covariance | Factor, statistics: Statistics, steps: Value) -> None:
    before, gauges = group.field("steps", 1, I64)[0], statistics.gauges
    ready = gauges[Gauge.DEGREES] >= group.n
    with rarely(ready & ((steps ^ before) > before)):
        inflation, least = form.inflation(statistics.energy), Variable(real(math.inf))
        for i in span(group.n):
            least.value = minimum(statistics.energy[i], least.value)
        prior = inflation * group.number("prior") * gauges[Gauge.PRIOR] > SHARE / 4 * least.value
        _ask(group, prior | (group.field("counts", len(Count), I64)[int(Count.GUARDED)] > 0) | (inflation > INFLATED))
    if isinstance(form, Covariance) and not group.spec.window:
        inflation = form.inflation(statistics.energy)
        with rarely(suspect := ready & (inflation > INFLATED)):
            error = inflation * (ROUNDINGS * group.limits.eps / SHARE)
            for k in loop(0, min(group.m, OUTPUTS)):
                scale, lost = error * error * statistics.noise[k] / gauges[Gauge.DEGREES], Variable(real(0))
                for i in loop(0, group.n):
                    theta = group.theta[i * group.m + k]
                    lost.value += select((scale * form.row(i)[i] > theta * theta) & (theta != 0), 2, 0)
                _ask(group, suspect & (lost.value > group.n))


def _ask(group: Group, where: Value) -> None:
    with when(where):
        group.flags.value = group.flags.value | REVIEW
