"""The base of every callback: it finds the estimators, and folds Lightning's hooks for four stages into one."""

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from ..ensemble import Ensemble
from ..estimator import RLS
from ..runtime.interface import Estimator
from .keeping import load_own_rank, save_each_rank, share_with_averages

STAGES = {name: name for name in ("train", "validate", "test", "predict")} | {"fit": "train", "val": "validate"}


def _installed() -> tuple[type, ...]:
    """The two packages have distinct Callback classes. Inheriting from each that imports serves both."""
    found = []
    for package in ("lightning.pytorch", "pytorch_lightning"):
        try:
            found.append(importlib.import_module(package).Callback)
        except ImportError:
            continue
    if not found:
        raise ImportError("torchrls.lightning needs Lightning. Run: pip install lightning")
    return tuple(dict.fromkeys(found))


if TYPE_CHECKING:
    Base: Any = object
else:
    Base = type("Base", _installed(), {})


def as_stages(stages: str | Sequence[str]) -> tuple[str, ...]:
    names = (stages,) if isinstance(stages, str) else tuple(stages)
    if not names or any(name not in STAGES for name in names):
        raise ValueError(f"stages can hold 'train', 'validate', 'test' and 'predict', but is {stages!r}.")
    return tuple(STAGES[name] for name in names)


def inner(estimator: RLS | Ensemble) -> RLS:
    return estimator.candidates if isinstance(estimator, Ensemble) else estimator


class EstimatorCallback(Base):
    saved: dict[str, dict[str, Tensor]] = {}  # noqa: RUF012 (States to go back to, by path. It is replaced whole.)

    def __init__(self, modules: str | Sequence[str] | None) -> None:
        self.modules = None if modules is None else [modules] if isinstance(modules, str) else list(modules)
        self.found: dict[str, Any] = {}

    @property
    def state_key(self) -> str:
        return f"{type(self).__name__}{self.modules or ''}"

    def find(self, root: nn.Module) -> dict[str, Any]:
        """Every estimator in or under the chosen modules, by path. An ensemble counts as one."""
        everything = dict(root.named_modules())
        inside = {path for path in everything if isinstance(everything[path.rpartition(".")[0]], Ensemble)}
        found = {path: each for path, each in everything.items() if isinstance(each, Estimator) and path not in inside}
        chosen: dict[str, Any] = {}
        for wanted in self.modules or ():
            under = {path: module for path, module in found.items() if f"{path}.".startswith(f"{wanted}.")}
            if not under:
                raise ValueError(
                    f"{type(self).__name__} finds no estimator at {wanted!r}. The model has {list(found) or 'none'}."
                )
            chosen |= under
        if not found:
            raise ValueError(f"{type(self).__name__} finds no estimator in the model. Add one with replace_head.")
        return chosen or found

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        share_with_averages(trainer, pl_module)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        ours = (each for each in trainer.callbacks if isinstance(each, EstimatorCallback))
        save_each_rank(self, pl_module, checkpoint, {path: each.saved[path] for each in ours for path in each.saved})

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        load_own_rank(self, trainer, pl_module, checkpoint)

    def begin(self, trainer: Any, module: Any, stage: str) -> None:
        """A stage starts. `stage` is "sanity" for the check before training."""
        self.found = self.find(module)

    def before_batch(self, trainer: Any, stage: str, loader: int) -> None:
        """Not called in training."""

    def after_batch(self, trainer: Any, batch: Any, stage: str) -> None:
        pass

    def after_epoch(self, trainer: Any, stage: str) -> None:
        pass

    def end(self, trainer: Any, stage: str) -> None:
        pass

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self.begin(trainer, pl_module, "train")

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self.begin(trainer, pl_module, _validation(trainer))

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self.begin(trainer, pl_module, "test")

    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        self.begin(trainer, pl_module, "predict")

    def on_validation_batch_start(self, trainer: Any, module: Any, batch: Any, _: int, dataloader_idx: int = 0) -> None:
        self.before_batch(trainer, _validation(trainer), dataloader_idx)

    def on_test_batch_start(self, trainer: Any, module: Any, batch: Any, _: int, dataloader_idx: int = 0) -> None:
        self.before_batch(trainer, "test", dataloader_idx)

    def on_predict_batch_start(self, trainer: Any, module: Any, batch: Any, _: int, dataloader_idx: int = 0) -> None:
        self.before_batch(trainer, "predict", dataloader_idx)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.after_batch(trainer, batch, "train")

    def on_validation_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, *_: Any, **__: Any) -> None:
        self.after_batch(trainer, batch, _validation(trainer))

    def on_test_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any) -> None:
        self.after_batch(trainer, batch, "test")

    def on_predict_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any) -> None:
        self.after_batch(trainer, batch, "predict")

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self.after_epoch(trainer, "train")

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self.after_epoch(trainer, _validation(trainer))

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self.after_epoch(trainer, "test")

    def on_predict_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self.after_epoch(trainer, "predict")

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self.end(trainer, "train")

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        self.end(trainer, _validation(trainer))

    def on_test_end(self, trainer: Any, pl_module: Any) -> None:
        self.end(trainer, "test")

    def on_predict_end(self, trainer: Any, pl_module: Any) -> None:
        self.end(trainer, "predict")


def _validation(trainer: Any) -> str:
    return "sanity" if trainer.sanity_checking else "validate"
