"""A polynomial model that keeps its own lags: its samples, polynomials, forecasts and simulation."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..checks.arrays import as_real
from ..checks.settings import whole
from ..checks.types import Array
from ..checks.warning import warn
from ..core.capacity import check_room
from ..core.delays import DelayLine
from ..core.stream import Step
from ..estimator import RLS
from ..inputs.keywords import Options, SampleOptions, SeriesOptions
from ..inputs.options import as_mask
from ..runtime.checkpoints import Saved
from ..runtime.columns import check_columns
from ..tensors.devices import returned, sent
from ..tensors.tracing import readable
from . import fused
from .lags import Structure, companion_roots, join_signals, share_of

SHAPE_REMEDIES = {
    "y": "Build the model with batch_shape for several systems, or with outputs for several outputs of one.",
    "u": "Give each system its own u, as long as y or the forecast. For several inputs, build the model with inputs.",
}


class Model(Saved):
    """What `ARX`, `ARMAX` and `OE` share.

    Attributes:
        estimator: The `RLS` inside.
    """

    lags: Tensor
    known: Tensor
    _repeats: dict[bool, fused.Repeat] = {}  # noqa: RUF012 (For `run` and `update`. It is replaced, and never changed.)

    def __init__(self, orders: dict[str, Any], inputs: int | None, outputs: int | None, options: Options) -> None:
        super().__init__()
        driven = 0 if inputs is None and orders["nb"] == 0 else whole(1 if inputs is None else inputs, "inputs")
        sizes = {"outputs": whole(1 if outputs is None else outputs, "outputs"), "inputs": driven}
        self._structure = s = Structure(**{"na": 0} | orders | sizes)
        self._axes: dict[str, tuple[int, ...]] = {
            "y": () if outputs is None else (outputs,),
            "u": () if inputs is None else (inputs,),
        }
        orders = orders | {"nb": s.nb, "nk": s.nk, "inputs": inputs, "outputs": outputs}
        self._settings = {name: str(value) for name, value in orders.items()}
        self.estimator = RLS(len(s.columns), outputs, **options)
        self._check_room(s.depth, "A delay this long", "Lower nk, or shift the input yourself.")
        self._put("lags", self.estimator.theta.new_zeros(*self._batch, s.depth, s.width))
        self._put("known", torch.zeros_like(self.lags, dtype=torch.bool))

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.estimator.batch_shape)

    @property
    def theta(self) -> Tensor:
        """The coefficients, in the order of the polynomials and without their leading 1s or 0s."""
        return self.estimator.theta

    @property
    def forgetting(self) -> Any:
        """The estimator's, to read or assign."""
        return self.estimator.forgetting

    @forgetting.setter
    def forgetting(self, value: Array) -> None:
        self._set_forgetting(value)

    def _set_forgetting(self, value: Any) -> None:
        self.estimator.forgetting = value

    def _check_room(self, steps: int, what: str, remedy: str) -> None:
        """For a few copies of the signals over `steps` steps."""
        s, like = self._structure, self.estimator.theta
        entries = steps * self.estimator.method.size * s.width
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
            wanted = str((*(("T",) if time is None else time), *self._batch, *self._axes[name])).replace("'", "")
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but must be {wanted}: time, if any, then batch_shape, then "
                f"signals. {SHAPE_REMEDIES[name]}" + " For a whole series, call run." * (time == ())
            )
        return (value if self._axes[name] else value[..., None]).detach()

    def _history(self) -> Tensor:
        return torch.where(self.known, self.lags, torch.nan).movedim(-2, 0)

    def update(
        self, y: Array, u: Array | None = None, *, mask: Array | None = None, **options: Unpack[SampleOptions]
    ) -> Step:
        """Take one sample of every system, and return the prediction of y that was made before it.

        Args:
            y: `(*batch)`, with a last axis if the model has `outputs`. NaN marks a gap.
            u: `(*batch)`, with a last axis if the model has `inputs`. It is None if nb is 0.
            mask: Booleans `(*batch)`. Where it is False, a system's clock stops.
            **options: Those of `RLS.update`.
        """
        return self._call(False, y, u, mask, options)

    def run(
        self, y: Array, u: Array | None = None, *, mask: Array | None = None, **options: Unpack[SeriesOptions]
    ) -> Step:
        """Take T samples, and return the one-step predictions of y.

        Args:
            y: `(T, *batch)`, with a last axis if the model has `outputs`. NaN marks a gap.
            u: `(T, *batch)`, with a last axis if the model has `inputs`. It is None if nb is 0.
            mask: Booleans `(T, *batch)`. Where it is False, a system's clock stops, which suits ragged series.
            **options: Those of `RLS.run`.
        """
        return self._call(True, y, u, mask, options)

    def _call(self, timed: bool, y: Any, u: Any, mask: Any, options: Any) -> Step:
        estimator: Any = self._modules["estimator"]
        last = None if options or torch.compiler.is_compiling() else self._repeats.get(timed)
        if last and (step := last.repeat(estimator, self._buffers, y, u, mask)):
            return step
        columns, target = check_columns(self._columns, y=y, u=u), self._signal(y, "y", None if timed else ())
        if columns.get("y") != columns.get("u") and set(columns.get("y", ())) == set(columns.get("u", ())):
            raise ValueError("y and u have the same columns in different orders. Pass u[y.columns].")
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
        """What the kernel does, for any device and option. `signals` holds y and u, with time first if `timed`."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_repeats": {}}

    def reset(self, mask: Array | None = None) -> None:
        """Forget the estimates and the lags.

        Args:
            mask: Booleans `(*batch)` that mark which to reset. None means all.
        """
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
        """(*batch, outputs, signals, depth + 1): each signal's coefficient in its polynomial at each lag."""
        s = self._structure
        theta = self.theta if self._axes["y"] else self.theta[..., None]
        taps = theta.new_zeros(*self._batch, s.outputs, s.signals, s.depth + 1)
        signal, lag = zip(*s.columns)
        taps[..., list(signal), list(lag)] = theta.mT
        taps[..., : s.outputs, 0] = torch.eye(s.outputs, device=theta.device)
        taps[..., s.outputs + s.inputs :, 0] = 1
        return taps

    def _a_and_b(self) -> tuple[Tensor, Tensor]:
        s, taps, y_axes = self._structure, self._taps(), self._axes["y"]
        A = taps[..., : s.outputs, : s.na + 1].reshape(*self._batch, *y_axes, *y_axes, s.na + 1)
        length = max((nk + nb for nk, nb in zip(s.nk, s.nb) if nb), default=0)
        return A, taps[..., s.outputs : s.outputs + s.inputs, :length].reshape(
            *self._batch, *y_axes, *self._axes["u"], length
        )

    def poles(self) -> Tensor:
        """The complex roots of det A, `(*batch, na · outputs)`. A stable system has all inside the unit circle."""
        s = self._structure
        top = -self._taps()[..., : s.outputs, 1 : s.na + 1].mT
        return companion_roots(top.reshape(*self._batch, s.outputs, s.na * s.outputs))

    def forecast(self, steps: int, u: Array | None = None) -> Tensor:
        """The outputs that follow the latest sample, `(steps, *batch[, outputs])`.

        Args:
            steps: How many.
            u: The inputs of those same steps, `(steps, *batch[, inputs])`. It is None if nb is 0.
        """
        self._check_room(whole(steps, "steps"), "A forecast this long", "Ask for fewer steps.")
        check_columns(self._columns, u=u)
        ahead = self._roll(self._history(), steps, self._signal(u, "u", (steps,)))
        return sent(ahead, u.device if isinstance(u, Tensor) else self._visited)

    def simulate(self, u: Array, *, from_lags: bool = False) -> Tensor:
        """The noise-free response to an input.

        Args:
            u: `(T, *batch)`, with a last axis if the model has `inputs`.
            from_lags: Whether to start from the latest samples, and not from rest.
        """
        if u is None:
            raise ValueError("simulate needs an input. For a model with none, use forecast.")
        check_columns(self._columns, u=u)
        signal = self._signal(u, "u", None)
        s, history = self._structure, self._history() if from_lags else torch.zeros_like(self._history())
        if not s.simulates:  # Any noise that came before is left out too.
            history[..., s.outputs + s.inputs :] = 0
        response = self._roll(history, len(signal), signal)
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
            line[s.depth :, ..., s.outputs : s.outputs + s.inputs] = u
        for time in range(steps):
            row = s.rows(line[time : time + s.depth + 1])[0]
            line[time + s.depth, ..., : s.outputs] = self.estimator(row).reshape(*self._batch, s.outputs)
            for each in s.filters if s.simulates else ():
                line[time + s.depth, ..., each.signal] = share_of(each, s, row, self.theta)
        outputs = line[s.depth :, ..., : s.outputs]
        if readable(outputs):
            self._warn_of_gaps(outputs.isnan().any(0).any(-1).flatten())
        return outputs.reshape(steps, *self._batch, *self._axes["y"])

    def _warn_of_gaps(self, missing: Tensor) -> None:
        """`missing` (B,) marks the systems that have NaN among their outputs."""
        if missing.any():
            warn(
                f"Some outputs are NaN, in {int(missing.sum())} of the systems, because an input or a recent sample is "
                "missing. Feed more samples first, or fill the last gaps before they are fed."
            )
        state = self.estimator.state_fields()
        if (blank := (state["steps"] == 0) & (state["theta"] == 0).flatten(1).all(1) & ~missing).any():
            warn(
                f"{int(blank.sum())} of the systems have learned from no sample, so their output is zero. "
                "estimator.steps shows which. Give each a run of samples with no gap that is longer than its lags."
            )
