"""How a classifier learns: each row's cross-entropy becomes one weighted row of least squares.

For a row with logits z, whose variance under P is s, find the change δ that minimises ‖δ‖²/2s + weight · CE(z + δ, y).
The row is then absorbed with the mean curvature of that CE at z + δ as its weight, and with the *working target* that
moves its logits by exactly δ. All the outputs share one P, so a row costs O(n² + nK).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .tensors.devices import where_float64_is
from .tensors.tracing import maybe

INTERCEPT_VARIANCE = 0.25  # The intercept's prior. It is in logits, so the scale of the features has no say in it.
BREADTH = 24.0  # A trained layer's prior variance, over its mean squared weight.
OUTLYING = 30.0  # No feature's share of that passes this many times its own squared weights.
WARMUP = 350  # Under that prior, a row's weight rises to full over this many rows,
FIRST_TRUST = 1 / 64  # from this share of it.
BOLDEST = 3.0  # Until then, weight × variance is first cut to this times √(classes − 1), whatever the row's scale.
UNTRAINED = 1.0  # The prior variance where there is no layer to ask.
FLATTEST = 1e-9  # The least curvature that a row is given. Its working target would otherwise be infinite.
ITERATIONS = 40  # Newton's method needs about log(s) + 5.


@dataclass(frozen=True)
class Likelihood:
    def mean(self, logits: Tensor) -> Tensor:
        """The probabilities."""
        raise NotImplementedError

    def curvature(self, mean: Tensor) -> Tensor:
        """The mean of the eigenvalues of the cross-entropy's Hessian, over the directions that can change it."""
        raise NotImplementedError

    def shift(self, logits: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        """The δ (..., K) with δ = variance · (y − mean(logits + δ))."""
        raise NotImplementedError

    def linearise(self, logits: Tensor, y: Tensor, variance: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """A row's working target less its logits (..., K), and its new weight. The other two arguments are (..., 1)."""
        info = torch.finfo(logits.dtype)
        # δ grows only as the logarithm of this, and past the upper bound rounding would decide it.
        spread = (weight * variance).clamp(info.eps, info.eps**-0.5)
        shift = self.shift(logits, y, spread)
        mean = self.mean(logits + shift)
        curvature = self.curvature(mean).clamp(min=FLATTEST)
        # Both are δ/spread, and each is the one that loses no digits.
        gradient = torch.where(spread < 1, y - mean, shift / spread)
        capped = (spread / (weight * variance).clamp(min=info.eps)).clamp(max=1)
        return shift + gradient * capped / curvature, weight * curvature

    def in_order(self, gram: Tensor, logits: Tensor, y: Tensor, weight: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        """The working targets and weights of p rows, each linearised once those before it have been absorbed.

        `gram` (B, p, p) is the covariance of the rows' logits, which is all that one row can tell another. `left`
        (B, 1) counts the rows of the warm-up that are still to come.
        """
        targets, weights, most = [], [], boldest(isinstance(self, Softmax), y.shape[-1])
        for r in range(gram.shape[1]):
            own, column = gram[:, r, r, None].clamp(min=0), gram[:, :, r, None]
            given = weight[:, r, None]
            early = trust(left) * given / (given * own / most).clamp(min=1)
            move, new = self.linearise(logits[:, r], y[:, r], own, torch.where(left > 0, early, given))
            left = (left - (given > 0).to(left.dtype)).clamp(min=0)
            targets.append(logits[:, r] + move)
            weights.append(new)
            gain = column * (new / (1 + new * own))[:, None]
            logits, gram = logits + gain * move[:, None], gram - gain * column.mT
        return torch.stack(targets, 1), torch.cat(weights, 1)


class Softmax(Likelihood):
    """One class out of K."""

    def mean(self, logits: Tensor) -> Tensor:
        return logits.softmax(-1)

    def curvature(self, mean: Tensor) -> Tensor:
        return (mean * (1 - mean)).sum(-1, True) / (mean.shape[-1] - 1)

    def shift(self, logits: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        # With q = exp(v) the new probabilities, solve v + variance · q = goal + level and Σq = 1, for v and the level.
        goal = logits + variance * y
        goal = goal - goal.amax(-1, True).detach()

        def newton(v: Tensor) -> Tensor:
            q = v.exp()
            excess, slope = v + variance * q - goal, 1 / (1 + variance * q)
            level = (1 - (q * (1 - slope * excess)).sum(-1, True)) / (q * slope).sum(-1, True)
            return (v + slope * (level - excess)).clamp(max=0)

        shift = _solve(newton, (goal + variance).clamp(max=0)) - logits
        return shift - shift.mean(-1, True)


class Bernoulli(Likelihood):
    """Independent outputs, each 0 or 1."""

    def mean(self, logits: Tensor) -> Tensor:
        return logits.sigmoid()

    def curvature(self, mean: Tensor) -> Tensor:
        return (mean * (1 - mean)).mean(-1, True)

    def shift(self, logits: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        # Mirror each output so that its new logit u is negative, where u + variance · sigmoid(u) is convex.
        mirrored = logits + variance * (y - 0.5) > 0
        goal = torch.where(mirrored, variance * (1 - y) - logits, variance * y + logits)

        def newton(u: Tensor) -> Tensor:
            q = u.sigmoid()
            return u - (u + variance * q - goal) / (1 + variance * q * (1 - q))

        u = _solve(newton, goal.clamp(max=0))
        return torch.where(mirrored, -u, u) - logits


def _solve(newton: Callable[[Tensor], Tensor], guess: Tensor) -> Tensor:
    """Newton's fixed point. Only the last step is differentiated, which gives the exact gradient."""
    with torch.no_grad():
        for _ in range(ITERATIONS):
            guess, before = newton(guess), guess
            if not maybe((guess - before).abs() > torch.finfo(guess.dtype).eps ** 0.25):
                break
    return newton(newton(guess.detach()).detach())


def trust(left: Any) -> Any:
    """The share of its weight that a row gets, with `left` rows of the warm-up to go. Kernels call this too.

    A prior that is wide enough to follow a large shift would let the first few labels undo the training.
    """
    done = 1 - left * (1 / WARMUP)
    return FIRST_TRUST + (1 - FIRST_TRUST) * (done * done * done)


def boldest(softmax: bool, outputs: int) -> float:
    return BOLDEST * (outputs - 1 if softmax else 1) ** 0.5


def layer_prior(weight: Tensor, likelihood: Likelihood) -> Tensor:
    """A variance (n,) for each feature's weights, from a trained layer's own (K, n). It follows the features' scale."""
    weight = where_float64_is(weight.detach()).double()
    if isinstance(likelihood, Softmax):
        weight = weight - weight.mean(0)  # What all the classes share has no effect.
    squares = weight.square().mean(0)
    typical = squares.mean()
    # Weights far smaller than the rest belong to a feature on a larger scale.
    variances = BREADTH * torch.where(squares > 0, torch.minimum(typical, OUTLYING * squares), typical)
    return torch.where(typical > 0, variances, UNTRAINED)


LIKELIHOODS = {"gaussian": None, "softmax": Softmax(), "bernoulli": Bernoulli()}
