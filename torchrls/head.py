"""A network's last layer, kept solved by recursive least squares."""

from __future__ import annotations

from typing import Any

from torch import nn

from .ensemble import Ensemble
from .estimator import RLS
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
    """

    def __init__(self, in_features: int, out_features: int, *, bias: bool = True, **options: Any) -> None:
        if out_features is None:
            raise TypeError("A head needs out_features, as nn.Linear does. Use 1 for a single target.")
        super().__init__(in_features, out_features, bias=bias, **options)

    @classmethod
    def from_linear(cls, linear: nn.Linear, **options: Any) -> RLSHead:
        """Start at `linear`'s function, with P0=1 by default, and a prior of P0's mean variance on the bias too."""
        return cls.like(linear, **{"P0": 1.0} | options)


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
