"""An ARX model that keeps its own lags."""

from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..checks.settings import whole
from ..checks.warning import warn
from ..core.capacity import check_room
from ..core.rows import missing
from ..core.stream import DelayLine, Step
from ..estimator import RLS
from ..inputs.options import as_mask
from ..runtime.checkpoints import Saved
from ..runtime.columns import check_columns
from ..tensors.branchless import pick
from ..tensors.devices import returned, sent
from ..tensors.tracing import readable
from . import fused
from .lags import Orders, Structure, join_signals


class ARX(Saved):
    """Identifies a fleet of ARX systems online. It keeps its own lags, so samples can arrive in any portions.

    NaN marks a gap. A step that needs a missing sample, or one from before the start, is not learned from, and its
    prediction is NaN. With `on_invalid="gap"` it still forgets.

    Args:
        na, nb, nk: As in `arx_regressors`.
        inputs, outputs: Their number, if u or y has a last axis for them.
        options: Any option of `RLS`, `batch_shape` among them.

    Attributes:
        estimator: The `RLS` inside.
    """

    lags: Tensor
    known: Tensor
    _repeats: dict[bool, fused.Repeat] = {}  # noqa: RUF012 (For `run` and `update`. It is replaced, and never changed.)

    def __init__(
        self,
        na: int,
        nb: Orders = 0,
        nk: Orders = 1,
        *,
        inputs: int | None = None,
        outputs: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        driven = 0 if inputs is None and nb == 0 else whole(1 if inputs is None else inputs, "inputs")
        self._structure = s = Structure(na, nb, nk, whole(1 if outputs is None else outputs, "outputs"), driven)
        self._axes: dict[str, tuple[int, ...]] = {
            "y": () if outputs is None else (outputs,),
            "u": () if inputs is None else (inputs,),
        }
        orders = {"na": na, "nb": s.nb, "nk": s.nk, "inputs": inputs, "outputs": outputs}
        self._settings = {name: str(value) for name, value in orders.items()}
        self.estimator = RLS(len(s.columns), outputs, **options)
        self._check_room(s.depth, "A delay this long", "Lower nk, or shift the input yourself.")
        self._put("lags", self.estimator.theta.new_zeros(*self._batch, s.depth, s.outputs + s.inputs))
        self._put("known", torch.zeros_like(self.lags, dtype=torch.bool))

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.estimator.batch_shape)

    @property
    def theta(self) -> Tensor:
        """[a₁ … a_na, b₁ … b_nb], in the order of a row."""
        return self.estimator.theta

    @property
    def forgetting(self) -> Any:
        """The estimator's, to read or assign."""
        return self.estimator.forgetting

    def _set_forgetting(self, value: Any) -> None:
        self.estimator.forgetting = value  # type: ignore[misc]

    def _check_room(self, steps: int, what: str, remedy: str) -> None:
        """For a few copies of the signals over `steps` steps."""
        s, like = self._structure, self.estimator.theta
        entries = steps * self.estimator.method.size * (s.outputs + s.inputs)
        check_room(4 * entries * like.itemsize, like.device, what, remedy)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={text}" for name, text in self._settings.items() if text not in ("None", "[]"))

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("lags", "known"), tuple(self.lags.shape))

    def _signal(self, value: Any, name: str, time: tuple[int, ...] | None) -> Any:
        """(*time, *batch, signals), or None for the u of an AR model. With no `time`, any length is taken."""
        if name == "u" and (value is None) != (self._structure.inputs == 0):
            raise ValueError("This model has inputs, so pass u." if value is None else "With nb=0 there is no u.")
        if value is None:
            return None
        value = as_real(value, name, self.lags.device)
        lead = (*(value.shape[:1] if time is None else time), *self._batch)
        if value.shape != (*lead, *self._axes[name]) or (time is None and not lead):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but must be {(*lead, *self._axes[name])}: time, if any, "
                "then batch_shape, then signals."
            )
        return (value if self._axes[name] else value[..., None]).detach()

    def _history(self) -> Tensor:
        return torch.where(self.known, self.lags, torch.nan).movedim(-2, 0)

    def update(self, y: Any, u: Any = None, *, mask: Any = None, **options: Any) -> Step:
        """Take one sample of every system. `options` are those of `RLS.update`."""
        return self._call(False, y, u, mask, options)

    def run(self, y: Any, u: Any = None, *, mask: Any = None, **options: Any) -> Step:
        """Take T samples, time first. Where `mask` is False a system's clock stops, which suits ragged series."""
        return self._call(True, y, u, mask, options)

    def _call(self, timed: bool, y: Any, u: Any, mask: Any, options: dict[str, Any]) -> Step:
        estimator: Any = self._modules["estimator"]
        last = None if options or torch.compiler.is_compiling() else self._repeats.get(timed)
        if last and (step := last.repeat(estimator, self._buffers, y, u, mask)):
            return step
        columns, target = check_columns(self._columns, y=y, u=u), self._signal(y, "y", None if timed else ())
        u = self._signal(u, "u", target.shape[:timed])
        if fused.serves(estimator, self._structure, self._buffers, target, options.keys() - {"record" * timed}):
            line = DelayLine(self._structure.layout, self.lags, self.known)
            step, last = fused.learn(estimator, line, timed, target, u, self._axes, mask=mask, **options)
            self._repeats = self._repeats | {timed: last} if last else self._repeats
        else:
            step = self._learn_from_rows(timed, join_signals(target, u), mask, options)
        self._learned_from(columns)
        return returned(step, y)

    def _learn_from_rows(self, timed: bool, signals: Tensor, mask: Any, options: dict[str, Any]) -> Step:
        present = None if mask is None else as_mask(mask, tuple(signals.shape[:-1]), signals.device)
        if timed:
            return self._learn(signals, present, lambda x, y, use: self.estimator.run(x, y, mask=use, **options))
        present = None if present is None else present[None]
        return self._learn(
            signals[None], present, lambda x, y, use: self.estimator.update(x[0], y[0], mask=use[0], **options)
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_repeats": {}}

    def _learn(self, signals: Tensor, present: Tensor | None, call: Any) -> Step:
        s, dtype, signals = self._structure, signals.dtype, signals.to(self.lags.dtype)
        target = signals[..., : s.outputs]
        if present is None:
            line = torch.cat([self._history(), signals])
            rows, latest = s.rows(line), line[len(signals) :]
        else:
            # Close up each system's own samples, lag those, and put the rows back where the samples were.
            order = (~present).byte().argsort(dim=0, stable=True)
            line = torch.cat([self._history(), signals.take_along_dim(order[..., None], 0)])
            rows = s.rows(line).take_along_dim((present.cumsum(0) - 1).clamp(min=0)[..., None], 0)
            rows = pick(present, rows, torch.nan)
            ahead = torch.arange(s.depth, device=line.device).reshape(-1, *[1] * len(self._batch))
            latest = line.take_along_dim((ahead + present.sum(0))[..., None], 0)
        use = ~missing(rows, target)
        if self.estimator.run_options.on_invalid == "raise" and present is None:
            use = use | signals.isnan().any(-1)
        if self.estimator.method.gaps:  # Time passes from the first row on.
            begun = (use.cumsum(0) > 0) | (self.estimator.steps > 0)
            use = begun if present is None else begun & present
        step = call(rows, target if self._axes["y"] else target[..., 0], use)
        self.known.copy_(latest.isfinite().movedim(0, -2))
        self.lags.copy_(latest.nan_to_num(0, 0, 0).movedim(0, -2))
        return step._replace(prediction=step.prediction.to(dtype), error=step.error.to(dtype))

    def reset(self, mask: Any = None) -> None:
        """Forget the estimates and the lags of every system, or of those that `mask` marks."""
        self.estimator.reset(mask)
        if mask is None:
            self.known.zero_()
            self._columns = {}
        else:
            self.known &= ~as_mask(mask, self._batch, self.lags.device)[..., None, None]
        self.lags *= self.known

    def start_afresh(self) -> None:
        self.estimator.start_afresh()
        self.lags.zero_()
        self.reset()

    def _taps(self) -> Tensor:
        """(*batch, outputs, signals, depth + 1): each signal's coefficient in A or B at each lag."""
        s = self._structure
        theta = self.theta if self._axes["y"] else self.theta[..., None]
        taps = theta.new_zeros(*self._batch, s.outputs, s.outputs + s.inputs, s.depth + 1)
        signal, lag = zip(*s.columns)
        taps[..., list(signal), list(lag)] = theta.mT
        taps[..., : s.outputs, 0] = torch.eye(s.outputs, device=theta.device)
        return taps

    def polynomials(self) -> tuple[Tensor, Tensor]:
        """A = [1, a₁ … a_na] and B = [0 … 0, b₁ … b_nb] with nk zeros, in rising powers of q⁻¹ along the last axis.

        With `outputs`, A has axes (output, output) before that. B has one for `outputs` and one for `inputs`, if given.
        """
        s, taps, y_axes = self._structure, self._taps(), self._axes["y"]
        A = taps[..., : s.outputs, : s.na + 1].reshape(*self._batch, *y_axes, *y_axes, s.na + 1)
        length = max((nk + nb for nk, nb in zip(s.nk, s.nb) if nb), default=0)
        return A, taps[..., s.outputs :, :length].reshape(*self._batch, *y_axes, *self._axes["u"], length)

    def poles(self) -> Tensor:
        """The complex roots of det A, (*batch, na · outputs). A system is stable if all lie inside the unit circle."""
        s = self._structure
        size = s.na * s.outputs
        top = -self._taps()[..., : s.outputs, 1 : s.na + 1].mT.reshape(*self._batch, s.outputs, size)
        shift = torch.eye(size, dtype=top.dtype, device=top.device).expand(*self._batch, size, size)
        return torch.linalg.eigvals(torch.cat([top, shift], -2)[..., :size, :])

    def forecast(self, steps: int, u: Any = None) -> Tensor:
        """The next `steps` outputs, (steps, *batch[, outputs]), given the inputs of those same steps."""
        self._check_room(whole(steps, "steps"), "A forecast this long", "Ask for fewer steps.")
        check_columns(self._columns, u=u)
        ahead = self._roll(self._history(), steps, self._signal(u, "u", (steps,)))
        if readable(ahead) and ahead.isnan().any():
            warn("Some forecasts are NaN, because an input or a recent sample is missing. Feed more samples first.")
        return sent(ahead, u.device if isinstance(u, Tensor) else self._visited)

    def simulate(self, u: Any) -> Tensor:
        """The noise-free response to u (T, *batch[, inputs]) from rest."""
        if u is None:
            raise ValueError("simulate needs an input. For a model with none, use forecast.")
        check_columns(self._columns, u=u)
        signal = self._signal(u, "u", None)
        response = self._roll(torch.zeros_like(self._history()), len(signal), signal)
        return sent(response, u.device if isinstance(u, Tensor) else self._visited)

    def _roll(self, history: Tensor, steps: int, u: Tensor | None) -> Tensor:
        s = self._structure
        radius = float(self.poles().abs().max()) if readable(history) and s.na and history.numel() else 0
        if radius > 2 ** (1 / max(1, steps)):
            warn(
                f"A model is unstable, with a pole of size {radius:.4g}, so its output diverges over {steps} steps. "
                "poles() shows which. Look less far ahead, or fit more samples, fewer lags or a difference."
            )
        line = torch.cat([history, history.new_zeros(steps, *history.shape[1:])])
        if u is not None:
            line[s.depth :, ..., s.outputs :] = u
        for time in range(steps):
            predicted = self.estimator(s.rows(line[time : time + s.depth + 1])[0])
            line[time + s.depth, ..., : s.outputs] = predicted.reshape(*self._batch, s.outputs)
        return line[s.depth :, ..., : s.outputs].reshape(steps, *self._batch, *self._axes["y"])
