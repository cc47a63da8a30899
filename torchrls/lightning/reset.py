"""The callback that sets P afresh."""

from collections.abc import Sequence
from typing import Any

from ..checks.settings import between, check_definite, whole
from ..checks.types import Covariance
from ..tensors.linalg import diagonal
from ..tensors.tracing import maybe
from .callback import EstimatorCallback, as_stages, inner


class CovarianceReset(EstimatorCallback):
    """Classical covariance resetting: keep θ and set P afresh, on a schedule or when P has grown too small.

    Args:
        modules: Paths of the estimators, or of modules that hold them. None means all.
        every_n_steps: Reset after every so many batches.
        every_n_epochs: Reset after every so many epochs. A test or a prediction is one epoch.
        trace_below: Reset each estimator whose trace of P has fallen under this.
        P: What to reset to. None means P0.
        stages: Any of "train", "test" and "predict".
    """

    evaluations = 0  # The tests and predictions so far.

    def __init__(
        self,
        modules: str | Sequence[str] | None = None,
        *,
        every_n_steps: int | None = None,
        every_n_epochs: int | None = None,
        trace_below: float | None = None,
        P: Covariance | None = None,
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
        return self._key_without_stages + str(list(self.stages)) * (self.stages != ("train",))

    @property
    def _key_without_stages(self) -> str:
        return f"{super().state_key}{[self.every_n_steps, self.every_n_epochs, self.trace_below]}"

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        states = checkpoint["callbacks"]
        if self._key_without_stages in states:  # As it was saved beside format 2.
            states.setdefault(self.state_key, states[self._key_without_stages])
        super().on_load_checkpoint(trainer, pl_module, checkpoint)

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

    def after_epoch(self, trainer: Any, stage: str) -> None:
        if stage not in self.stages or self.every_n_epochs is None:
            return
        self.evaluations += stage != "train"
        if (trainer.current_epoch + 1 if stage == "train" else self.evaluations) % self.every_n_epochs == 0:
            for estimator in map(inner, self.found.values()):
                estimator.reset_covariance(self.P)
