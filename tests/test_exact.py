"""Every method, alone and in pairs, minimises the one cost at every step on every back end."""

import random

import numpy as np
import pytest
import torch
from cases import BACKENDS, OPTIONS, PAIRS, combine, definite, randn, stream
from compare import check
from oracle import Dense, assert_close

from torchrls import RLS, CyclicResetting, ExponentialResetting, Fading, RankOneFading


@pytest.mark.parametrize("names", PAIRS, ids="+".join)
def test_each_pair_of_options(names):
    x, y = stream(32, 5, 3, jump=20)
    check(combine(*names), None, x + 1, y, 1e-8, mask=randn(32, 5, seed=9) > -1.2)


@pytest.mark.parametrize("size", [1, 9])
@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_with_rows_outputs_weights_and_masks(name, size):
    x, y = stream(40, size, 2, 3, m=2, jump=26)
    options = combine(name) | {"P0": definite(3), "theta0": randn(3, 2, seed=4)}
    rate = check(options, 2, x, y, weight=randn(40, size, 2, seed=7).abs(), mask=randn(40, size, seed=9) > -1.2)
    assert name not in ("ftest", "pooled", "rms") or np.nanmin(rate) < 1


@pytest.mark.parametrize("form", ["covariance", "qr"])
@pytest.mark.parametrize("size", [1, 5])
def test_all_options_at_once(size, form):
    options = combine("pooled", "exponential", "rank_one", "averaged", "window", "bias", "huber") | {"form": form}
    check(options, 2, *stream(40, size, 2, 3, m=2, jump=25), 1e-8)


@pytest.mark.parametrize("seed", range(16))
def test_random_shapes(seed):
    pick = random.Random(seed).choice
    n, m, rows, size = pick([1, 2, 8, 13, 20]), pick([None, 1, 6]), pick([(), (), (3,), (25,)]), pick([1, 3, 7, 8, 19])
    options = {"bias": pick([False, True]), "P0": pick([1.0, 100.0, definite(n)]), "form": pick(["covariance", "qr"])}
    x, y = stream(30, size, *rows, n, m=m, seed=seed)
    check(options, m, x + 2, y, forgetting=1 - 0.1 * torch.sigmoid(randn(30, size, seed=seed)))


@pytest.mark.parametrize(
    "part",
    [
        {},
        {"resetting": CyclicResetting()},
        {"resetting": ExponentialResetting(2.0)},
        {"regularization": RankOneFading(0.99, 1)},
        {"regularization": Fading(0.9)},
    ],
    ids=str,
)
def test_wide_estimators_over_several_blocks(part):
    check({"P0": 1.0, "forgetting": 0.99, "bias": True} | part, 2, *stream(70, 1, 2, 20, m=2))


def test_panels_of_a_very_wide_block():
    check({"P0": 1.0, "forgetting": 0.99}, None, *stream(12, 1, 150))


@pytest.mark.parametrize(
    "names, size",
    [(("forgetting",), 2), (("bias",), 5), (("bias", "window"), 5), (("bias", "qr"), 2), (("huber", "rms"), 5)],
    ids=str,
)
def test_a_weight_matrix(names, size):
    half, mask = randn(20, size, 4, 3, seed=3), randn(20, size, seed=9) > -1.2  # Γ has rank 3 of 4.
    check(combine(*names), 2, *stream(20, size, 4, 3, m=2), weight=half @ half.mT, mask=mask)


@pytest.mark.parametrize("rank", [None, 0, 1, 3])
@pytest.mark.parametrize(
    "names, size",
    [(("forgetting",), 2), (("window", "bias"), 5), (("qr", "fading"), 2), (("lagged", "rank_one"), 5)],
    ids=str,
)
def test_regularization_and_centre_per_call(names, size, rank):
    half, (x, y) = randn(20, size, 3, rank or 0, seed=3), stream(20, size, 5, 3)
    R = randn(20, size, seed=3).abs() if rank is None else half @ half.mT
    mask = randn(20, size, seed=9) > -1.2
    check(combine(*names), None, x, y, 1e-8, regularization=R, center=randn(20, size, 3, seed=4), mask=mask)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("names", [(), ("lagged", "fading")], ids="+".join)
def test_a_setting_per_call_lasts_one_step(backend, names):
    est, dense = RLS(3, backend=backend, **combine(*names)), Dense(3, **combine(*names))
    calls = [{}, {"regularization": 5.0}, {}, {"center": [1.0, 2.0, 3.0]}, {}, {"forgetting": 0.5}, {}]
    for x, y, call in zip(*stream(7, 3), calls):
        est.update(x, y, **call)
        dense.update(x, y, **call)
        assert_close(est.theta, dense.theta)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "names", [("forgetting",), ("window", "lagged"), ("qr", "window"), ("bias", "cyclic")], ids="+".join
)
def test_quadratics_mix_with_rows(names, backend):
    est, dense = RLS(3, backend=backend, **combine(*names)), Dense(3, **combine(*names))
    for k, (x, y) in enumerate(zip(*stream(30, 3))):
        if k % 3 == 1:
            half, b = randn(3, k % 4, seed=k), randn(3, seed=k + 50)  # b need not lie in A's range.
            est.update_quadratic(half @ half.T, b)
            dense.update_quadratic((half @ half.T).numpy(), b.numpy())
        else:
            est.update(x, y)
            dense.update(x, y)
        assert_close(est.theta, dense.theta)
        assert_close(est.P, dense.P)


@pytest.mark.parametrize("seed", range(12))
def test_random_sequences_of_calls(seed):
    rng = random.Random(seed)
    options = combine(*rng.choice([pair for pair in PAIRS if not {"ftest", "fading", "rank_one"} & set(pair)]))

    def build():
        return RLS(3, batch_shape=(2,), backend=rng.choice(BACKENDS), **options)

    est, denses = build(), [Dense(3, **options) for _ in range(2)]
    for call in range(40):
        kind = rng.choice(["update"] * 3 + ["run"] * 3 + ["reset", "reset_covariance", "reload"])
        x, y = stream(rng.randint(1, 6) if kind == "run" else 1, 2, rng.randint(1, 3), 3, seed=100 * seed + call)
        mask = randn(len(x), 2, seed=call) > -0.8
        if kind == "reload":
            saved, est = est.state_dict(), build()
            est.load_state_dict(saved)
        elif kind in ("reset", "reset_covariance"):
            arguments = () if kind == "reset" else (0.7,)
            getattr(est, kind)(*arguments, mask=mask[0])
            for b in mask[0].nonzero():
                getattr(denses[b], kind)(*arguments)
        else:
            est.run(x, y, mask=mask) if kind == "run" else est.update(x[0], y[0], mask=mask[0])
            for k, b in mask.nonzero():
                denses[b].update(x[k, b], y[k, b])
        assert_close(est.theta, np.array([dense.theta for dense in denses]), 1e-8)
        assert_close(est.P, np.array([dense.P for dense in denses]), 1e-8)
