"""One step of any method in plain torch: pure, differentiable, on any device, and with no host read off the CPU."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.forms import Covariance, Factor, Fit
from ..core.method import Method
from ..core.rows import Means, Rows, centre, discount_means, slot_discounts, toward
from ..core.state import FORGOTTEN, Count, Gauge, State, fit_of, penalty_rows, risen, without_low
from ..core.stream import Step, Stream
from ..core.summary import recursive_residuals, statistics_after
from ..core.tracking import settle_means, track_energy
from ..forgetting import Directional
from ..likelihood import INTERCEPT_VARIANCE
from ..tensors.branchless import off_zero, pick, push, two_sum
from ..tensors.compact import rows_of
from ..tensors.linalg import as_rows, diagonal, identity
from ..tensors.tracing import maybe
from . import classify
from .screening import Data, read


class _Outcome(NamedTuple):
    fit: Fit
    added: Tensor  # (B, n): the information that the guard has added
    singular: Tensor  # (B,): some regularization could not be removed


def step(
    method: Method, old: State, call: Stream, kernels: bool = False, statistics: bool = False
) -> tuple[State, Step]:
    """Return the fields that one step changes, and its results. Each phase adds its fields to `new`.

    With `kernels`, a classifier's loop over its rows is compiled code, through which no gradient flows. With
    `statistics`, the results hold those too.
    """
    first, new = old, {"steps": old["steps"] + 1}
    if call.elapsed is not None:
        old = old | {"Q": old["Q"] * call.elapsed[:, None, None]}
    data = read(method, old, call, new)
    rate = _choose_rate(method, old, call, data, new)
    if method.settles and maybe(rate < 1):
        old = old | {"means": settle_means(method, old, call.x, data.learned, rate)}
    if method.likelihood is None:
        rows = _centre(method, old, data.rows, rate, new)
        energy = rows.energy(method.n)
        new |= track_energy(method, old, call.x, data.learned, rate, energy)
        fit, added = _forget(method, old, rows, rate, new)
        rss = fit.add(rows) * data.undamping[:, None]
    else:
        # The rows' weights depend on P, so they are known only once it has forgotten.
        fit, added = _forget(method, old, data.rows, rate, new)
        new |= _aged_means(method, old, rate) if method.bias else {}
        left = old["gauges"][:, Gauge.WARMUP]
        energy, rss = classify.absorb(method, fit, data.rows, left, kernels, new), torch.zeros_like(old["noise"])
        new |= track_energy(method, old, call.x, data.learned, rate, energy)
    outcome = _regularize(method, old, call, _Outcome(fit, added, torch.zeros_like(data.used[:, 0])), rate, new)
    new |= outcome.fit.fields()
    new |= _gauges(method, old, rate, energy.sum(-1), data.typical.sum(1) * (call.linear is None), rss)
    if method.window is not None:
        _store(old, call, data.rows, rate, new)
        outcome = _Outcome(fit, _refit(method, old, rate, new), torch.zeros_like(outcome.singular))
    elif maybe(outcome.added):
        discount = new["gauges"][:, Gauge.DISCOUNT, None].detach()
        new["held"] = old["held"] + outcome.added / discount.clamp(min=FORGOTTEN)
    if method.center is not None:
        new["history"] = push(old["history"], old["steps"], new["theta"])
    new, active = _accept(method, first, call, data, rate, outcome, new)
    results = Step(data.prediction, data.error, rate if method.rule is None else torch.where(active, rate, 1))
    if not statistics:
        return new, results
    given = call.weight if call.gamma is None else diagonal(call.gamma)
    weight = torch.where(data.used & active[:, None], torch.ones_like(rate)[:, None] if given is None else given, 0)
    residuals = recursive_residuals(method, first, pick(data.used, call.x, 0), data.error, weight)
    return new, results.having(statistics=statistics_after(method, first | new, residuals))


def _accept(
    method: Method, old: State, call: Stream, data: Data, rate: Tensor, outcome: _Outcome, new: State
) -> tuple[State, Tensor]:
    """Keep the new fields of the estimators that took the step, and count what happened. Also returns which took it."""
    # Whatever slipped past the screening must not reach the state: such a step is skipped and counted.
    finite = new["theta"].isfinite().all(-1).all(-1) & (rate > 0) & (rate <= 1)
    finite = finite & ((diagonal(new["P"]) > 0).all(-1) if "P" in new else new["factor"].sum((1, 2)).isfinite())
    present = torch.ones_like(finite) if call.mask is None else call.mask
    active = present & finite & (data.valid.any(1) | method.gaps)
    rises = {Count.SKIPPED: present * (data.faulty | data.partial | ~finite[:, None]).sum(1)}
    if method.m > 1:
        rises[Count.PARTIAL] = active * data.partial.sum(1)
    if method.rule is not None:
        rises[Count.EVENTS] = active & (rate < 1)
    if maybe(outcome.singular):
        rises[Count.SINGULAR] = active & outcome.singular
    if maybe(outcome.added):
        guarded, gauges = active & (outcome.added > 0).any(-1), new["gauges"]
        wound_up = gauges[:, Gauge.DISCOUNT] < FORGOTTEN
        if "Q" in old or method.window is not None:  # These forget with no λ.
            wound_up = wound_up | (gauges[:, Gauge.DEGREES] > method.n)
        rises |= {Count.GUARDED: guarded, Count.WOUND_UP: guarded & wound_up}
    if maybe(~active):
        new = {name: pick(active, value, old[name]) for name, value in new.items()}
    return new | {"counts": risen(old["counts"], rises)}, active


def _choose_rate(method: Method, old: State, call: Stream, data: Data, new: State) -> Tensor:
    rate = old["rate"].expand(old["steps"].shape)
    if method.rule is not None:
        rate, new["memory"] = method.rule.choose(data.residual, data.used, old["memory"], old["steps"])
        if method.gaps:  # A gap is no error of zero.
            some = data.used.any(1)
            rate, new["memory"] = torch.where(some, rate, 1), pick(some, new["memory"], old["memory"])
        if "sums" in old:
            new["sums"] = torch.zeros_like(old["sums"])
    rate = rate if call.rate is None else call.rate
    return torch.where(rate > 0, rate.clamp(min=method.limits.eps), rate)


def _centre(method: Method, old: State, rows: Rows, rate: Tensor, new: State) -> Rows:
    if not method.bias:
        return rows
    aged = _aged_means(method, old, rate)
    rows, _, means = centre(rows, aged["means"], aged.get("means_low"))
    new |= means
    return rows


def _aged_means(method: Method, old: State, rate: Tensor) -> State:
    if method.likelihood is not None:  # Rows that are predicted well weigh little, and would let the intercept wind up.
        rate = torch.maximum(rate, 1 / (INTERCEPT_VARIANCE * old["means"][:, 0]))
    aged: State = {name: discount_means(old[name], rate) for name in ("means", "means_low") if name in old}
    return aged | {"means": _follow_walk(method, old)} if "Q" in old else aged


def _forget(method: Method, old: State, rows: Rows, rate: Tensor, new: State) -> tuple[Fit, Tensor]:
    """All that happens to the fit before it takes in the data. Also returns what the guard added."""
    fit = fit_of(method, old | new)
    if method.drift is None:
        fit.forget(rate)
    elif isinstance(method.drift, Directional):
        fit.add_process_noise(method.drift.spread(rows.scaled()[..., : method.n], rate, fit.whiten))
    else:
        fit.add_process_noise(old["Q"])
    if isinstance(fit, Covariance):
        added = fit.guard((old | new)["energy"], old["gauges"][:, Gauge.MEMORY, None] == 0)
    else:
        added = torch.zeros_like(old["energy"])
    if method.resetting is not None:
        fit.add(_resetting_rows(method, old, rate))
    return fit, added


def _regularize(method: Method, old: State, call: Stream, outcome: _Outcome, rate: Tensor, new: State) -> _Outcome:
    """Change R and the centre, add a quadratic's linear term, and guard a factor."""
    fit, added, discount = outcome.fit, outcome.added, old["gauges"][:, Gauge.PRIOR] * rate
    singular = _change_strength(method, old, call, fit, discount, new)
    if "center" in old:
        _move_center(method, old, call, fit, discount, new)
    if call.linear is not None:
        fit.add_linear(call.linear)
    if isinstance(fit, Factor):
        added = fit.guard(new["energy"], _ceiling(method, old, rate), method.diffuse)
    return outcome._replace(added=added, singular=singular)


def _resetting_rows(method: Method, old: State, rate: Tensor) -> Rows:
    assert method.resetting is not None
    directions, weight = method.resetting.rows(old["reset_rows"], rate, old["steps"])
    return toward(directions, old["theta"], off_zero(weight))


def _ceiling(method: Method, old: State, rate: Tensor) -> Tensor:
    forgot = old["gauges"][:, Gauge.DISCOUNT] * rate < 1
    ceiling = torch.where(forgot, torch.full_like(rate, method.limits.ceiling), method.limits.static_ceiling)
    # A factor holds a weak prior without loss, so it can wait for the first rows to fill it.
    return torch.where(old["steps"] < 2 * method.n, torch.inf, ceiling) if method.form == "qr" else ceiling


def _change_strength(method: Method, old: State, call: Stream, fit: Fit, discount: Tensor, new: State) -> Tensor:
    """Move from the last step's R to this step's. Returns which estimators ran out of information."""
    n, steps, part = method.n, old["steps"], method.regularization
    center, singular = old.get("center", old["theta0"]), torch.zeros_like(steps, dtype=torch.bool)
    if part is not None:
        new["strength"] = part.strength(steps, n).to(method.dtype)
    if "penalty" in old:
        if call.penalty is None:
            new["penalty"] = penalty_rows({"prior": old["prior"]} | new).expand_as(old["penalty"])
        elif call.penalty.ndim == 1:
            new["penalty"] = call.penalty.sqrt()[:, None, None] * identity(old["prior"])
        else:
            new["penalty"] = as_rows(call.penalty)[0]
        weight = discount[:, None].expand(-1, n)
        fit.add(toward(new["penalty"], center, weight))
        singular = fit.remove(toward(old["penalty"], center, weight))
    elif part is not None:
        index = part.changed(steps, n)
        change = (new["strength"] - old["strength"]).gather(1, index) * discount[:, None]
        if part.grows and maybe(change > 0):
            fit.add(toward(rows_of(old["prior"], index), center, change))
        if maybe(change < 0):
            singular = fit.remove(toward(rows_of(old["prior"], index), center, -change))
    return singular


def _move_center(method: Method, old: State, call: Stream, fit: Fit, discount: Tensor, new: State) -> None:
    if call.center is not None:
        new["center"] = call.center
    elif method.center is not None:
        new["center"] = method.center.choose(old["history"], old["theta"], old["steps"])
    else:
        new["center"] = old["theta0"].expand_as(old["center"])
    V = penalty_rows(old | new)
    fit.add_linear(discount[:, None, None] * (V.mT @ (V @ (new["center"] - old["center"]))))


def _gauges(method: Method, old: State, rate: Tensor, excitation: Tensor, rows: Tensor, rss: Tensor) -> State:
    discount, prior, memory, _, _, peak, degrees, warmup = old["gauges"].unbind(1)
    counted, new = (rows - warmup).clamp(min=0), {}
    fading = rate * (1 - 1 / method.window) if method.window and method.robust else rate  # Of the noise.
    gauges = [discount * rate, prior * rate, memory * rate + 1, rate, excitation, torch.maximum(peak, excitation)]
    aged = {"gauges": torch.stack([*gauges, degrees * fading, (warmup - rows).clamp(min=0)], 1)}
    aged["noise"] = old["noise"] * fading[:, None]
    # A prior swells the first errors. With none, a row that raises the rank adds exactly nothing, and any other counts.
    rss = rss.nan_to_num(0, 0, 0)
    rises = {
        "gauges": pad(counted[:, None], (Gauge.DEGREES, 1)),
        "noise": rss if method.diffuse else pick(counted > 0, rss, 0),
    }
    for name, rise in rises.items():
        if method.compensated:
            new[name], new[f"{name}_low"] = two_sum(aged[name], rise + old[f"{name}_low"] * fading[:, None])
        else:
            new[name] = aged[name] + rise
    return new


def _store(old: State, call: Stream, rows: Rows, rate: Tensor, new: State) -> None:
    """Put the step in the window, in place of the oldest."""
    steps, entry = old["steps"], pad(rows.stored(), (0, 0, 0, old["ring"].shape[2] - rows.weight.shape[1]))
    new["ring"], new["rates"] = push(old["ring"], steps, entry), push(old["rates"], steps, rate)
    new["wear"], new["base_discount"] = torch.zeros_like(old["wear"]), old["base_discount"] * rate
    if "forces" in old:
        linear = torch.zeros_like(old["theta"]) if call.linear is None else call.linear
        new["forces"] = push(old["forces"], steps, linear)


def _refit(method: Method, old: State, rate: Tensor, new: State) -> Tensor:
    """Fit the window afresh, which leaves no trace of a row that has gone. Returns what the guard added."""
    n, steps, theta, limits = method.n, old["steps"], old["theta"], method.limits
    base = Factor(theta, old["base"][..., :n], old["base"][..., n:], limits, torch.zeros_like(old["energy"]))
    base.forget(new["base_discount"])
    if method.resetting is not None:
        base.add(_resetting_rows(method, old, rate))
        new["base"], new["base_discount"] = torch.cat([base.U, base.z], -1), torch.ones_like(rate)

    discounts = slot_discounts(new["rates"], steps)
    rows = Rows.from_stored(new["ring"].flatten(1, 2))
    rows = rows._replace(weight=rows.weight * discounts.repeat_interleave(new["ring"].shape[2], 1))
    if method.bias:
        start = discount_means(old["base_means"], new["gauges"][:, Gauge.DISCOUNT])
        rows, _, means = centre(rows, start, torch.zeros_like(start) if method.compensated else None)
        new |= means | without_low(method, old)
    weight = new["gauges"][:, Gauge.PRIOR, None].expand(-1, n)
    prior = toward(penalty_rows(old | new), new.get("center", old["theta0"]), weight)

    energy = rows.energy(n)
    new["energy"] = torch.where(energy > 0, energy, old["prior_energy"]).detach()
    base.energy = new["energy"] if method.diffuse or "penalty" in old or "strength" in old else None
    base.add(Rows(torch.cat([rows.values, prior.values], 1), torch.cat([rows.weight, prior.weight], 1)))
    added = base.guard(new["energy"], _ceiling(method, old, rate), method.diffuse)
    if "forces" in old:
        base.add_linear((new["forces"] * discounts[..., None, None]).sum(1))
    fields = base.fields()
    new |= fields if method.form == "qr" else {"theta": fields["theta"], "P": base.covariance()}
    return added


def _follow_walk(method: Method, old: State) -> Tensor:
    """The means that keep a fixed intercept's joint distribution with θ once Q is added to P."""
    n, fit = method.n, fit_of(method, old)
    mass, mean_x, mean_y = Means.of(old["means"], n)
    mean_x = mean_x[..., None]
    fit.add_process_noise(old["Q"])
    pushed = old["Q"] @ mean_x
    white = fit.whiten(torch.cat([identity(old["Q"]).expand(mass.shape[0], n, n), pushed], -1))
    shift = white[..., :n].mT @ white[..., n:]
    loss = ((mean_x - shift) * pushed).sum(1).clamp(min=0)
    mean_y = mean_y - (shift.mT @ old["theta"])[:, 0]
    return torch.cat([mass / (1 + mass * loss), (mean_x - shift)[..., 0], mean_y], 1)
