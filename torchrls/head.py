"""A network's last layer, kept solved by recursive least squares."""

from __future__ import annotations

from typing import Any, Literal, overload

from torch import nn
from typing_extensions import Unpack

from .checks.types import LikelihoodName
from .ensemble import Ensemble
from .estimator import RLS
from .inputs.keywords import HeadOptions, SwapOptions
from .likelihood import UNTRAINED
from .runtime.layer import Layer


class RLSHead(Layer, RLS):
    """Stands in for `nn.Linear`. It has no parameters, so an optimizer leaves it alone, and gradients pass through it.

    It is an `RLS` whose input may have any leading dimensions. All of them are rows of one step.

    Args:
        in_features: n, as in `nn.Linear`.
        out_features: m, as in `nn.Linear`.
        bias: Whether to fit an intercept.
        likelihood: "gaussian" for least squares, "softmax" for one class a row, or "bernoulli" for outputs that are
            each 0 or 1. Under the last two, `forward` returns logits.
        ignore_index: Rows with this label are left out, and are not counted as bad.
        grow: Whether a label past `out_features` adds classes. Otherwise it is refused.
        **options: Any other option of `RLS`.

    Examples:
        >>> import torch
        >>> head = RLSHead(3, 1)
        >>> features = torch.eye(3)
        >>> _ = head(features)
        >>> _ = head.observe(torch.tensor([[1.0], [2.0], [3.0]]))
        >>> head(features).round(decimals=2).flatten()
        tensor([1., 2., 3.])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        bias: bool = True,
        likelihood: LikelihoodName = "gaussian",
        ignore_index: int = -100,
        grow: bool = True,
        **options: Unpack[HeadOptions],
    ) -> None:
        if out_features is None:
            raise TypeError("A head needs out_features, as nn.Linear does. Use 1 for a single target.")
        if likelihood != "gaussian":
            options.setdefault("P0", UNTRAINED)
        own: dict[str, Any] = {"bias": bias, "likelihood": likelihood, "ignore_index": ignore_index, "grow": grow}
        super().__init__(in_features, out_features, **own, **options)

    @classmethod
    def from_linear(cls, linear: nn.Linear, **options: Unpack[SwapOptions]) -> RLSHead:
        """Build a head that starts at a layer's function.

        Args:
            linear: The layer, which is not changed.
            **options: Any option of `RLSHead`. P0 is by default 1, or for a classifier follows the layer's weights.
        """
        return cls.like(linear, (1.0, 1.0), dict(options))


@overload
def replace_head(
    model: nn.Module, name: str, *, ensemble: Literal[False] = False, **options: Unpack[SwapOptions]
) -> RLSHead: ...
@overload
def replace_head(model: nn.Module, name: str, *, ensemble: bool, **options: Unpack[SwapOptions]) -> Any: ...
def replace_head(model: nn.Module, name: str, *, ensemble: bool = False, **options: Unpack[SwapOptions]) -> Any:
    """Swap an `nn.Linear` of a model for a head with the same function, and return the head.

    Args:
        model: It is changed in place.
        name: The layer's dotted path, such as "fc" or "decoder.2".
        ensemble: Whether to build the head by `Ensemble.from_linear`, and not by `RLSHead.from_linear`.
        **options: Any option of `RLS` or `RLSHead`, such as `forgetting`, `resetting`, `P0` or `likelihood`.
    """
    layers = dict(model.named_modules(remove_duplicate=False))
    if not name or name not in layers:
        linear = [path for path, layer in layers.items() if path and isinstance(layer, nn.Linear)]
        raise ValueError(f"The model has no submodule {name!r}. Name a linear layer by a string, as in {linear[-5:]}.")
    head = (Ensemble if ensemble else RLSHead).from_linear(layers[name], **options)
    parent, _, child = name.rpartition(".")
    setattr(layers[parent], child, head)
    return head
