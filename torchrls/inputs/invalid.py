"""`on_invalid="raise"`: finds the first bad row, and names its fault."""

from collections.abc import Callable

from ..core.method import Method
from ..core.rows import screen
from ..core.stream import Stream
from ..tensors.linalg import as_rows


def refuse_invalid(method: Method, stream: Stream, name_of: Callable[[int], object]) -> None:
    """Raise at the first row that `on_invalid="skip"` would leave out, in whole or in part."""
    span = max(1, 2**20 // max(1, stream.x[0].numel()))
    for start in range(0, stream.x.shape[0], span):
        part = stream.during(slice(start, start + span), method.dtype)
        valid, seen = screen(part.x, part.y, part.weight, method.limits.largest)
        bad = ~(valid & seen.all(-1))
        if part.gamma is not None:
            bad |= ~as_rows(part.gamma.flatten(0, 1))[1].reshape(*bad.shape[:2], 1)
        if part.mask is not None:
            bad &= part.mask[..., None]
        if bad.any():
            step, estimator, row = bad.nonzero()[0].tolist()
            if not part.x[step, estimator, row].isfinite().all():
                cause = "x holds NaN or infinity"
            elif not seen[step, estimator, row].all():
                cause = "y holds NaN or infinity"
            elif screen(part.x, part.y, None, method.limits.largest)[0][step, estimator, row]:
                cause = "its weight is negative, too large or NaN"
            else:
                cause = f"its squares would overflow {method.dtype}"
            raise ValueError(
                f"Invalid data for estimator {name_of(estimator)}, row {row}, at step {start + step} of this call: "
                f"{cause}. The state is unchanged. Clean the data, mask the step, or use on_invalid='skip'."
            )
