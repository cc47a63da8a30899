"""Many choices of λ and P0 at once, mixed by how well each has been forecasting."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .backends import mixing
from .backends.binding import Binding
from .backends.dispatch import Result, true_name
from .backends.short_path import ShortPath, kept
from .checks.arrays import as_double, as_real
from .checks.settings import one_of, whole
from .checks.types import Array, Shape
from .core import weighing
from .core.capacity import check_fits
from .core.method import DEFAULT_P0, Method, RunOptions, make_method
from .core.rows import intercept
from .core.state import Gauge, State, gather, shapes, widened
from .core.stream import Mixture, Step, Stream, check_results_fit
from .estimator import RLS
from .inputs.invalid import refuse_invalid
from .inputs.keywords import EnsembleOptions, SwapOptions
from .inputs.options import as_mask
from .inputs.query import Query
from .inputs.steps import parse
from .resetting import LOOSE, CyclicResetting, ExponentialResetting
from .runtime.columns import check_columns
from .runtime.export import as_linear
from .runtime.interface import Estimator
from .runtime.layer import Layer
from .runtime.migrations import migrated_mix
from .runtime.ranks import join_rows, keep_buffers_local, own_rows, several_ranks
from .tensors.branchless import pick
from .tensors.compact import Diagonals
from .tensors.contexts import fork_safe, full_precision
from .tensors.devices import home_of, returned
from .tensors.read_only import read_only
from .tensors.tracing import exporting_to_onnx, has_values, uncompiled

FORGETTING = (1.0, 0.9997, 0.999, 0.997, 0.99, 0.98, 0.95, 0.9)
SLICE = 2**18  # Candidates' predictions held at once on the CPU, where they should stay in a cache.


class _Repeat(NamedTuple):
    path: ShortPath
    places: tuple[int, int]  # Of the losses and the scales that it changes.


class Ensemble(Estimator):
    """An estimator that needs no tuning: one candidate for each pair of λ and P0, all in one batched `RLS`.

    Args:
        in_features: n, the length of a row.
        out_features: m, the number of outputs. None means a scalar target.
        batch_shape: The shape of a fleet of independent ensembles.
        forgetting: The values of λ to try. The default is 1, 0.9997, 0.999, 0.997, 0.99, 0.98, 0.95 and 0.9.
        P0: The prior variances to try.
        delay: How many updates land between a forecast and its own, which is H − 1 for a forecast H steps ahead. A
            candidate is then scored by the forecast that it made at the time.
        theta0: As in `RLS`.
        sync: As in `RLS`.
        **options: Any other option of `RLS`, for every candidate.

    Attributes:
        grid: Each candidate's (λ, P0).
        candidates: The `RLS` that holds them along its last batch axis.

    Examples:
        >>> est = Ensemble(1)
        >>> _ = est.run(torch.ones(300, 1), torch.arange(300.0))  # A drifting level favours a short memory.
        >>> est.grid[est.weights.argmax()][0]
        0.9
    """

    loss: Tensor
    scales: Tensor
    past: Tensor
    _has_layer = False  # Whether the last loss is that of a frozen layer.
    _short_update: _Repeat | None = None

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        *,
        batch_shape: Shape = (),
        forgetting: Sequence[float] = FORGETTING,
        P0: Sequence[float] = (0.01, 1.0, 1e4),
        delay: int = 0,
        theta0: Array | None = None,
        sync: bool | None = None,
        **options: Unpack[EnsembleOptions],
    ) -> None:
        super().__init__()
        device = home_of(options.get("device"), options.get("dtype", torch.float64))
        with torch.device("cpu"):
            self.grid = list(itertools.product(_choices(forgetting, "forgetting"), _choices(P0, "P0")))
            self.delay, self._sync = whole(delay, "delay", 0), one_of(sync, "sync", (None, False, True))
            # Not `as_shape`: saved settings hold these sizes as they were given, NumPy's integers included.
            outer = (batch_shape,) if isinstance(batch_shape, int) else tuple(batch_shape)
            batch, n = (*outer, len(self.grid)), whole(in_features, "in_features")
            sketch = make_method(n, out_features, batch_shape=batch, P0=1.0, dtype=options.get("dtype", torch.float64))
            check_fits(sketch, shapes(sketch) | {"past": (self.delay, n + 1, sketch.m)}, device)
            rates, variances = torch.tensor(self.grid, dtype=torch.float64).unbind(1)
            priors = Diagonals(variances[:, None].expand(*batch, n))
            theta0 = None if theta0 is None else as_real(theta0, "theta0")
            if theta0 is not None and outer and theta0.ndim > 1 + (out_features is not None):
                theta0 = theta0.unsqueeze(len(outer)).repeat_interleave(len(self.grid), len(outer))
        # Rows are joined here, so that the losses see them too.
        own: dict[str, Any] = {"P0": priors, "theta0": theta0, "sync": None if sync is None else False}
        self.candidates = RLS(n, out_features, batch_shape=batch, forgetting=rates.expand(batch), **own, **options)
        self._settings = {"grid": str(self.grid), "delay": str(self.delay), "batch_shape": str(outer)}
        self._start_mixing()

    @classmethod
    def from_linear(cls, linear: nn.Linear, **options: Unpack[SwapOptions]) -> Ensemble:
        """An ensemble that starts at `linear`'s function, and has `RLSHead`'s `observe` and `to_linear`.

        A network's features often die or stick, and a candidate that has wound up meanwhile can forecast wildly
        before its loss shows it. So the candidates use resetting unless `resetting=None` is passed. The default
        `forgetting` leaves out the values that are too small for cyclic resetting at this width.

        Args:
            linear: The layer, which is not changed.
            **options: Any option of `Ensemble` or `RLSHead`.
        """

        def cycles(rate: float) -> bool:
            return abs(rate) ** getattr(linear, "in_features", 1) >= LOOSE

        rates = _choices(options.get("forgetting", [*filter(cycles, FORGETTING)]), "forgetting")
        resetting = CyclicResetting() if all(map(cycles, rates)) else ExponentialResetting()
        priors = (1e-4, 1e-2, 1.0), (1 / 16, 1 / 4, 1.0)
        return _EnsembleHead.like(linear, priors, {"forgetting": rates, "resetting": resetting, **options})

    @property
    def method(self) -> Method:
        inner = self.candidates.method
        if self.__dict__.get("_method_of", (None,))[0] is not inner:
            self._method_of = inner, dataclasses.replace(inner, batch=inner.batch[:-1])
        return self._method_of[1]

    @property
    def run_options(self) -> RunOptions:
        return self.candidates.run_options._replace(sync=self._sync)

    @property
    def in_features(self) -> int:
        return self.candidates.in_features

    @property
    def out_features(self) -> int | None:
        return self.candidates.out_features

    @property
    def weights(self) -> Tensor:
        """Each candidate's share of the mix, `(*batch, candidates)`, summing to one."""
        return weighing.weights(self.loss[..., : len(self.grid)])

    @property
    def frozen_weight(self) -> Tensor:
        """The replaced layer's share of a head's forecast, `(*batch)`. `weights` share the rest."""
        return weighing.weights(self.loss)[..., len(self.grid) :].sum(-1)

    @property
    def _weighing(self) -> weighing.Weighing:
        method, rates = self.method, [rate for rate, _ in self.grid]
        bounded = method.likelihood is not None
        # Resetting keeps every candidate from winding up, and a head has to stay a linear layer.
        strays = not (bounded or self._has_layer) and method.resetting is None and min(rates) < max(rates)
        anchors = tuple(k for k, rate in enumerate(rates) if strays and rate == max(rates))
        frozen = 1 - weighing.FAVOUR * self.delay / (self.delay + 1) if self._has_layer else None
        plain = (1.0, DEFAULT_P0) in self.grid and not (bounded or self._has_layer)
        others = tuple(k for k, pair in enumerate(self.grid) if plain and pair != (1.0, DEFAULT_P0))
        young = min(2 * (method.n + 1), weighing.YOUNG) * bool(others)
        return weighing.Weighing(len(rates), bounded, anchors, frozen, method.limits.largest, others, young)

    def _layer(self) -> tuple[Tensor | None, Tensor | None]:
        """The weights (n, m) and the bias that every candidate started from, if they are a layer's."""
        own = self.candidates.own_buffers() if self._has_layer else {}
        return own["theta0"][0] if own else None, own["means0"][0, -self.method.m :] if "means0" in own else None

    @property
    def theta(self) -> Tensor:
        """The candidates' θ, mixed by their weights."""
        return read_only(self.model_fields()["theta"].reshape(*self.method.batch, self.method.n, *self.method.outputs))

    @property
    def bias(self) -> Tensor | None:
        """The candidates' intercepts, mixed by their weights, or None without them."""
        if not self.method.bias:
            return None
        return read_only(intercept(**self.model_fields()).reshape((*self.method.batch, *self.method.outputs)))

    @property
    def steps(self) -> Tensor:
        return self.candidates.steps[..., 0]

    def extra_repr(self) -> str:
        return f"{len(self.grid)} candidates, delay={self.delay}"

    def _each_model(self) -> Tensor:
        """Each candidate's θ with its intercept as a last row: (B, K, n + 1, m)."""
        state = self.candidates.model_fields()
        theta = state["theta"]
        bias = intercept(**state) if "means" in state else torch.zeros_like(theta[:, 0])
        return torch.cat([theta, bias[:, None]], 1).unflatten(0, (-1, len(self.grid)))

    def _set_forgetting(self, value: Any) -> None:
        raise AttributeError("An ensemble chooses among the λs that it was built with. Build another with new ones.")

    def model_fields(self) -> State:
        shares, (layer, bias) = weighing.weights(self.loss).reshape(-1, self.loss.shape[-1], 1, 1), self._layer()
        mixed = (shares[:, : len(self.grid)] * self._each_model()).sum(1)
        if layer is not None:
            mixed = mixed + shares[:, -1] * torch.cat(
                [layer, torch.zeros_like(layer[:1]) if bias is None else bias[None]]
            )
        return {"theta": mixed[:, :-1], "means": nn.functional.pad(mixed[:, -1], (mixed.shape[1], 0))}

    def leading_fields(self) -> State:
        return gather(self.candidates.state_fields(), self.weights.argmax(-1).flatten())

    def rows_remembered(self) -> float:
        return float(self.candidates.get_buffer("gauges")[self.weights.argmax(), Gauge.DEGREES]) + self.method.n

    @property
    def _first_loss(self) -> float:
        """A classifier's errors have a known scale, so its first few labels need not decide the weights."""
        return 0.0 if self.method.likelihood is None else 10.0

    def _first_past(self) -> Tensor:
        """The coefficients before each of the last `delay` updates, in a ring."""
        now = self._each_model()
        return now[:, None].expand(-1, self.delay, -1, -1, -1).reshape(*self.method.batch, self.delay, *now.shape[1:])

    def forward(self, x: Array, *, index: Array | None = None) -> Tensor:
        """The mixed prediction. Call it as `est(x)`.

        Args:
            x: `(*batch, ..., n)`.
            index: It must be None, since an ensemble cannot route rows.
        """
        if index is not None:
            raise TypeError("An ensemble takes no index. Use mask, or a fleet of plain RLS estimators.")
        if exporting_to_onnx() and not self.method.batch:
            return as_linear(self, cast(Tensor, x))
        if not torch.compiler.is_compiling():
            keep_buffers_local(self)
        check_columns(self._columns, x=x)
        if not (rule := self._weighing).anchors:
            return Query(self.method, self.model_fields(), x).mean()
        models = self._each_model()
        query = Query(self.method, {"theta": models}, x)
        with full_precision(models):
            each = query.rows[:, None] @ models[:, :, :-1] + models[:, :, -1:]
        return query.shaped(
            (rule.shares(self.loss.view(-1, len(self.grid)), self.scales.view(-1, 3), each) * each).sum(1)
        )

    def update(
        self,
        x: Array,
        y: Array,
        *,
        weight: Array | None = None,
        mask: Array | None = None,
        elapsed: Array | None = None,
    ) -> Step:
        """Take one step. The `forgetting` of the result is the weighted mean of the candidates' λ.

        Args:
            x: `(*batch, n)`, or `(*batch, p, n)` for p rows.
            y: `x.shape[:-1]`, plus `(m,)` with `out_features`.
            weight: As in `RLS.update`.
            mask: As in `RLS.update`.
            elapsed: As in `RLS.update`.
        """
        if weight is mask is elapsed is None and (last := self._short_update) and not torch.compiler.is_compiling():
            inner: Any = self._modules["candidates"]  # Going through Module.__getattr__ would cost a tenth of the step.
            own: Any = self._buffers
            unmoved = (own["loss"].data_ptr(), own["scales"].data_ptr()) == last.places
            if unmoved and (step := inner.repeat(last.path, x, y, None, None, None, len(self.grid))):
                if self._method_of[1].likelihood is None:
                    return step
                expected = self.method.expected(step.prediction)
                return step._replace(error=(as_real(y, "y").detach().to(expected) - expected).nan_to_num(0, 0, 0))
        with fork_safe():
            return self._call(False, x, y, weight=weight, mask=mask, elapsed=elapsed)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_short_update": None}

    def run(
        self,
        x: Array,
        y: Array,
        *,
        weight: Array | None = None,
        mask: Array | None = None,
        elapsed: Array | None = None,
    ) -> Step:
        """Take T steps. With a `delay` they are taken one by one, which is slower.

        Args:
            x: `(T, *batch, n)`, or `(T, *batch, p, n)` for p rows in each step.
            y: `x.shape[:-1]`, plus `(m,)` with `out_features`.
            weight: As in `RLS.run`.
            mask: As in `RLS.run`.
            elapsed: As in `RLS.run`.
        """
        with fork_safe():
            return self._call(True, x, y, weight=weight, mask=mask, elapsed=elapsed)

    def _call(self, timed: bool, x: Any, y: Any, **options: Any) -> Step:
        if torch.compiler.is_compiling() and self.synced:
            return uncompiled(self._call, timed, x, y, **options)
        method, count, mine, binding = self.method, len(self.grid), None, None
        columns = check_columns(self._columns, x=x, y=y)
        stream, layout = parse(method, self._device, method.batch, timed, x, y, **options)
        check_results_fit(method, stream, ())
        stream = stream.map(Tensor.detach)
        if not torch.compiler.is_compiling() and several_ranks():
            keep_buffers_local(self)
            stream, mine = join_rows(stream, method.dtype) if self._sync else (stream, None)
        if self.run_options.on_invalid == "raise" and stream.x.numel() and has_values(stream.x):
            refuse_invalid(method, stream, int)
        loss, shape = self.loss.view(-1, self.loss.shape[-1]), stream.y.shape
        fixed = self._weighing, loss, self.scales.view(-1, 3), *self._layer()
        step = Step(loss.new_empty(shape), loss.new_empty(shape), loss.new_empty(shape[:2]))
        length = max(1, (SLICE if loss.is_cpu else 2**9 * SLICE) // max(1, stream.y[:1].numel() * count))
        with full_precision(loss):
            for start in range(0, len(stream.x), 1 if self.delay else length):
                time = slice(start, start + (1 if self.delay else length))
                into = Mixture(*fixed, step.prediction[time], step.error[time], step.forgetting[time])
                binding = self._advance(stream.during(time, method.dtype), into)
        self._learned_from(columns)
        if binding and not (timed or self._sync) and all(option is None for option in options.values()):
            places = loss.data_ptr(), self.scales.data_ptr()
            make = functools.partial(mixing.mixing_path, binding, layout, into, stream.x.shape[2])
            self._short_update = _Repeat(kept(binding, (layout, places), make), places)
        if method.likelihood is not None:
            step = step._replace(error=(stream.y - method.expected(step.prediction)).nan_to_num(0, 0, 0))
        return returned(layout.present(method, step if mine is None else own_rows(step, mine)), x)

    def _advance(self, stream: Stream, into: Mixture) -> Binding | None:
        """Take the candidates' steps, and mix them. Returns the kernel, if a short path could repeat that."""
        candidates, count = self.candidates, len(self.grid)
        if not self.delay and candidates.takes_mixture(stream, count):
            return candidates.advance(stream, share=count, extra=into).binding
        result = self._advance_late(stream) if self.delay else candidates.advance(stream, share=count)
        kernel = true_name(self.run_options.backend) in ("auto", "kernel")
        mixing.mix(self.method, stream, result.step, candidates.own_buffers()["rate"][:count], into, kernel)
        return result.binding

    def _advance_late(self, stream: Stream) -> Result:
        """One step of the candidates, with the errors of the forecasts that they made `delay` updates ago."""
        taken, now = self.steps.flatten().clone(), self._each_model()
        past = self.past.view(len(taken), *self.past.shape[-4:])
        slot = torch.arange(len(taken), device=taken.device), taken % self.delay
        step, flagged, _ = self.candidates.advance(stream, share=len(self.grid))
        then = past[slot]
        errors = stream.y[0, :, None] - self.method.expected(stream.x[0, :, None] @ then[:, :, :-1] + then[:, :, -1:])
        past[slot] = pick(self.steps.flatten() > taken, now, then)
        return Result(step._replace(error=errors.nan_to_num(0, 0, 0).reshape(step.error.shape)), flagged)

    def reset(self, mask: Array | None = None) -> None:
        """Return to the state before the first step.

        Args:
            mask: Booleans `(*batch)` that mark which to reset. None means all.
        """
        batch = self.method.batch
        where = self.loss.new_ones(batch, dtype=torch.bool) if mask is None else as_mask(mask, batch, self._device)
        self.candidates.reset(None if mask is None else where[..., None].expand(self.candidates.batch_shape))
        self._learned_from({} if mask is None else self._columns)
        self.loss.copy_(pick(~where, self.loss, self._first_loss))
        self.scales.copy_(pick(~where, self.scales, 0))
        self.past.copy_(pick(where, self._first_past(), self.past))

    def _start_mixing(self) -> None:
        like, batch = self.candidates.theta, self.method.batch
        self._put("loss", like.new_full((*batch, len(self.grid) + self._has_layer), self._first_loss))
        self._put("scales", like.new_zeros(*batch, 3))
        self._put("past", self._first_past())

    def start_afresh(self) -> None:
        self.candidates.start_afresh()
        self._start_mixing()

    def start_from(self, weight: Tensor, bias: Tensor | None, prior: Tensor | None = None) -> None:
        multiples = [P0 for _, P0 in self.grid] * self.method.size
        self.candidates.start_from(
            weight, bias, None if prior is None else prior.new_tensor(multiples)[:, None] * prior
        )
        self._start_mixing()
        self.reset()

    def add_information(self, x: Tensor) -> None:
        self.candidates.add_information(x.repeat_interleave(len(self.grid), 0))

    def check_outputs(self, m: int) -> None:
        self.candidates.check_outputs(m)

    def add_outputs(self, m: int) -> None:
        self._put("past", widened(self.method, self.past, m))
        self.candidates.add_outputs(m)

    def _as_buffers(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        if "scales" in saved or "loss" not in saved or saved["loss"].ndim == 0:
            return saved
        return saved | migrated_mix(saved["loss"], self._has_layer, self.method.likelihood is not None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "scales" not in self._buffers:
            for name, value in self._as_buffers({"loss": self.loss}).items():
                self._put(name, value)

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        outputs = saved["past"].shape[-1:] if "past" in saved else self.past.shape[-1:]
        shapes = {name: tuple(self.get_buffer(name).shape) for name in ("loss", "scales")}
        return shapes | {"past": (*self.past.shape[:-1], *outputs)}


class _EnsembleHead(Layer, Ensemble):
    _has_layer = True


def _choices(values: Any, name: str) -> list[float]:
    given = as_double(values, name)
    if given.ndim > 1 or given.numel() == 0:
        raise ValueError(f"An ensemble's {name} is a list of numbers to try, but has shape {tuple(given.shape)}.")
    return given.flatten().tolist()
