"""How an ensemble scores its candidates, and mixes them by their scores. docs/ensemble.md gives the reasons.

A candidate's weight goes as (least loss / its loss)^SHARPNESS, which no choice of units can change.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MEMORY = 0.99  # The discount on a loss at each step.
SHARPNESS = 32  # A power of two.
TINY = 1e-30  # Keeps the weights equal while every loss is zero.
JUMP = 0.5  # No step adds more than this share of the least loss, to the candidate that it suits best.
BEHIND = 2.0  # No loss passes this many times the least.
RECENT = 0.85  # The discount on the leader's recent squared errors.
STALE = 3.0 * (1 - RECENT) / (1 - MEMORY)  # The least loss is cut to this many times their sum.
STRAY = 6.0**2  # A forecast is left out if its squared distance from the anchor's passes this many of its mean errors.
ANCHOR_MEMORY = 0.98  # The discount in that mean.
HANDICAP = 1e3  # On the first errors of every candidate but plain RLS, so that the mix starts as that.
YOUNG = 40  # The most rows that it lasts. A wide plain RLS is wild for long, and tight priors are then far better.
FAVOUR = 0.25  # The share of its errors that a frozen layer is spared, once the others are scored on overlapping ones.


class Weighing(NamedTuple):
    """What is fixed about a mix.

    Its state is `loss` (B, K), and `scales` (B, 3): the leader's recent errors, the anchor's mean one, the rows so far.
    """

    candidates: int
    bounded: bool  # The errors are a classifier's, so none is huge.
    anchors: tuple[int, ...]  # The candidates that cannot wind up, if others can. Their mix is the anchor.
    frozen: float | None  # If a frozen layer follows the candidates, the factor on its squared errors.
    largest: float
    handicapped: tuple[int, ...] = ()  # The candidates that have the handicap,
    young: int = 0  # and for how many rows.

    def shares(self, loss: Tensor, scales: Tensor, predictions: Tensor) -> Tensor:
        """The weights (B, K, p, 1) of the predictions (B, K, p, m)."""
        shares = weights(loss)[..., None, None]
        if not self.anchors:
            return shares
        anchor, limit = self._anchor(loss, predictions.detach())[:, None], STRAY * scales[:, 1, None, None, None]
        strays = ((predictions.detach() - anchor).square().sum(-1, True) > limit) & (limit > 0)
        shares = shares * ~(strays & ~self._marks(self.anchors, loss)[:, None, None])
        return shares / shares.sum(1, True)

    def _marks(self, some: tuple[int, ...], like: Tensor) -> Tensor:
        positions = torch.arange(self.candidates, device=like.device)
        return torch.stack([positions == k for k in some]).any(0)

    def _anchor(self, loss: Tensor, values: Tensor) -> Tensor:
        merit = weights(loss) * self._marks(self.anchors, loss)
        return (values * (merit / merit.sum(1, True))[..., None, None]).sum(1)

    def scored(self, loss: Tensor, scales: Tensor, errors: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        """The state after the errors (B, K, p, m) of rows that count (B, p). If all are zero, it stays as it is."""
        added = (errors.square().sum(-1) * counted[:, None]).sum(-1)
        if self.frozen is not None:
            added = torch.cat([added[:, :-1], added[:, -1:] * self.frozen], 1)
        total, (recent, reach, rows) = added.sum(-1, True), scales.split(1, 1)
        if self.handicapped:
            added = torch.where(self._marks(self.handicapped, loss) & (rows < self.young), HANDICAP * added, added)
            rows = (rows + (counted > 0).sum(1, True)).clamp(max=self.young)
        counts = (total > 0) & (total < self.largest)
        if self.bounded:
            return torch.where(counts, MEMORY * loss + added, loss), scales
        (least, leader), best = loss.min(-1, True), added.amin(-1, True)
        added = added * torch.where((least > 0) & (best > JUMP * least), JUMP * least / best, 1)
        recent, new = RECENT * recent + added.gather(1, leader), capped(MEMORY * loss + added)
        least = new.amin(-1, True)
        new = new * torch.where((least > STALE * recent) & (recent > 0), STALE * recent / least, 1)
        if self.anchors:
            own = (self._anchor(loss, errors).square().sum(-1) * counted).sum(1, True) / counted.sum(1, True)
            reach = torch.where(
                reach > 0, ANCHOR_MEMORY * reach + (1 - ANCHOR_MEMORY) * own.minimum(STRAY * reach), own
            )
        return torch.where(counts, new, loss), torch.where(counts, torch.cat([recent, reach, rows], 1), scales)


def capped(loss: Tensor) -> Tensor:
    return torch.minimum(loss, BEHIND * (loss.amin(-1, True) + TINY))


def weights(loss: Tensor) -> Tensor:
    merit = ((loss.amin(-1, True) + TINY) / (loss + TINY)) ** SHARPNESS
    return merit / merit.sum(-1, True)
