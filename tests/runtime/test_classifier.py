"""Labels that are ignored or new, warm starts, and calibrated probabilities."""

import copy

import pytest
import torch
from cases import assert_same, randn, snapshot
from oracle import assert_close
from torch import nn

import torchrls as t
from torchrls import RLSHead


def swapped(m=3, **options):
    torch.manual_seed(0)
    return t.replace_head(nn.Sequential(nn.Linear(4, m).double()), "0", **options)


def blobs(rows, classes, n, spread, seed=0):
    labels = torch.randint(classes, (rows,), generator=torch.Generator().manual_seed(seed))
    return randn(classes, n, seed=99)[labels] + spread * randn(rows, n, seed=seed + 1), labels


@pytest.mark.parametrize("ensemble", [False, True])
def test_class_labels_on_a_trained_layer_warn_once_before_anything_is_learned(ensemble):
    head = swapped(ensemble=ensemble)
    with pytest.raises(t.RLSWarning, match="likelihood='softmax'"):
        head.update(randn(2, 4), [0, 1])
    assert head.steps == 0
    for quiet in (head, swapped(likelihood="gaussian"), RLSHead(4, 3)):
        quiet.update(randn(2, 4), [0, 1])
        assert quiet.steps == 1


@pytest.mark.parametrize("likelihood", ["gaussian", "softmax"])
@pytest.mark.parametrize("options", [{"forgetting": 0.9, "on_invalid": "raise"}, {"ensemble": True}], ids=str)
@pytest.mark.parametrize("void, dtype", [(-100, torch.int64), (255, torch.uint8)])
def test_ignored_labels_are_as_if_their_rows_were_absent(likelihood, options, void, dtype):
    (x, labels), weight = blobs(24, 3, 4, 1.0), randn(24).abs()
    kept = (torch.arange(24) % 3 > 0) & (torch.arange(24) // 6 != 2)
    x[0], labels = torch.nan, labels.masked_fill(~kept, void).to(dtype)
    head, plain = (swapped(likelihood=likelihood, ignore_index=void, **options) for _ in range(2))
    step = head.run(x.view(4, 2, 3, 4), labels.view(4, 2, 3), weight=weight.view(4, 2, 3))
    for rows in torch.arange(24).view(4, 6):
        rows = rows[kept[rows]]
        plain.update(x[rows], labels[rows], weight=weight[rows])
    head.update(x[0], labels[0])
    assert head.steps == 3 and head.out_features == 3 and not step.error.view(24, 3)[~kept].any()
    assert_close(head(x[1:]), plain(x[1:]))
    assert_close(head.probabilities(x[1:]), plain.probabilities(x[1:]), 1e-3)


def test_one_hot_targets_and_a_single_logit_get_that_warning_too():
    for head, y in ((swapped(), torch.eye(3)[:2]), (swapped(1), [True, False])):
        with pytest.warns(t.RLSWarning, match="likelihood="):
            head.update(randn(2, 4), y)


def test_a_row_that_is_not_learned_adds_no_class_and_a_stray_label_warns():
    head = swapped(likelihood="softmax", on_invalid="gap")
    head.update(randn(2, 4), [0, 255], weight=[1, 0])
    head.update(randn(4), 255, mask=False)
    head.update(randn(4) * torch.nan, 255)
    with pytest.raises(t.RLSWarning, match="ignore_index=255"):
        head.update(randn(4), 255)
    assert head.out_features == 3


def test_a_bernoulli_head_ignores_rows_too():
    head, plain = (swapped(1, likelihood="bernoulli") for _ in range(2))
    head.update(randn(3, 4), [1, -100, 0])
    plain.update(randn(3, 4)[::2], [True, False])
    assert_close(head.theta, plain.theta)


@pytest.mark.parametrize(
    "options, label, message", [({"grow": False}, 255, "ignore_index=255"), ({}, 10**7, "limit of 1,000,000")]
)
def test_a_label_that_the_head_cannot_grow_to_is_refused(options, label, message):
    head = RLSHead(4, 3, **options)
    before = snapshot(head)
    with pytest.raises(ValueError, match=message):
        head.update(randn(2, 4), [0, label])
    assert_same(before, head.state_dict())


@pytest.mark.parametrize("options", [{}, {"form": "qr"}, {"ensemble": True, "delay": 1}], ids=str)
def test_a_softmax_learns_a_new_class(options):
    (x, labels), head = blobs(400, 4, 4, 0.3), swapped(likelihood="softmax", **options)
    head.run(x[:300], labels[:300])
    fresh = swapped(likelihood="softmax", **options)
    fresh.load_state_dict(head.state_dict())
    assert (fresh(x[300:]).argmax(1) == labels[300:]).double().mean() > 0.9


@pytest.mark.parametrize("likelihood", ["gaussian", "softmax"])
@pytest.mark.parametrize("options", [{}, {"form": "qr"}, {"ensemble": True}], ids=str)
def test_a_warm_start_leaves_the_function_and_gives_the_P_of_having_learned_it(likelihood, options):
    x, head = randn(5, 6, 4) + 1, swapped(likelihood=likelihood, **options | {"forgetting": 1.0, "P0": 0.5})
    taught, before = copy.deepcopy(head), head(x)
    head.warm_start(x.numpy())
    taught.update(x, before if likelihood == "gaussian" else before.softmax(-1))
    assert_close(head(x), before)
    assert head.steps == 0
    inner = getattr(head, "candidates", head)
    assert (inner.covariance_bounds()[0] <= inner.diagnostics().eig_min).all()
    for each in (head, taught):
        each.update(x[0], torch.eye(3).double()[[0, 1, 2, 0, 1, 2]])
    assert_close(inner.theta, getattr(taught, "candidates", taught).theta, 1e-8)


def test_a_bad_warm_start_is_refused():
    for head, x, message in (
        (swapped(), torch.full((2, 4), torch.nan), "NaN"),
        (swapped(window=3), randn(4), "window"),
    ):
        before = snapshot(head)
        with pytest.raises(ValueError, match=message):
            head.warm_start(x)
        assert_same(before, head.state_dict())


@pytest.mark.parametrize(
    "classes, n, spread, order, options",
    [
        (2, 4, 2.0, "shuffled", {}),
        (20, 30, 2.0, "by class", {}),
        (10, 300, 6.0, "one batch", {}),
        (5, 8, 1.5, "relabelled", {"forgetting": 0.995}),
        (5, 8, 1.5, "one-hot", {"form": "qr"}),
    ],
)
def test_least_squares_probabilities_are_near_the_best_temperature(classes, n, spread, order, options):
    (x, labels), (test, truth) = blobs(600 if n > 99 else 2400, classes, n, spread), blobs(3000, classes, n, spread, 7)
    head = RLSHead(n, classes if order == "one-hot" else 2, **options)
    if order == "relabelled":
        head.run(x, (labels + 1) % classes)
    for rows in (labels.argsort() if order == "by class" else torch.arange(len(x))).split(600):
        y = torch.eye(classes)[labels[rows]] if order == "one-hot" else labels[rows]
        (head.run if order in ("shuffled", "relabelled") else head.update)(x[rows], y)
    best = min(nn.functional.cross_entropy(head(test) * sharpness, truth) for sharpness in torch.logspace(-1, 3, 99))
    assert nn.functional.nll_loss(head.probabilities(test).log(), truth) < 1.06 * best


def test_calibration_is_saved_undone_and_reset_with_the_state():
    (x, labels), head, fresh = blobs(900, 3, 4, 1.0), RLSHead(4, 3), RLSHead(4, 3)
    with torch.inference_mode():
        head.run(x[:700], labels[:700])
    fresh.load_state_dict(head.state_dict())
    for each in (head, fresh):
        each.run(x[700:], labels[700:])
    assert_same(head.state_dict(), fresh.state_dict())
    assert torch.equal(head.probabilities(x), fresh.probabilities(x))
    fresh.load_state_dict({key: value for key, value in head.state_dict().items() if "calibration" not in key})
    with pytest.warns(t.RLSWarning, match="not calibrated"):
        fresh.probabilities(x)
    head.reset()
    assert_same(head.state_dict(), RLSHead(4, 3).state_dict())
    with pytest.raises(ValueError, match="bernoulli"):
        RLSHead(4, 1).probabilities(x)
