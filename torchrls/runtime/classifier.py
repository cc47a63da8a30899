"""The side of a head that deals in classes: labels that are new or ignored, and probabilities."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..checks.settings import one_of, whole
from ..checks.warning import warn
from ..core.stream import Step, Stream
from ..inputs.labels import label_range, leave_out, one_hot, refuse_negative
from ..inputs.query import Query
from ..likelihood import Bernoulli
from ..tensors.branchless import pick
from ..tensors.contexts import no_autocast
from ..tensors.tracing import has_values
from .calibration import KEYS, Offer, Sample
from .interface import Estimator
from .messages import LABELS_ON_LOGITS, NOT_CALIBRATED
from .ranks import join_rows, largest, several_ranks

MOST_CLASSES = 10**6  # That labels can make a head grow to.


class Classifier(Estimator):
    """The base of `Layer`."""

    ignore_index: int = -100
    grow: bool = True
    _may_hold_logits = False  # It replaced a layer, no likelihood was named, and it has not said so yet.
    _regresses = False  # It has met targets that are not one-hot.
    _sample: Sample | None = None

    def __init__(self, *sizes: Any, ignore_index: int = -100, grow: bool = True, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.ignore_index, self.grow = (
            whole(ignore_index, "ignore_index", -(2**63)),
            one_of(grow, "grow", (True, False)),
        )

    def probabilities(self, x: Any) -> Tensor:
        """Each class's probability at x (..., n), or under "bernoulli" each output's. Nothing is kept for `observe`.

        Under least squares it is a softmax of the scores, with a temperature fitted to rows that the head has met.
        """
        method = self.method
        if method.likelihood is None and (method.m == 1 or method.batch):
            raise ValueError(
                "With one output or a batch_shape, probabilities needs likelihood='softmax' or 'bernoulli'."
            )
        scores = Query(method, self.model_fields(), x).mean()
        if method.likelihood is not None:
            return method.likelihood.mean(scores)
        if self._sample is None:
            if has_values(scores) and self.steps > 0:
                warn(NOT_CALIBRATED)
            return scores.softmax(-1)
        with no_autocast(self.theta):
            model = self.model_fields()
            sharpness = self._sample.sharpness(method, self.leading_fields(), lambda x: Query(method, model, x).mean())
        return (scores * sharpness).softmax(-1)

    def _teach(
        self, call: Callable[..., Step], lead: int, labelled: bool, x: Tensor, y: Tensor, options: dict[str, Any]
    ) -> Step:
        """`call` on rows that have at most one axis after the first `lead`."""
        method, ignored, classes, targets = self.method, None, self.method.m, y
        if labelled or (isinstance(method.likelihood, Bernoulli) and not y.is_floating_point()):
            targets = y = y.long()
            known = has_values(y) and (y.is_cpu or (labelled and self.grow))  # Only growth is worth a wait.
            low, high = label_range(y) if known else (0, 0)
            if not known or self._synced or low <= self.ignore_index <= high:
                ignored = y == self.ignore_index if y.ndim < x.ndim else (y == self.ignore_index).all(-1)
                present = ~ignored.all(-1) if ignored.ndim > lead else ~ignored
                options = leave_out(ignored, largest(present.byte()).bool() if self._synced else present, options)
                x, targets = pick(ignored, x.nan_to_num(0, 0, 0), x), pick(~ignored, y, 0)
                low, high = label_range(targets) if known else (0, 0)
            if labelled:
                classes = self._count_classes(low, high) if known else classes
                targets = one_hot(targets, classes, method.dtype)
        if labelled and self._may_hold_logits and not torch.compiler.is_compiling():
            self._may_hold_logits = False
            warn(LABELS_ON_LOGITS)
        with self._grown_to(classes) if classes > method.m else contextlib.nullcontext():
            step = call(x, targets, **options)
        scored = method.likelihood is None and method.m > 1 and not method.batch and (labelled or not self._regresses)
        if scored and has_values(x) and (steps := len(x) if lead else 1):
            self._keep_sample(x, targets, steps, labelled, options)
        return step if ignored is None else step._replace(error=pick(~ignored, step.error, 0))

    @property
    def _synced(self) -> bool:
        return bool(self.run_options.sync) and several_ranks()

    def _count_classes(self, low: int, high: int) -> int:
        if self._synced:
            low, high = (
                largest(torch.tensor([-low, high], device=self._device)).cpu() * torch.tensor([-1, 1])
            ).tolist()
        refuse_negative(low)
        classes = max(self.method.m, 1 + high)
        if classes > self.method.m:
            remedy = f"If it marks rows to leave out, build the head with ignore_index={classes - 1}."
            if not self.grow:
                raise ValueError(f"The label {classes - 1} is past {self.method.m} classes, and grow=False. {remedy}")
            self.check_outputs(classes)
            if classes > MOST_CLASSES:
                raise ValueError(f"The label {classes - 1:,} is past the limit of {MOST_CLASSES:,} classes. {remedy}")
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
            other = ~(((y == 0) | (y == 1)).all(-1) & (y.sum(-1) == 1) | y.isnan().any(-1)).all()
            self._regresses = bool(largest(other.byte()) if self._synced else other)
            if self._regresses:
                return
        rows = x.numel() // method.n
        if weight is not None:
            weight = as_real(weight, "weight", x.device)
            weight = (weight.diagonal(0, -2, -1) if weight.numel() > max(1, rows) else weight).flatten().expand(rows)
        if self._synced:
            lead = (steps, 1, rows // steps)
            own = Stream(
                x.reshape(*lead, method.n),
                y.reshape(*lead, method.m),
                weight if weight is None else weight.reshape(lead),
            )
            x, y, weight, *_ = join_rows(own, method.dtype)[0]
        taken = None if mask is None else as_real(mask, "mask", x.device)
        self._sample = self._sample or Sample.empty(method)
        self._sample.offer(method, Offer(x, y, weight, taken, steps, int(self.steps)), self.rows_remembered())

    def reset(self, mask: Any = None) -> None:
        super().reset(mask)
        if self._sample is not None and self.steps == 0:
            self._sample, self._regresses = None, False

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._sample is not None:
            destination.update(
                zip((prefix + key for key in KEYS), (self._sample.rows, torch.tensor(self._sample.count)))
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        keys = [prefix + key for key in KEYS]
        super()._load_from_state_dict({k: v for k, v in state_dict.items() if k not in keys}, prefix, *others)
        if prefix + "settings" in state_dict:
            rows, count = map(state_dict.get, keys)
            self._sample = None if rows is None or count is None else Sample(rows.to(self.method.dtype), int(count))
