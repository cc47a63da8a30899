"""How an ensemble weighs its candidates: as (least loss / its loss)^SHARPNESS, which no choice of units can change."""

from torch import Tensor

MEMORY = 0.99  # The discount on a loss at each step.
SHARPNESS = 32  # A power of two.
TINY = 1e-30  # Keeps the weights equal while every loss is zero.


def weights(loss: Tensor) -> Tensor:
    merit = ((loss.amin(-1, True) + TINY) / (loss + TINY)) ** SHARPNESS
    return merit / merit.sum(-1, True)
