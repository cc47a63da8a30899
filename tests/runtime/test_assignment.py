"""An assignment takes effect or raises, and a size past a limit is refused at once."""

import copy
import pickle

import pytest
import torch
from cases import BACKENDS, assert_same, randn, snapshot, stream
from oracle import Dense, assert_close
from torch import nn

import torchrls as t
from torchrls import RLS


@pytest.mark.parametrize("backend", BACKENDS)
def test_forgetting_can_be_assigned_and_a_checkpoint_carries_it(backend):
    (x, y), dense = stream(30, 2, 3), Dense(3)
    est, fresh = (RLS(3, batch_shape=(2,), forgetting=0.99, backend=backend) for _ in range(2))
    for start, rate in ((0, None), (10, 0.5), (20, torch.tensor([1.0, 0.75]))):
        if rate is not None:
            est.forgetting = rate
        fresh.load_state_dict(est.state_dict())
        for k in range(start, start + 10):
            fresh.update(x[k], y[k])
            dense.update(x[k, 1], y[k, 1], forgetting=est.update(x[k], y[k]).forgetting[1])
        assert_close(est.diagnostics().forgetting, torch.ones(2).double() * (0.99 if rate is None else rate))
        assert_close(est.theta[1], dense.theta)
        assert_same(est.state_dict(), fresh.state_dict())
    est.forgetting = 0.5
    assert pickle.loads(pickle.dumps(est)).forgetting.tolist() == [0.5, 0.5]
    model = t.sysid.ARX(2)
    model.forgetting = 0.9
    assert model.forgetting == model.estimator.forgetting == 0.9 and "forgetting=0.9" in repr(model)


def test_a_name_that_is_no_setting_is_free_to_use():
    est = RLS(3)
    est.delay, est.inputs, est.sigma = 2, ["u"], 0.1
    assert (est.delay, est.inputs, est.sigma) == (2, ["u"], 0.1)


def test_cyclic_bounds_hold_across_an_assignment():
    est = RLS(3, P0=1.0, resetting=t.CyclicResetting())
    for k in range(120):
        if k in (31, 80):
            est.forgetting = 0.6 if k == 31 else 0.99
        est.update(torch.zeros(3), 0.0)
        (lower, upper), found = est.covariance_bounds(), est.diagnostics()
        assert lower <= found.eig_min * (1 + 1e-9) and found.eig_max <= upper * (1 + 1e-9)


@pytest.mark.parametrize(
    "module, name, value",
    [
        (RLS(3), "forgetting", 1.5),
        (RLS(3), "forgetting", t.FTest()),
        (RLS(3, forgetting=t.FTest()), "forgetting", 0.9),
        (t.Ensemble(3), "forgetting", 0.9),
        (t.Ensemble(3), "delay", 2),
        (t.sysid.ARX(2), "na", 3),
        (RLS(3, window=5), "theta", torch.ones(3).double()),
        (RLS(3, form="qr"), "P", torch.eye(3).double()),
        (t.RLSHead(3, 2), "bias", nn.Parameter(torch.ones(2))),
        (t.RLSHead(3, 2), "weight", torch.ones(2, 3)),
        (t.RLSHead(3, 2), "likelihood", "softmax"),
        *((RLS(3), name, 5) for name in ("window", "resetting", "robust", "noise", "backend", "on_invalid", "form")),
        *((RLS(3), name, torch.eye(3).double()[None]) for name in ("P0", "theta0", "rate")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_other_assignment_raises(module, name, value):
    before = snapshot(module)
    with pytest.raises((AttributeError, ValueError)):
        setattr(module, name, value)
    assert_same(before, module.state_dict())


@pytest.mark.parametrize(
    "write",
    [
        lambda value: value.data.zero_(),
        lambda value: nn.init.uniform_(value),
        lambda value: value.detach()[..., 0].fill_(1),
        lambda value: value.__setitem__(0, 1.0),
        lambda value: value.__iadd__(1),
        lambda value: setattr(value, "data", value * 0),
        lambda value: torch.add(value, 1, out=value),
    ],
)
def test_writing_to_a_derived_tensor_raises(write):
    head = t.RLSHead(3, 2, form="qr")
    for value in (head.bias, head.weight, head.P, t.Ensemble(3, 2).theta):
        with pytest.raises(RuntimeError, match="no effect"):
            write(value)


def test_a_derived_tensor_otherwise_serves_as_any_other():
    est = RLS(3, bias=True)
    est.run(*stream(9, 3))
    bias, number = est.bias, est.bias.item()
    assert f"{bias:.3f}" == f"{number:.3f}" and repr(bias) == repr(bias.clone())
    for other in (bias.clone(), bias + 0, copy.deepcopy(bias), pickle.loads(pickle.dumps(bias))):
        assert type(other) is torch.Tensor and other.add_(1) == number + 1
    parameter = nn.Parameter(bias)
    parameter.square().backward()
    torch.optim.SGD([parameter], 0.5).step()
    assert parameter == 0 and est.bias == number


@pytest.mark.parametrize("form", ["covariance", "qr"])
@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_writing_to_theta_takes_effect(form, backend):
    est = RLS(3, form=form, backend=backend)
    for k, row in enumerate(zip(*stream(9, 3))):
        est.update(*row)
        if k % 3 == 2:
            est.theta.fill_(k)
            est.update(randn(3) * 0, 0.0 * row[1])
            assert_close(est.theta, [k] * 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: t.Ensemble(8, delay=10**9),
        lambda: t.sysid.ARX(1, 1, 10**12),
        lambda: t.sysid.ARX(10**10),
        lambda: t.sysid.ARX(1, 1, inputs=10**10),
        lambda: t.sysid.ARX(2).forecast(10**12),
        lambda: t.sysid.arx_regressors(torch.ones(1).expand(10**7), None, 10**5, 0),
        lambda: RLS(500).run(torch.ones(1, 500).expand(10**7, -1), torch.ones(10**7), record=("P",)),
        lambda: t.functional.run(
            t.functional.init(500), torch.ones(500).expand(10**7, -1), torch.ones(10**7), record="P"
        ),
        lambda: t.Ensemble(1).run(torch.ones(1, 1).expand(10**12, 1), torch.ones(1).expand(10**12)),
        lambda: RLS(3).sample_theta((10**12,)),
        lambda: RLS(3, center=t.Lagged(10**12)),
        lambda: RLS(3, forgetting=t.FTest(long=10**12)),
        lambda: t.Fading(0.9, 10**30),
    ],
)
def test_a_size_past_a_limit_is_refused_with_that_limit(call):
    with pytest.raises((MemoryError, ValueError), match=r"has [\d,.]+ GiB|limit|at most"):
        call()
