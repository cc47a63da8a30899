"""The head: standing in for a linear layer, and classification."""

import numpy as np
import pytest
import torch
from cases import METHODS, assert_same, randn, snapshot, stream
from oracle import assert_close
from torch import nn

from torchrls import RLS, ExponentialResetting, RLSHead, replace_head


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("ensemble", [False, True])
def test_a_replaced_layer_keeps_its_function_and_exports_the_new_one(bias, ensemble):
    model = nn.Sequential(nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2, bias=bias)))
    x, y = (part.float() for part in stream(5, 6, 3, m=2))
    before, head = model(x), replace_head(model, "0.1", ensemble=ensemble)
    assert_close(model(x), before, 1e-6)
    assert head.steps == 0 and list(head.parameters()) == []
    assert head.observe(y).error.shape == y.shape and head.steps == 1
    assert_close(head.to_linear()(model[0][0](x)), model(x), 1e-5)
    with pytest.raises(RuntimeError, match="Call the model first"):
        head.observe(y), head.observe(y)


@pytest.mark.parametrize("options", [{}, {"window": 4}, {"form": "qr"}], ids=str)
def test_from_linear_is_ridge_toward_the_layer_with_the_bias_too(options):
    linear, (x, y) = nn.Linear(3, 2).double(), stream(9, 3, m=2)
    head = RLSHead.from_linear(linear, forgetting=0.9, **options)
    head.run(x, y)
    start = torch.cat([linear.weight.T, linear.bias[None]]).detach()
    rows, weight = torch.cat([x, torch.ones(9, 1)], 1), 0.9 ** torch.arange(8, -1, -1).double()
    weight[: -options.get("window", 9)] = 0
    expected = start + torch.linalg.solve(
        rows.T * weight @ rows + 0.9**9 * torch.eye(4).double(), rows.T * weight @ (y - rows @ start)
    )
    assert_close(torch.cat([head.theta, head.bias[None]]), expected)
    other = RLSHead.from_linear(nn.Linear(3, 2), forgetting=0.9, **options)
    other.load_state_dict(head.state_dict())
    other.reset()
    assert_close(other(x), linear(x))


@pytest.mark.parametrize("name", METHODS)
def test_a_head_takes_every_method(name):
    x, y = stream(20, 1, 2, 3, m=1)
    options = METHODS[name] | {"bias": True, "backend": "torch"}
    head, est = RLSHead(3, 1, **options), RLS(3, 1, **options)
    head.run(x, y, weight=x[..., 0].abs())
    est.run(x[:, 0], y[:, 0], weight=x[:, 0, :, 0].abs())
    assert torch.equal(head.theta, est.theta)


@pytest.mark.parametrize("declared", [2, 5])
def test_class_incremental_learning_equals_the_joint_ridge_fit(declared):
    from sklearn.linear_model import Ridge

    x, labels = randn(100, 6), torch.arange(100) // 20
    head = RLSHead(6, declared, P0=0.5)
    for features, classes in zip(x.split(10), labels.split(10)):
        head(features)
        head.observe(classes)
    joint = Ridge(alpha=2.0).fit(x, np.eye(5)[labels])
    assert_close(head(x), joint.predict(x))
    fresh = RLSHead(6, declared, P0=0.5)
    fresh.load_state_dict(head.state_dict())
    assert fresh.out_features == 5 and torch.equal(fresh(x), head(x))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda head: head.update(randn(2, 3), [0, -1]), "count from 0"),
        (lambda head: head.update(randn(2, 3), [0, 10**13]), "GiB"),
        (lambda head: head.update(randn(2, 3), [0, 7], weight=[1, 2, 3]), "weight"),
        (lambda head: head.update(randn(2, 3), [0.0, 1.0]), r"integer class labels.*y\.long"),
        (lambda head: head.probabilities(randn(2, 7)), "the layer before"),
        (lambda head: head.update(randn(2, 4), randn(2, 5)), r"\(p, 3\)"),
        (lambda head: replace_head(nn.Sequential(nn.Linear(2, 2)), "fc"), r"\['0'\]"),
        (lambda head: replace_head(nn.Sequential(nn.ReLU()), "0"), "ReLU"),
    ],
)
def test_bad_labels_and_names_are_refused(call, message):
    head = RLSHead(3, 2)
    before = snapshot(head)
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call(head)
    assert_same(before, head.state_dict())


def test_a_backbone_trains_through_a_head_that_rls_keeps_solved():
    def final_loss(rate):
        torch.manual_seed(0)
        model = nn.Sequential(
            nn.Linear(1, 3), nn.Tanh(), RLSHead(3, 1, forgetting=0.5, P0=10.0, resetting=ExponentialResetting())
        )
        optimizer = torch.optim.Adam(model.parameters(), rate)
        for _ in range(150):
            x = 4 * torch.rand(64, 1) - 2
            loss = (model(x) - torch.sin(3 * x)).square().mean()
            model[2].observe(torch.sin(3 * x))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return loss

    assert final_loss(0.05) < 0.5 * final_loss(0.0)


def test_a_head_that_is_replaced_again_names_the_way_to_new_options():
    model, (x, y) = nn.Sequential(nn.Linear(3, 1).double()), stream(9, 3, m=1)
    replace_head(model, "0").update(x, y)
    before = model(x)
    with pytest.raises(TypeError, match=r"head\.to_linear\(\)"):
        replace_head(model, "0", forgetting=0.9)
    model[0] = model[0].to_linear()
    assert replace_head(model, "0", forgetting=0.9).forgetting == 0.9
    assert_close(model(x), before)
