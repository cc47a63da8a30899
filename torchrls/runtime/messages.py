"""The warnings that an estimator gives, once each."""

from torch import Tensor

from ..core.state import WARNED, Count

MESSAGES = {
    Count.SKIPPED: "Rows with NaN, infinity, an overflow or a bad weight were skipped. diagnostics().skipped counts "
    "them. Use mask to leave steps out on purpose, or on_invalid='raise' to stop at the first.",
    Count.GUARDED: "The wind-up guard held P back along a direction that the data does not excite{or_else}. "
    "diagnostics().guarded counts such steps. Use resetting=ExponentialResetting() to bound P; if this came on the "
    "first rows or on a huge one, use a smaller P0 or form='qr'.",
    Count.SINGULAR: "The regularization ended before the data had full rank, so a trace of it was kept to leave θ "
    "finite. Fade more slowly, move the cutoff later, or excite every direction.",
}

SEVERAL_RANKS = (
    "This estimator is updated in one of several ranks, and learns only that rank's rows. Pass sync=True to have every "
    "rank absorb them all, or sync=False if the ranks should differ. DDP overwrites the buffers of a module that its "
    "forward never calls."
)

LABELS_ON_LOGITS = (
    "This head replaced a trained layer, and least squares is about to regress its logits onto 0 and 1, which undoes "
    "the training. Pass likelihood='softmax' to keep them, or likelihood='gaussian' if you mean it."
)

NOT_CALIBRATED = (
    "This head holds no rows with class labels to fit a temperature to, so these probabilities are not calibrated. "
    "Give it some labels first."
)


def due(counts: Tensor, fades: bool) -> dict[Count, str]:
    """The warnings that these counts call for. `fades` says whether the regularization can change."""
    cause = ", where the regularization has faded before the data had full rank" * fades
    happened = counts[:, : len(WARNED)].any(0).tolist()
    return {what: MESSAGES[what].format(or_else=cause) for what in WARNED if happened[what]}
