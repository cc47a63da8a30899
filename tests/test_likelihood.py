"""Softmax and Bernoulli heads: the recursion against a dense version, and all that it must work with."""

import copy
import itertools
import math

import numpy as np
import pytest
import torch
from cases import assert_same, randn, snapshot
from oracle import DenseClassifier, assert_close
from torch import nn

import torchrls as t
from torchrls import RLS, RLSHead, functional

KINDS = ("softmax", "bernoulli")


def labelled(kind, *shape, m=4, seed=0):
    """Rows, and targets drawn from a logistic model of them."""
    x = randn(*shape, seed=seed) + 0.5
    scores = x @ randn(shape[-1], m, seed=99) + randn(*shape[:-1], m, seed=seed + 1)
    return x, (nn.functional.one_hot(scores.argmax(-1), m) if kind == "softmax" else scores > 0).double()


def trained(n=3, m=4):
    torch.manual_seed(0)
    return nn.Linear(n, m).double()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "size, rows, n, m, options",
    [
        (1, 1, 3, 2, {"P0": 1e4, "bias": False}),
        (1, 3, 20, 21, {"P0": 1.0}),
        (9, 1, 3, 4, {"P0": 2.0, "forgetting": 0.8, "form": "qr"}),
        (9, 2, 3, 4, {"P0": 1e-3, "forgetting": 0.9, "resetting": t.ExponentialResetting()}),
        (1, 260, 3, 3, {"P0": 1.0, "form": "qr"}),
    ],
    ids=str,
)
def test_every_back_end_follows_the_dense_recursion(kind, size, rows, n, m, options):
    steps, options = 1 + 24 // rows, {"bias": True} | options
    x, y = labelled(kind, steps, size, rows, n, m=m)
    y[::3] = 0.8 * y[::3] + 0.2 / m
    weight = (randn(steps, size, rows, seed=5) + 1).clamp(min=0)
    dense = DenseClassifier(n, m, kind, **{key: value for key, value in options.items() if key != "form"})
    logits = np.array([dense.update(x[k, -1], y[k, -1], weight[k, -1]) for k in range(steps)])
    for backend in ("torch", "kernel", "blocked"):  # The last has the reference take the steps, with a compiled loop.
        est = RLS(n, m, batch_shape=(size,), likelihood=kind, backend=backend, **options)
        step = est.run(x, y, weight=weight)
        assert_close(step.prediction[:, -1], logits, 1e-7)
        assert_close(step.error[:, -1], y[:, -1].numpy() - dense.mean(logits), 1e-7)
        assert_close(est.theta[-1], dense.W[:n], 1e-7)
        assert_close(est.P[-1], np.linalg.inv(dense.R)[:n, :n], 1e-7)
        assert_close(est(0 * x[0, :, 0])[-1], dense.W[n] if options["bias"] else np.zeros(m), 1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"forgetting": t.FTest(3, 12, significance=0.2, statistic="pooled")},
        {"forgetting": t.RandomWalk(0.01)},
        {"forgetting": 0.95, "resetting": t.CyclicResetting(), "regularization": t.Fading(0.9), "center": t.Lagged()},
        {"dtype": torch.float32},
    ],
    ids=str,
)
def test_the_back_ends_agree_under_the_other_parts_and_on_bad_rows(options):
    x, y = labelled("softmax", 40, 2, 3)
    y[25:], x[5, 0], y[7, 1, 2] = y[25:].roll(1, -1), torch.nan, torch.nan
    heads = [RLSHead(3, 4, likelihood="softmax", backend=backend, **options) for backend in ("torch", "kernel")]
    with pytest.warns(t.RLSWarning, match="skipped"):
        steps = [head.run(x, y) for head in heads]
    tolerance = 1e-4 if "dtype" in options else 1e-8
    for pair in (*zip(*(step[1:3] for step in steps)), *zip(*(head.diagnostics() for head in heads))):
        assert_close(*pair, tolerance)
    assert heads[1].diagnostics().skipped == 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_a_label_against_extreme_logits_moves_them_its_way(kind, dtype, backend):
    for P0 in (1e-12, 1e-3, 1.0, 1e4):
        for logit in (0.0, 30.0, 1e4):
            options = {"likelihood": kind, "dtype": dtype, "backend": backend, "bias": False}
            head = RLSHead(1, 2, P0=P0, theta0=[[logit, -logit]], **options)
            head.update([1.0], [0.0, 1.0])
            moved, slack = logit - float(head.theta[0, 0]), 4 * logit * torch.finfo(dtype).eps
            assert -slack <= moved <= P0 * 1.001 + slack and 0 < head.P <= P0 * 1.001
            assert P0 < 1 or moved > min(0.3, logit)


@pytest.mark.parametrize("kind", KINDS)
def test_one_pass_comes_close_to_the_batch_fit(kind):
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss

    m = 4 if kind == "softmax" else 1
    x, y = labelled(kind, 4000, 6, m=m)
    labels, head = y.argmax(1) if m > 1 else y[:, 0].long(), RLSHead(6, m, likelihood=kind)
    head.run(x[:2000], labels[:2000])
    batch = LogisticRegression().fit(x[:2000], labels[:2000]).predict_proba(x[2000:])
    assert log_loss(labels[2000:], head.probabilities(x[2000:])) < 1.1 * log_loss(labels[2000:], batch)


@pytest.mark.parametrize("ensemble", [False, True])
def test_the_default_prior_follows_the_scale_of_the_features_and_is_saved(ensemble):
    (x, y), results = labelled("softmax", 30, 3), []
    for scale in (1e-6, 1e6, 1):
        model = nn.Sequential(trained())
        model[0].weight.data /= scale
        head = t.replace_head(model, "0", likelihood="softmax", ensemble=ensemble)
        results.append(head.run(x * scale, y).prediction)
        assert_close(results[-1], results[0])
    other = t.replace_head(nn.Sequential(nn.Linear(3, 4)), "0", likelihood="softmax", ensemble=ensemble)
    other.load_state_dict(head.state_dict())
    for act in (lambda each: each.run(x, y), lambda each: each.reset()):
        act(head), act(other)
        assert_same(head.state_dict(), other.state_dict())
    assert_close(other(x), trained()(x))


@pytest.mark.parametrize("backend", ["torch", "kernel", "blocked"])
def test_the_default_prior_and_its_warm_up_are_as_documented(backend):
    layer, (x, y), weight = trained(), labelled("softmax", 13, 30, 3), (2 * randn(13, 30) + 4).clamp(min=0)
    head, W = RLSHead.from_linear(layer, likelihood="softmax", backend=backend), layer.weight.detach()
    start = torch.cat([W.T, layer.bias.detach()[None]])
    dense = DenseClassifier(3, 4, "softmax", P0=24 * W.var(0, correction=0).mean(), start=start.numpy())
    dense.update(x.flatten(0, 1), y.flatten(0, 1), weight.flatten(), warm_up=350)
    head.run(x, y, weight=weight)
    assert_close(head.theta, dense.W[:3], 1e-7)


def test_a_trained_network_is_not_harmed_and_follows_a_shift():
    import classifiers

    (_, *same), (_, *rolled) = itertools.islice(classifiers.digits(), 2)
    same, rolled = classifiers.adapt(*same, baselines=False), classifiers.adapt(*rolled)
    assert all(found[after][0] > found["frozen"][0] - 1 for found in (same, rolled) for after in classifiers.AFTER)
    assert rolled[1000][0] > 92 and rolled[1000][1] < rolled["sgd"][1]


@pytest.mark.parametrize("offset, weight", [(0, 1), (5, 1), (0, 100)])
def test_raw_columns_and_heavy_rows_do_no_harm_either(offset, weight):
    scales, layer = torch.tensor([1.0, 1e3]).double(), nn.Linear(2, 1).double()
    layer.weight.data, layer.bias.data = 3 / scales[None], torch.tensor([-6.0 * offset]).double()
    x = (randn(5, 3000, 2) + offset) * scales
    y = (layer(x) + randn(5, 3000, 1, seed=1) * 1.7 > 0).double()
    fleet, frozen = RLSHead.from_linear(layer, likelihood="bernoulli", batch_shape=(5,)), ((layer(x) > 0) == y)
    for start, stop in itertools.pairwise((0, 1, 10, 100, 1000)):
        fleet.update(x[:, start:stop], y[:, start:stop], weight=weight)
        assert ((fleet(x) > 0) == y).double().mean() > frozen.double().mean() - 0.02


def test_a_layer_of_zeros_and_a_layer_on_meta_can_start_a_head():
    zeros, (x, y) = trained(), labelled("softmax", 9, 3)
    nn.init.zeros_(zeros.weight), nn.init.zeros_(zeros.bias)
    head, fresh = RLSHead.from_linear(zeros, likelihood="softmax"), RLSHead(3, 4, likelihood="softmax")
    assert torch.equal(head.P, fresh.P) and head.run(x, y).prediction[-1].abs().max() > 0
    empty = RLSHead.from_linear(nn.Linear(3, 4, device="meta"), likelihood="softmax")
    assert empty.update(x.to("meta"), y.argmax(1).to("meta")).error.shape == (9, 4)
    empty.to_empty(device="cpu").load_state_dict(head.state_dict())
    assert_close(empty.run(x, y).prediction, head.run(x, y).prediction)


def test_labels_one_at_a_time_in_batches_as_tokens_and_by_the_pure_interface_agree():
    x, y = labelled("softmax", 24, 3)
    labels, (single, batched, tokens) = y.argmax(1), (RLSHead(3, 4, likelihood="softmax") for _ in range(3))
    for row, label in zip(x, labels):
        single.update(row, label)
    batched.run(x.view(3, 8, 3), y.view(3, 8, 4))
    tokens(x.view(4, 6, 3))
    assert tokens.observe(labels.view(4, 6)).prediction.shape == (4, 6, 4)
    state, _ = functional.run(functional.init(3, 4, bias=True, P0=1.0, likelihood="softmax"), x, labels)
    for other in (batched, tokens, state):
        assert_close(other.theta, single.theta)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_pass_through_the_learning_and_vmap_works(kind):
    x, y = labelled(kind, 3, 2, 3)

    def theta(x, P0):
        return functional.run(functional.init(3, 4, bias=True, P0=P0, likelihood=kind), x, y)[0].theta

    P0 = torch.tensor(2.0, dtype=torch.float64)
    assert torch.autograd.gradcheck(theta, (x.clone().requires_grad_(), P0.clone().requires_grad_()), fast_mode=True)
    assert_close(torch.func.vmap(theta, (0, None))(torch.stack([2 * x, x]), P0)[1], theta(x, P0))


@pytest.mark.parametrize("delay", [0, 2])
def test_an_ensemble_mixes_logits_and_follows_a_change(delay):
    x, y = labelled("softmax", 2400, 3)
    y[2000:] = y[2000:].roll(1, -1)
    head = t.Ensemble.from_linear(trained(), likelihood="softmax", delay=delay)
    stepped, plain = copy.deepcopy(head), RLSHead.from_linear(trained(), likelihood="softmax")
    steps = head.run(x, y)
    assert_close(steps.error, y - steps.prediction.softmax(1))
    assert_close(torch.stack([stepped.update(*pair).error for pair in zip(x[:9], y.argmax(1))]), steps.error[:9])
    assert steps.error[-300:].square().sum() < 0.8 * plain.run(x, y).error[-300:].square().sum()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda head: RLSHead(3, 1, likelihood="softmax"), "bernoulli"),
        (lambda head: RLSHead(3, 2, likelihood="poisson"), "'softmax'"),
        (lambda head: RLSHead(3, 2, likelihood="softmax", window=9), "window"),
        (lambda head: RLSHead(3, 2, likelihood="bernoulli", robust=t.Huber()), "Huber"),
        (lambda head: RLSHead(3, 2, likelihood="softmax", forgetting=t.FTest()), "pooled"),
        (lambda head: RLSHead(3, 2, likelihood="softmax", forgetting=t.Directional(0.9)), "Directional"),
        (lambda head: RLSHead(3, 2, likelihood="softmax", P0=math.inf, form="qr"), "finite P0"),
        (lambda head: RLSHead(3, 2, likelihood="bernoulli").update(randn(5, 3), [0, 1, 1, 0, 1]), "softmax"),
        (lambda head: RLSHead(3, 1, likelihood="bernoulli").update(randn(2, 3), [-1, 1]), "holds -1"),
        (lambda head: RLS(3, 2, likelihood="softmax").update(randn(2, 3), [0, 2]), "out of range"),
        (lambda head: head.update(randn(2, 3), randn(2, 2)), "no logits"),
        (lambda head: head.update(randn(2, 3), torch.ones(2, 2).double()), "sum to 1"),
        (lambda head: head.update(randn(2, 3), [0, 1], weight=torch.eye(2)), "no matrix"),
        (lambda head: head.update_quadratic(torch.eye(3), torch.ones(3, 2)), "likelihood"),
        (lambda head: head.predictive(randn(3)), "probabilities"),
        (lambda head: t.merge([head, head]), "likelihood"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    head = RLSHead(3, 2, likelihood="softmax")
    head.update(randn(2, 3), [0, 1])  # The next call of this shape tries the short path.
    before = snapshot(head)
    with pytest.raises((TypeError, ValueError), match=message):
        call(head)
    assert_same(before, head.state_dict())
