"""Callbacks that change an estimator."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks.settings import between, check_definite, whole
from ..checks.warning import warn
from ..ensemble import Ensemble
from ..runtime.layer import Layer
from ..tensors.linalg import diagonal
from ..tensors.tracing import maybe
from .callback import EstimatorCallback, as_stages, inner

TARGET_KEYS = ("y", "target", "targets", "label", "labels")


class OnlineAdaptation(EstimatorCallback):
    """Feeds each head its labels after a batch, so that the LightningModule needs no change.

    Whatever the heads learn during a sanity check or validation is undone when it ends.

    Args:
        modules: Paths of the heads, or of modules that hold them. None means all.
        stages: Any of "train", "validate", "test" and "predict".
        delay: The labels of a batch are learned this many batches after it.
        target: Where a batch holds its labels: a position, a key, or a function of the batch. By default the second
            item of a tuple, or the first of the keys y, target, targets, label and labels.
    """

    def __init__(
        self,
        modules: str | Sequence[str] | None = None,
        *,
        stages: str | Sequence[str] = ("train",),
        delay: int = 0,
        target: int | str | Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__(modules)
        self.stages, self.delay, self.target = as_stages(stages), whole(delay, "delay", 0), target
        # For each stage, the batches whose labels are still to come. Each holds features and labels by path.
        self.waiting: dict[str, list[dict[str, list[Tensor]]]] = {}
        self.saved: dict[str, dict[str, Tensor]] = {}

    @property
    def state_key(self) -> str:
        return f"{super().state_key}{list(self.stages)}"

    def state_dict(self) -> dict[str, Any]:
        return {"waiting": {stage: list(queue) for stage, queue in self.waiting.items() if stage != "validate"}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.waiting = {stage: list(queue) for stage, queue in state_dict["waiting"].items()}

    def begin(self, trainer: Any, module: Any, stage: str) -> None:
        self.found = {path: head for path, head in self.find(module).items() if isinstance(head, Layer)}
        if not self.found:
            raise ValueError("OnlineAdaptation needs a head, which keeps its features. Use RLSHead or replace_head.")
        for path, head in self.found.items():
            head.take_features()
            if isinstance(head, Ensemble) and head.delay != self.delay and stage in self.stages:
                warn(
                    f"Labels reach {path!r} {self.delay} batches late. Build it with delay={self.delay}, or it will "
                    "favour too small a λ."
                )
        if stage in ("sanity", "validate"):
            self.saved = {path: head.snapshot() for path, head in self.found.items()}

    def after_batch(self, trainer: Any, batch: Any, stage: str) -> None:
        seen = {path: features for path, head in self.found.items() if (features := head.take_features()) is not None}
        if stage not in self.stages:
            return
        queue = self.waiting.setdefault(stage, [])
        queue.append({path: [features, self._labels(batch)] for path, features in seen.items()})
        while len(queue) > self.delay:
            for path, (features, labels) in queue.pop(0).items():
                head = self.found[path]
                head.update(features.to(head.steps.device), labels.to(head.steps.device))

    def _labels(self, batch: Any) -> Tensor:
        where = self.target
        if where is None:
            where = next((key for key in TARGET_KEYS if key in batch), "y") if isinstance(batch, Mapping) else 1
        if callable(where):
            labels = where(batch)
        elif (isinstance(batch, Mapping) and where in batch) or (
            isinstance(batch, (tuple, list)) and isinstance(where, int) and -len(batch) <= where < len(batch)
        ):
            labels = batch[where]  # type: ignore[index]
        else:
            raise ValueError(
                f"The batch, a {type(batch).__name__}, has no labels at {where!r}. Say where they are with target=."
            )
        return torch.as_tensor(labels).detach().clone()

    def end(self, trainer: Any, stage: str) -> None:
        if stage in ("sanity", "validate"):
            for path, head in self.found.items():
                head.load_state_dict(self.saved.pop(path))
            self.waiting.pop("validate", None)


class CovarianceReset(EstimatorCallback):
    """Classical covariance resetting: keep θ and set P afresh, on a schedule or when P has grown too small.

    Args:
        modules: Paths of the estimators, or of modules that hold them. None means all.
        every_n_steps: Reset after every so many batches.
        every_n_epochs: Reset after every so many training epochs.
        trace_below: Reset each estimator whose trace of P has fallen under this.
        P: What to reset to. None means P0.
        stages: Any of "train", "test" and "predict".
    """

    def __init__(
        self,
        modules: str | Sequence[str] | None = None,
        *,
        every_n_steps: int | None = None,
        every_n_epochs: int | None = None,
        trace_below: float | None = None,
        P: Any = None,
        stages: str | Sequence[str] = ("train",),
    ) -> None:
        super().__init__(modules)
        if every_n_steps is every_n_epochs is trace_below is None:
            raise ValueError("CovarianceReset would never act. Give every_n_steps, every_n_epochs or trace_below.")
        self.every_n_steps = None if every_n_steps is None else whole(every_n_steps, "every_n_steps")
        self.every_n_epochs = None if every_n_epochs is None else whole(every_n_epochs, "every_n_epochs")
        self.trace_below = None if trace_below is None else between(trace_below, "trace_below", 0)
        self.P, self.stages, self.batches = P, as_stages(stages), 0
        if "validate" in self.stages:
            raise ValueError("Validation must leave the model as it was, so CovarianceReset does not act there.")
        if P is not None:
            check_definite(P, "P")

    @property
    def state_key(self) -> str:
        return f"{super().state_key}{[self.every_n_steps, self.every_n_epochs, self.trace_below]}"

    def state_dict(self) -> dict[str, Any]:
        return {"batches": self.batches}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.batches = state_dict["batches"]

    def after_batch(self, trainer: Any, batch: Any, stage: str) -> None:
        if stage not in self.stages:
            return
        self.batches += 1
        for estimator in map(inner, self.found.values()):
            if self.every_n_steps is not None and self.batches % self.every_n_steps == 0:
                estimator.reset_covariance(self.P)
            elif self.trace_below is not None and maybe(small := diagonal(estimator.P).sum(-1) < self.trace_below):
                estimator.reset_covariance(self.P, small)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self.every_n_epochs is not None and (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            for estimator in map(inner, self.found.values()):
                estimator.reset_covariance(self.P)
