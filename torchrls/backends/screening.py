"""The first phase of the reference's step: predict, screen the rows, and let Huber judge them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.method import Method
from ..core.rows import Rows, missing, predict, screen
from ..core.state import State
from ..core.stream import Stream
from ..core.tracking import track_repeats
from ..tensors.branchless import pick, ratio
from ..tensors.linalg import as_rows, diagonal
from ..tensors.tracing import maybe


class Data(NamedTuple):
    """A step's data once it is screened."""

    rows: Rows
    prediction: Tensor  # (B, p, m)
    error: Tensor  # (B, p, m), as reported
    residual: Tensor  # (B, p, m): the errors that count, and zero elsewhere
    used: Tensor  # (B, p): valid, and of some weight
    learned: Tensor  # (B, p): of some weight even after Huber
    typical: Tensor  # (B, p): the used rows that count toward the noise
    undamping: Tensor  # (B,): turns the step's rise in the RSS into that of the typical rows at full weight
    valid: Tensor  # (B, p)
    faulty: Tensor  # (B, p): not valid, and no gap either
    partial: Tensor  # (B, p): valid, but missing some outputs


def read(method: Method, old: State, call: Stream, new: State) -> Data:
    x, y = call.x, call.y
    weight = call.weight if call.gamma is None else diagonal(call.gamma)
    valid, seen = screen(x, y, weight, method.limits.largest)
    if maybe(~valid):
        finite = x.isfinite().all(-1)
        prediction = pick(finite, predict(pick(finite, x, 0), old["theta"], old.get("means")), torch.nan)
    else:
        prediction = predict(x, old["theta"], old.get("means"))
    expected = method.expected(prediction)
    error = torch.where(seen, y - expected, 0)
    valid = valid & (error.square().sum(-1) < method.limits.largest)
    if call.gamma is not None:
        mixing, semidefinite = as_rows(torch.where(valid[:, :, None] & valid[:, None, :], call.gamma, 0))
        valid = valid & semidefinite[:, None]
    # A row of no weight is zeroed, so no gradient may reach that weight.
    weight = valid.to(x.dtype) if weight is None else torch.where(valid & (weight > 0), weight, 0)
    used = weight > 0
    # An output that is missing gets its own prediction as a target, and so a zero error.
    values, residual = torch.cat([x, torch.where(seen, y, expected)], -1), error
    if maybe(~used):
        values, residual, error = pick(used, values, 0), pick(used, error, 0), error.nan_to_num(0, 0, 0)
    new["repeats"] = track_repeats(old["repeats"], values[..., method.n :], used)
    damping, typical, undamping = torch.ones_like(weight), used, torch.ones_like(weight[:, 0])
    if method.robust is not None:
        damping, typical, fields = method.robust.weigh(values[..., : method.n], residual, used, old)
        new |= fields
        squares = weight * residual.square().sum(-1)
        undamping = ratio((squares * typical).sum(1), (squares * damping).sum(1))
        residual = residual * damping[..., None]
    if call.gamma is None:
        rows = Rows(values, weight * damping, None if call.linear is None else torch.zeros_like(weight))
    else:
        mixing = mixing * damping.sqrt()[:, None, :]
        rows = Rows(mixing @ values, torch.ones_like(weight), mixing.sum(-1))
    faulty = ~valid & ~missing(x, y) if method.gaps else ~valid
    learned, partial = used & (damping > 0), valid & ~seen.all(-1)
    return Data(rows, prediction, error, residual, used, learned, typical, undamping, valid, faulty, partial)
