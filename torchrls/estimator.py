"""The estimator."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Normal

from .backends.dispatch import NAMES
from .backends.short_path import ShortPath, routed_path, short_forward, short_path
from .center import Center
from .checks.settings import as_matrix, as_shape, one_of
from .checks.types import Array, Backend, Covariance, Device, Form, LikelihoodName, OnInvalid, Recorded, Shape
from .core.capacity import check_fits, check_room
from .core.diagnostics import Diagnostics, bounds, diagnose
from .core.method import DEFAULT_P0, RunOptions, make_method
from .core.rows import intercept
from .core.start import after_reset, check_range, initial, make_constants
from .core.state import CONSTANTS, Count, State, fit_of, gather, overwrite, shapes
from .core.stream import Step
from .core.summary import Summary, refuse_meaningless, summarise
from .core.uncertainty import posterior_draws
from .forgetting import Directional, Forgetting, RandomWalk
from .inputs.options import as_index, as_mask, parse_record
from .inputs.query import Query
from .inputs.steps import parse, parse_quadratic
from .regularization import Regularization
from .resetting import Resetting
from .robust import Huber
from .runtime.columns import check_columns
from .runtime.export import as_linear
from .runtime.fleet import Fleet
from .runtime.ranks import keep_buffers_local
from .runtime.stateful import describe
from .tensors.contexts import fork_safe, full_precision
from .tensors.devices import home_of, returned, sent
from .tensors.read_only import read_only
from .tensors.tracing import exporting_to_onnx, has_values, readable, uncompiled, untracked

_is_compiling = torch.compiler.is_compiling


class RLS(Fleet):
    """Recursive least squares: any number of independent linear models y ≈ xθ + b, each solved exactly at every step.

    Beside θ, each model keeps P, the covariance of θ in units of the noise's variance. In shapes, n counts the
    features and m the outputs, and `*batch` stands for `batch_shape`.

    Args:
        in_features: n, the length of a row.
        out_features: m, the number of outputs, which share one P. None means a scalar target.
        batch_shape: The shape of the fleet. The default is a single estimator.
        bias: Whether to fit an intercept b, which has no penalty.
        P0: The prior covariance, by default 1e4: a number, a diagonal `(n,)`, a matrix `(n, n)`, or one for each
            estimator, `(*batch, n, n)`. A small one holds θ near `theta0`, and `math.inf` is no prior at all.
        theta0: The first estimate and the centre of the prior, `(n[, m])` or `(*batch, n[, m])`. None means zero.
        forgetting: λ in (0, 1], which discounts the past at each step. It is a number, a tensor of `batch_shape`, or a
            part such as `FTest()`.
        resetting: A part that keeps P bounded, such as `CyclicResetting()`.
        regularization: A part that fades the prior, such as `Fading(0.99)`.
        center: A part that moves the prior's centre, such as `Lagged()`.
        robust: `Huber()` gives outliers less weight.
        window: Keep only this many steps.
        likelihood: "gaussian" is least squares. With "softmax" or "bernoulli" the predictions are logits, and y holds
            probabilities, or for a softmax integer labels.
        noise: The noise's standard deviation, if it is known: a number, `(m,)` or `(*batch[, m])`. `predictive`,
            `sample_theta` and `summary` use it in place of their estimate.
        form: "covariance" holds P. "qr" holds a triangular factor of P⁻¹, which keeps twice the digits. None means
            "covariance" in float64, and "qr" in float32 or with no prior.
        backend: "auto" picks the fastest of "kernel", "blocked" and "torch".
        on_invalid: Whether to "skip" or "raise" at a row with NaN, infinity, an overflow or a bad weight. With "gap",
            NaN marks a missing row, which is no fault, and time passes.
        sync: Under torch.distributed, True makes every rank absorb all ranks' rows, and False keeps them apart. None
            keeps them apart with a warning.
        device: Where the state lives. On a device with no float64, a float64 state stays on the CPU.
        dtype: That of the state, float64 or float32. Casting the module does not change it.

    Attributes:
        theta: The estimate, `(*batch, n)` or `(*batch, n, m)`.
        steps: How many steps each estimator has taken, `(*batch)`.

    Examples:
        >>> est = RLS(2, forgetting=0.99)
        >>> _ = est.run([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [2.0, 3.0, 5.0])
        >>> est.theta.round(decimals=3)
        tensor([2., 3.], dtype=torch.float64)
    """

    theta: Tensor
    steps: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        *,
        batch_shape: Shape = (),
        bias: bool = False,
        P0: Covariance = DEFAULT_P0,
        theta0: Array | None = None,
        forgetting: float | Tensor | Forgetting | RandomWalk | Directional = 1.0,
        resetting: Resetting | None = None,
        regularization: Regularization | None = None,
        center: Center | None = None,
        robust: Huber | None = None,
        window: int | None = None,
        likelihood: LikelihoodName = "gaussian",
        noise: Array | None = None,
        form: Form | None = None,
        backend: Backend = "auto",
        on_invalid: OnInvalid = "skip",
        sync: bool | None = None,
        device: Device = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        backend, sync = one_of(backend, "backend", NAMES), one_of(sync, "sync", (None, False, True))
        self.run_options = RunOptions(backend, on_invalid, sync)
        self._warned = set()
        options: dict[str, Any] = {"bias": bias, "P0": P0, "forgetting": forgetting, "resetting": resetting}
        options |= {"regularization": regularization, "center": center, "robust": robust, "window": window}
        options |= {} if likelihood == "gaussian" else {"likelihood": likelihood}  # Older checkpoints do not name it.
        device = home_of(device, dtype)
        # The settings are checked on the CPU, where they have values even if the default device is meta.
        with torch.device("cpu"), fork_safe():
            options |= {"form": form, "dtype": dtype}
            method = make_method(in_features, out_features, batch_shape=batch_shape, on_invalid=on_invalid, **options)
            check_fits(method, shapes(method), device)
            constants = make_constants(method, P0, theta0, forgetting, noise)
            options |= {"form": method.form} | ({} if noise is None else {"noise": noise})
            self._settings = {"in_features": str(method.n), "out_features": describe(out_features)}
            self._settings |= {"batch_shape": str(method.batch)} | {name: describe(options[name]) for name in options}
            self._allocate(method, constants, device)
            self._note_solved()

    @property
    def in_features(self) -> int:
        return self.method.n

    @property
    def out_features(self) -> int | None:
        return None if self.method.scalar else self.method.m

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self.method.batch)

    @property
    def forgetting(self) -> Any:
        """λ, as a number or a tensor of `batch_shape`, or else the part that was given. A constant can be assigned."""
        method, rate = self.method, self.own_buffers()["rate"]
        if not (method.rule is method.drift is None):
            return method.drift if method.rule is None else method.rule
        if len(rate) == 1 and has_values(rate):
            return rate.item()
        return read_only(rate.expand(method.size).reshape(method.batch))

    @forgetting.setter
    def forgetting(self, value: Array) -> None:
        self._set_forgetting(value)

    @property
    def P(self) -> Tensor:
        """The covariance of θ in units of the noise's variance, `(*batch, n, n)`."""
        if "P" in self._buffers:
            return self._buffers["P"]  # type: ignore[return-value]
        if "factor" not in self._buffers:
            raise AttributeError("P")
        with full_precision(self.theta):
            return read_only(self._unflatten(fit_of(self.method, self.state_fields()).covariance()))

    @property
    def bias(self) -> Tensor | None:
        """The intercept, `(*batch)` or `(*batch, m)`, or None without one."""
        if not self.method.bias:
            return None
        return read_only(intercept(**self.model_fields()).reshape((*self.method.batch, *self.method.outputs)))

    def _unflatten(self, field: Tensor) -> Tensor:
        return field.reshape((*self.method.batch, *field.shape[1:]))

    def extra_repr(self) -> str:
        shown = self._settings | {"out_features": str(self.out_features)}
        rate = self.own_buffers()["rate"]
        if has_values(rate) and has_values(self._built_rate) and not (rate == self._built_rate.to(rate)).all():
            shown["forgetting"] = describe(self.forgetting)
        shown |= {name: repr(value) for name, value in self.run_options._asdict().items()}
        return ", ".join(
            f"{name}={text}" for name, text in shown.items() if text not in ("None", "()", "False", "'auto'", "'skip'")
        )

    def _query(self, x: Any, index: Any, state: State) -> Query:
        check_columns(self._columns, x=x)
        if index is None:
            return Query(self.method, state, x)
        index = as_index(index, self.method, self._device)
        return Query(self.method, gather(state, index), x, tuple(index.shape))

    def forward(self, x: Array, *, index: Array | None = None) -> Tensor:
        """Predict, and learn nothing. Call it as `est(x)`. Gradients reach x.

        Args:
            x: `(*batch, ..., n)`. The result has the shape of x less its last axis, plus `(m,)` with `out_features`.
            index: Sends row i of x `(N, ..., n)` to estimator `index[i]`. It is `(N,)`, or `(N, d)` with d batch axes.
        """
        if not _is_compiling():
            keep_buffers_local(self)
            path = self._short_forward if index is None else None
            if path and (result := path(self._buffers, x)) is not None:
                return result
        if exporting_to_onnx() and not self.method.batch:
            return as_linear(self, cast(Tensor, x))
        query = self._query(x, index, self.model_fields())
        if not self.method.batch and untracked(query.x) and readable(self.theta):
            # Taking the short way at once gives every call the same rounding.
            self._short_forward = short_forward(self.method, self._buffers)
            if (result := self._short_forward(self._buffers, query.x)) is not None:
                return sent(result, query.asked_from)
        return query.mean()

    def predictive(
        self, x: Array, *, index: Array | None = None, weight: Array | None = None, elapsed: Array | None = None
    ) -> Normal:
        """The distribution of the next step's target at x: the noise, plus the doubt about θ and b.

        Args:
            x: `(*batch, ..., n)`.
            index: As in `forward`.
            weight: The weight that the row would be learned with: a number, or one for each row.
            elapsed: The time until that step, where 1 is the usual: a number, or one for each row.
        """
        if index is None and readable(self.theta):
            engine = self._bound()
            return self._query(x, index, engine.state).distribution(weight, elapsed, engine.moments)
        return self._query(x, index, self.state_fields()).distribution(weight, elapsed)

    def sample_theta(
        self, sample_shape: Shape = (), *, generator: torch.Generator | None = None, with_bias: bool = False
    ) -> Tensor:
        """Draw from N(θ, σ²P), as Thompson sampling needs. σ is the noise's standard deviation.

        Args:
            sample_shape: The result is `(*sample_shape, *theta.shape)`.
            generator: The source of the random numbers.
            with_bias: Whether to draw the intercept too, as the coefficient of one more, last feature. Do not add
                `bias` to a draw without it, because the intercept varies with the slopes.
        """
        method, state, theta = self.method, self.state_fields(), self.theta
        shape, terms = as_shape(sample_shape, "sample_shape"), method.n + bool(with_bias)
        if with_bias and not method.bias:
            raise ValueError("There is no intercept. Leave with_bias out, or build the estimator with bias=True.")
        if method.diffuse and has_values(theta) and (state["factor"].diagonal(0, 1, 2) == 0).any():
            raise ValueError("With P0=inf, θ has no distribution until the data has full rank. Pass a finite P0.")
        needed = 2 * math.prod(shape) * theta.numel() * theta.itemsize
        check_room(needed, theta.device, "The sample", "Draw fewer at once.")
        sizes = math.prod(shape), method.size, terms, method.m
        noise = torch.randn(sizes, generator=generator, dtype=theta.dtype, device=theta.device)
        with full_precision(theta):
            return posterior_draws(method, state, noise).reshape(*shape, *method.batch, terms, *method.outputs)

    def update(
        self,
        x: Array,
        y: Array,
        *,
        weight: Array | None = None,
        mask: Array | None = None,
        forgetting: Array | None = None,
        regularization: Array | None = None,
        center: Array | None = None,
        elapsed: Array | None = None,
        index: Array | None = None,
    ) -> Step:
        """Take one step of every estimator, and return the predictions made before it.

        x and y are never broadcast. `forgetting`, `regularization`, `center` and `elapsed` hold for this step alone,
        and may leave out the batch axes.

        Args:
            x: `(*batch, n)` for one row, or `(*batch, p, n)` for p rows in a step that forgets once.
            y: `x.shape[:-1]`, plus `(m,)` with `out_features`. A scalar target may have a last axis of size 1.
            weight: One for each row, `x.shape[:-1]`, or a matrix over the step's rows, `(*batch, p, p)`.
            mask: Booleans `(*batch)`. An estimator that is marked False is left wholly unchanged.
            forgetting: λ, `(*batch)`.
            regularization: The strength of the prior, in place of P0⁻¹: a number, or a matrix `(*batch, n, n)`.
            center: The centre of the prior, shaped like `theta`.
            elapsed: The time since the step before, `(*batch)`, where 1 is the usual. The step forgets by λ^elapsed, or
                a random walk adds Q · elapsed.
            index: Sends row i of x `(N, n)` to estimator `index[i]`, as one step each. N then stands for `*batch`.
        """
        plain = forgetting is regularization is center is elapsed is None and not _is_compiling()
        index = None if index is None else as_index(index, self.method, self._device)
        path = self._short_update if index is None else self._short_routed
        if plain and path and (step := self.repeat(path, x, y, weight, mask, index)):
            return step
        options = {"mask": mask, "forgetting": forgetting, "regularization": regularization, "center": center}
        step, path = self._call(False, x, y, (), index, plain, weight=weight, elapsed=elapsed, **options)
        if path:
            setattr(self, "_short_update" if index is None else "_short_routed", path)
        return step

    def run(
        self,
        x: Array,
        y: Array,
        *,
        record: Recorded | Sequence[Recorded] = (),
        weight: Array | None = None,
        mask: Array | None = None,
        forgetting: Array | None = None,
        regularization: Array | None = None,
        center: Array | None = None,
        elapsed: Array | None = None,
    ) -> Step:
        """Take T steps, with the same result as T calls of `update`. The result has a leading time axis too.

        Args:
            x: `(T, *batch, n)`, or `(T, *batch, p, n)` for p rows in each step.
            y: `x.shape[:-1]`, plus `(m,)` with `out_features`.
            record: What else to return for each step: any of "theta", "P", "bias", "stderr", "bias_stderr" and
                "residual". `Step` describes them.
            weight: As in `update`, with time first.
            mask: Booleans `(T, *batch)`. An estimator sits out the steps that are marked False.
            forgetting: As in `update`, with time first.
            regularization: As in `update`, with time first.
            center: As in `update`, with time first.
            elapsed: As in `update`, with time first.
        """
        names = parse_record(record, self.method, self._buffers)
        plain = forgetting is regularization is center is elapsed is None and not names and not _is_compiling()
        if plain and (path := self._short_run) and (steps := self.repeat(path, x, y, weight, mask)):
            return steps
        options = {"mask": mask, "forgetting": forgetting, "regularization": regularization, "center": center}
        steps, path = self._call(True, x, y, names, None, plain, weight=weight, elapsed=elapsed, **options)
        self._short_run = path or self._short_run
        return steps

    def _call(
        self, timed: bool, x: Any, y: Any, record: tuple[str, ...], index: Tensor | None, plain: bool, **options: Any
    ) -> tuple[Step, ShortPath | None]:
        """The general path. If the call is `plain`, it also returns any short path that can repeat it."""
        if _is_compiling() and self.synced:
            return uncompiled(self._call, timed, x, y, record, index, plain, **options)
        method, batch = self.method, self.method.batch if index is None else tuple(index.shape)
        with fork_safe():
            columns = check_columns(self._columns, x=x, y=y)
            stream, layout = parse(method, self._device, batch, timed, x, y, **options)
            result = self.advance(stream, record, index)
            self._learned_from(columns)
            make = short_path if index is None else routed_path
            path = make(result.binding, layout) if plain and result.binding else None
            return returned(layout.present(method, result.step, record), x), path

    def update_quadratic(
        self,
        A: Array,
        b: Array,
        *,
        mask: Array | None = None,
        forgetting: Array | None = None,
        regularization: Array | None = None,
        center: Array | None = None,
    ) -> None:
        """Take a step that adds θᵀAθ + bᵀθ to the cost, in place of squared errors.

        Args:
            A: `(*batch, n, n)`, positive semidefinite.
            b: Shaped like `theta`.
            mask: As in `update`.
            forgetting: As in `update`.
            regularization: As in `update`.
            center: As in `update`.
        """
        options = {"mask": mask, "forgetting": forgetting, "regularization": regularization, "center": center}
        self.advance(parse_quadratic(self.method, self._device, A, b, **options))

    def reset(self, mask: Array | None = None) -> None:
        """Return to the state before the first step.

        Args:
            mask: Booleans `(*batch)` that mark which to reset. None means all.
        """
        method, state = self.method, self.state_fields()
        where = None if mask is None else as_mask(mask, method.batch, self._device)
        fields = {name: tuple(field.shape[1:]) for name, field in state.items() if name not in CONSTANTS}
        with full_precision(self.theta):
            overwrite(state, initial(method, state, fields), where)
        if mask is None:
            for name in set(fields) - set(shapes(method)):
                del self._buffers[name]
                self._moved()
            self._warned.clear()
            self._columns = {}
            self._note_solved()

    def reset_covariance(self, P: Covariance | None = None, mask: Array | None = None) -> None:
        """Keep θ and set P. The past, and with it any window, then survives only as θ.

        This also frees the intercept, so the next row moves it a long way. To start a head gently, use `warm_start`.

        Args:
            P: The new P, in any of the shapes of `P0`. None means P0.
            mask: Booleans `(*batch)` that mark which to reset. None means all.
        """
        method, state = self.method, self.state_fields()
        where = None if mask is None else as_mask(mask, method.batch, self._device)
        if P is None:
            P = state.get("P0")
        else:
            P = as_matrix(P, "P", method.n, method.batch).detach()
            check_range(P, "P", method)
            P = sent(P, self._device)
        with full_precision(self.theta):
            overwrite(state, after_reset(method, state, P), where)

    def summary(self) -> Summary:
        """The standard errors, the noise, R² and the degrees of freedom, as a regression table gives them."""
        method, state = self.method, self.state_fields()
        refuse_meaningless(method, state)
        if has_values(state["counts"]) and state["counts"][:, Count.RESETS].any():
            raise ValueError(
                "After reset_covariance, P no longer describes the data. Use a window or forgetting instead."
            )
        with full_precision(self.theta):
            stderr, *others = summarise(method, state)
        shaped: list[Any] = [
            None if each is None else each.reshape((*method.batch, *method.outputs)) for each in others
        ]
        return Summary(stderr.reshape(self.theta.shape), *shaped)  # type: ignore[union-attr]

    def diagnostics(self) -> Diagnostics:
        """P's eigenvalues and the counts of faults. Off the CPU it waits for the device, and gives any warnings."""
        state = self.state_fields()
        if has_values(state["counts"]) and not state["counts"].is_cpu:
            self._report(state, None, None, 0)
        with full_precision(self.theta):
            return Diagnostics(*map(self._unflatten, diagnose(self.method, state)))

    def covariance_bounds(self) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds on P's eigenvalues that the theory guarantees now; 0 or inf where it gives none."""
        lower, upper = bounds(self.method, self.state_fields())
        return self._unflatten(lower), self._unflatten(upper)
