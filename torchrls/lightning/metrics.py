"""When a monitor measures, and how what it measures becomes one of the Trainer's metrics."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks.warning import warn
from ..runtime.layer import Layer
from ..tensors.devices import widest_real
from .callback import EstimatorCallback

LOW_IS_WORST = ("eig_min", "lower_bound", "excitation", "forgetting")

NEVER_UPDATED = (
    "The head {!r} has learned nothing in training. It has no parameters for the optimizer, so add OnlineAdaptation() "
    "to the callbacks, or call its observe in training_step."
)


class Monitor(EstimatorCallback):
    """Logs when Lightning logs a step, and before anything can watch the end of an epoch.

    A fleet is logged as its worst case and its median.
    """

    step = 0  # The Trainer's, at the latest batch. Tests and predictions count on from the last step of training.
    streamed = 0  # The batches of those since training.
    began = 0  # The count of batches when training began.
    unchanged: dict[str, Tensor] = {}  # noqa: RUF012 (Each head's steps then. It is replaced whole.)

    def __init__(self, modules: str | Sequence[str] | None) -> None:
        super().__init__(modules)
        self.batches, self.logged, self.fitting = 0, 0, False

    def state_dict(self) -> dict[str, Any]:
        return {"batches": self.batches, "logged": self.logged}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.batches, self.logged = state_dict["batches"], state_dict["logged"]

    def measure(self, trainer: Any, path: str, estimator: Any) -> dict[str, Tensor]:
        raise NotImplementedError

    def begin(self, trainer: Any, module: Any, stage: str) -> None:
        super().begin(trainer, module, stage)
        self.fitting = trainer.state.fn == "fit"
        if stage == "train":
            self.streamed, self.began = 0, self.batches
            self.unchanged = {path: each.steps.clone() for path, each in self.found.items() if isinstance(each, Layer)}
        elif stage == "validate" and self.fitting:
            self._catch_up(trainer)

    def _watches(self, stage: str) -> bool:
        """Validation is a side trip, which would break up the curves."""
        return stage not in ("sanity", "validate")

    def after_batch(self, trainer: Any, batch: Any, stage: str) -> None:
        if not self._watches(stage):
            return
        self.batches += 1
        self.step, interval = _logged_step(trainer) + self.streamed, trainer.log_every_n_steps
        if stage == "train":
            stepped = not trainer.fit_loop._should_accumulate()
            due = stepped and (trainer._logger_connector.should_update_logs or _saves_by_us(trainer))
        else:
            self.streamed += 1
            due = interval and self.streamed % interval == 0
        if due:
            self._log(trainer)

    def after_epoch(self, trainer: Any, stage: str) -> None:
        if stage == "validate" and not self.fitting:
            self.step = _logged_step(trainer)
            self._log(trainer)
        elif self._watches(stage):
            self._catch_up(trainer)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        late = max(getattr(each, "delay", 0) for each in trainer.callbacks if isinstance(each, EstimatorCallback))
        if self.batches - self.began > late:
            self._check_updated()

    def end(self, trainer: Any, stage: str) -> None:
        if stage == "train" and self.batches > self.began:
            self._check_updated()

    def _check_updated(self) -> None:
        idle = [path for path, steps in self.unchanged.items() if torch.equal(self.found[path].steps, steps)]
        self.unchanged = {}
        for path in idle:
            warn(NEVER_UPDATED.format(path))

    def _catch_up(self, trainer: Any) -> None:
        if self.batches > self.logged:
            self._log(trainer)

    def _log(self, trainer: Any) -> None:
        self.logged, metrics = self.batches, {}
        for path, estimator in self.found.items():
            for name, values in self.measure(trainer, path, estimator).items():
                metrics[f"rls/{path}/{name}"] = worst(name, values)
                if values.ndim:
                    metrics[f"rls/{path}/{name}_median"] = float(values.median())
        dtype = widest_real(trainer.strategy.root_device)  # Lightning moves what it watches there.
        for table in (trainer.callback_metrics, trainer.logged_metrics):
            table.update({name: torch.tensor(value, dtype=dtype) for name, value in metrics.items()})
        for logger in trainer.loggers:
            logger.log_metrics(metrics | {"epoch": trainer.current_epoch}, step=self.step)


def worst(name: str, values: Tensor) -> float:
    return float(values.min() if name in LOW_IS_WORST else values.max())


def _logged_step(trainer: Any) -> int:
    """The step at which `self.log` would log now. `global_step` is not it, since that counts each optimizer."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def _saves_by_us(trainer: Any) -> bool:
    """Whether a `ModelCheckpoint` is about to read one of our metrics in the middle of an epoch."""
    watching = (each for each in trainer.checkpoint_callbacks if str(getattr(each, "monitor", "")).startswith("rls/"))
    return any((every := each._every_n_train_steps) and trainer.global_step % every == 0 for each in watching)
