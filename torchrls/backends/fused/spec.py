"""What a kernel is compiled for, and the table of addresses and numbers that it is called with."""

from __future__ import annotations

from typing import NamedTuple

from ..._limits import Limits
from ..._method import Method
from ..._state import State
from ...center import Averaged, Lagged
from ...forgetting import FTest, RandomWalk, RMSRatio, _TwoWindows
from ...regularization import Fading, RankOneFading
from ...resetting import CyclicResetting, ExponentialResetting
from ...robust import Huber

PARTS = (
    FTest,
    RMSRatio,
    RandomWalk,
    ExponentialResetting,
    CyclicResetting,
    Fading,
    RankOneFading,
    Lagged,
    Averaged,
    Huber,
)

# The table holds an address and a stride for each of these fields, and then the numbers.
FIELDS = (
    *("theta", "P", "factor", "rotated", "steps", "counts", "gauges", "energy", "noise", "means", "previous"),
    *("memory", "sums", "median", "strength", "center", "history", "ring", "rates", "base", "base_discount"),
    *("base_means", "wear", "rate", "prior", "prior_energy", "reset_rows", "Q", "theta0"),
)
NUMBERS = ("gain", "scale", "threshold", "fade", "cutoff", "huber")

# A kernel's arguments. An address of zero means "not given".
ARGUMENTS = (
    *("table", "steps", "size", "rows", "x", "y", "prediction", "error", "forgetting"),
    *("weight", "mask", "rate", "theta", "P", "share", "slot_rows", "queue"),
)

# A queue is zeros, but for its second and third entries. It holds the result, the number of threads, the address of
# omp_get_thread_num or zero, and then a counter for each thread, every LINE entries so that none shares a cache line.
LINE = 16

SKIPPED, GUARDED, STARVED, NO_MEMORY = 1, 2, 4, 8  # The bits of its result.


class Spec(NamedTuple):
    n: int
    m: int
    one_row: bool  # Every step has one row, and so has every step in the window.
    lanes: int
    cruises: bool  # Ordinary steps have a loop of their own.
    shared: bool  # All lanes read the same data.
    bits: int
    form: str
    limits: Limits
    bias: bool
    diffuse: bool
    rule: tuple[int, int, int, bool] | None  # short, long, errors a step, pooled
    walk: bool
    resetting: str | None
    regularization: str | None
    center: tuple[str, int] | None
    robust: bool
    window: int | None

    @property
    def counts_steps(self) -> bool:
        """Whether a part looks something up by the number of steps."""
        return bool(self.rule or self.resetting == "cyclic" or self.regularization or self.center or self.window)


def covers(method: Method, state: State) -> bool:
    """Whether a kernel can run this estimator. A subclass of a part may differ from it, so it does not count."""
    parts = (method.rule, method.drift, method.resetting, method.regularization, method.center, method.robust)
    if any(part is not None and type(part) not in PARTS for part in parts):
        return False
    if method.drift is not None and (method.bias or method.form == "qr"):
        return False
    return not ("penalty" in state or "forces" in state or ("center" in state and method.center is None))


def make_spec(method: Method, state: State, one_row: bool, lanes: int, shared: bool) -> Spec:
    rule, resetting = method.rule, None
    if isinstance(method.resetting, CyclicResetting):
        resetting = "cyclic"
    elif method.resetting is not None:
        rows = state["reset_rows"]
        resetting = "diagonal" if rows.count_nonzero() == rows.shape[0] * method.n else "dense"
    return Spec(
        n=method.n,
        m=method.m,
        one_row=one_row,
        lanes=lanes,
        cruises=one_row and lanes > 1 and method.n <= 16,
        shared=shared,
        bits=8 * method.dtype.itemsize,
        form=method.form,
        limits=method.limits,
        bias=method.bias,
        diffuse=method.diffuse,
        rule=(int(rule.short), int(rule.long), state["memory"].shape[-1], rule.pooled)
        if isinstance(rule, _TwoWindows)
        else None,
        walk=method.drift is not None,
        resetting=resetting,
        regularization=None if method.regularization is None else type(method.regularization).__name__,
        center=None if method.center is None else (type(method.center).__name__, int(method.center.steps)),
        robust=method.robust is not None,
        window=method.window,
    )


def numbers(method: Method, state: State) -> dict[str, float]:
    """The settings that a kernel reads at run time, so that changing them compiles nothing."""
    found: dict[str, float] = dict.fromkeys(NUMBERS, 0.0)
    part, never = method.regularization, 2.0**62
    if isinstance(method.rule, _TwoWindows):
        found["gain"] = method.rule.gain
        found["scale"], found["threshold"] = method.rule.constants(state["memory"].shape[-1])
    if isinstance(part, Fading):
        found["fade"], found["cutoff"] = part.rate, never if part.cutoff is None else part.cutoff
    if isinstance(part, RankOneFading):
        found["fade"] = part.rate**method.n
        found["cutoff"] = never if part.cutoff_cycle is None else part.cutoff_cycle * method.n + 1
    if method.robust is not None:
        found["huber"] = method.robust.threshold
    return found
