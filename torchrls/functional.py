"""The same maths as `torchrls.RLS`, pure and differentiable: state in, state out.

Examples:
    >>> import torch
    >>> from torchrls import functional
    >>> rate = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    >>> state, steps = functional.run(functional.init(1, forgetting=rate), [[1.0], [1.0], [1.0]], [0.0, 1.0, 2.0])
    >>> steps.error.square().sum().backward()
    >>> bool(rate.grad > 0)  # The target drifts, so a longer memory would have done worse.
    True
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor
from torch.utils import _pytree
from typing_extensions import Unpack

from .backends import pure
from .checks.settings import one_of
from .checks.types import Array, Covariance, Device, Recorded
from .core.capacity import check_fits
from .core.method import Method, make_method
from .core.rows import intercept
from .core.start import first_state, grown, make_constants
from .core.state import Count, fit_of, guarded_steps, shapes
from .core.stream import Step, Stream, check_results_fit, empty_results
from .forgetting import Directional, Forgetting, RandomWalk
from .inputs.keywords import InitOptions, QuadraticOptions, StepOptions
from .inputs.options import parse_record
from .inputs.query import Query
from .inputs.steps import parse, parse_quadratic
from .runtime.migrations import migrated
from .tensors.contexts import full_precision
from .tensors.devices import home_of, returned

__all__ = ["State", "init", "predict", "run", "update", "update_quadratic"]


class State:
    """An estimator's settings and tensors, as `init` makes them. It is a pytree, so `vmap` can take and return it."""

    def __init__(self, method: Method, fields: dict[str, Tensor]) -> None:
        self._method, self._fields = method, fields

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._fields = self._fields | migrated(self._method, self._fields)

    def _shaped(self, field: Tensor, tail: tuple[int, ...]) -> Tensor:
        # Leading axes that `vmap` added stay in front.
        return field.reshape((*self._fields["steps"].shape[:-1], *self._method.batch, *tail))

    @property
    def theta(self) -> Tensor:
        """The estimate, `(*batch, n)` or `(*batch, n, m)`."""
        return self._shaped(self._fields["theta"], (self._method.n, *self._method.outputs))

    @property
    def P(self) -> Tensor:
        """The covariance, `(*batch, n, n)`."""
        return self._shaped(fit_of(self._method, self._fields).covariance(), (self._method.n,) * 2)

    @property
    def bias(self) -> Tensor | None:
        """The intercept, `(*batch)` or `(*batch, m)`, or None without one."""
        if not self._method.bias:
            return None
        return self._shaped(intercept(self._fields["theta"], self._fields["means"]), self._method.outputs)

    @property
    def steps(self) -> Tensor:
        """How many steps each estimator has taken, `(*batch)`."""
        return self._shaped(self._fields["steps"], ())

    @property
    def skipped(self) -> Tensor:
        """The rows left out as invalid. A pure function gives no warning, so look here."""
        return self._shaped(self._fields["counts"][..., Count.SKIPPED], ())

    @property
    def guarded(self) -> Tensor:
        """The steps on which a guard kept P finite."""
        return self._shaped(guarded_steps(self._fields["counts"]), ())

    def detach(self) -> State:
        """The same state with no graph behind it, for truncated backpropagation."""
        return State(self._method, {name: field.detach() for name, field in self._fields.items()})


_pytree.register_pytree_node(
    State,
    lambda state: (list(state._fields.values()), (state._method, tuple(state._fields))),
    lambda fields, context: State(context[0], dict(zip(context[1], fields))),
)


def init(
    in_features: int,
    out_features: int | None = None,
    *,
    P0: Covariance = 1e4,
    theta0: Array | None = None,
    forgetting: float | Tensor | Forgetting | RandomWalk | Directional = 1.0,
    device: Device = None,
    on_invalid: Literal["skip", "gap"] = "skip",
    **options: Unpack[InitOptions],
) -> State:
    """The state before the first step. Gradients flow to `P0`, `theta0` and `forgetting`.

    Args:
        in_features: n, the length of a row.
        out_features: m, the number of outputs. None means a scalar target.
        P0: The prior covariance, as in `RLS`.
        theta0: The first estimate, as in `RLS`.
        forgetting: λ, or a part, as in `RLS`.
        device: By default, that of any tensor among the three above.
        on_invalid: "skip" or "gap", as in `RLS`.
        **options: Any other option of `RLS` but `backend`, `noise` and `sync`.
    """
    one_of(on_invalid, "on_invalid", ("skip", "gap"))
    method = make_method(in_features, out_features, P0=P0, forgetting=forgetting, on_invalid=on_invalid, **options)
    if device is None:
        device = next((value.device for value in (theta0, P0, forgetting) if isinstance(value, Tensor)), None)
    device = home_of(device, method.dtype)
    check_fits(method, shapes(method), device)
    return State(method, first_state(method, make_constants(method, P0, theta0, forgetting), device))


def predict(state: State, x: Array) -> Tensor:
    """The prediction at x.

    Args:
        state: From `init` or an earlier call. It is not changed.
        x: `(*batch, ..., n)`.
    """
    return Query(state._method, state._fields, x).mean()


def update(state: State, x: Array, y: Array, **options: Unpack[StepOptions]) -> tuple[State, Step]:
    """Take one step, and return the new state with the predictions made before it.

    Args:
        state: From `init` or an earlier call. It is not changed.
        x: `(*batch, n)`, or `(*batch, p, n)` for p rows.
        y: `x.shape[:-1]`, plus `(m,)` with `out_features`.
        **options: Those of `RLS.update`, but for `index`.
    """
    return _call(state, False, x, y, (), options)


def run(
    state: State, x: Array, y: Array, *, record: Recorded | Sequence[Recorded] = (), **options: Unpack[StepOptions]
) -> tuple[State, Step]:
    """Take T steps, and return the last state with the predictions made before each step.

    Args:
        state: From `init` or an earlier call. It is not changed.
        x: `(T, *batch, n)`, or `(T, *batch, p, n)` for p rows in each step.
        y: `x.shape[:-1]`, plus `(m,)` with `out_features`.
        record: As in `RLS.run`.
        **options: The other keywords of `RLS.run`.
    """
    return _call(state, True, x, y, parse_record(record, state._method, state._fields), options)


def update_quadratic(state: State, A: Array, b: Array, **options: Unpack[QuadraticOptions]) -> State:
    """Take a step that adds θᵀAθ + bᵀθ to the cost, and return the new state.

    Args:
        state: From `init` or an earlier call. It is not changed.
        A: `(*batch, n, n)`, positive semidefinite.
        b: Shaped like `theta`.
        **options: Those of `RLS.update_quadratic`.
    """
    stream = parse_quadratic(state._method, state._fields["theta"].device, A, b, **options)
    return _advance(state, stream, ())[0]


def _call(state: State, timed: bool, x: Any, y: Any, record: tuple[str, ...], options: Any) -> tuple[State, Step]:
    method = state._method
    stream, layout = parse(method, state._fields["theta"].device, method.batch, timed, x, y, **options)
    state, steps = _advance(state, stream, record)
    return state, returned(layout.present(method, steps, record), x)


def _advance(state: State, stream: Stream, record: tuple[str, ...]) -> tuple[State, Step]:
    method, fields = state._method, state._fields
    with full_precision(fields["theta"]):
        if stream.x.numel() == 0:
            return state, empty_results(method, fields, stream, record, 1)
        check_results_fit(method, stream, record)
        stream = stream.discounted(method, fields)
        fields = fields | grown(method, fields, stream.x.shape[2], stream.needs(method))
        fields, steps = pure.advance(method, fields, stream, record)
    return State(method, fields), steps
