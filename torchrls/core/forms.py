"""The two ways to hold a least-squares fit, in plain torch. Every operation rebinds and none writes in place."""

from typing import Any

import torch
from torch import Tensor

from ..tensors.branchless import pick, ratio, root, two_sum
from ..tensors.linalg import cholesky, diagonal, identity, inverse, solve_lower, solve_upper, symmetric
from ..tensors.tracing import differentiating, maybe, readable
from .guard import EXACT_UP_TO, lean_guard, worst_axes
from .limits import Limits
from .rows import Rows

PANEL = 64  # The fewest columns of a wide factor that are turned together.
LOOPED = 64  # On CUDA torch's QR loops over the batch, so past this many estimators it is quicker to loop over columns.


def _downdate_factor(taken: Tensor, margin: float) -> tuple[Tensor, Tensor, Tensor]:
    """Factor I − share · taken, where share is 1 unless that would leave a direction with no information.

    Returns the lower factor, the square root of the share, and which estimators would have turned singular.
    """
    eye = identity(taken)
    share = torch.ones_like(taken[:, :1, :1])
    factor, info = torch.linalg.cholesky_ex(eye - taken)
    singular = (info != 0) | ~(diagonal(factor).square() > margin).all(-1)
    if maybe(singular):
        share = pick(singular, share - margin, 1)
        share = pick(torch.linalg.cholesky_ex(eye - share * taken.detach()).info == 0, share, 0)
        factor = cholesky(eye - share * taken)
    return factor, share.sqrt(), singular


def _regular(U: Tensor) -> Tensor:
    """U with ones for its zero pivots, so that it can be solved against."""
    return U + torch.diag_embed((diagonal(U) == 0).to(U.dtype))


class _Compensated:
    low: dict[str, Tensor]  # What rounding has dropped from each field. It is empty if that is not kept.

    def _sum(self, name: str, value: Tensor, change: Tensor) -> Tensor:
        if not self.low:
            return value + change
        value, self.low[name] = two_sum(value, change + self.low[name])
        return value

    def _low_fields(self) -> dict[str, Tensor]:
        return {f"{name}_low": low for name, low in self.low.items()}


class Covariance(_Compensated):
    """θ and P."""

    def __init__(self, theta: Tensor, P: Tensor, limits: Limits, low: dict[str, Tensor]) -> None:
        self.theta, self.P, self.limits, self.low = theta, P, limits, low
        self.n = theta.shape[1]

    def fields(self) -> dict[str, Tensor]:
        return {"theta": self.theta, "P": self.P} | self._low_fields()

    def forget(self, rate: Tensor) -> None:
        self.P = self.P / rate[:, None, None]

    def add(self, rows: Rows) -> Tensor:
        """Absorb rows. Returns the rise in the residual sum of squares (RSS), for each output."""
        x, error = self._errors(rows)
        if x.shape[1] > self.n:
            information = cholesky(inverse(self.P) + x.mT @ x)
            half = solve_lower(information, identity(self.P))
            move = half.mT @ (half @ (x.mT @ error))
            self.theta, self.P = self._sum("theta", self.theta, move), symmetric(half.mT @ half)
            self.low |= {"P": torch.zeros_like(self.P)} if self.low else {}
            return (error * (error - x @ move)).sum(1).clamp(min=0)
        gain = x @ self.P
        spread = gain @ x.mT
        return self._correct(cholesky(spread + identity(spread)), gain, error, 1)

    def remove(self, rows: Rows) -> Tensor:
        """Take out rows absorbed before. Returns which estimators would have had no information left."""
        x, error = self._errors(rows)
        gain = x @ self.P
        factor, share, singular = _downdate_factor(gain @ x.mT, self.limits.margin)
        self._correct(factor, gain * share, error * share, -1)
        return singular

    def _errors(self, rows: Rows) -> tuple[Tensor, Tensor]:
        scaled = rows.scaled()
        x = scaled[..., : self.n]
        return x, scaled[..., self.n :] - x @ self.theta

    def _correct(self, factor: Tensor, gain: Tensor, error: Tensor, sign: int) -> Tensor:
        gain, innovation = solve_lower(factor, gain), solve_lower(factor, error)
        if self.low:
            self.theta = self._sum("theta", self.theta, gain.mT @ (sign * innovation))
            self.P = self._sum("P", self.P, symmetric(gain.mT @ (-sign * gain)))
        else:
            self.theta = torch.baddbmm(self.theta, gain.mT, innovation, alpha=sign)
            self.P = symmetric(torch.baddbmm(self.P, gain.mT, gain, alpha=-sign))
        return innovation.square().sum(1)

    def add_linear(self, linear: Tensor) -> None:
        """Add −2 · linearᵀθ to the cost."""
        self.theta = self.theta + self.P @ linear

    def add_process_noise(self, Q: Tensor) -> None:
        self.P = symmetric(self.P + Q)

    def guard(self, energy: Tensor, fresh: Tensor) -> Tensor:
        """Add information along each feature whose variance is too large for its energy. θ stays where it is.

        `fresh` (B, 1) marks those whose P has just been set. Returns the information added, (B, n).
        """
        energy = energy.detach().clamp(min=self.limits.floor)
        if self.n > EXACT_UP_TO and not readable(energy):
            scale, rows, added = lean_guard(diagonal(self.P).detach(), energy / self.limits.target, self.limits, fresh)
            outer = scale[:, :, None] * scale[:, None, :]
            self.P, self.low = self.P * outer, self.low | ({"P": self.low["P"] * outer} if self.low else {})
            gain = rows @ self.P
            spread, errors = gain @ rows.mT, self.theta.new_zeros(*rows.shape[:2], self.theta.shape[2])
            self._correct(cholesky(spread + identity(spread)), gain, errors, 1)
            return added
        wound_up = diagonal(self.P) * energy > self.limits.ceiling
        acted, added = wound_up.any(-1), torch.where(wound_up, energy / self.limits.target, 0)
        if maybe(acted):
            # Going through P⁻¹ cancels nothing, however far a variance has to fall.
            information = inverse(pick(acted, self.P, identity(self.P))) + torch.diag_embed(added)
            self.P = pick(acted, inverse(information), self.P)
            self.low |= {"P": pick(~acted, self.low["P"], 0)} if self.low else {}
        return added

    def covariance(self) -> Tensor:
        return self.P

    def whiten(self, vectors: Tensor) -> Tensor:
        return solve_lower(cholesky(self.P), vectors)

    def variance(self, x: Tensor) -> Tensor:
        return ((x @ self.P) * x).sum(-1).clamp(min=0)

    def gram(self, x: Tensor) -> Tensor:
        return x @ self.P @ x.mT


class Factor(_Compensated):
    """An upper-triangular U with UᵀU = P⁻¹, and z = Uθ. `theta` keeps its old value until `fields` solves for it.

    `energy` is given only when there is no prior. U may then have zero rows, and it tells pivots from rounding error.
    """

    def __init__(
        self, theta: Tensor, U: Tensor, z: Tensor, limits: Limits, energy: Tensor | None = None, low: Any = None
    ) -> None:
        self.theta, self.U, self.z, self.limits, self.energy = theta, U, z, limits, energy
        self.n, self.low = theta.shape[1], low or {}

    def fields(self) -> dict[str, Tensor]:
        # A coordinate that nothing determines yet keeps its value.
        theta = solve_upper(_regular(self.U), pick(diagonal(self.U) == 0, self.theta, self.z))
        return {"theta": theta, "factor": self.U, "rotated": self.z} | self._low_fields()

    def forget(self, rate: Tensor) -> None:
        scale = root(rate)[:, None, None]
        self.U, self.z = self.U * scale, self.z * scale
        self.low = {name: low * scale for name, low in self.low.items()}

    def add(self, rows: Rows) -> Tensor:
        return self._absorb(rows.scaled()).square().sum(1)

    def _absorb(self, scaled: Tensor) -> Tensor:
        """Returns the targets of rows with no features, which hold all of the residual."""
        width, before = max(PANEL, scaled.shape[1]), (self.U, self.z)
        if self.n > 2 * width and not differentiating():
            return self._by_panels(scaled, width)
        rest = self._rotate(scaled)
        if self.low:
            self._redo_as_sums(scaled, *before)
        return rest

    def _by_panels(self, scaled: Tensor, width: int) -> Tensor:
        """In O(pn²): each panel of rows of [U z] is a small factor, whose targets are the columns to its right."""
        whole = [torch.cat([self.U, self.z], -1)]
        whole += [torch.cat([self.low["factor"], self.low["rotated"]], -1)] if self.low else []
        for start in range(0, self.n, width):
            own = slice(start, stop := min(start + width, self.n))
            views = [(each[:, own, own], each[:, own, stop:]) for each in whole]
            low = dict(zip(("factor", "rotated"), views[1])) if self.low else None
            energy = None if self.energy is None else self.energy[:, own]
            panel = Factor(self.theta[:, own], *views[0], self.limits, energy, low)
            scaled = panel._absorb(scaled)
            for view, value in zip(sum(views, ()), (panel.U, panel.z, *panel.low.values())):
                view.copy_(value)
        self.U, self.z = whole[0].split([self.n, self.z.shape[2]], -1)
        self.low = dict(zip(self.low, whole[-1].split([self.n, self.z.shape[2]], -1)))
        return scaled

    def _redo_as_sums(self, scaled: Tensor, U: Tensor, z: Tensor) -> None:
        """Where the rows say little beside all before them, add their small changes to U and z, so that none is lost.

        With W = xU⁻¹ and (I + E)ᵀ(I + E) = I + WᵀW, the new factor is U + EU.
        """
        eye = identity(U)
        white = solve_lower(_regular(U).mT, scaled[..., : self.n].mT)
        small = (white.square().sum((1, 2)) < 1) & (diagonal(U) != 0).all(-1)
        self.low = {name: pick(small, low, 0) for name, low in self.low.items()}
        if not maybe(small):
            return
        white = pick(small, white, 0)
        gram = white @ white.mT
        upper = cholesky(eye + gram).mT
        rest = gram - (upper - eye).mT @ (upper - eye)  # E + Eᵀ, with the digits that subtracting I would lose.
        E = rest.triu() - rest * eye / 2
        moved = solve_lower(upper.mT, white @ scaled[..., self.n :] - E.mT @ z)
        self.U = pick(small, self._sum("factor", U, E @ U), self.U)
        self.z = pick(small, self._sum("rotated", z, moved), self.z)

    def _rotate(self, scaled: Tensor) -> Tensor:
        n, (size, count, _) = self.n, scaled.shape
        if self.energy is not None:
            return self._reflect(scaled, self.limits.negligible * self.energy.sqrt())
        if scaled.device.type == "mps" or (size > LOOPED and not scaled.is_cpu):  # The first has no QR of its own.
            return self._reflect(scaled, torch.zeros_like(diagonal(self.U)))
        complete = count <= max(n, PANEL) and not differentiating()  # It leaves as many rows as it was given.
        Q, U = torch.linalg.qr(torch.cat([self.U, scaled[..., :n]], 1), "complete" if complete else "reduced")
        targets = torch.cat([self.z, scaled[..., n:]], 1)
        turned, sign = Q.mT @ targets, torch.ones_like(U[:, :n, :1]).copysign(diagonal(U)[..., None].detach())
        self.U, self.z = U[:, :n] * sign, turned[:, :n] * sign
        return turned[:, n:] if complete else targets - Q @ turned

    def _reflect(self, rest: Tensor, negligible: Tensor) -> Tensor:
        """Householder's QR a column at a time, which unlike LAPACK's can leave a pivot at exactly zero."""
        old, new = torch.cat([self.U, self.z], -1), []
        for i in range(self.n):
            row, column = old[:, i : i + 1], rest[..., i : i + 1]
            pivot, size = row[..., i : i + 1], column.square().sum(1, True)
            idle = (size == 0) | ((pivot == 0) & (size <= negligible[:, i, None, None].square()))
            length = root(pivot.square() + size)
            turned = torch.where(idle, row, ratio(pivot * row + column.mT @ rest, length))
            rest = rest - torch.where(idle, 0, column) * ratio(row + turned, pivot + length)
            new.append(turned)
        both = torch.cat(new, 1)
        self.U, self.z = both[..., : self.n].triu(), both[..., self.n :]
        return rest[..., self.n :]

    def remove(self, rows: Rows) -> Tensor:
        scaled = rows.scaled()
        white = solve_lower(_regular(self.U).mT, scaled[..., : self.n].mT)
        factor, share, singular = _downdate_factor(white @ white.mT, self.limits.margin)
        self.U = factor.mT @ self.U
        self.z = solve_lower(factor, self.z - share.square() * (white @ scaled[..., self.n :]))
        return singular

    def add_linear(self, linear: Tensor) -> None:
        self.z = self.z + pick(diagonal(self.U) != 0, solve_lower(_regular(self.U).mT, linear), 0)

    def add_process_noise(self, Q: Tensor) -> None:
        # (P + Q)⁻¹ = Uᵀ(I + UQUᵀ)⁻¹U. Factoring the middle from its last row up keeps U upper triangular.
        middle = cholesky((identity(self.U) + self.U @ Q @ self.U.mT).flip(1, 2)).flip(1, 2)
        self.U, self.z = solve_upper(middle, self.U), solve_upper(middle, self.z)

    def guard(self, energy: Tensor, ceiling: Tensor, diffuse: bool) -> Tensor:
        """Hold θ still along each feature whose pivot is too small for its energy. Returns what it added."""
        energy = energy.detach().clamp(min=self.limits.floor)
        pivots = diagonal(self.U)
        # A zero pivot is an honest state only when there is no prior.
        wound_up = torch.where(pivots == 0, not diffuse, pivots.square() * ceiling[:, None] < energy)
        acted, added = wound_up.any(-1), torch.where(wound_up, energy / self.limits.target, 0)
        if maybe(acted):
            U, z = self.U, self.z
            if self.n > EXACT_UP_TO and not readable(added):
                axes = worst_axes(wound_up * energy / (pivots.detach().square() + self.limits.floor**1.5), added)
            else:
                axes = torch.diag_embed(added.sqrt())
            turned = Factor(self.theta, U, z, self.limits, self.energy)
            turned._absorb(torch.cat([axes, axes @ self.theta], -1))
            self.U, self.z = pick(acted, turned.U, U), pick(acted, turned.z, z)
        return added

    def covariance(self) -> Tensor:
        """P, or infinite variances while the data has not determined every coordinate."""
        half = solve_upper(_regular(self.U), identity(self.U))
        unknown = torch.diag_embed(torch.full_like(diagonal(half), torch.inf))
        return pick((diagonal(self.U) != 0).all(-1), symmetric(half @ half.mT), unknown)

    def whiten(self, vectors: Tensor) -> Tensor:
        return self.U @ vectors

    def variance(self, x: Tensor) -> Tensor:
        white = solve_lower(_regular(self.U).mT, x.mT)
        return torch.where((diagonal(self.U) != 0).all(-1, True), white.square().sum(1), torch.inf)

    def gram(self, x: Tensor) -> Tensor:
        white = solve_lower(_regular(self.U).mT, x.mT)
        return white.mT @ white


Fit = Covariance | Factor
