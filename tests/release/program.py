"""A program written against the first release, with every name and import path of its manual. It must not change."""

import dataclasses
import math

import lightning
import torch
from torch import nn

import torchrls as t
import torchrls.functional
import torchrls.sysid
from torchrls import functional
from torchrls.center import Averaged, Center, Lagged
from torchrls.ensemble import Ensemble
from torchrls.estimator import RLS
from torchrls.forgetting import Directional, Forgetting, FTest, RandomWalk, RMSRatio
from torchrls.head import RLSHead, replace_head
from torchrls.lightning import CovarianceMonitor, CovarianceReset, OnlineAdaptation, ResettingMonitor
from torchrls.merging import merge
from torchrls.regularization import Fading, RankOneFading, Regularization
from torchrls.resetting import CyclicResetting, ExponentialResetting, Resetting
from torchrls.robust import Huber
from torchrls.sysid import ARX, arx_regressors

X = torch.arange(144.0, dtype=torch.float64).square().sin().reshape(24, 2, 3)
Y = X[..., :2] - 2 * X[..., 1:] + 0.3 * (7 * X[..., :2]).cos()
x, y = X[:, 0], Y[:, 0, 0]


@dataclasses.dataclass(frozen=True)
class OwnRule(Forgetting):
    def memory_shape(self, rows, outputs):
        return (1,)

    def choose(self, error, used, memory, steps):
        return 1 - 0.1 * (error.abs().amax((1, 2)) > memory[:, 0]).double(), error.abs().amax(1)


class OwnResetting(Resetting):
    def rows(self, directions, rate, steps):
        return directions[:, :1], (1 - rate)[:, None]


class OwnSchedule(Regularization):
    def strength(self, step, n):
        return (1 / (1 + step.double()))[:, None].expand(-1, n)


class OwnCenter(Center):
    def choose(self, history, theta, done):
        return theta / 2


def parts():
    options = {
        "forgetting": [
            FTest(short=4, long=14, gain=1.0, significance=0.2, statistic="pooled"),
            RMSRatio(short=3, long=8, gain=2.0),
            RandomWalk(Q=0.01),
            Directional(rate=0.9, threshold=1e-3),
            OwnRule(),
        ],
        "resetting": [ExponentialResetting(P_inf=2.0), CyclicResetting(P_inf=None), OwnResetting()],
        "regularization": [Fading(rate=0.9, cutoff=9), RankOneFading(rate=0.9, cutoff_cycle=2), OwnSchedule()],
        "center": [Lagged(steps=2), Averaged(steps=3), OwnCenter(1)],
        "robust": [Huber(threshold=2.0)],
        "backend": ["auto", "torch", "blocked", "numba"],
    }
    for name, choices in options.items():
        for choice in choices:
            yield RLS(3, **{"P0": 1.0, "forgetting": 0.9, "backend": "torch", name: choice}).run(x, y).error
            assert type(choice).__name__.startswith(("Own", "str")) or getattr(t, type(choice).__name__) is type(choice)


def estimator():
    est = t.RLS(
        in_features=3, out_features=2, batch_shape=(2,), bias=True, P0=[1.0, 2.0, 3.0], theta0=torch.ones(3, 2),
        forgetting=0.95, resetting=None, regularization=None, center=None, robust=None, window=None, form="qr",
        backend="torch", on_invalid="skip", sync=None, device="cpu", dtype=torch.float64,
    )  # fmt: skip
    settings = {"mask": [True, False], "forgetting": 0.9, "regularization": 0.5, "center": torch.zeros(3, 2)}
    steps = est.run(X, Y, record=("theta", "P"), weight=X[..., 0].abs(), mask=None)
    prediction, error, forgetting, theta, P = steps
    assert isinstance(steps, t.Step) and issubclass(t.RLSWarning, UserWarning)
    yield from (prediction, error, forgetting, theta[-1], P[-1])
    yield est.update(x=X[0], y=Y[0], weight=2.0, **settings).error
    yield est.update(x[:3], Y[:3, 0], index=[1, 0, 1]).prediction
    est.update_quadratic(A=torch.eye(3).expand(2, 3, 3), b=torch.ones(2, 3, 2), **settings)
    yield from (est.theta.clone(), est.P, est.bias, est.steps.clone(), est(x[:1], index=[1]))
    yield from (est.predictive(X[0], index=None).mean, *est.covariance_bounds(), *est.diagnostics())
    assert est.sample_theta(sample_shape=(4,), generator=torch.Generator()).shape == (4, 2, 3, 2)
    assert (est.in_features, est.out_features, est.batch_shape) == (3, 2, (2,))
    est.reset_covariance(P=2.0, mask=[True, False])
    est.reset(mask=[False, True])
    assert isinstance(est.diagnostics(), t.Diagnostics)
    yield from (est.P, torch.tensor(list(" ".join(t.Diagnostics._fields + t.Step._fields).encode())))
    shards = [RLS(3, bias=True, form="qr", P0=math.inf, backend="torch") for _ in range(2)]
    for i, shard in enumerate(shards):
        shard.run(X[:, i].numpy(), Y[:, i, 0].tolist())
    yield merge(estimators=shards).theta
    assert t.merge is merge and RLS(3, backend="triton").theta.shape == (3,)


def layer():
    linear = nn.Linear(3, 2).double()
    linear.load_state_dict({"weight": X[0], "bias": Y[0, 0]})
    return linear


def heads():
    model = nn.Sequential(layer())
    head = replace_head(model=model, name="0", ensemble=False, forgetting=0.99)
    yield from (model(x), head.observe(y=Y[:, 0]).error, head.weight.clone(), head.to_linear(dtype=None).bias.detach())
    yield t.RLSHead.from_linear(linear=layer(), P0=2.0).run(X, Y).error
    grown = RLSHead(in_features=3, out_features=2, bias=False, P0=1.0)
    yield from (grown.update(x[:3], [0, 1, 3]).error, grown(x))
    mix = Ensemble(in_features=3, out_features=None, forgetting=(1.0, 0.9), P0=(1.0,), delay=1)
    yield from (mix.run(x, y).error, mix.update(x[0], y[0]).forgetting, mix(x), mix.theta, mix.weights)
    yield from (torch.tensor(mix.grid), mix.steps.clone(), mix.candidates.theta.clone())
    mix.reset()
    mixed = t.Ensemble.from_linear(layer())
    assert isinstance(head, RLS) and isinstance(mixed, Ensemble) and mix.bias is None and t.replace_head is replace_head
    yield from (mixed(x), mixed.observe(Y[:, 0]).error, mixed.to_linear().weight.detach(), mixed.bias)


def identification():
    yield from arx_regressors(y=Y[:, 0], u=x, na=1, nb=[1, 2, 1], nk=1, multi_output=True)
    model = torchrls.sysid.ARX(na=2, nb=1, nk=1, inputs=None, outputs=None, P0=10.0)
    yield from (model.run(y=y, u=x[:, 0]).error, model.update(y=0.5, u=0.1).prediction, model.theta.clone())
    yield from (*model.polynomials(), model.poles().abs(), model.estimator.P.clone())
    yield from (model.forecast(steps=3, u=x[:3, 1]), model.simulate(u=x[:, 1]))
    model.reset()
    assert isinstance(model, ARX)


def pure():
    state = torchrls.functional.init(in_features=3, out_features=None, bias=True, forgetting=0.9)
    state, steps = functional.run(state, x, y, record=("theta",))
    state, step = functional.update(state, x[0], y[0], weight=2.0)
    state = functional.update_quadratic(state, torch.eye(3), x[0]).detach()
    assert isinstance(state, functional.State)
    yield from (steps.theta, step.error, functional.predict(state, x), state.theta, state.P, state.bias)
    yield from (state.steps, state.skipped, state.guarded)


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.fc = RLSHead(3, 2, P0=1.0, forgetting=0.9, resetting=ExponentialResetting())

    def test_step(self, batch):
        self.fc(batch[0])


def callbacks():
    model, monitor = Model(), CovarianceMonitor(modules="fc", on_trouble="warn", windup=1000)
    chosen = [
        OnlineAdaptation(modules=None, stages=("test",), delay=1, target=1),
        CovarianceReset(modules=None, every_n_steps=9, every_n_epochs=None, trace_below=None, P=0.5, stages=("test",)),
        monitor,
        ResettingMonitor(modules=["fc"]),
    ]
    quiet = {"logger": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", callbacks=chosen, log_every_n_steps=6, **quiet)
    trainer.test(model, torch.utils.data.DataLoader([*zip(X, Y)], batch_size=None), verbose=False)
    assert monitor.figure("fc").axes
    yield from (model.fc.theta, torch.tensor(monitor.history["fc"]))


def results():
    sections = (parts, estimator, heads, identification, pure, callbacks)
    return {section.__name__: [value.clone() for value in section()] for section in sections}
