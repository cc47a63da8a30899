"""Many choices of λ and P0 at once, mixed by how well each has been forecasting."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from . import _distributed, _predicting, _stream
from ._layer import Layer, start_from
from ._method import make_method
from ._module import Stateful
from ._settings import one_of, whole
from ._state import State, check_fits, shapes
from ._stream import Layout, Step, Stream
from ._tensors import as_real, diagonal, has_values, no_autocast, pick
from .backends import mixing
from .backends.fused.direct import Direct
from .estimator import RLS
from .resetting import LOOSE, CyclicResetting, ExponentialResetting

FORGETTING = (1.0, 0.9997, 0.999, 0.997, 0.99, 0.98, 0.95, 0.9)
SLICE = 2**18  # Candidates' predictions held at once.


class Ensemble(Stateful):
    """An estimator that needs no tuning: one candidate for each pair of λ and P0, all in one batched `RLS`.

    >>> est = Ensemble(1)
    >>> _ = est.run(torch.ones(300, 1), torch.arange(300.0))  # A drifting level favours a short memory.
    >>> est.grid[est.weights.argmax()][0]
    0.9

    Args:
        forgetting, P0: The values to try.
        delay: How many updates land between a forecast and its own, which is H − 1 for a forecast H steps ahead. A
            candidate is then scored by the forecast that it made at the time.
        options: Any other option of `RLS`, for every candidate.

    Attributes:
        grid: Each candidate's (λ, P0).
        candidates: The `RLS` that holds them along its last batch axis.
    """

    loss: Tensor
    past: Tensor
    _direct: tuple[Direct, int] | None = None

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        *,
        batch_shape: Sequence[int] = (),
        forgetting: Sequence[float] = FORGETTING,
        P0: Sequence[float] = (0.01, 1.0, 1e4),
        delay: int = 0,
        theta0: Any = None,
        sync: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        device = torch.empty(0, device=options.get("device")).device
        with torch.device("cpu"):
            self.grid = list(itertools.product(_choices(forgetting, "forgetting"), _choices(P0, "P0")))
            self.delay, self._sync = whole(delay, "delay", 0), one_of(sync, "sync", (None, False, True))
            outer = (batch_shape,) if isinstance(batch_shape, int) else tuple(batch_shape)
            batch, n = (*outer, len(self.grid)), whole(in_features, "in_features")
            # The priors below are already as large as the candidates' covariances.
            sketch = make_method(n, out_features, batch_shape=batch, P0=1.0, dtype=options.get("dtype", torch.float64))
            check_fits(sketch, shapes(sketch) | {"P0": (n, n), "prior": (n, n)}, device)
            rates, variances = torch.tensor(self.grid, dtype=torch.float64).unbind(1)
            priors = torch.diag_embed(variances[:, None].expand(-1, n)).expand(*batch, n, n)
            if (
                theta0 is not None
                and outer
                and (theta0 := as_real(theta0, "theta0")).ndim > 1 + (out_features is not None)
            ):
                theta0 = theta0.unsqueeze(len(outer)).repeat_interleave(len(self.grid), len(outer))
        # Rows are joined here, so that the losses see them too.
        options |= {
            "P0": priors,
            "forgetting": rates.expand(batch),
            "theta0": theta0,
            "sync": None if sync is None else False,
        }
        self.candidates = RLS(n, out_features, batch_shape=batch, **options)
        self._settings = {"grid": str(self.grid), "delay": str(self.delay), "batch_shape": str(outer)}
        self._put("loss", self.candidates.theta.new_zeros(batch))
        self._put("past", self._first_past())

    @classmethod
    def from_linear(cls, linear: nn.Linear, **options: Any) -> Ensemble:
        """An ensemble that starts at `linear`'s function, and has `RLSHead`'s `observe` and `to_linear`.

        A network's features often die or stick, and a candidate that has wound up meanwhile can forecast wildly
        before its loss shows it. So the candidates use resetting unless `resetting=None` is passed. The default
        `forgetting` leaves out the values that are too small for cyclic resetting at this width.
        """

        def cycles(rate: float) -> bool:
            return abs(rate) ** getattr(linear, "in_features", 1) >= LOOSE

        rates = _choices(options.get("forgetting", [*filter(cycles, FORGETTING)]), "forgetting")
        resetting = CyclicResetting() if all(map(cycles, rates)) else ExponentialResetting()
        return start_from(
            _EnsembleHead, linear, {"forgetting": rates, "resetting": resetting} | options, (1e-4, 1e-2, 1.0)
        )

    @property
    def _method(self) -> Any:
        inner = self.candidates._method
        if self.__dict__.get("_methods", (None,))[0] is not inner:
            self._methods = inner, dataclasses.replace(inner, batch=inner.batch[:-1])
        return self._methods[1]

    @property
    def _device(self) -> torch.device:
        return self.loss.device

    @property
    def in_features(self) -> int:
        return self.candidates.in_features

    @property
    def out_features(self) -> int | None:
        return self.candidates.out_features

    @property
    def weights(self) -> Tensor:
        """(*batch, candidates), summing to one."""
        return mixing.weights(self.loss)

    @property
    def theta(self) -> Tensor:
        """The candidates' θ, mixed by their weights."""
        return self._model()["theta"].reshape(*self._method.batch, self._method.n, *self._method.outputs)

    @property
    def bias(self) -> Tensor | None:
        method = self._method
        return _predicting.intercept(self._model()).reshape((*method.batch, *method.outputs)) if method.bias else None

    @property
    def steps(self) -> Tensor:
        return self.candidates.steps[..., 0]

    def extra_repr(self) -> str:
        return f"{len(self.grid)} candidates, delay={self.delay}"

    def _coefficients(self) -> Tensor:
        """Each candidate's θ with its intercept as a last row: (B, K, n + 1, m)."""
        state = self.candidates._model()
        theta = state["theta"]
        intercept = _predicting.intercept(state) if "means" in state else torch.zeros_like(theta[:, 0])
        return torch.cat([theta, intercept[:, None]], 1).unflatten(0, (-1, len(self.grid)))

    def _model(self) -> State:
        mixed = (self.weights.reshape(-1, len(self.grid), 1, 1) * self._coefficients()).sum(1)
        return {"theta": mixed[:, :-1], "means": nn.functional.pad(mixed[:, -1], (mixed.shape[1], 0))}

    def _first_past(self) -> Tensor:
        """The coefficients before each of the last `delay` updates, in a ring."""
        now = self._coefficients()
        return now[:, None].expand(-1, self.delay, -1, -1, -1).reshape(*self._method.batch, self.delay, *now.shape[1:])

    def forward(self, x: Any, *, index: None = None) -> Tensor:
        """The mixed prediction at x, of shape (*batch, ..., n)."""
        if index is not None:
            raise TypeError("An ensemble takes no index. Use mask, or a fleet of plain RLS estimators.")
        if not torch.compiler.is_compiling():
            _distributed.keep_buffers_local(self)
        return _predicting.Query(self._method, self._model(), x).mean()

    def update(self, x: Any, y: Any, *, weight: Any = None, mask: Any = None) -> Step:
        """One step, as `RLS.update` takes it. The returned `forgetting` is the weighted mean of the candidates' λ."""
        if weight is mask is None and self._direct is not None and not torch.compiler.is_compiling():
            inner: Any = self._modules["candidates"]
            loss: Any = self._buffers["loss"]
            direct, address = self._direct
            if loss.data_ptr() == address and (done := direct(inner._buffers, x, y, None, None)):
                return inner._reported(*done) if done[1] else done[0]
        return self._call(False, x, y, weight, mask)

    def _short_path(self, stream: Stream, layout: Layout) -> tuple[Direct, int] | None:
        """One that repeats the `update` just made, and the address of the losses that it changes."""
        inner, count = self.candidates, len(self.grid)
        if self.delay or self._sync or (binding := inner._repeatable(stream)) is None:
            return None
        return mixing.make_direct(binding, layout, self.loss.view(-1, count), stream.x.shape[2]), self.loss.data_ptr()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_direct": None}

    def run(self, x: Any, y: Any, *, weight: Any = None, mask: Any = None) -> Step:
        """T steps, as `RLS.run` takes them. With a `delay` they are taken one by one."""
        return self._call(True, x, y, weight, mask)

    def _call(self, timed: bool, x: Any, y: Any, weight: Any, mask: Any) -> Step:
        method, count, mine = self._method, len(self.grid), None
        stream, layout = _stream.parse(method, self._device, method.batch, timed, x, y, weight=weight, mask=mask)
        stream = stream.map(Tensor.detach)
        if not torch.compiler.is_compiling() and _distributed.several_ranks():
            _distributed.keep_buffers_local(self)
            stream, mine = _distributed.join_rows(stream, method.dtype) if self._sync else (stream, None)
        if self.candidates._on_invalid == "raise" and stream.x.numel() and has_values(stream.x):
            _stream.refuse_invalid(method, stream, int)
        prediction, rates = self.loss.new_empty(stream.y.shape), self.loss.new_empty(stream.y.shape[:2])
        length = 1 if self.delay else max(1, SLICE // max(1, stream.y[:1].numel() * count))
        with no_autocast(self.loss):
            for start in range(0, len(prediction), length):
                time = slice(start, start + length)
                prediction[time], rates[time] = self._advance(stream.during(time, method.dtype))
        if not timed and weight is mask is None and not torch.compiler.is_compiling():
            self._direct = self._short_path(stream, layout)
        step = Step(prediction, (stream.y - prediction).nan_to_num(0, 0, 0), rates)
        return layout.present(method, step if mine is None else _distributed.own_rows(step, mine))

    def _advance(self, stream: Stream) -> tuple[Tensor, Tensor]:
        count, inner = len(self.grid), self.candidates
        steps, size, rows, m = stream.y.shape
        if self.delay:
            taken, now, past = (
                self.steps.flatten().clone(),
                self._coefficients(),
                self.past.view(size, *self.past.shape[-4:]),
            )
            slot = (torch.arange(size, device=taken.device), taken % self.delay)
        step = inner._advance(stream, share=count)
        errors = step.error
        if self.delay:
            then = past[slot]
            errors = (stream.y[0, :, None] - stream.x[0, :, None] @ then[:, :, :-1] - then[:, :, -1:]).nan_to_num(
                0, 0, 0
            )
            past[slot] = pick(self.steps.flatten() > taken, now, then)
        counted = stream.weight if stream.gamma is None else diagonal(stream.gamma)
        if stream.mask is not None:
            counted = stream.mask[..., None] * (torch.ones_like(stream.y[..., 0]) if counted is None else counted)
        if counted is not None:
            counted = counted.nan_to_num(0, 0, 0).clamp(min=0).repeat_interleave(m, -1)
        shape, limit = (steps, size, count, rows * m), inner._method.limits.largest
        rates = inner._buffers["rate"][:count]  # type: ignore[index]
        mixed, rate = mixing.mix(
            self.loss.view(size, count),
            rates,
            step.prediction.view(shape),
            errors.view(shape),
            counted,
            limit,
            inner._backend in ("auto", "numba"),
        )
        return mixed.view(stream.y.shape), rate

    def reset(self, mask: Any = None) -> None:
        """Return every ensemble, or those that `mask` marks, to its first state."""
        batch = self._method.batch
        where = (
            self.loss.new_ones(batch, dtype=torch.bool) if mask is None else _stream.as_mask(mask, batch, self._device)
        )
        self.candidates.reset(None if mask is None else where[..., None].expand(self.loss.shape))
        self.loss.copy_(pick(~where, self.loss, 0))
        self.past.copy_(pick(where, self._first_past(), self.past))

    def _anchor_bias(self, bias: Tensor) -> None:
        self.candidates._anchor_bias(bias)
        self.reset()

    def _check_outputs(self, m: int) -> None:
        self.candidates._check_outputs(m)

    def _add_outputs(self, m: int) -> None:
        self._put("past", nn.functional.pad(self.past, (0, m - self._method.m)))
        self.candidates._add_outputs(m)

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        outputs = saved["past"].shape[-1:] if "past" in saved else self.past.shape[-1:]
        return {"loss": tuple(self.loss.shape), "past": (*self.past.shape[:-1], *outputs)}


class _EnsembleHead(Layer, Ensemble):  # type: ignore[misc]
    pass


def _choices(values: Any, name: str) -> list[float]:
    given = as_real(values, name).double()
    if given.ndim > 1 or given.numel() == 0:
        raise ValueError(f"An ensemble's {name} is a list of numbers to try, but has shape {tuple(given.shape)}.")
    return given.flatten().tolist()
