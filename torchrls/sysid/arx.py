"""The ARX model."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..core.rows import missing
from ..core.stream import Step
from ..inputs.keywords import Options
from ..inputs.options import as_mask
from ..tensors.branchless import pick
from .lags import Orders
from .model import Model


class ARX(Model):
    """Identifies a fleet of systems A(q) y(t) = B(q) u(t − nk) + e(t) online. θ is [a, b].

    It keeps its own lags, so samples can arrive in any portions. NaN marks a gap. A step that needs a missing sample,
    or one from before the start, is not learned from, and its prediction is NaN. With `on_invalid="gap"` it still
    forgets.

    Args:
        na: The number of past outputs. 0 gives an FIR model.
        nb: The number of terms of each input: a number, or one for each. 0 gives an AR model, which takes no u.
        nk: The delay of each input: a number, or one for each.
        inputs: The number of inputs, if u has a last axis for them.
        outputs: The number of outputs, if y has a last axis for them.
        **options: Any option of `RLS`, `batch_shape` among them.

    Examples:
        >>> model = ARX(na=1, nb=1)
        >>> _ = model.run([0.0, 1.0, 0.5, 2.25], [1.0, 0.0, 2.0, 0.0])  # y(t) = 0.5 y(t − 1) + u(t − 1)
        >>> model.theta.round(decimals=2)
        tensor([-0.5000,  1.0000], dtype=torch.float64)
    """

    def __init__(
        self,
        na: int,
        nb: Orders = 0,
        nk: Orders = 1,
        *,
        inputs: int | None = None,
        outputs: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"na": na, "nb": nb, "nk": nk}, inputs, outputs, options)

    def polynomials(self) -> tuple[Tensor, Tensor]:
        """A = [1, a₁ … a_na] and B = [0 … 0, b₁ … b_nb] with nk zeros, in rising powers of q⁻¹ along the last axis.

        With `outputs`, A has axes (output, output) before that. B has one for `outputs` and one for `inputs`, if given.
        """
        return self._a_and_b()

    def _learn_from_rows(self, timed: bool, signals: Tensor, mask: Any, options: dict[str, Any]) -> Step:
        present = None if mask is None else as_mask(mask, tuple(signals.shape[:-1]), signals.device)
        if timed:
            return self._learn(signals, present, lambda x, y, use: self.estimator.run(x, y, mask=use, **options))
        present = None if present is None else present[None]
        return self._learn(
            signals[None], present, lambda x, y, use: self.estimator.update(x[0], y[0], mask=use[0], **options)
        )

    def _learn(self, signals: Tensor, present: Tensor | None, call: Any) -> Step:
        s, dtype, signals = self._structure, signals.dtype, signals.to(self.lags.dtype)
        target = signals[..., : s.outputs]
        if present is None:
            line = torch.cat([self._history(), signals])
            rows, latest = s.rows(line), line[len(signals) :]
        else:
            # Close up each system's own samples, lag those, and put the rows back where the samples were.
            order = (~present).byte().argsort(dim=0, stable=True)
            line = torch.cat([self._history(), signals.take_along_dim(order[..., None], 0)])
            rows = s.rows(line).take_along_dim((present.cumsum(0) - 1).clamp(min=0)[..., None], 0)
            rows = pick(present, rows, torch.nan)
            ahead = torch.arange(s.depth, device=line.device).reshape(-1, *[1] * len(self._batch))
            latest = line.take_along_dim((ahead + present.sum(0))[..., None], 0)
        use = ~missing(rows, target)
        if self.estimator.run_options.on_invalid == "raise" and present is None:
            use = use | signals.isnan().any(-1)
        if self.estimator.method.gaps:  # Time passes from the first row on.
            begun = (use.cumsum(0) > 0) | (self.estimator.steps > 0)
            use = begun if present is None else begun & present
        step = call(rows, target if self._axes["y"] else target[..., 0], use)
        self.known.copy_(latest.isfinite().movedim(0, -2))
        self.lags.copy_(latest.nan_to_num(0, 0, 0).movedim(0, -2))
        return step._replace(prediction=step.prediction.to(dtype), error=step.error.to(dtype))
