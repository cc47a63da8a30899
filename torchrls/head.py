"""A network's last layer, kept solved by recursive least squares."""

from __future__ import annotations

from typing import Any

from torch import nn

from .ensemble import Ensemble
from .estimator import RLS
from .likelihood import UNTRAINED
from .runtime.layer import Layer


class RLSHead(Layer, RLS):
    """Stands in for `nn.Linear`. It has no parameters, so an optimizer leaves it alone, and gradients pass through it.

    It takes every option of `RLS`. All the leading dimensions of an input are rows of one step.

    >>> import torch
    >>> head = RLSHead(3, 1)
    >>> features = torch.eye(3)
    >>> _ = head(features)
    >>> _ = head.observe(torch.tensor([[1.0], [2.0], [3.0]]))
    >>> head(features).round(decimals=2).flatten()
    tensor([1., 2., 3.])

    Args:
        likelihood: "gaussian" for least squares, "softmax" for one class a row, or "bernoulli" for outputs that are
            each 0 or 1. Under the last two, `forward` returns logits.
        ignore_index: Rows with this label are left out, and are not counted as bad.
        grow: Whether a label past `out_features` adds classes. Otherwise it is refused.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        bias: bool = True,
        likelihood: str = "gaussian",
        ignore_index: int = -100,
        grow: bool = True,
        **options: Any,
    ) -> None:
        if out_features is None:
            raise TypeError("A head needs out_features, as nn.Linear does. Use 1 for a single target.")
        options |= {"bias": bias, "likelihood": likelihood, "ignore_index": ignore_index, "grow": grow}
        if likelihood != "gaussian":
            options.setdefault("P0", UNTRAINED)
        super().__init__(in_features, out_features, **options)

    @classmethod
    def from_linear(cls, linear: nn.Linear, **options: Any) -> RLSHead:
        """Start at `linear`'s function. By default P0 is 1, or for a classifier follows the layer's own weights."""
        return cls.like(linear, (1.0, 1.0), options)


def replace_head(model: nn.Module, name: str, *, ensemble: bool = False, **options: Any) -> Any:
    """Swap the `nn.Linear` at the dotted path `name` for a head with the same function, and return the head.

    The head is `RLSHead.from_linear(layer, **options)`, or `Ensemble.from_linear(layer, **options)` if `ensemble`.
    """
    layers = dict(model.named_modules(remove_duplicate=False))
    if not name or name not in layers:
        linear = [path for path, layer in layers.items() if path and isinstance(layer, nn.Linear)]
        raise ValueError(f"The model has no submodule {name!r}. Its last linear layers are {linear[-5:]}.")
    head = (Ensemble if ensemble else RLSHead).from_linear(layers[name], **options)
    parent, _, child = name.rpartition(".")
    setattr(layers[parent], child, head)
    return head
