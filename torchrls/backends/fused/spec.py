"""What a kernel is compiled for, and the table of addresses and numbers that it is called with."""

from __future__ import annotations

from typing import NamedTuple

from ..._limits import Limits
from ..._method import Method
from ..._state import Count, State
from ...center import Averaged, Lagged
from ...forgetting import Directional, FTest, RandomWalk, RMSRatio, _TwoWindows
from ...regularization import Fading, RankOneFading
from ...resetting import CyclicResetting, ExponentialResetting
from ...robust import Huber

PARTS = (
    FTest,
    RMSRatio,
    RandomWalk,
    Directional,
    ExponentialResetting,
    CyclicResetting,
    Fading,
    RankOneFading,
    Lagged,
    Averaged,
    Huber,
)

PRIOR = ("prior", "prior_energy", "theta0")

# The table holds an address and a stride for each of these fields, and then the numbers.
FIELDS = (
    *("theta", "P", "factor", "rotated", "steps", "counts", "gauges", "energy", "noise", "means", "previous"),
    *("memory", "sums", "median", "strength", "center", "history", "ring", "rates", "base", "base_discount"),
    *("base_means", "wear", "penalty", "forces", "rate", "reset_rows", "Q", *PRIOR),
)
NUMBERS = ("gain", "scale", "threshold", "fade", "cutoff", "huber", "excited")

# A kernel's arguments. An address of zero means "not given". Γ comes as the weight, and an R of r·I as the ridge r.
SIZES = ("queue", "table", "steps", "size", "rows", "share", "slot_rows")
ADDRESSES = (
    *("x", "y", "prediction", "error", "forgetting", "weight", "mask"),
    *("rate", "ridge", "penalty", "center", "force", "theta", "P"),
)
ARGUMENTS = SIZES + ADDRESSES

# A queue is zeros, but for its second and third entries. It holds the result, the number of threads, the address of
# omp_get_thread_num or zero, and then a counter for each thread, every LINE entries so that none shares a cache line.
LINE = 16

# Bit i of a result says that column i of `counts` rose, for the columns that are warned of.
WARNED = (Count.SKIPPED, Count.GUARDED, Count.STARVED)
NO_MEMORY = 1 << len(Count)


class Spec(NamedTuple):
    n: int
    m: int
    rows: str  # "one" in every step and all through the window, "many", "mixed" by a matrix Γ, or a "quadratic"'s.
    lanes: int
    shared: bool  # All lanes read the same data.
    bits: int
    form: str
    limits: Limits
    bias: bool
    diffuse: bool
    rule: tuple[int, int, int, bool] | None  # short, long, errors a step, pooled
    drift: str | None
    resetting: str | None
    regularization: str | None
    penalty: bool  # Some call has given R.
    center: tuple[str, int] | None
    center_moves: bool  # By that part, or because some call has given it.
    robust: bool
    window: int | None
    forces: bool  # The window has met a quadratic.

    @property
    def one_row(self) -> bool:
        return self.rows == "one"

    @property
    def long_loops(self) -> bool:
        """Whether a lone estimator has loops over entries that are left for LLVM to vectorise."""
        return self.lanes == 1 and (self.n + self.m > 8 or self.rows == "mixed")

    @property
    def reads_prior(self) -> bool:
        return bool(self.regularization or self.penalty or self.center_moves or self.window)

    @property
    def counts_steps(self) -> bool:
        """Whether a part looks something up by the number of steps."""
        return bool(self.rule or self.resetting == "cyclic" or self.regularization or self.center or self.window)

    @property
    def cruises(self) -> bool:
        """Whether ordinary steps get a loop of their own. It pays while bookkeeping is much of a step."""
        return self.one_row and self.lanes > 1 and self.n <= 16 and not (self.penalty or self.center_moves)


def covers(method: Method) -> bool:
    """Whether a kernel can run this estimator. A subclass of a part may differ from it, so it does not count."""
    parts = (method.rule, method.drift, method.resetting, method.regularization, method.center, method.robust)
    return all(part is None or type(part) in PARTS for part in parts)


def _name(part: object) -> str | None:
    return None if part is None else type(part).__name__


def make_spec(method: Method, state: State, rows: str, lanes: int, shared: bool) -> Spec:
    rule, resetting = None, None
    if isinstance(method.rule, _TwoWindows):
        rule = int(method.rule.short), int(method.rule.long), state["memory"].shape[-1], method.rule.pooled
    if isinstance(method.resetting, CyclicResetting):
        resetting = "cyclic"
    elif method.resetting is not None:
        directions = state["reset_rows"]
        resetting = "diagonal" if directions.count_nonzero() == directions.shape[0] * method.n else "dense"
    return Spec(
        n=method.n,
        m=method.m,
        rows=rows,
        lanes=lanes,
        shared=shared,
        bits=8 * method.dtype.itemsize,
        form=method.form,
        limits=method.limits,
        bias=method.bias,
        diffuse=method.diffuse,
        rule=rule,
        drift=_name(method.drift),
        resetting=resetting,
        regularization=_name(method.regularization),
        penalty="penalty" in state,
        center=None if method.center is None else (type(method.center).__name__, int(method.center.steps)),
        center_moves="center" in state,
        robust=method.robust is not None,
        window=method.window,
        forces="forces" in state,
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
    if isinstance(method.drift, Directional):
        found["excited"] = method.drift.threshold
    return found
