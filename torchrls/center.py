"""Parts that move the centre α_k of the regularization to earlier estimates."""

from dataclasses import dataclass

from torch import Tensor

from .checks.part import Part
from .checks.settings import whole
from .tensors.branchless import ages, pick


@dataclass(frozen=True)
class Center(Part):
    """Chooses α_k from the latest `steps` estimates. Subclass it to write your own."""

    steps: int

    def __post_init__(self) -> None:
        whole(self.steps, "steps")

    def choose(self, history: Tensor, theta: Tensor, done: Tensor) -> Tensor:
        """Return α (B, n, m) after `done` (B,) steps.

        `history` (B, steps, n, m) holds the estimate after step i in slot i % steps, and zeros where none is yet.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Lagged(Center):
    """The estimate `steps` steps ago, or the latest one until there are that many (Hoagg and others)."""

    steps: int = 1

    def choose(self, history: Tensor, theta: Tensor, done: Tensor) -> Tensor:
        return pick(done < self.steps, theta, pick(ages(done, self.steps) == 0, history, 0).sum(1))


@dataclass(frozen=True)
class Averaged(Center):
    """The mean of the latest `steps` estimates, or of all so far (Hoagg and others)."""

    def choose(self, history: Tensor, theta: Tensor, done: Tensor) -> Tensor:
        return pick(done == 0, theta, history.sum(1) / done.clamp(1, self.steps)[:, None, None])
