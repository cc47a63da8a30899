"""What makes an estimator stand in for `nn.Linear`: loose leading dimensions, late labels, and its weights."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from ..checks.arrays import as_real
from ..checks.types import Array
from ..core.state import State
from ..core.stream import Step, Stream, attributes
from ..inputs.keywords import StreamOptions, UpdateOptions
from ..inputs.labels import are_labels, flatten_rows
from ..inputs.query import Query
from ..tensors.devices import returned
from ..tensors.tracing import exporting, has_values, uncompiled
from .columns import Columns, check_columns
from .ranks import join_rows
from .weights import Weights

Head = TypeVar("Head", bound="Layer")


class Layer(Weights):
    """Goes before `RLS` or `Ensemble` in a class's bases, and knows either only as an `Estimator`."""

    several_forwards = False  # Whether the latest forward's features took the place of some that were never used.
    _seen: Tensor | None = None  # The features of the latest forward, until they are learned from.
    _shown: State | None = None  # What that forward predicted with. It is empty until the head learns again.
    _seen_columns: Columns
    _linear_dtype: torch.dtype | None = None  # That of the layer that was replaced.

    @classmethod
    def like(cls: type[Head], linear: nn.Linear, priors: tuple[Any, Any], options: dict[str, Any]) -> Head:
        """Build a head that starts at `linear`'s function.

        `priors` holds the default P0 for least squares, and then for a classifier, as a multiple of the layer's own.
        """
        if isinstance(linear, Layer):
            raise TypeError("This is a head already. To change its options, put head.to_linear() in its place first.")
        if not isinstance(linear, nn.Linear):
            raise TypeError(f"A head replaces an nn.Linear, not a {type(linear).__name__}. Name the last linear layer.")
        if linear.bias is not None and not options.get("bias", True):
            raise ValueError("The layer has a bias, which bias=False would drop. Leave bias out.")
        classifies, device = (
            options.get("likelihood", "gaussian") != "gaussian",
            options.get("device", linear.weight.device),
        )
        weight, bias = linear.weight.detach(), cast(Tensor | None, linear.bias)
        if weight.is_meta:  # The head is built where it has values, to start from if it is filled from no checkpoint.
            weight, bias, options = torch.zeros_like(weight, device="cpu"), None, options | {"device": "cpu"}
        defaults = {"bias": linear.bias is not None, "device": weight.device, "P0": priors[classifies]}
        head = cls(linear.in_features, linear.out_features, theta0=weight.mT, **defaults | options)
        head._start_at(weight, bias, classifies and "P0" not in options)
        head._linear_dtype, head._may_hold_logits = weight.dtype, "likelihood" not in options
        return head.to(device).train(linear.training)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_seen": None, "_shown": None}

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError("A head cannot be scripted. Use torch.export or torch.jit.trace, or script its to_linear().")

    def forward(self, x: Array, *, index: Array | None = None) -> Tensor:
        """Predict, and keep the features for `observe`. Nothing is learned.

        Args:
            x: `(..., n)`. The result is `(..., m)`, in the dtype of x.
            index: As in `RLS.forward`. With one, no features are kept.
        """
        if index is not None or exporting():
            return super().forward(x, index=index)
        compiling = torch.compiler.is_compiling()
        if not compiling and self._shown is not None and torch._C._current_graph_task_id() != -1:
            # Activation checkpointing is repeating the forward during backward, perhaps after an update.
            model = self._shown or self.model_fields()
            return Query(dataclasses.replace(self.method, m=model["theta"].shape[-1]), model, x).mean()
        columns = self._columns
        if type(x) is not Tensor or x.layout is not torch.strided:
            columns, x = check_columns(columns, x=x), as_real(x, "x", self._device)
        result, seen = super().forward(x), (x.detach() if x.requires_grad else x).clone()
        kept = {"several_forwards": self._seen is not None, "_seen": seen, "_seen_columns": columns, "_shown": {}}
        if compiling:
            for name, value in kept.items():
                setattr(self, name, value)
        else:  # A module's own way to set an attribute takes longer than a small layer's product.
            vars(self).update(kept)
        return result

    def take_features(self) -> Tensor | None:
        """Those of the latest forward, for a caller that will bring their labels later. The head forgets them."""
        features, self._seen = self._seen, None
        return features

    def observe(self, y: Array, **options: Unpack[UpdateOptions]) -> Step:
        """Learn the targets of the latest forward, as one step.

        Args:
            y: Targets `(..., m)` like that forward's output, or integer class labels `(...)`. With one output, `(...)`
                holds real targets too.
            **options: Those of `RLS.update`.
        """
        if self._seen is None:
            raise RuntimeError(
                "observe has no features to learn from. Call the model first, once for each observe, or pass the "
                "features yourself with update(features, y)."
            )
        step, self._seen = self.update(self._seen, y, **options), None
        self._learned_from(self._seen_columns | self._columns)
        return step

    def update(self, x: Array, y: Array, **options: Unpack[UpdateOptions]) -> Step:
        """Take one step on features that you bring yourself, as when labels come late.

        Args:
            x: `(..., n)`. All its rows belong to the one step.
            y: Targets `(..., m)`, or integer class labels `(...)`.
            **options: Those of `RLS.update`.
        """
        return self._learn(super().update, False, x, y, dict(options))

    def run(self, x: Array, y: Array, **options: Unpack[StreamOptions]) -> Step:
        """Take T steps.

        Args:
            x: `(T, ..., n)`.
            y: Targets `(T, ..., m)`, or integer class labels `(T, ...)`.
            **options: Those of `RLS.run`.
        """
        return self._learn(super().run, True, x, y, dict(options))

    def _learn(self, call: Callable[..., Step], timed: bool, x: Any, y: Any, options: dict[str, Any]) -> Step:
        if torch.compiler.is_compiling() and self.synced:
            return uncompiled(self._learn, call, timed, x, y, options)
        columns = check_columns(self._columns, x=x, y=y)
        given, x, y, method = x, as_real(x, "x", self._device), as_real(y, "y", self._device), self.method
        if x.shape[-1:] != (method.n,):
            return call(x, y, **options)  # It names the fault.
        labelled, shape = are_labels(method, x, y), y.shape
        if self._shown is not None and not self._shown:
            self._shown = {name: field.clone() for name, field in self.model_fields().items()}
        lead = timed + (len(method.batch) if options.get("index") is None else 1)
        step = self._teach(call, lead, labelled, *flatten_rows(lead, x, y, options))
        self._learned_from(columns)
        shape = (*shape, self.method.m) if labelled else shape
        if step.error.shape != shape:
            step = step._replace(prediction=step.prediction.reshape(shape), error=step.error.reshape(shape))
            if (residual := attributes(step).get("residual")) is not None:
                step = step.having(residual=residual.reshape(shape))
        return returned(step, given)

    def warm_start(self, features: Array) -> None:
        """Set P as if some rows had been learned from. The function does not change.

        Given the features that the layer was trained on, it makes the head slow to unlearn what they taught.

        Args:
            features: The rows, `(..., n)`.
        """
        if self.method.window is not None:
            raise ValueError("Rows that are in no step could never leave a window. Pass them to update instead.")
        check_columns(self._columns, x=features)
        rows = Query(self.method, self.model_fields(), features).rows.detach()
        if self.synced:
            rows = join_rows(Stream(rows[None], rows[None, ..., :0]), self.method.dtype)[0].x[0]
        if has_values(rows) and not (rows.square().sum(-1) < self.method.limits.largest).all():
            raise ValueError("The features hold NaN, infinity or an overflow. Leave those rows out.")
        if rows.numel():
            self.add_information(rows)

    def to_linear(self, dtype: torch.dtype | None = None) -> nn.Linear:
        """An `nn.Linear` with the current function.

        Args:
            dtype: By default, that of the layer that was replaced.
        """
        method, dtype = self.method, dtype or self._linear_dtype
        if method.batch:
            raise ValueError(f"A head with batch_shape {method.batch} is many layers. Read theta and bias instead.")
        with torch.inference_mode(False), torch.no_grad():
            layer = nn.utils.skip_init(nn.Linear, method.n, method.m, method.bias, device=self._device, dtype=dtype)
            layer.weight.copy_(self.weight)
            if (bias := self.bias) is not None:
                layer.bias.copy_(bias)
        return layer.to(self._visited or self._device)
