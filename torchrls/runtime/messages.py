"""The warnings that an estimator gives, once each, and its refusals of a state that something else has written to."""

import torch

from ..core.method import Method
from ..core.state import WARNED, Count

MESSAGES: dict[object, str] = {
    Count.SKIPPED: "Rows with NaN, infinity, an overflow or a bad weight were skipped. diagnostics().skipped counts "
    "them. If NaN marks a missing sample, use on_invalid='gap', or leave those steps out with mask. "
    "on_invalid='raise' stops at the first.",
    Count.PARTIAL: "Some rows miss only some of their outputs. The outputs share one P, so those were learned with "
    "zero error, which biases them; diagnostics().skipped counts such rows. For an exact fit, give each output its own "
    "estimator: RLS(n, batch_shape=(m,), on_invalid='gap').run(x[:, None].expand(-1, m, -1), y).",
    Count.WOUND_UP: "The wind-up guard held P back along a direction that the data does not excite{or_else}. "
    "diagnostics().guarded counts such steps. Use resetting=ExponentialResetting() to bound P. If the features are "
    "nearly collinear, or a row was huge, use form='qr'.",
    Count.SINGULAR: "The regularization ended before the data had full rank, so a trace of it was kept to leave θ "
    "finite. Fade more slowly, move the cutoff later, or excite every direction.",
    "prior": "The default prior, P0=1e4, still decides θ along a direction that the data excites, because features are "
    "small or nearly collinear. Pass P0=math.inf for plain least squares, or pass a P0 that you mean.",
    "guard": "The features are too nearly collinear for {dtype} in this form, or a row was huge, so the wind-up guard "
    "decides part of θ. {remedy}",
    "collinear": "Some features are collinear but for rounding, so with no prior θ is arbitrary and may be huge. Drop "
    "one of them, or pass a finite P0.",
    "rounding": "The covariance form has lost too many digits on these features for θ to be trusted. {remedy}",
}

SEVERAL_RANKS = (
    "This estimator is updated in one of several ranks, and learns only that rank's rows. Pass sync=True to have every "
    "rank absorb them all, or sync=False if the ranks should differ."
)

SHORT_WINDOW = (
    "This window holds fewer rows than there are parameters, so only the prior decides the rest, and forgetting wears "
    "the prior away. P will wind up, and steps will grow slow. Use a longer window, no forgetting, or resetting."
)

LAYER_NOT_READ = (
    "The saved weight is not that of the state saved beside it, so it was not read. To start the head from that layer, "
    "load its weight and bias alone. If several ranks saved it with sync=False, give each rank's head its own key."
)
ANOTHER_RANK = (
    "This rank has loaded the estimator that rank {} kept for itself. Save a state for each rank, or under Lightning "
    "add any callback of torchrls.lightning, which does so. If the ranks should be equal, pass sync=True."
)

DAMAGED = (
    "{} has been averaged with another, or rounded to fewer digits, so it is the fit to no data. Leave estimators out "
    "of weight averaging and copy them instead, as in averaged.fc.load_state_dict(model.fc.state_dict()). Under FSDP, "
    "list them in ignored_modules."
)

RECAST = (
    "This estimator's buffers are {}, but something has cast them to {}, which rounds λ and P. Build it again, and "
    "under FSDP list it in ignored_modules, or leave buffer_dtype out of MixedPrecision."
)

LABELS_ON_LOGITS = (
    "This head replaced a trained layer, and least squares is about to regress its logits onto 0 and 1, which undoes "
    "the training. Pass likelihood='softmax' or 'bernoulli' to keep them, or likelihood='gaussian' if you mean it."
)

NOT_CONSECUTIVE = (
    "This context does not follow the last one by one step, so its newest row is the wrong label for past forecasts. "
    "Call update once for each time step, in the same units, and call the adapter itself for any other forecast. To "
    "start on another series, call reset()."
)

NOT_CALIBRATED = (
    "This head holds no rows with class labels to fit a temperature to, so these probabilities are not calibrated. "
    "Give it some labels first."
)


def due(totals: list[int]) -> list[Count]:
    """The warnings that the totals of `counts` call for."""
    return [what for what in WARNED if totals[what] > totals[Count.PARTIAL] * (what == Count.SKIPPED)]


def message(what: object, method: Method, fades: bool) -> str:
    """`fades` says whether the regularization can change."""
    changes = ["form='qr'"] * (method.form != "qr") + ["dtype=torch.float64"] * (method.dtype != torch.float64)
    remedy = f"Use {' and '.join(changes)}." if changes else "Drop some features, or use a smaller P0."
    cause = ", where the regularization has faded before the data had full rank" * fades
    return MESSAGES[what].format(or_else=cause, dtype=method.dtype, remedy=remedy)
