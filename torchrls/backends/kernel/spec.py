"""What a kernel is compiled for, and the table of addresses and numbers that it is called with."""

from typing import NamedTuple

from ...center import Averaged, Lagged
from ...core.delays import LagLayout
from ...core.limits import Limits
from ...core.method import DEFAULT_P0, Method
from ...core.state import Count, State
from ...core.weighing import Weighing
from ...forgetting import Directional, FTest, RandomWalk, RMSRatio, TwoWindows
from ...regularization import Fading, RankOneFading
from ...resetting import CyclicResetting, ExponentialResetting
from ...robust import Huber
from ...tensors.compact import is_compact

PARTS = (
    *(FTest, RMSRatio, RandomWalk, Directional, ExponentialResetting, CyclicResetting),
    *(Fading, RankOneFading, Lagged, Averaged, Huber),
)

PRIOR = ("prior", "prior_energy", "theta0")

# The table holds an address and a stride for each of these fields, and then the numbers.
FIELDS = (
    *("theta", "P", "factor", "rotated", "steps", "counts", "gauges", "energy", "noise", "means", "previous"),
    *("memory", "sums", "median", "strength", "center", "history", "ring", "rates", "base", "base_discount"),
    *("base_means", "wear", "penalty", "forces", "rate", "reset_rows", "Q", *PRIOR),
    *("repeats", "held", "reach", "anchor", "seal", "sigma"),
    *(f"{name}_low" for name in ("theta", "P", "factor", "rotated", "means", "noise", "gauges")),
)
NUMBERS = ("gain", "scale", "threshold", "fade", "cutoff", "huber", "excited", "prior")

# A kernel's arguments. An address of zero means "not given". Γ comes as the weight, an R of r·I as the ridge r, and the
# inputs of a delay line as x. With an index, `steps` counts the routed steps, and `size` the parts of the fleet.
# Bit i of the flags that it returns says that column i of `counts` rose, for the columns that are warned of.
SIZES = ("table", "steps", "size", "rows", "share", "slot_rows", "team")
ADDRESSES = (
    *("x", "y", "prediction", "error", "forgetting", "weight", "mask", "index", "lags", "known"),
    *("rate", "ridge", "penalty", "center", "linear", "elapsed", "theta", "P", "statistics"),
    *("loss", "scales", "layer", "layer_bias", "mixed", "mixed_error", "mixed_rate"),
)
ARGUMENTS = SIZES + ADDRESSES
REVIEW = 1 << len(Count)  # A flag: `core.review` is due, and may find something.


class RuleSpec(NamedTuple):
    short: int
    long: int
    size: int  # Errors a step.
    pooled: bool


class CenterSpec(NamedTuple):
    kind: str
    steps: int


class MixSpec(NamedTuple):
    weighing: Weighing
    n: int
    m: int
    one_row: bool
    likelihood: str | None
    eps: float

    @classmethod
    def of(cls, weighing: Weighing, method: Method, one_row: bool) -> "MixSpec":
        """Only a frozen layer needs to know of the features and the likelihood."""
        n, likelihood = (0, None) if weighing.frozen is None else (method.n, _name(method.likelihood))
        return cls(weighing, n, method.m, one_row, likelihood, method.limits.eps)


class Feed(NamedTuple):
    """How a call's data reaches the estimators. By default, each has a column of its own."""

    share: int = 1  # Each run of this many reads the same column.
    routed: bool = False  # An index names the estimator of each column.
    lags: LagLayout | None = None  # The rows are made from a delay line.
    mixes: Weighing | None = None  # Each run of `share` is an ensemble's candidates, to be mixed after the last step.
    statistics: bool = False  # Each step records them.


class Spec(NamedTuple):
    n: int
    m: int
    rows: str  # "one" in every step and all through the window, "many", "mixed" by a matrix Γ, or a "quadratic"'s.
    block: int  # How many rows are absorbed at once by matrix products, or 0 to take them one by one.
    shared: bool  # All lanes read the same data.
    routed: bool
    lags: LagLayout | None
    mix: MixSpec | None
    statistics: bool
    sigmas: int  # For those: how many standard deviations of the noise each estimator was given.
    writes_rate: bool  # Even a λ that is known beforehand.
    form: str
    limits: Limits
    bias: bool
    diffuse: bool
    rule: RuleSpec | None
    drift: str | None
    resetting: str | None
    regularization: str | None
    penalty: bool  # Some call has given R.
    center: CenterSpec | None
    center_moves: bool  # By that part, or because some call has given it.
    robust: bool
    window: int | None
    forces: bool  # The window has met a quadratic.
    reads_prior: bool
    compact: tuple[str, ...]  # The constants that it reads, and that hold only a diagonal.
    likelihood: str | None
    gaps: bool
    compensated: bool
    settles: bool

    @property
    def one_row(self) -> bool:
        return self.rows == "one"

    @property
    def counts_steps(self) -> bool:
        """Whether a part looks something up by the number of steps."""
        return bool(self.rule or self.resetting == "cyclic" or self.regularization or self.center or self.window)

    @property
    def has_ordinary_loop(self) -> bool:
        """Whether ordinary steps get a loop of their own. It pays while bookkeeping is much of a step."""
        return (
            self.one_row
            and self.n <= 16
            and not (self.statistics or self.penalty or self.center_moves or self.likelihood)
        )


def covers(method: Method) -> bool:
    """Whether a kernel can run this estimator. A subclass of a part may differ from it, so it does not count."""
    parts = (method.rule, method.drift, method.resetting, method.regularization, method.center, method.robust)
    return all(part is None or type(part) in PARTS for part in parts)


def reads_prior(method: Method, state: State) -> bool:
    return method.regularization is not None or method.window is not None or "penalty" in state or "center" in state


def _name(part: object) -> str | None:
    return None if part is None else type(part).__name__


def make_spec(method: Method, state: State, rows: str, block: int, feed: Feed, on_gpu: bool = False) -> Spec:
    rule, resetting = None, None
    if isinstance(method.rule, TwoWindows):
        rule = RuleSpec(int(method.rule.short), int(method.rule.long), state["memory"].shape[-1], method.rule.pooled)
    if isinstance(method.resetting, CyclicResetting):
        resetting = "cyclic"
    elif method.resetting is not None:
        directions = state["reset_rows"]
        diagonal = is_compact(directions) or (not on_gpu and directions.count_nonzero() == len(directions) * method.n)
        resetting = "diagonal" if diagonal else "dense"
    matrices = ("reset_rows",) * bool(resetting) + ("prior",) * reads_prior(method, state)
    return Spec(
        n=method.n,
        m=method.m,
        rows=rows,
        block=block,
        shared=feed.share > 1,
        routed=feed.routed,
        lags=feed.lags,
        mix=feed.mixes and MixSpec.of(feed.mixes, method, rows == "one"),
        statistics=feed.statistics,
        sigmas=state["sigma"].shape[1] if feed.statistics and "sigma" in state else 0,
        writes_rate=feed.routed or method.rule is not None or on_gpu,
        form=method.form,
        limits=method.limits,
        bias=method.bias,
        diffuse=method.diffuse,
        rule=rule,
        drift=_name(method.drift),
        resetting=resetting,
        regularization=_name(method.regularization),
        penalty="penalty" in state,
        center=None if method.center is None else CenterSpec(type(method.center).__name__, int(method.center.steps)),
        center_moves="center" in state,
        robust=method.robust is not None,
        window=method.window,
        forces="forces" in state,
        reads_prior=reads_prior(method, state),
        compact=tuple(name for name in matrices if is_compact(state[name])),
        likelihood=_name(method.likelihood),
        gaps=method.gaps,
        compensated=method.compensated,
        settles=method.settles,
    )


def numbers(method: Method, state: State) -> dict[str, float]:
    """The settings that a kernel reads at run time, so that changing them compiles nothing."""
    found: dict[str, float] = dict.fromkeys(NUMBERS, 0.0)
    part, never = method.regularization, 2.0**62
    if isinstance(method.rule, TwoWindows):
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
    found["prior"] = method.default_prior / DEFAULT_P0
    return found
