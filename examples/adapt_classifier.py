"""Learn Banking77's 77 intents online, on the features of a frozen pretrained encoder."""

import common
import sentences
import torch
from torch import nn

import torchrls


def score(head, x, labels):
    probabilities = head.probabilities(x.double())
    return {
        "accuracy": float((probabilities.argmax(1) == labels).double().mean()),
        "log_loss": float(nn.functional.nll_loss(probabilities.log(), labels)),
    }


def shuffled(train, test, P0, points=20):
    """One pass, one label a step, by a softmax head that starts from zero. Returns its scores along the way."""
    (x, labels), curve = train, []
    head = torchrls.RLSHead(x.shape[1], int(labels.max()) + 1, likelihood="softmax", P0=P0)
    for rows in torch.randperm(len(x)).tensor_split(points):
        head.run(x[rows], labels[rows])
        curve.append({"labels": int(head.steps)} | score(head, *test))
    return curve


def class_incremental(train, test, features, classes_at_once, P0):
    """Classes arrive a few at a time and never return. A softmax would forget them, and least squares does not."""
    (x, labels), (test_x, test_labels), curve = train, test, []
    projection = torch.randn(x.shape[1], features) * (2 / features) ** 0.5  # This keeps the rows at unit length.
    head = torchrls.RLSHead(features, 2, P0=P0)
    for start in range(0, int(labels.max()) + 1, classes_at_once):
        new, asked = (labels >= start) & (labels < start + classes_at_once), test_labels < start + classes_at_once
        head.update((x[new] @ projection).relu(), labels[new])
        scores = score(head, (test_x[asked] @ projection).relu(), test_labels[asked])
        curve.append({"classes": head.out_features} | scores)
    return curve


def main(
    data: str,
    encoder: str,
    rows_per_class: int | None,
    softmax_P0: float,
    random_features: int,
    classes_at_once: int,
    least_squares_P0: float,
    seed: int,
    out: str,
):
    """A softmax head on shuffled labels, and a least-squares head on classes that arrive in turn."""
    train, test = sentences.embed(sentences.banking77(data, rows_per_class), encoder)
    torch.manual_seed(seed)
    curves = {
        "shuffled": shuffled(train, test, softmax_P0),
        "class_incremental": class_incremental(train, test, random_features, classes_at_once, least_squares_P0),
    }
    figure, panels = common.panels(1, 2)
    titles = ("Softmax, one shuffled pass", f"Least squares, {classes_at_once} classes at a time")
    for axes, curve, title, along in zip(panels, curves.values(), titles, ("labels", "classes")):
        common.table(title, curve[-1])
        for name, label in (("accuracy", "test accuracy"), ("log_loss", "test log-loss")):
            axes.plot([point[along] for point in curve], [point[name] for point in curve], ".-", label=label)
        axes.set(title=title, xlabel=f"{along} seen", ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend()
    return common.save(out, curves, adapt_classifier=figure)


if __name__ == "__main__":
    common.run(main)
