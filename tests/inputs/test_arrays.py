"""Masked arrays, frames, and the same data laid out or scaled in other ways."""

import io
import math
import random

import numpy as np
import pandas as pd
import pytest
import torch
from cases import METHODS, assert_same, randn, snapshot, stream
from oracle import assert_close

import torchrls as t
from torchrls import RLS

X, Y = np.arange(6.0)[:, None], np.ma.masked_equal([1, 3, 5, -9999, 9, 11], -9999)


@pytest.mark.parametrize(
    "x, y",
    [
        (X, Y),
        (X.tolist(), [*Y]),
        ([*np.ma.masked_equal(X, 3)], Y.data),
        (X, pd.Series(Y.tolist(), dtype="Int64")),
        (pd.DataFrame(X).replace(3, np.nan).convert_dtypes(), pd.Series(Y.data)),
        (np.where(X == 3, None, X), Y.data),
    ],
)
@pytest.mark.parametrize("call", ["run", "update"])
def test_whatever_is_marked_as_missing_is(x, y, call):
    est = RLS(1, bias=True, P0=math.inf)
    with pytest.warns(t.RLSWarning, match="skipped"):
        est.run(x, y) if call == "run" else [est.update(getattr(x, "iloc", x)[k], y[k]) for k in range(6)]
    assert_close([est.theta[0], est.bias, est.diagnostics().skipped], [2, 1, 1])


def table():
    return pd.DataFrame({"size": randn(30).numpy(), "rooms": np.arange(30) % 4, "town": list("abc") * 10})


def test_boolean_and_nullable_columns_are_numbers():
    frame, y, plain = pd.get_dummies(table(), drop_first=True), randn(30, seed=1), RLS(4)
    plain.run(frame.to_numpy(float), y)
    for each in (frame, frame.convert_dtypes()):
        est = RLS(4)
        est.run(each[:20], y[:20])
        for k in range(20, 30):
            est.update(each.iloc[k], y[k])
        assert torch.equal(est(each), plain(frame.to_numpy(float)))
    with pytest.raises(TypeError, match=r"\['town'\]"):
        RLS(3).run(table(), y)


@pytest.mark.parametrize("build", [lambda: RLS(2, 1), lambda: t.RLSHead(2, 1), lambda: t.Ensemble(2, 1)])
def test_columns_in_another_order_are_refused_even_after_a_reload(build):
    frame, y, est, loaded, file = table()[["size", "rooms"]], randn(30, 1), build(), build(), io.BytesIO()
    est.update(frame.to_numpy(), y)
    est.update(frame, y)
    torch.save(est.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    swapped, before = frame[["rooms", "size"]], snapshot(est)
    for call in (
        lambda: est.update(swapped, y),
        lambda: est.run(swapped, y),
        lambda: est(swapped.iloc[0]),
        lambda: loaded(swapped),
    ):
        with pytest.raises(ValueError, match=r"\['rooms', 'size'\].*\['size', 'rooms'\]"):
            call()
    assert_same(before, est.state_dict())
    with pytest.warns(t.RLSWarning, match="by position"):
        assert torch.equal(est(frame.rename(columns=str.upper)), est(frame))
    est.reset()
    est.update(swapped, y)


def test_the_columns_of_targets_and_of_signals_are_checked_too():
    frame, est, model = table()[["size", "rooms"]], RLS(1, 2), t.sysid.ARX(1, batch_shape=(2,))
    for learn in (lambda y: est.run(randn(30, 1), y), model.run):
        learn(frame)
        with pytest.raises(ValueError, match="columns of y"):
            learn(frame[["rooms", "size"]])


def test_shards_with_columns_in_another_order_do_not_merge():
    shards = RLS(2), RLS(2)
    for shard, columns in zip(shards, (["size", "rooms"], ["rooms", "size"])):
        shard.run(table()[columns], randn(30))
    with pytest.raises(ValueError, match="columns"):
        t.merge(shards)


def laid_out(tensor, rng):
    """The same values, strided, transposed, at an offset into their storage, or backward in NumPy."""
    axes = rng.sample(range(tensor.ndim), tensor.ndim)
    return rng.choice(
        [
            torch.stack([tensor, tensor], -1)[..., 1],
            tensor.permute(axes).contiguous().permute(*np.argsort(axes)),
            torch.cat([tensor[:1], tensor])[1:],
            tensor.numpy()[::-1].copy()[::-1],
            np.rec.fromarrays([np.zeros(tensor.shape, "i1"), tensor.numpy()])["f1"].view(np.ndarray),
        ]
    )


BUILDERS = {
    "kernel": lambda: RLS(4, 3, batch_shape=(2,), bias=True),
    "torch": lambda: RLS(4, 3, batch_shape=(2,), backend="torch"),
    "blocked": lambda: RLS(4, 3, batch_shape=(2,), backend="blocked"),
    "head": lambda: t.RLSHead(4, 3, batch_shape=(2,)),
    "ensemble": lambda: t.Ensemble(4, 3, batch_shape=(2,)),
    "late": lambda: t.Ensemble(4, 3, batch_shape=(2,), delay=1),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_the_layout_of_an_array_changes_nothing(name):
    rng, est, plain = random.Random(name), BUILDERS[name](), BUILDERS[name]()
    for seed in range(24):
        lead, call = ((3, 2), "run") if seed % 4 == 0 else ((2,), "update")
        x, y = stream(*lead, 5, 4, m=3, seed=seed)
        options = {"weight": randn(*lead, 5).abs(), "mask": randn(*lead, seed=seed) > -1} if seed % 3 == 0 else {}
        others = {key: laid_out(value, rng) for key, value in options.items()}
        step = getattr(est, call)(laid_out(x, rng), laid_out(y, rng), **others)
        assert_close(step.error, getattr(plain, call)(x, y, **options).error)
    assert_close(est.theta, plain.theta)


@pytest.mark.parametrize("name", ["forgetting", "ftest", "rms", "window", "bias", "huber"])
def test_with_no_prior_units_and_offsets_change_nothing(name):
    (x, y), options = stream(60, 3, jump=40), METHODS[name] | {"P0": math.inf, "bias": True}
    x[0], y[0], plain = 0, 0, RLS(3, **options)
    plain.run(x, y)
    for seed in range(5):
        units, size, est = 10 ** (3 * randn(3, seed=seed)), 10.0 ** (4 * seed - 8), RLS(3, **options)
        est.run((x + 100 * seed) * units, y * size)
        assert_close(est.theta * units / size, plain.theta, 1e-8)
        assert_close(est.predictive((x[5] + 100 * seed) * units).scale / size, plain.predictive(x[5]).scale, 1e-8)
