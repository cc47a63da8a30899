"""Brings the fields of an earlier format up to this one. tests/release holds a state of each.

Format 2 adds two columns to `counts`, adds fields that start at zero, and saves `rate`. Format 3 adds `seal`, and a
head saves its `weight` and `bias`, which it does not need in order to load. An ensemble gains `scales`, and as a head a
loss for its frozen layer.
"""

import torch
from torch import Tensor

from ..core.method import Method
from ..core.seal import seal_of
from ..core.state import Count, State, shapes
from ..core.weighing import BEHIND, capped

FORMAT_VERSION = 3
_NEW_IN_2 = ("repeats", "held", "reach", "anchor")


def is_format_1(fields: State) -> bool:
    """Told from the fields, since a pickle has no version, and a shard may have been given another state's."""
    return "theta" in fields and "counts" in fields and fields["counts"].shape[-1:] == (Count.PARTIAL,)


def migrated(method: Method, fields: State) -> State:
    """The fields to add or replace, with the same batch axes as those given."""
    new = _from_format_1(method, fields) if is_format_1(fields) else {}
    if "steps" in fields and "seal" not in fields:
        new["seal"] = seal_of(fields["steps"].long(), method.dtype)
    return new


def migrated_mix(loss: Tensor, has_layer: bool, classifies: bool) -> State:
    """An ensemble's state from its losses alone. A frozen layer starts far enough behind to have no weight."""
    least = loss.amin(-1, True)
    loss = torch.cat([loss, BEHIND * least], -1) if has_layer else loss
    # The scales start high, where they change nothing, and find their level.
    return {"loss": loss if classifies else capped(loss), "scales": torch.cat([least, least, (least > 0) * 1e9], -1)}


def _from_format_1(method: Method, fields: State) -> State:
    counts, like = fields["counts"], fields["theta"]
    new = {"counts": torch.nn.functional.pad(counts, (0, len(Count) - counts.shape[-1]))}
    for name, shape in shapes(method).items():
        if name in _NEW_IN_2 or name.endswith("_low"):
            new[name] = like.new_zeros((*counts.shape[:-1], *shape))
    return new
