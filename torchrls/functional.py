"""The same maths as `torchrls.RLS`, pure and differentiable: state in, state out.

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
from typing import Any

from torch import Tensor
from torch.utils import _pytree

from .backends import pure
from .checks.settings import one_of
from .core.capacity import check_fits
from .core.method import Method, make_method
from .core.rows import intercept
from .core.start import first_state, grown, make_constants
from .core.state import Count, fit_of, guarded_steps, shapes
from .core.stream import Step, Stream, check_results_fit, empty_results
from .inputs.options import parse_record
from .inputs.query import Query
from .inputs.steps import parse, parse_quadratic
from .runtime.migrations import migrated
from .tensors.contexts import full_precision
from .tensors.devices import home_of, returned

__all__ = ["State", "init", "predict", "run", "update", "update_quadratic"]


class State:
    """An estimator's settings and tensors. It is a pytree, so `torch.func.vmap` can take and return it."""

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
        return self._shaped(self._fields["theta"], (self._method.n, *self._method.outputs))

    @property
    def P(self) -> Tensor:
        return self._shaped(fit_of(self._method, self._fields).covariance(), (self._method.n,) * 2)

    @property
    def bias(self) -> Tensor | None:
        if not self._method.bias:
            return None
        return self._shaped(intercept(self._fields["theta"], self._fields["means"]), self._method.outputs)

    @property
    def steps(self) -> Tensor:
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
    P0: Any = 1e4,
    theta0: Any = None,
    forgetting: Any = 1.0,
    device: Any = None,
    on_invalid: str = "skip",
    **options: Any,
) -> State:
    """The first state. The arguments are those of `RLS`, less `backend`, `noise`, `sync` and `on_invalid="raise"`.

    Gradients flow to `P0`, `theta0` and `forgetting`.
    """
    one_of(on_invalid, "on_invalid", ("skip", "gap"))
    method = make_method(in_features, out_features, P0=P0, forgetting=forgetting, on_invalid=on_invalid, **options)
    if device is None:
        device = next((value.device for value in (theta0, P0, forgetting) if isinstance(value, Tensor)), None)
    device = home_of(device, method.dtype)
    check_fits(method, shapes(method), device)
    return State(method, first_state(method, make_constants(method, P0, theta0, forgetting), device))


def predict(state: State, x: Any) -> Tensor:
    """The prediction at x, of shape (*batch, ..., n)."""
    return Query(state._method, state._fields, x).mean()


def update(state: State, x: Any, y: Any, **options: Any) -> tuple[State, Step]:
    """One step. It takes the keywords of `RLS.update`, but for `index`."""
    return _call(state, False, x, y, (), options)


def run(state: State, x: Any, y: Any, *, record: Sequence[str] = (), **options: Any) -> tuple[State, Step]:
    """T steps, time first, as `RLS.run` takes them."""
    return _call(state, True, x, y, parse_record(record, state._method, state._fields), options)


def update_quadratic(state: State, A: Any, b: Any, **options: Any) -> State:
    """One step that adds θᵀAθ + bᵀθ to the cost."""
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
