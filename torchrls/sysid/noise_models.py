"""ARMAX and output-error models, by the recursive prediction-error method (Ljung and Söderström, 1983).

The prediction is φθ, where φ holds lags of signals that the model itself has made. Its gradient ψ is φ filtered by 1/C
or 1/F. So a step is one row ψ of least squares, whose target is ψθ plus the prediction error.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..checks.arrays import as_real
from ..core.delays import PAUSE, RAMP, SHRINK, Filter, contraction, ramp, reflections
from ..core.rows import missing
from ..core.stream import Step, joined
from ..inputs.keywords import HeadOptions
from ..inputs.options import as_mask
from ..tensors.branchless import pick
from .lags import Orders, companion_roots, share_of
from .model import Model

REFUSED = {"bias": "Subtract the operating point from y and u", "window": "Use forgetting", "center": "Leave it out"}


class _NoiseModel(Model):
    def __init__(self, orders: dict[str, Any], inputs: int | None, options: Any) -> None:
        for name, remedy in (REFUSED | {"outputs": "Build a model for each", "likelihood": "Leave it out"}).items():
            if options.get(name) not in (None, False, "gaussian"):
                raise ValueError(f"{type(self).__name__} takes no {name}. {remedy}.")
        super().__init__(orders, inputs, None, options)
        theta, filters = self.estimator.theta, self._structure.filters
        self.estimator.unreviewed_steps = RAMP if filters else 0
        if not theta.is_meta and not all(_is_stable(_coefficients(each, theta)).all() for each in filters):
            raise ValueError("theta0 holds an unstable C or F. Start from one with its roots inside the unit circle.")

    def _learn_from_rows(self, timed: bool, signals: Tensor, mask: Any, options: dict[str, Any]) -> Step:
        present = None if mask is None else as_mask(mask, tuple(signals.shape[:-1]), signals.device)
        record = {"record": options.pop("record")} if timed and "record" in options else {}
        given = {name: as_real(value, name, signals.device) for name, value in options.items() if value is not None}
        dtype, signals = signals.dtype, signals.to(self.lags.dtype)
        if not timed:
            step = self._step(signals, present, {name: value[None] for name, value in given.items()})
            step = step.map(lambda field: field[0])
        elif len(signals):
            step = self._steps(signals, present, given, record)
        else:
            return self.estimator.run(signals.new_empty(0, *self.theta.shape), signals[..., 0], **record)
        return step._replace(prediction=step.prediction.to(dtype), error=step.error.to(dtype))

    def _steps(self, signals: Tensor, present: Tensor | None, given: dict[str, Tensor], record: dict[str, Any]) -> Step:
        if short := [name for name, value in given.items() if value.ndim and len(value) != len(signals)]:
            raise ValueError(f"{short[0]} must be a number, or have the {len(signals)} steps along its first axis.")
        steps = []
        for time, sample in enumerate(signals):
            own = {name: value[time : time + 1] if value.ndim else value for name, value in given.items()}
            steps.append(self._step(sample, None if present is None else present[time], own | record))
        return joined(steps, torch.cat)

    def _step(self, sample: Tensor, present: Tensor | None, options: dict[str, Any]) -> Step:
        """One sample of y and u, as a `run` of one step."""
        s, est, theta = self._structure, self.estimator, self.theta
        line = torch.cat([self._history(), torch.nn.functional.pad(sample, (0, s.width - sample.shape[-1]))[None]])
        rho = contraction(est.steps.to(line.dtype)) ** (len(s.filters) == 1)
        self._filter(line, range(1, 1 + s.inputs), rho)
        filtered = line[..., s.signals : -1] if s.filters else line
        row, gradient, y = self._row(line, rho), self._row(filtered, rho), sample[..., 0]
        prediction = (
            (row * theta).sum(-1) if present is None else torch.where(present, (row * theta).sum(-1), torch.nan)
        )
        use = ~missing(row, y[..., None])
        if est.run_options.on_invalid == "raise":
            use = use | sample.isnan().any(-1)
            prediction = prediction + 0 * sample.sum(-1)
        use = use | (est.steps > 0) if est.method.gaps else use
        use = use if present is None else use & present
        if s.filters:
            share = torch.where(line[-2, ..., -1] > 0, 0, ramp(est.steps.to(y.dtype)).clamp(max=1))
            options = options | {"weight": options.get("weight", 1) * share[None]}
        step = est.run(gradient[None], ((gradient * theta).sum(-1) + (y - prediction))[None], mask=use[None], **options)
        if s.filters:
            self._advance_filters(line, row, rho)
        latest = line[1:].movedim(0, -2)
        latest = latest if present is None else pick(present, latest, line[:-1].movedim(0, -2))
        self.known.copy_(latest.isfinite())
        self.lags.copy_(latest.nan_to_num(0, 0, 0))
        return step._replace(
            prediction=prediction[None], theta=None if step.theta is None else self.theta[None].clone()
        )

    def _row(self, line: Tensor, rho: Tensor) -> Tensor:
        if self._structure.layout.blends:
            line, own, y = line.clone(), line[..., self._structure.signals - 1], line[..., 0]
            lags = torch.arange(len(line) - 1, -1, -1, device=line.device).view(-1, *[1] * rho.ndim)
            line[..., self._structure.signals - 1] = torch.where(y.isfinite(), y + rho**lags * (own - y), own)
        return self._structure.rows(line)[0]

    def _advance_filters(self, line: Tensor, row: Tensor, rho: Tensor) -> None:
        """Complete the newest sample of `line`, now that θ has learned from it."""
        s, y = self._structure, line[-1, ..., 0]
        y.masked_fill_(~(y.abs() < self.estimator.method.limits.largest**0.5), torch.nan)
        self._stabilise()
        gap = torch.zeros_like(y, dtype=torch.bool)
        for each in s.filters:
            own = share_of(each, s, row, self.theta)
            own, guess = (own, line[-2, ..., each.signal]) if s.simulates else (y - own, torch.zeros_like(y))
            guess = torch.where(y.isfinite(), y, guess) if s.layout.blends else guess
            line[-1, ..., each.signal] = torch.where(own.isfinite(), own, guess).nan_to_num(0, 0, 0)
            gap = gap | ~own.isfinite()
        self._filter(line, (0, *range(1 + s.inputs, s.signals)), rho)
        line[-1, ..., -1] = torch.where(gap, PAUSE, (line[-2, ..., -1].nan_to_num(0) - 1).clamp(min=0))

    def _filter(self, line: Tensor, signals: Iterable[int], rho: Tensor) -> None:
        """Fill in the newest filtered values of some signals. One that is not known counts as zero."""
        s = self._structure
        for signal in signals if s.filters else ():
            newest, filtered = line[-1, ..., signal], line[..., s.signals + signal]
            if s.layout.blends and signal == 0:
                newest = torch.where(newest.isfinite(), newest, line[-1, ..., s.signals - 1])
            filtered[-1] = newest.nan_to_num(0, 0, 0)
            for each in (each for each in s.filters if signal in each.members or s.layout.blends):
                past = filtered[len(line) - 1 - each.order : -1].flip(0).movedim(0, -1).nan_to_num(0, 0, 0)
                powers = rho[..., None] ** torch.arange(1, each.order + 1, device=line.device)
                filtered[-1] -= (_coefficients(each, self.theta) * powers * past).sum(-1)

    def _stabilise(self) -> None:
        for each in self._structure.filters:
            coefficients = _coefficients(each, self.theta)
            powers = torch.arange(1, each.order + 1, dtype=coefficients.dtype, device=coefficients.device)
            while (unstable := ~_is_stable(coefficients)).numel() and not unstable.is_meta and unstable.any():
                coefficients.copy_(pick(unstable, coefficients * SHRINK**powers, coefficients))


class ARMAX(_NoiseModel):
    """Identifies a fleet of systems A(q) y(t) = B(q) u(t − nk) + C(q) e(t) online. θ is [a, b, c].

    Use it when the noise is coloured, which biases `ARX`. C is kept stable. All else is as in `ARX`, with one output.

    Args:
        na: The number of past outputs.
        nb: The number of terms of each input: a number, or one for each. 0 gives an ARMA model, which takes no u.
        nc: The number of past values of the noise.
        nk: The delay of each input: a number, or one for each.
        inputs: The number of inputs, if u has a last axis for them.
        **options: Any option of `RLS` but `bias`, `window`, `center` and `likelihood`.

    Examples:
        >>> noise = torch.randn(3001, generator=torch.Generator().manual_seed(0))
        >>> model = ARMAX(na=0, nb=0, nc=1)
        >>> _ = model.run(noise[1:] + 0.5 * noise[:-1])
        >>> model.theta.round(decimals=1)
        tensor([0.5000], dtype=torch.float64)
    """

    def __init__(
        self, na: int, nb: Orders, nc: int, nk: Orders = 1, *, inputs: int | None = None, **options: Unpack[HeadOptions]
    ) -> None:
        super().__init__({"na": na, "nb": nb, "nc": nc, "nk": nk}, inputs, options)

    def polynomials(self) -> tuple[Tensor, Tensor, Tensor]:
        """A and B as in `ARX`, and C = [1, c₁ … c_nc]."""
        s, (A, B) = self._structure, self._a_and_b()
        return A, B, self._taps()[..., 0, -1, : s.filters[0].order + 1] if s.filters else A[..., :1].clone()


class OE(_NoiseModel):
    """Identifies a fleet of systems y(t) = B(q)/F(q) u(t − nk) + e(t) online. θ is [b, f].

    Use it when the noise is on the measured output, which biases `ARX`. F is kept stable. A prediction is the model's
    own response to the input, so it goes on through a gap in y. All else is as in `ARX`, with one output.

    Args:
        nb: The number of terms of each input: a number, or one for each.
        nf: The order of F. A number gives all the inputs one F, and a list gives each its own.
        nk: The delay of each input: a number, or one for each.
        inputs: The number of inputs, if u has a last axis for them.
        **options: Any option of `RLS` but `bias`, `window`, `center` and `likelihood`.
    """

    def __init__(
        self, nb: Orders, nf: Orders, nk: Orders = 1, *, inputs: int | None = None, **options: Unpack[HeadOptions]
    ) -> None:
        if not as_real(nb, "nb").all():
            raise ValueError("An output-error model is driven by its inputs alone, so nb must be at least 1 for each.")
        super().__init__({"nb": nb, "nf": nf, "nk": nk}, inputs, options)

    def polynomials(self) -> tuple[Tensor, Tensor]:
        """B as in `ARX`, and F = [1, f₁ … f_nf]. If several inputs each have an F, an axis for them comes first."""
        s, (one, B) = self._structure, self._a_and_b()
        if not s.filters:
            return B, one
        F = self._taps()[..., 0, 1 + s.inputs :, : 1 + max(each.order for each in s.filters)]
        return B, F if len(s.filters) > 1 else F[..., 0, :]

    def poles(self) -> Tensor:
        """The complex roots of each F in turn, `(*batch, Σ nf)`. All lie inside the unit circle."""
        tops = [-_coefficients(each, self.theta)[..., None, :] for each in self._structure.filters]
        return torch.cat([companion_roots(top) for top in tops], -1) if tops else super().poles()


def _coefficients(each: Filter, theta: Tensor) -> Tensor:
    return theta[..., each.first : each.first + each.order]


def _is_stable(coefficients: Tensor) -> Tensor:
    stable = torch.ones_like(coefficients.sum(-1), dtype=torch.bool)
    for reflection in reflections(coefficients.unbind(-1)):
        stable = stable & ~(reflection.abs() >= 1)
    return stable
