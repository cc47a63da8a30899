"""Everything about an estimator that is fixed at construction, and the refusal of combinations with no meaning."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..center import Center
from ..checks.arrays import as_real
from ..checks.settings import as_shape, one_of, whole
from ..forgetting import Directional, Forgetting, RandomWalk, TwoWindows
from ..likelihood import LIKELIHOODS, Likelihood, Softmax
from ..regularization import Regularization
from ..resetting import CyclicResetting, Resetting
from ..robust import Huber
from ..tensors.compact import Diagonals
from ..tensors.tracing import has_values
from .limits import Limits, limits


class _Default(float):
    """A number that can be told from the same one, passed on purpose."""


DEFAULT_P0: float = _Default(1e4)


@dataclass(frozen=True)
class Method:
    n: int
    m: int
    scalar: bool  # out_features is None, so θ and y have no output axis.
    batch: tuple[int, ...]
    bias: bool
    diffuse: bool  # P0 is infinite.
    rule: Forgetting | None
    drift: RandomWalk | Directional | None
    resetting: Resetting | None
    regularization: Regularization | None
    center: Center | None
    robust: Huber | None
    window: int | None
    form: str
    dtype: torch.dtype
    limits: Limits
    likelihood: Likelihood | None = None  # None is least squares.
    gaps: bool = False  # Time passes on a step whose rows are missing.
    default_prior: bool = False  # Nobody chose P0.

    @property
    def size(self) -> int:
        """The number of estimators."""
        return math.prod(self.batch)

    @property
    def outputs(self) -> tuple[int, ...]:
        return () if self.scalar else (self.m,)

    @property
    def compensated(self) -> bool:
        """Whether the running sums keep what rounding drops from them. Far from the origin, float32 needs that."""
        return self.bias and self.dtype == torch.float32

    @property
    def settles(self) -> bool:
        """Whether a mean can stall short of a held input. A window's refit and a low part both prevent that."""
        return self.bias and self.window is None and not self.compensated

    def expected(self, prediction: Tensor) -> Tensor:
        """What y is compared with."""
        return prediction if self.likelihood is None else self.likelihood.mean(prediction)


def make_method(
    in_features: int,
    out_features: int | None,
    *,
    P0: Any,
    batch_shape: Any = (),
    bias: bool = False,
    forgetting: Any = 1.0,
    resetting: Resetting | None = None,
    regularization: Regularization | None = None,
    center: Center | None = None,
    robust: Huber | None = None,
    window: int | None = None,
    likelihood: str = "gaussian",
    form: str | None = None,
    on_invalid: str = "skip",
    dtype: torch.dtype = torch.float64,
) -> Method:
    one_of(dtype, "dtype", (torch.float64, torch.float32))
    usual = "covariance" if dtype == torch.float64 and not _is_infinite(P0) else "qr"
    form = one_of(form, "form", (None, "covariance", "qr")) or usual
    for name, part, kind, example in (
        ("resetting", resetting, Resetting, "ExponentialResetting()"),
        ("regularization", regularization, Regularization, "Fading(0.99); set a constant strength with P0"),
        ("center", center, Center, "Lagged(); set a constant centre with theta0"),
        ("robust", robust, Huber, "Huber()"),
    ):
        if part is not None and not isinstance(part, kind):
            raise TypeError(f"{name} must be None or a part, but is {part!r}. Try torchrls.{example}.")
    method = Method(
        n=whole(in_features, "in_features"),
        m=1 if out_features is None else whole(out_features, "out_features"),
        scalar=out_features is None,
        batch=as_shape(batch_shape, "batch_shape"),
        bias=bool(one_of(bias, "bias", (False, True))),
        diffuse=_is_infinite(P0),
        rule=forgetting if isinstance(forgetting, Forgetting) else None,
        drift=forgetting if isinstance(forgetting, (RandomWalk, Directional)) else None,
        resetting=resetting,
        regularization=regularization,
        center=center,
        robust=robust,
        window=None if window is None else whole(window, "window"),
        form=form,
        dtype=dtype,
        limits=limits(dtype, form),
        likelihood=LIKELIHOODS[one_of(likelihood, "likelihood", tuple(LIKELIHOODS))],
        gaps=one_of(on_invalid, "on_invalid", ("skip", "raise", "gap")) == "gap",
        default_prior=isinstance(P0, _Default),
    )
    if method.likelihood is not None:
        _check_classifier(method)
    _check_combination(method)
    return method


def _is_infinite(P0: Any) -> bool:
    given = P0.values if isinstance(P0, Diagonals) else as_real(P0, "P0")
    return given.ndim == 0 and has_values(given) and bool(given == math.inf)


CYCLIC_NEEDS_CONSTANT = (
    "CyclicResetting needs a constant forgetting factor, since its weights look a whole cycle ahead. "
    "Use ExponentialResetting with a varying one."
)


def _check_classifier(method: Method) -> None:
    if isinstance(method.likelihood, Softmax):
        if method.m < 2:
            raise ValueError("A softmax needs two outputs or more. For a single logit, use likelihood='bernoulli'.")
        if isinstance(method.rule, TwoWindows) and not method.rule.pooled:
            raise ValueError("A softmax's errors sum to zero, which defeats this test. Use FTest(statistic='pooled').")
    for given, refusal in (
        (method.window is not None, "window, since a row cannot be taken out as it went in. Use forgetting"),
        (method.robust is not None, "Huber, since its errors are bounded already. Leave robust out"),
        (isinstance(method.drift, Directional), "Directional. Use a number, FTest or RandomWalk as forgetting"),
        (method.diffuse, "P0=inf, since one row would send its logits to infinity. Pass a finite P0"),
    ):
        if given:
            raise ValueError(f"A classifier's likelihood takes no {refusal}.")


def _check_combination(method: Method) -> None:
    if method.rule is not None and isinstance(method.resetting, CyclicResetting):
        raise ValueError(CYCLIC_NEEDS_CONSTANT)
    if method.drift is not None:
        for name in ("resetting", "regularization", "center", "window"):
            if getattr(method, name) is not None:
                raise ValueError(
                    f"{type(method.drift).__name__} changes P directly instead of discounting the cost, so it cannot "
                    f"be combined with {name}. Use a number or FTest as forgetting."
                )
    if not method.diffuse:
        return
    if method.form != "qr":
        raise ValueError("P0=inf has no covariance to start from. Leave form out, or pass a finite P0.")
    if method.regularization is not None or method.center is not None or isinstance(method.drift, Directional):
        raise ValueError("P0=inf leaves no prior to fade, centre or forget by direction. Pass a finite P0.")
    if method.resetting is not None and method.resetting.P_inf is None:
        raise ValueError("With P0=inf, resetting has nothing to return to. Give it a finite P_inf.")


class RunOptions(NamedTuple):
    """The arguments that say how steps are taken, and not what they compute. A checkpoint does not depend on them."""

    backend: str
    on_invalid: str
    sync: bool | None
