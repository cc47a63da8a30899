"""torchrls and its peers, each set up as its own documentation advises, on data that is already in its own format."""

import functools
import math

import numpy as np
import torch
from timing import FORGETTING, P0, Contender

import torchrls


def _ours(x, y, work, batch, options):
    options = {"forgetting": FORGETTING, "P0": P0, "device": x.device} | options
    batch = x.shape[1:-1] if batch is None else batch
    est = torchrls.RLS(x.shape[-1], y.shape[-1] if y.ndim == x.ndim else None, batch_shape=batch, **options)

    def start():
        est.reset()
        return est

    return Contender(start, work, lambda _: est.theta.clone())


def run(x, y, batch=None, **options):
    return _ours(x, y, lambda est: est.run(x, y), batch, options)


def update(x, y, batch=None, **options):
    steps = list(zip(x, y))

    def work(est):
        for step in steps:
            est.update(*step)

    return _ours(x, y, work, batch, options)


def textbook_step(theta, P, x, y, forgetting):
    """x is (..., 1, n) and y is (..., 1, m)."""
    gain = P @ x.mT
    denominator = forgetting + x @ gain
    error = y - x @ theta
    return theta + gain / denominator * error, (P - gain * gain.mT / denominator) / forgetting


def _loop(x, y, step):
    n, y = x.shape[-1], y if y.ndim == x.ndim else y[..., None]
    steps = list(zip(x[..., None, :], y[..., None, :]))

    def work(state):
        for row, target in steps:
            state = step(*state, row, target)
        return state[0]

    P = P0 * torch.eye(n, dtype=x.dtype, device=x.device)
    return Contender(lambda: (x.new_zeros(*x.shape[1:], y.shape[-1]), P.repeat(*x.shape[1:-1], 1, 1)), work)


def eager(x, y, forgetting=FORGETTING):
    return _loop(x, y, functools.partial(textbook_step, forgetting=forgetting))


def compiled(x, y):
    torch.compiler.reset()
    return _loop(x, y, functools.partial(torch.compile(textbook_step, dynamic=False), forgetting=FORGETTING))


def torch_kf(x, y):
    from torch_kf import GaussianState, KalmanFilter

    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    kalman = KalmanFilter(eye, eye[:1], 0 * eye, eye[:1, :1])

    def step(theta, P, row, target):
        state = kalman.update(GaussianState(theta, P / FORGETTING), target, measurement_matrix=row)
        return state.mean, state.covariance

    return _loop(x, y, step)


def polars_ols(x, y, window=None):
    import polars as pl
    import polars_ols  # noqa: F401

    steps, n = len(x), x.shape[-1]
    columns = x.reshape(steps, -1, n).permute(2, 1, 0).reshape(n, -1).cpu().numpy()
    names, groups = [f"x{i}" for i in range(n)], x[0].numel() // n
    frame = pl.DataFrame(dict(zip(names, columns)) | {"y": y.reshape(steps, -1).T.flatten().cpu().numpy()})
    frame = frame.with_columns(group=np.repeat(np.arange(groups), steps))

    def fit(mode):
        solver = pl.col("y").least_squares
        if window is None:
            half_life = math.log(0.5) / math.log(FORGETTING)
            model = solver.rls(*names, half_life=half_life, initial_state_covariance=P0, mode=mode)
        else:
            model = solver.rolling_ols(*names, window_size=window, min_periods=n, alpha=1 / P0, mode=mode)
        return frame.select(model.over("group") if groups > 1 else model)

    def theta(_):
        return fit("coefficients").unnest("coefficients").to_numpy()[steps - 1 :: steps].copy()

    return Contender(lambda: None, lambda _: fit("predictions"), theta)


def padasip(x, y):
    from padasip.filters import FilterRLS

    steps = list(zip(x.cpu().numpy(), y.tolist()))

    def work(model):
        for row, target in steps:
            model.predict(row)
            model.adapt(target, row)
        return model.w

    return Contender(lambda: FilterRLS(x.shape[-1], mu=FORGETTING, eps=1 / P0, w="zeros"), work)


def river(x, y):
    """With no forgetting, where its model is the same as ours."""
    from river.linear_model import BayesianLinearRegression

    steps = [(dict(enumerate(row)), target) for row, target in zip(x.tolist(), y.tolist())]

    def work(model):
        for row, target in steps:
            model.predict_one(row)
            model.learn_one(row, target)
        return model

    def theta(model):
        return np.array([float(model.predict_one({i: 1.0})) for i in range(x.shape[-1])])

    return Contender(lambda: BayesianLinearRegression(alpha=1 / P0, beta=1), work, theta)


def statsmodels(x, y):
    """With no forgetting, which it does not offer. Only the filter is timed, not the smoother that `fit` adds."""
    from statsmodels.regression.recursive_ls import RecursiveLS

    def start():
        return RecursiveLS(y.cpu().numpy(), x.cpu().numpy())

    return Contender(start, lambda model: model.filter(return_ssm=True).filtered_state[:, -1].copy())


def matmul(n, device):
    a = torch.randn(n, n, dtype=torch.float64, device=device)
    return Contender(lambda: torch.empty_like(a), lambda out: torch.mm(a, a, out=out))


def one_pass(x):
    """Reading and writing every P once a step: the floor for any `update` that keeps P in memory."""
    P = x.new_ones(*x.shape[1:], x.shape[-1])

    def work(_):
        for _ in range(len(x)):
            P.mul_(1.0)
        return P

    return Contender(lambda: None, work)


def block_update(x, y, forgetting=FORGETTING, prior=P0):
    """The textbook step of p rows, in place."""
    ridge, steps = forgetting * torch.eye(x.shape[1], dtype=x.dtype, device=x.device), list(zip(x, y))

    def work(state):
        theta, P = state
        for rows, targets in steps:
            gain = rows @ P
            factor = torch.linalg.cholesky(torch.addmm(ridge, gain, rows.T))
            gain = torch.linalg.solve_triangular(factor, gain, upper=False)
            error = torch.linalg.solve_triangular(factor, torch.addmm(targets, rows, theta, alpha=-1), upper=False)
            theta.addmm_(gain.T, error)
            P.addmm_(gain.T, gain, beta=1 / forgetting, alpha=-1 / forgetting)
        return theta

    n = x.shape[-1]
    return Contender(lambda: (x.new_zeros(n, y.shape[-1]), prior * torch.eye(n, dtype=x.dtype, device=x.device)), work)


def dense_head(x, y, forgetting, resetting):
    """θ of a head with P0 = 1, from the normal equations of each step's cost. It is an answer, and no rival."""

    def work(_):
        n = x.shape[-1]
        information, theta = torch.diag((torch.arange(n + 1) < n).to(x)), x.new_zeros(n + 1, y.shape[-1])
        for k, (rows, targets) in enumerate(zip(torch.nn.functional.pad(x, (0, 1), value=1), y)):
            information = forgetting * information + rows.T @ rows
            if isinstance(resetting, torchrls.CyclicResetting):
                information[k % n, k % n] += (1 - forgetting**n) * forgetting ** (k % n + 1 - n)
            elif resetting is not None:
                information.diagonal()[:n] += 1 - forgetting
            theta = theta + torch.cholesky_solve(rows.T @ (targets - rows @ theta), torch.linalg.cholesky(information))
        return theta[:n]

    return Contender(lambda: None, work)


def textbook_errors(x, y):
    """The one-step errors of the eager loop, for autograd."""
    n, errors = x.shape[-1], []
    theta, P = x.new_zeros(*x.shape[1:], y.shape[-1]), P0 * torch.eye(n).to(x).expand(*x.shape[1:], n)
    for row, target in zip(x[..., None, :], y[..., None, :]):
        gain, error = P @ row.mT, target - row @ theta
        scaled = gain / (FORGETTING + row @ gain)
        theta, P = theta + scaled * error, (P - scaled * gain.mT) / FORGETTING
        errors.append(error)
    return torch.stack(errors)
