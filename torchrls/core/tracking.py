"""What steps track beside the fit, given their rows in order: each feature's energy, and repeated targets."""

import torch
from torch import Tensor

from ..tensors.branchless import last_row, last_where
from ..tensors.linalg import diagonal
from .method import Method
from .rows import Means
from .state import State

SLIGHT = 1e-8  # The most that settling may move a mean, squared, over the feature's variance.


def _moved(old: State, x: Tensor, used: Tensor) -> Tensor:
    """The features (B, n) that differ from their previous value in some used row."""
    return ((x != old["previous"][:, None]) & used[..., None]).any(1)


def track_energy(method: Method, old: State, x: Tensor, used: Tensor, rate: Tensor, added: Tensor) -> State:
    """Each feature's discounted sum of squares, held while the feature is dead or stuck. It is the guard's scale."""
    new, moved = {}, added > 0
    if method.bias:
        moved, new["previous"] = _moved(old, x, used), last_row(x, used, old["previous"])
    # A random walk does not discount, but it caps the information that can outlast a step.
    before = old["energy"] / (1 + old["energy"] * diagonal(old["Q"])) if "Q" in old else old["energy"]
    energy = rate[:, None] * before + added
    return new | {"energy": torch.where(moved, energy, torch.maximum(energy, before)).detach()}


def track_repeats(repeats: Tensor, y: Tensor, used: Tensor) -> Tensor:
    """The field `repeats` after the targets y (B, q, m) of the `used` rows."""
    if y.shape[1] == 1:  # The same, in fewer operations.
        (target, run, jump), y = repeats.split(1, 1), y.detach()
        same = y == target
        after = torch.cat([y, run * same + 1, torch.where(same | (run == 0), jump, (y - target).abs())], 1)
        return torch.where(used[..., None], after, repeats)
    y, used = torch.cat([repeats[:, :1], y.detach()], 1), used[..., None].expand_as(y)
    _, run, jump = repeats.split(1, 1)
    counts = torch.cat([run, used.to(y.dtype)], 1)  # The run so far comes first, as one row that counts for many.
    target = y.gather(1, (last_where(counts > 0) - 1).clamp(min=0))
    other = last_where((counts > 0) & (y != target))
    run = (counts * (torch.arange(y.shape[1], device=y.device)[:, None] >= other)).sum(1, True)
    return torch.cat(
        [target, run, torch.where(other > 0, (y.gather(1, (other - 1).clamp(min=0)) - target).abs(), jump)], 1
    )


def settle_means(method: Method, old: State, x: Tensor, used: Tensor, rate: Tensor) -> Tensor:
    """The means, with that of a held feature set to its value once rounding has stopped it from getting any closer.

    The gap would otherwise stay for ever, and read as excitation along a direction that has wound up.
    """
    (mass, mean, mean_y), value = Means.of(old["means"], method.n), old["previous"]
    held, gap = ~_moved(old, x, used), (value - mean).abs()
    stalled = (gap * (1 - rate[:, None]) <= method.limits.eps * mean.abs()) & (rate[:, None] < 1)
    settled = held & stalled & (gap.square() * mass <= SLIGHT * old["energy"])
    return torch.cat([mass, mean + torch.where(settled, value - mean, 0).detach(), mean_y], 1)
