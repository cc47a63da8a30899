"""The calls that people make around `RLS.run`: a head's minibatch, predictions, ARX, routed rows and gradients."""

import math

import contenders as c
import torch
from timing import FORGETTING, P0, Contender, agree, data, duration, race, row
from torch import nn

import torchrls as t
from torchrls import functional

SLOW = 0.999  # Cyclic resetting needs λ near 1 at this width.


def cost(work, target, ours, theirs, count=1, **options):
    own, other = race(ours, theirs, **options)
    row(work, own / other, "≤", target, detail=f"{duration(own / count)} against {duration(other / count)}")
    return own / other


def head_and_textbook(n, rows, outputs, steps, device, **options):
    """Both on the same minibatches, once the head is shown to reach the dense solve of its own cost."""
    x, y = data(steps, (), n, outputs, rows=(rows,), device=device)
    head = t.RLSHead(n, outputs, P0=1.0, forgetting=SLOW, device=device, **options)
    batches = list(zip(x.to(head.theta.dtype), y.to(head.theta.dtype)))
    ours = Contender(head.reset, lambda _: [head.update(*batch) for batch in batches], lambda _: head.theta.double())
    agree(ours, c.dense_head(x, y, SLOW, options.get("resetting")), tolerance=1e-3 if "dtype" in options else 1e-5)
    return ours, c.block_update(x, y, SLOW, 1.0)


def heads(device):
    x, y = data(4, (), 768, 10, rows=(32,), device=device)
    agree(c.update(x, y, batch=()), c.block_update(x, y))  # The textbook has no intercept, and a head has.
    for n, rows, outputs, steps, note, target, options in (
        (768, 32, 10, 16, "", 1.15, {}),
        (4096, 64, 100, 3, "", 1, {}),
        (512, 256, 100, 8, "", 1.5, {}),
        (768, 32, 10, 16, ", cyclic resetting", 1.3, {"resetting": t.CyclicResetting()}),
        (768, 32, 10, 16, ", float32", 1.2, {"dtype": torch.float32}),
    ):
        work = f"Head `update`, n={n}, {rows} rows, {outputs} outputs{note}, cost over textbook"
        cost(work, target, *head_and_textbook(n, rows, outputs, steps, device, **options), steps, same=False, rounds=8)
    ours, _ = head_and_textbook(768, 32, 10, 4, device, resetting=t.ExponentialResetting())
    P = torch.eye(768, dtype=x.dtype, device=device) + x[0].T @ x[0]
    invert = Contender(lambda: None, lambda _: [torch.cholesky_inverse(torch.linalg.cholesky(P)) for _ in range(4)])
    cost("Head `update`, n=768, exponential resetting, cost over one inversion", 1.5, ours, invert, 4, same=False)


def cliffs(device):
    ratios = {}
    for n in (64, 100, 192, 300, 512, 1000, 2048, 4096):
        for rows in (1, 2, 5, 16, 50, 128, 512):
            steps = max(1, min(32, int(2e8 / (n * n * (rows + 8)))))
            own, textbook = race(*head_and_textbook(n, rows, 10, steps, device), same=False, rounds=3, seconds=0.03)
            ratios[n, rows] = own / textbook
    n, rows = max(ratios, key=ratios.get)
    work = f"Head `update`, n=64 to 4096, 1 to 512 rows, the worst of {len(ratios)} costs over textbook"
    row(work, ratios[n, rows], "≤", 1.5, detail=f"n={n}, {rows} rows")


def repeated(call, *arguments, times=100):
    def work(_):
        with torch.no_grad():
            for _ in range(times):
                result = call(*arguments)
        return result

    return Contender(lambda: None, work)


def predictions(device):
    for n, outputs, target in ((768, 1000, 2.5), (64, 1, 3)):
        for rows in (1, 32):
            layer, x = nn.Linear(n, outputs, device=device), torch.randn(rows, n, device=device)
            work = f"Head `forward`, {n} → {outputs}, batch of {rows}, cost over `nn.Linear`"
            cost(work, target, repeated(t.RLSHead.from_linear(layer), x), repeated(layer, x), 100, rounds=8)
    for batch, name, target in (((), "forward", 1), ((4096,), "predictive", 1.5)):
        x, y = data(100, batch, 8, device=device)
        est = t.RLS(8, batch_shape=batch, P0=P0, forgetting=FORGETTING, device=device)
        est.run(x, y)
        call = est if name == "forward" else est.predictive
        found, spread = est.predictive(x[0]), (x[0, ..., None, :] @ est.P @ x[0, ..., None]).reshape(batch)
        torch.testing.assert_close((est(x[0]), found.mean), ((x[0] * est.theta).sum(-1),) * 2)
        torch.testing.assert_close(found.variance, (1 + spread) * est.predictive(0 * x[0]).variance)
        work = f"`{name}`, {y[0].numel()} × n=8, cost over `update`"
        cost(work, target, repeated(call, x[0]), c.update(x, y), 100, same=False)


def arx(device):
    for batch, steps, call, target in (((4096,), 128, "run", 1.5), ((4096,), 128, "update", 2), ((), 500, "update", 3)):
        y, u = data(steps + 4, batch, 2, device=device)[0].movedim(-1, 0).contiguous()
        model = t.sysid.ARX(4, 4, batch_shape=batch, P0=P0, forgetting=FORGETTING, device=device)
        samples = list(zip(y[4:], u[4:]))

        def start(model=model, y=y, u=u):
            model.reset()
            model.run(y[:4], u[:4])
            return model

        def work(model, y=y, u=u, samples=samples, call=call):
            model.run(y[4:], u[4:]) if call == "run" else [model.update(*sample) for sample in samples]
            return model.theta

        ready = getattr(c, call)(*t.sysid.arx_regressors(y, u, 4, 4))
        name = f"`ARX.{call}`, {y[0].numel()} × n=8, cost over `RLS` on ready rows"
        cost(name, target, Contender(start, work), ready, y[4:].numel())


def noise_models(device):
    y, u = data(516, (4096,), 2, device=device)[0].movedim(-1, 0).contiguous()
    y[1:] += 0.8 * y[:-1].clone() + u[:-1]
    plain = c.run(*data(516, (4096,), 8, device=device))
    for kind, orders in ((t.sysid.ARMAX, (3, 3, 2)), (t.sysid.OE, (4, 4))):
        model = kind(*orders, batch_shape=(4096,), P0=P0, forgetting=FORGETTING, device=device)
        ours = Contender(model.reset, lambda _, model=model: model.run(y, u))
        cost(f"`{kind.__name__}.run`, 4096 × n=8, cost over `RLS.run`", 4, ours, plain, y.numel(), same=False, rounds=5)


def rolling(device):
    """statsmodels is timed on ten of the series, since it takes them one by one."""
    from statsmodels.regression.rolling import RollingOLS

    x, y = data(1000, (1000,), 4, device=device)
    est, some = t.RLS(4, batch_shape=(1000,), P0=math.inf, window=60, device=device), (x[:, :10].cpu(), y[:, :10].cpu())

    def theirs(_):
        fits = (RollingOLS(some[1][:, i].numpy(), some[0][:, i].numpy(), 60).fit() for i in range(10))
        return torch.stack([torch.from_numpy(fit.bse[59:]) for fit in fits], 1)

    ours = Contender(
        est.reset, lambda _: est.run(x, y, record=("theta", "stderr")), lambda steps: steps.stderr[59:, :10]
    )
    own, loop = race(ours, Contender(lambda: None, theirs), rounds=3)
    work = "Paths with standard errors, 1000 × n=4, T=1000, window 60, over `RollingOLS`"
    row(work, 100 * loop / own, "≥", 100, detail=f"{duration(own)} against {duration(100 * loop)}")


def adapter(device):
    """The shape of ETTh2's online stretch, at horizon 48."""
    contexts = data(10_848, (), 7, device=device)[0].cumsum(0).unfold(0, 96, 1).mT
    forecasts, est = contexts[:, -48:], t.ForecastAdapter(96, 48, 7, device=device)
    whole = Contender(est.reset, lambda _: est.run(contexts, forecasts))
    steps = Contender(est.reset, lambda _: [est.update(*pair) for pair in zip(contexts[:100], forecasts)])
    run, update = race(whole, steps, same=False, rounds=1)
    row(f"`ForecastAdapter.run`, {len(contexts)} steps, 7 channels, 96 → 48", run, "≤", None, " s")
    row("`ForecastAdapter.update`, 7 channels, 96 → 48", 10 * update, "≤", None, " ms")


def routing(device):
    x, y = data(20, (1000,), 8, device=device)
    steps = list(zip(x, y))

    def routed(size):
        """Each call has fresh ids, so it finds little of their state in a cache."""
        est = t.RLS(8, batch_shape=(size,), P0=P0, forgetting=FORGETTING, device=device)

        def work(ids):
            for step, index in zip(steps, ids):
                est.update(*step, index=index)

        chosen = torch.randperm(size, device=device)[:1000]
        agree(Contender(lambda: [chosen] * len(x), work, lambda _: est.theta[chosen]), c.update(x, y))
        return Contender(lambda: torch.randint(size, (len(x), 1000), device=device).unbind(), work)

    cost("1000 rows routed into 10⁵, cost over a fleet of 1000", 4, routed(10**5), c.update(x, y), len(x), same=False)
    cost("1000 routed rows, cost in a fleet of 10⁶ over 10⁴", 3, routed(10**6), routed(10**4), len(x), same=False)


def gradients(device):
    for steps, size, n, outputs in ((256, 32, 16, 1), (512, 8, 64, 64)):
        x, y = data(steps, (size,), n, outputs, device=device)

        def ours(x, y=y, size=size, n=n, outputs=outputs):
            state = functional.init(n, outputs, batch_shape=(size,), P0=P0, forgetting=FORGETTING, device=device)
            return functional.run(state, x, y)[1].error

        def backward(errors, x=x):
            leaf = x.clone().requires_grad_()
            return Contender(lambda: None, lambda _: torch.autograd.grad(errors(leaf).square().mean(), leaf)[0])

        own, loop = race(backward(ours), backward(lambda x, y=y: c.textbook_errors(x, y)), rounds=8)
        work = f"`functional.run` and its gradient, T={steps}, {size} × n={n}, m={outputs}, over the textbook loop"
        row(work, loop / own, "≥", 6, detail=f"{duration(own)} against {duration(loop)}")


SECTIONS = {
    section.__name__: section
    for section in (heads, cliffs, predictions, arx, noise_models, rolling, adapter, routing, gradients)
}
