"""Runs an estimator on each back end and device, and compares every step with the oracle."""

import itertools

import numpy as np
import torch
from cases import BACKENDS, DEVICES, only_hands_over
from oracle import Dense, assert_close

from torchrls import RLS


def dense_history(options, m, x, y, mask=None, **per_step):
    """The dense θ, P, prediction and λ of every estimator at every step, and the last intercepts."""
    history, intercepts = [], []
    for b in range(x.shape[1]):
        dense, rows = Dense(x.shape[-1], m or 1, **options), []
        for k in range(len(x)):
            prediction, rate = x[k, b].numpy() @ dense.theta + dense.b, np.nan
            if mask is None or mask[k, b]:
                _, rate = dense.update(
                    x[k, b], y[k, b], **{name: value[k, b].numpy() for name, value in per_step.items()}
                )
            rows.append((dense.theta, dense.P, prediction, rate))
        history.append(rows)
        intercepts.append(dense.b)
    return [np.array([[rows[k][i] for rows in history] for k in range(len(x))]) for i in range(4)], np.array(intercepts)


def check(options, m, x, y, tolerance=1e-9, backends=BACKENDS, dtype=torch.float64, **per_step):
    (theta, P, prediction, rate), intercepts = dense_history(options, m, x, y, **per_step)
    for backend, device in itertools.product(backends, DEVICES):
        est = RLS(x.shape[-1], m, batch_shape=x.shape[1:2], backend=backend, device=device, dtype=dtype, **options)
        if only_hands_over(est) and "torch" in backends:
            continue
        given = {name: value.to(device) for name, value in {"x": x, "y": y, **per_step}.items()}
        # The blocked path has no θ between the steps of a block, but every prediction depends on it.
        steps = est.run(record=() if backend == "blocked" else ("theta", "P"), **given)
        assert_close(steps.prediction, prediction, tolerance)
        assert_close(steps.error, y.numpy().ravel() - prediction.ravel(), tolerance)
        assert_close(steps.forgetting[~np.isnan(rate)], rate[~np.isnan(rate)], tolerance)
        assert_close(est.theta, theta[-1], tolerance)
        assert_close(est.P, P[-1], tolerance)
        if steps.theta is not None:
            assert_close(steps.theta, theta, tolerance)
            assert_close(steps.P, P, tolerance)
        if options.get("bias"):
            assert_close(est.bias, intercepts, tolerance)
    return rate
