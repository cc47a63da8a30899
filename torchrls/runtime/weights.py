"""A head's `weight` and `bias`: saved beside its state, and loaded from a model that had no head yet."""

from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..checks.warning import warn
from ..likelihood import layer_prior
from ..tensors.read_only import read_only
from ..tensors.tracing import has_values
from .calibration import KEYS
from .classifier import Classifier
from .messages import LAYER_NOT_READ
from .stateful import stateful_modules

LINEAR = ("weight", "bias")  # Saved beside the state, so that an `nn.Linear` can load the head's function.
ROUNDED = 0.01  # How far a cast of a checkpoint can move them.


class Weights(Classifier):
    """The base of `Layer`."""

    _worked_out_names = (*Classifier._worked_out_names, *KEYS, *LINEAR)
    _half_layer: dict[str, Tensor] = {}  # noqa: RUF012 (A weight or a bias that was loaded alone.)

    def __init__(self, *sizes: Any, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.register_load_state_dict_post_hook(Weights._check_layer_beside_state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if Weights._check_layer_beside_state not in self._load_state_dict_post_hooks.values():
            self.register_load_state_dict_post_hook(Weights._check_layer_beside_state)

    @property
    def weight(self) -> Tensor:
        """θ as `nn.Linear` lays it out: (out_features, in_features)."""
        method = self.method
        weight = self.model_fields()["theta"].reshape(*method.batch, method.n, method.m).mT
        return weight if "P" in self._buffers and method.window is None else read_only(weight)

    def _start_at(self, weight: Tensor, bias: Tensor | None, follows_layer: bool) -> None:
        likelihood = self.method.likelihood
        self.start_from(weight, bias, layer_prior(weight, likelihood) if likelihood and follows_layer else None)

    def _worked_out(self) -> dict[str, Tensor]:
        layer = {name: as_real(value, name) for name in LINEAR if (value := getattr(self, name)) is not None}
        copies = {name: value.clone(memory_format=torch.contiguous_format) for name, value in layer.items()}
        return super()._worked_out() | copies

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        layer = {name: state_dict[prefix + name] for name in LINEAR if prefix + name in state_dict}
        mine = (key for key in state_dict if key.startswith(prefix) and key.removeprefix(prefix) not in LINEAR)
        if (rest := {key: state_dict[key] for key in mine}) or not layer:
            super()._load_from_state_dict(rest, prefix, *others)
            self._half_layer, self._layer_beside_state = {}, layer
            return
        if not self._is_own_function(layer):  # If it is, it has come in a later shard than its state.
            # A shard may also end between a plain layer's weight and its bias.
            joined = (
                self._half_layer | layer
                if len(layer) == 1 and has_values(self.steps) and not self.steps.any()
                else layer
            )
            self._load_linear(joined.get("weight", self._worked_out()["weight"]), joined.get("bias"))
            self._half_layer = {name: value.detach().clone() for name, value in layer.items() if len(joined) == 1}
        # Our submodules are handed no keys, and have been filled all the same.
        for path, part in stateful_modules(self):
            if part is not self:
                state_dict.update(part.state_dict(prefix=f"{prefix}{path}."))

    def _is_own_function(self, layer: dict[str, Tensor]) -> bool:
        """Whether these are the very entries that this head would save, once it has learned something."""
        if not (has_values(self.steps) and self.steps.any()):
            return False
        own, slack = self._worked_out(), 1e3 * self.method.limits.eps
        return all(name in own and _is_near(value, own[name], slack) for name, value in layer.items())

    def _check_layer_beside_state(self, *_: Any) -> None:
        """Once a state has loaded: a loader that fills only some keys may have left another layer's beside it."""
        layer = vars(self).pop("_layer_beside_state", {})
        if "weight" not in layer or not (has_values(layer["weight"]) and has_values(self.steps)):
            return
        if not _is_near(layer["weight"].to(self.theta), self._worked_out()["weight"], ROUNDED):
            warn(LAYER_NOT_READ) if self.steps.any() else self._load_linear(layer["weight"], layer.get("bias"))

    def _load_linear(self, weight: Tensor, bias: Tensor | None) -> None:
        """Start from the checkpoint of a model that had no head yet."""
        method, fault = self.method, None
        built = next(
            int(text) for _, part in stateful_modules(self) if (text := part.describe_settings().get("out_features"))
        )
        if weight.ndim != 2 or weight.shape[1] != method.n or len(weight) not in (method.m, built):
            fault = f"its weight has shape {tuple(weight.shape)}, but needs {(method.m, method.n)}"
        elif bias is not None and (not method.bias or bias.shape != weight.shape[:1]):
            fault = f"it has a bias of shape {tuple(bias.shape)}, which the head has no room for"
        elif has_values(weight) and not (weight.isfinite().all() and (bias is None or bias.isfinite().all())):
            fault = "it holds NaN or infinity"
        if fault:
            raise RuntimeError(
                f"Cannot start this head from the saved layer: {fault}. Load the layer that it replaced."
            )
        if self._device.type == "meta":
            self.to_empty(device=weight.device)
        follows_layer = any(name.endswith("variances") for name, _ in self.named_buffers())
        self._start_at(weight.detach(), bias, follows_layer)


def _is_near(given: Tensor, own: Tensor, share: float) -> bool:
    alike = (given.shape, given.dtype) == (own.shape, own.dtype) and has_values(given)
    return alike and bool((given.to(own.device) - own).norm() <= share * own.norm())
