"""Callbacks that watch estimators, and log under rls/<module path>/<name>."""

import importlib.util
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from ..checks.settings import between, one_of
from ..checks.warning import warn
from ..core.diagnostics import Diagnostics
from ..core.state import Count, Gauge, guarded_steps
from ..ensemble import Ensemble
from ..estimator import RLS
from ..tensors.compact import dense
from .callback import inner
from .metrics import Monitor, worst

DRAWN = ("lower_bound", "eig_min", "eig_max", "upper_bound")
HISTORY = 1000  # Points kept for a figure. Every other one is dropped when it is full.


class CovarianceMonitor(Monitor):
    """Logs `eig_min`, `eig_max`, `trace`, `condition`, `lower_bound` and `upper_bound`, and watches for trouble.

    Trouble is a broken bound, or wind-up: the guard has stopped it, or `eig_max` has passed `windup` times P0's.
    With TensorBoard and matplotlib, it also logs a figure of the spectrum inside its bounds at the end of a stage.

    Args:
        modules: Paths of the estimators, or of modules that hold them. None means all.
        on_trouble: "warn", or "stop" to end `trainer.fit` too.
        windup: How many times the largest eigenvalue of P0, or of P_inf if that is larger, counts as wind-up.

    Attributes:
        history: For each path, rows of (batch, lower_bound, eig_min, eig_max, upper_bound).
    """

    def __init__(
        self,
        modules: str | Sequence[str] | None = None,
        *,
        on_trouble: Literal["warn", "stop"] = "warn",
        windup: float = 1e3,
    ) -> None:
        super().__init__(modules)
        self.on_trouble, self.windup = one_of(on_trouble, "on_trouble", ("warn", "stop")), between(windup, "windup", 1)
        self.history: dict[str, list[list[float]]] = {}
        self.warned: list[str] = []

    def state_dict(self) -> dict[str, Any]:
        history = {path: list(rows) for path, rows in self.history.items()}
        return super().state_dict() | {"history": history, "warned": list(self.warned)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.history = {path: list(rows) for path, rows in state_dict["history"].items()}
        self.warned = list(state_dict["warned"])

    def measure(self, trainer: Any, path: str, estimator: Any) -> dict[str, Tensor]:
        fleet = inner(estimator)
        found, (lower, upper) = fleet.diagnostics(), fleet.covariance_bounds()
        values = {name: getattr(found, name) for name in ("eig_min", "eig_max", "trace", "condition")}
        values |= {"lower_bound": lower, "upper_bound": upper}
        rows = self.history.setdefault(path, [])
        rows.append([self.batches, *(worst(name, values[name]) for name in DRAWN)])
        if len(rows) > HISTORY:
            del rows[1::2]
        slack = 1 + fleet.method.limits.eps ** (1 / 3)
        broken = (found.eig_max > upper * slack) | (found.eig_min * slack < lower)
        remedy = "Try form='qr', and check that nothing else writes to it."
        self._alarm(trainer, f"P of {path!r} has left the bounds that theory guarantees", broken, remedy)
        remedy = "Bound it with resetting=ExponentialResetting(), or forget less."
        self._alarm(trainer, f"P of {path!r} shows wind-up", self._wound_up(estimator, found), remedy)
        return values

    def _wound_up(self, estimator: RLS | Ensemble, found: Diagnostics) -> Tensor:
        """Of an ensemble's candidates, only the leading one counts."""
        fleet = inner(estimator)
        wound_up = fleet.get_buffer("counts")[..., [Count.WOUND_UP, Count.SINGULAR]].any(-1)
        state = fleet.state_fields()
        if "P0" in state:
            sizes = (state.get(name, state["P0"]).abs().sum(1).amax(-1) for name in ("P0", "P_inf"))
            usual = torch.maximum(*sizes).expand(wound_up.numel()).reshape(wound_up.shape)
            wound_up |= found.eig_max > self.windup * usual
        return wound_up.gather(-1, estimator.weights.argmax(-1, True)) if isinstance(estimator, Ensemble) else wound_up

    def _alarm(self, trainer: Any, trouble: str, where: Tensor, remedy: str) -> None:
        happened, stops = bool(where.any()), self.on_trouble == "stop" and self.fitting
        if happened and trouble not in self.warned:
            self.warned.append(trouble)
            warn(f"{trouble} after {self.batches} batches{', so the training stops' * stops}. {remedy}")
        if stops and trainer.strategy.reduce_boolean_decision(happened, all=False):
            trainer.should_stop = True

    def end(self, trainer: Any, stage: str) -> None:
        super().end(trainer, stage)
        if not (self._watches(stage) and trainer.is_global_zero and importlib.util.find_spec("matplotlib")):
            return
        for logger in trainer.loggers:
            if "TensorBoardLogger" in (kind.__name__ for kind in type(logger).__mro__):
                for path in self.history:
                    logger.experiment.add_figure(f"rls/{path}/spectrum", self.figure(path), self.batches)

    def figure(self, path: str, axes: Any = None) -> Any:
        """Draw the spectrum of P inside its bounds, and return the matplotlib figure.

        Args:
            path: The estimator's path in the module, such as "fc".
            axes: The matplotlib axes to draw on. None makes a new figure.
        """
        from matplotlib.figure import Figure

        if path not in self.history:
            raise KeyError(f"Nothing is logged for {path!r}. Run the trainer first, or name one of {[*self.history]}.")
        axes = axes or Figure(layout="constrained").subplots()
        table = torch.tensor(self.history[path], dtype=torch.float64).nan_to_num(posinf=torch.nan)
        batch, lower, least, greatest, upper = table.T.numpy()
        axes.fill_between(batch, least, greatest, alpha=0.4, label="eigenvalues of P")
        axes.plot(batch, upper, "k--", label="upper bound")
        axes.plot(batch, lower, "k:", label="lower bound")
        axes.set(xlabel="batch", yscale="log")
        axes.legend(loc="best")
        return axes.figure


class ResettingMonitor(Monitor):
    """Logs `reset_distance`, `excitation`, `forgetting`, `forgetting_events`, `resets`, `guarded` and `skipped`.

    `reset_distance` is ‖P − P∞‖ / ‖P∞‖ in the Frobenius norm, with P0 for P∞ if there is no resetting. `forgetting` is
    the least λ seen after any batch since the last log. The last four are running totals, so no event is lost.

    Args:
        modules: Paths of the estimators, or of modules that hold them. None means all.
    """

    def __init__(self, modules: str | Sequence[str] | None = None) -> None:
        super().__init__(modules)
        self.least: dict[str, Tensor] = {}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"least": dict(self.least)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.least = dict(state_dict["least"])

    def _least_rate(self, path: str) -> Tensor:
        fleet = inner(self.found[path])
        latest = fleet.get_buffer("gauges")[..., Gauge.RATE]
        latest = torch.where(fleet.steps > 0, latest, 1)
        return torch.minimum(latest, self.least.pop(path).to(latest.device)) if path in self.least else latest

    def after_batch(self, trainer: Any, batch: Any, stage: str) -> None:
        for path, estimator in self.found.items():
            if inner(estimator).method.rule is not None and self._watches(stage):
                self.least[path] = self._least_rate(path)
        super().after_batch(trainer, batch, stage)

    def measure(self, trainer: Any, path: str, estimator: Any) -> dict[str, Tensor]:
        fleet = inner(estimator)
        state, counts, values = fleet.state_fields(), fleet.get_buffer("counts"), {}
        if (goal := state.get("P_inf", state.get("P0"))) is not None:
            goal = dense(goal)
            distance = torch.linalg.matrix_norm(fleet.P.reshape(-1, *goal.shape[1:]) - goal)
            values["reset_distance"] = (distance / torch.linalg.matrix_norm(goal)).reshape(fleet.batch_shape)
        return values | {
            "excitation": fleet.get_buffer("gauges")[..., Gauge.EXCITATION],
            "forgetting": self._least_rate(path),
            "forgetting_events": counts[..., Count.EVENTS],
            "resets": counts[..., Count.RESETS],
            "guarded": guarded_steps(counts),
            "skipped": counts[..., Count.SKIPPED],
        }
