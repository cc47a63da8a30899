"""The side of a head that deals in classes: labels that are new or ignored, and probabilities."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..checks.settings import one_of, whole
from ..checks.types import Array
from ..checks.warning import warn
from ..core.stream import Step, Stream
from ..inputs.labels import label_range, leave_out, one_hot, refuse_negative, unlearned
from ..inputs.query import Query
from ..likelihood import Bernoulli
from ..tensors.branchless import pick
from ..tensors.contexts import full_precision
from ..tensors.tracing import has_values
from .calibration import KEYS, Offer, Sample
from .columns import check_columns
from .interface import Estimator
from .messages import LABELS_ON_LOGITS, NOT_CALIBRATED
from .ranks import join_rows, largest

MOST_CLASSES = 10**6  # That labels can make a head grow to.


class Classifier(Estimator):
    """The base of `Weights`."""

    ignore_index: int = -100
    grow: bool = True
    _may_hold_logits = False  # It replaced a layer, no likelihood was named, and it has not said so yet.
    _regresses = False  # It has met targets that are not one-hot.
    _sample: Sample | None = None

    def __init__(self, *sizes: Any, ignore_index: int = -100, grow: bool = True, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.ignore_index = whole(ignore_index, "ignore_index", -(2**63))
        self.grow = one_of(grow, "grow", (True, False))

    def probabilities(self, x: Array) -> Tensor:
        """Each class's probability, or under "bernoulli" each output's. Nothing is kept for `observe`.

        Under least squares it is a softmax of the scores, with a temperature fitted to rows that the head has met.

        Args:
            x: The features, `(..., n)`. The result is `(..., m)`.
        """
        method = self.method
        if method.likelihood is None and (method.m == 1 or method.batch):
            raise ValueError(
                "With one output or a batch_shape, probabilities needs likelihood='softmax' or 'bernoulli'."
            )
        check_columns(self._columns, x=x)
        model = self.model_fields()
        scores = Query(method, model, x).mean()
        if method.likelihood is not None:
            return method.likelihood.mean(scores)
        if self._sample is None:
            if has_values(scores) and self.steps > 0:
                warn(NOT_CALIBRATED)
            return scores.softmax(-1)
        with full_precision(self.theta):
            sharpness = self._sample.sharpness(method, self.leading_fields(), lambda x: Query(method, model, x).mean())
        return (scores * sharpness).softmax(-1)

    def _teach(
        self, call: Callable[..., Step], lead: int, labelled: bool, x: Tensor, y: Tensor, options: dict[str, Any]
    ) -> Step:
        """`call` on rows that have at most one axis after the first `lead`."""
        method, ignored, targets = self.method, None, y
        if labelled or (isinstance(method.likelihood, Bernoulli) and not y.is_floating_point()):
            x, targets, ignored, options = self._read_integers(lead, labelled, x, y.long(), options)
        classes = targets.shape[-1] if labelled else method.m
        if self._may_hold_logits and has_values(y) and y.numel():
            self._may_hold_logits = False
            if labelled or (_is_one_hot(y) if method.m > 1 else not y.is_floating_point() and (y == y.bool()).all()):
                warn(LABELS_ON_LOGITS)
        with self._grown_to(classes) if classes > method.m else contextlib.nullcontext():
            step = call(x, targets, **options)
        scored = self._can_calibrate and (labelled or not self._regresses)
        if scored and has_values(x) and (steps := len(x) if lead else 1):
            self._keep_sample(x, targets, steps, labelled, options)
        return step if ignored is None else step._replace(error=pick(~ignored, step.error, 0))

    def _read_integers(
        self, lead: int, labelled: bool, x: Tensor, y: Tensor, options: dict[str, Any]
    ) -> tuple[Tensor, Tensor, Tensor | None, dict[str, Any]]:
        """The features, the targets, the ignored rows if there can be any, and the options that leave those out."""
        method, ignored = self.method, None
        known = has_values(y) and (y.is_cpu or (labelled and self.grow))  # Only growth is worth a wait.
        low, high = label_range(y) if known else (0, 0)
        if not known or self.synced or low <= self.ignore_index <= high:
            ignored = y == self.ignore_index if y.ndim < x.ndim else (y == self.ignore_index).all(-1)
            present = ~ignored.all(-1) if ignored.ndim > lead else ~ignored
            options = leave_out(ignored, largest(present.byte()).bool() if self.synced else present, options)
            x, y = pick(ignored, x.nan_to_num(0, 0, 0), x), pick(~ignored, y, 0)
            low, high = label_range(y) if known else (0, 0)
        if not labelled:
            return x, y, ignored, options
        if high >= method.m and method.likelihood is not None:
            # A row that will not be learned from adds no class, since that would take probability from the rest.
            y = torch.where((y >= method.m) & unlearned(x, options), 0, y)
            low, high = label_range(y)
        return x, one_hot(y, self._count_classes(low, high) if known else method.m, method.dtype), ignored, options

    def _count_classes(self, low: int, high: int) -> int:
        if self.synced:
            below, high = largest(torch.tensor([-low, high], device=self._device)).tolist()
            low = -below
        refuse_negative(low)
        classes = max(self.method.m, 1 + high)
        if classes > self.method.m:
            remedy = f"If it marks rows to leave out, build the head with ignore_index={classes - 1}."
            if not self.grow:
                raise ValueError(f"The label {classes - 1} is past {self.method.m} classes, and grow=False. {remedy}")
            self.check_outputs(classes)
            if classes > MOST_CLASSES:
                raise ValueError(f"The label {classes - 1:,} is past the limit of {MOST_CLASSES:,} classes. {remedy}")
            if classes > 2 * self.method.m and "variances" in self.leading_fields():
                warn(f"The label {classes - 1} more than doubles a trained layer's {self.method.m} classes. {remedy}")
        return classes

    @contextlib.contextmanager
    def _grown_to(self, classes: int) -> Iterator[None]:
        before = self.snapshot()
        self.add_outputs(classes)
        try:
            yield
        except (ValueError, TypeError, IndexError, MemoryError):
            self.load_state_dict(before)
            raise

    def _keep_sample(self, x: Tensor, y: Tensor, steps: int, labelled: bool, options: dict[str, Any]) -> None:
        """Offer the rows of a call to the sample that `probabilities` is calibrated on."""
        method, weight, mask = self.method, options.get("weight"), options.get("mask")
        if not labelled:
            other = ~_is_one_hot(y)
            self._regresses = bool(largest(other.byte()) if self.synced else other)
            if self._regresses:
                return
        rows = x.numel() // method.n
        if weight is not None:
            weight = as_real(weight, "weight", x.device)
            weight = (weight.diagonal(0, -2, -1) if weight.numel() > max(1, rows) else weight).flatten().expand(rows)
        if self.synced:
            lead = (steps, 1, rows // steps)
            weight = None if weight is None else weight.reshape(lead)
            own = Stream(x.reshape(*lead, method.n), y.reshape(*lead, method.m), weight)
            x, y, weight, *_ = join_rows(own, method.dtype)[0]
        taken = None if mask is None else as_real(mask, "mask", x.device)
        self._sample = self._sample or Sample.empty(method)
        self._sample.offer(method, Offer(x, y, weight, taken, steps, int(self.steps)), self.rows_remembered())

    def reset(self, mask: Any = None) -> None:
        super().reset(mask)
        if self._sample is not None and self.steps == 0:
            self._sample, self._regresses = None, False

    @property
    def _can_calibrate(self) -> bool:
        return self.method.likelihood is None and self.method.m > 1 and not self.method.batch

    @property
    def calibration_rows(self) -> Tensor:
        return (self._sample or Sample.empty(self.method)).rows

    @property
    def calibration_count(self) -> Tensor:
        return torch.tensor(0 if self._sample is None else self._sample.count)

    def _worked_out(self) -> dict[str, Tensor]:
        # An empty sample is saved too, since some loaders read only the keys that a fresh module has.
        return super()._worked_out() | {key: getattr(self, key) for key in KEYS if self._can_calibrate}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        keys = [prefix + key for key in KEYS]
        super()._load_from_state_dict({k: v for k, v in state_dict.items() if k not in keys}, prefix, *others)
        if prefix + "settings" in state_dict:
            rows, count = map(state_dict.get, keys)
            self._sample = None if rows is None or not count else Sample(rows.to(self.method.dtype), int(count))


def _is_one_hot(y: Tensor) -> Tensor:
    """Whether every row is, but for those with NaN."""
    return (((y == 0) | (y == 1)).all(-1) & (y.sum(-1) == 1) | y.isnan().any(-1)).all()
