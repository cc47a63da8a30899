"""The callback that feeds heads their labels."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..checks.settings import whole
from ..checks.warning import warn
from ..ensemble import Ensemble
from ..runtime.layer import Layer
from ..runtime.ranks import from_all_ranks
from ..tensors.tracing import has_values
from .callback import EstimatorCallback, as_stages
from .reset import CovarianceReset  # noqa: F401 (Released pickles look for it here.)

TARGET_KEYS = ("y", "target", "targets", "label", "labels")

SEVERAL_FORWARDS = (
    "The head {!r} was called more than once in a step, and OnlineAdaptation gives the labels to the last call alone. "
    "Make the labelled call last, or join the inputs in one call, or call observe yourself after each."
)
STALE_AFTER_AVERAGING = (
    "StochasticWeightAveraging replaces the backbone when training ends, and leaves the head fitted to the old one. "
    "Fit the head again afterwards: call its reset(), then test on the training data with stages='test'."
)
OTHER_ROWS = "If the step drops or reshapes rows before {!r}, do so to the labels with OnlineAdaptation's target=."
NAN_WEIGHTS = (
    "The parameter {!r} holds NaN, so a head after it can learn nothing. One row of inputs with NaN does that, even if "
    "the loss leaves it out. Fill or drop such rows in the data set. If there are none, lower the learning rate."
)

Batch = dict[str, list[Tensor]]  # The features and the labels of each head, by path.


class OnlineAdaptation(EstimatorCallback):
    """Feeds each head its labels after a batch, so that the LightningModule needs no change.

    Whatever the heads learn from a validation loader is undone when that loader ends, however it ends.

    Args:
        modules: Paths of the heads, or of modules that hold them. None means all.
        stages: Any of "train", "validate", "test" and "predict".
        delay: The labels of a batch are learned this many batches after it.
        target: Where a batch holds its labels: a position, a key, or a function of the batch. By default the second
            item of a tuple, or the first of the keys y, target, targets, label and labels.
    """

    loader: float = 0  # The index of the loader that is being evaluated.
    warned: frozenset[str] = frozenset()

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
        # For each stage, the batches whose labels are still to come.
        self.waiting: dict[str, list[Batch]] = {}

    @property
    def state_key(self) -> str:
        return f"{super().state_key}{list(self.stages)}"

    def state_dict(self) -> dict[str, Any]:
        return {"waiting": {"train": list(self.waiting.get("train", ()))}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.waiting = {"train": list(state_dict["waiting"].get("train", ()))}

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if not set(self.found.values()) <= set(pl_module.modules()):  # Those labels were for another model.
            self.waiting.clear()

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
        if stage == "train" and any(type(each).__name__ == "StochasticWeightAveraging" for each in trainer.callbacks):
            warn(STALE_AFTER_AVERAGING)
        if stage in ("sanity", "validate"):
            self.saved = {path: head.snapshot() for path, head in self.found.items()}
        self.loader = 0

    def before_batch(self, trainer: Any, stage: str, loader: float) -> None:
        """Move on to `loader`. Synced heads first join the steps of ranks that have more batches in earlier ones."""
        together = stage in self.stages and any(head.synced for head in self.found.values())
        while True:
            earliest = min(from_all_ranks(loader)) if together else loader
            if earliest != self.loader and earliest < math.inf:
                self._leave_loader(stage)
                self.loader = earliest
            if earliest == loader:
                return
            self._learn(stage, {})

    def after_batch(self, trainer: Any, batch: Any, stage: str) -> None:
        seen = {path: features for path, head in self.found.items() if (features := head.take_features()) is not None}
        if stage not in self.stages:
            return
        for path in seen:
            if self.found[path].several_forwards and path not in self.warned:
                self.warned |= {path}
                warn(SEVERAL_FORWARDS.format(path))
        self._learn(stage, {path: [features, self._labels(batch)] for path, features in seen.items()})

    def _learn(self, stage: str, latest: Batch) -> None:
        """Queue the latest batch, and learn the one that is due. A rank that has no batch learns no rows."""
        queue = self.waiting.setdefault(stage, [])
        queue.append(latest)
        while len(queue) > self.delay:
            due = queue.pop(0)
            for path, head in self.found.items():
                rows = _or_no_rows(due.get(path), len(head.method.batch)) if head.synced else due.get(path)
                if rows is not None:
                    self._update(path, *rows)

    def _update(self, path: str, features: Tensor, labels: Tensor) -> None:
        head = self.found[path]
        try:
            head.update(features.to(head.steps.device), labels.to(head.steps.device))
        except ValueError as error:
            if features.shape[:1] == labels.shape[:1]:
                raise
            raise ValueError(f"{error} {OTHER_ROWS.format(path)}") from None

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
        if isinstance(labels, Mapping) or (isinstance(labels, (tuple, list)) and any(map(_is_batch, labels))):
            raise ValueError(
                f"The batch holds a {type(labels).__name__} of tensors where its labels should be, as it does with "
                "several training loaders. Say where they are, as in target=lambda batch: batch[0][1]."
            )
        return torch.as_tensor(labels).detach().clone()

    def _leave_loader(self, stage: str) -> None:
        self.waiting.pop(stage, None)
        for path, state in self.saved.items():
            self.found[path].load_state_dict(state)

    def after_epoch(self, trainer: Any, stage: str) -> None:
        if stage != "train":
            self.before_batch(trainer, stage, math.inf)
        elif stage in self.stages:  # With on_invalid="gap", a head would take NaN features for one long gap.
            self._check_parameters(trainer.lightning_module)

    def _check_parameters(self, module: nn.Module) -> None:
        spoilt = (name for name, value in module.named_parameters() if has_values(value) and value.isnan().any())
        if NAN_WEIGHTS not in self.warned and (name := next(spoilt, None)):
            self.warned |= {NAN_WEIGHTS}
            warn(NAN_WEIGHTS.format(name))

    def end(self, trainer: Any, stage: str) -> None:
        if stage != "train":
            self._leave_loader(stage)
            self.saved = {}

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        for stage in ("validate", "test", "predict"):
            self.end(trainer, stage)


def _is_batch(item: Any) -> bool:
    return isinstance(item, Mapping) or (isinstance(item, Tensor) and item.numel() > 1)


def _or_no_rows(rows: list[Tensor] | None, axis: int) -> list[Tensor] | None:
    """This rank's features and labels. If it has none and another rank has some, then none in that rank's shape."""
    own = None if rows is None else [(part.shape, part.dtype) for part in rows]
    like = next(filter(None, from_all_ranks(own)), None)
    if rows is not None or like is None:
        return rows
    has_row_axis = len(like[0][0]) > axis + 1
    return [torch.empty(*shape[:axis], 0, *shape[axis + has_row_axis :], dtype=dtype) for shape, dtype in like]
