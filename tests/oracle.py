"""The independent answer: the cost of docs/methods.md, written out in NumPy and solved densely after every step."""

import functools

import numpy as np
import torch
from scipy import linalg, optimize, special, stats

import torchrls

f_threshold = functools.cache(stats.f.isf)


def matrix(value, n):
    value = np.asarray(value, dtype=float)
    return value if value.ndim == 2 else np.diag(np.broadcast_to(value, (n,)))


def padded(values, rows, columns):
    """With so many more rows and columns of zeros, as for the intercept."""
    whole = np.zeros((len(values) + rows, values.shape[1] + columns))
    whole[: len(values), : values.shape[1]] = values
    return whole


def eigenpairs(R):
    """A diagonal matrix's directions in coordinate order, and any other's from the weakest to the strongest."""
    if np.count_nonzero(R) == len(R):
        return np.diag(R), np.eye(len(R))
    values, vectors = np.linalg.eigh(R)
    return values, vectors.T


def rule_rate(rule, errors):
    """λ from a list of each step's (errors, rows used), by the formulas of Mohseni and Bernstein."""
    short, long = rule.short, rule.long
    if len(errors) <= long + 1:
        return 1.0
    squares = np.array([(e**2).sum() / max(1, used) for e, used in errors[-long - 1 :]])
    if isinstance(rule, torchrls.RMSRatio):
        g = np.sqrt((squares[-short - 1 :].sum() / short) / (squares.sum() / long)) - 1
    elif rule.statistic == "pooled":
        g = np.sqrt(squares[-short - 1 :].mean() / squares.mean()) - np.sqrt(
            f_threshold(rule.significance, short + 1, long + 1)
        )
    else:
        E = np.array([e.ravel() for e, _ in errors[-long - 1 :]])
        p = E.shape[1]
        recent, all_ = (np.atleast_2d(np.cov(part.T)) for part in (E[-short - 1 :], E))
        a = (short + long - p - 1) * (long - 1) / ((long - p - 3) * (long - p))
        b = 4 + (p * short + 2) / (a - 1)
        c = p * short * (b - 2) / (b * (long - p - 1))
        if np.linalg.matrix_rank(all_) < p:
            return 1.0
        g = np.sqrt(short / long * np.trace(recent @ np.linalg.inv(all_)) / c) - np.sqrt(
            f_threshold(rule.significance, p * short, b)
        )
    return 1 / (1 + rule.gain * max(g, 0))


class Dense:
    """One estimator. Its terms are kept as (H, g) over [θ; b], so that each costs βᵀHβ − 2gᵀβ."""

    def __init__(
        self,
        n,
        m=1,
        *,
        bias=False,
        P0=1e4,
        theta0=None,
        forgetting=1.0,
        resetting=None,
        regularization=None,
        center=None,
        robust=None,
        window=None,
        form=None,
    ):
        self.n, self.m, self.bias, self.window, self.P0 = n, m, bias, window, P0
        self.forgetting, self.resetting, self.regularization = forgetting, resetting, regularization
        self.center, self.robust = center, robust
        self.R0 = np.zeros((n, n)) if np.all(np.asarray(P0) == np.inf) else np.linalg.inv(matrix(P0, n))
        self.theta0 = np.zeros((n, m)) if theta0 is None else np.asarray(theta0).reshape(n, m)
        self.reset()

    def reset(self):
        self.theta, self.b, self.P = self.theta0, np.zeros(self.m), matrix(self.P0, self.n)
        self.data, self.lasting, self.prior_discount = [], [], 1.0
        self.estimates, self.errors, self.median = [self.theta0], [], 0.0
        self.provisional, self.anchor, self.reach = False, np.zeros(self.n), None

    def reset_covariance(self, P):
        self.P = matrix(P, self.n)
        self.data, self.lasting, self.prior_discount = [], [self.tie(np.linalg.inv(self.P), self.theta)], 0.0

    def tie(self, M, to):
        return padded(M, 1, 1), padded(M @ to, 1, 0)

    def R(self, k):
        part, n = self.regularization, self.n
        if part is None:
            return self.R0
        if isinstance(part, torchrls.Fading):
            return self.R0 * (part.rate**k if part.cutoff is None or k < part.cutoff else 0)
        values, vectors = eigenpairs(self.R0)
        left = values.copy()
        for i in range(k):
            cycle, turn = divmod(i, n)
            left[turn] = (
                0 if part.cutoff_cycle is not None and cycle >= part.cutoff_cycle else left[turn] * part.rate**n
            )
        return vectors.T * left @ vectors

    def M(self, k, rate):
        n, P_inf = self.n, self.resetting.P_inf
        R_inf = self.R0 if P_inf is None else np.linalg.inv(matrix(P_inf, n))
        if isinstance(self.resetting, torchrls.ExponentialResetting):
            return (1 - rate) * R_inf
        values, vectors = eigenpairs(R_inf)
        i = k % n
        return (1 - rate**n) / rate ** (n - i - 1) * values[i] * np.outer(vectors[i], vectors[i])

    def alpha(self, k):
        if self.center is None:
            return self.theta0
        if isinstance(self.center, torchrls.Lagged):
            return self.estimates[-1 if k < self.center.steps else -self.center.steps]
        return np.mean(self.estimates[1:][-self.center.steps :], axis=0) if k else self.theta0

    def trust(self, x, error, used):
        size = np.sqrt((error**2).mean(1))
        if self.robust is None or not used.any():
            return np.ones(len(size))
        lone = self.median == 0 and used.sum() == 1
        if self.median == 0 or self.provisional:
            self.median = min(self.median or np.inf, stats.hmean(size[used]) * min(1, 1e-3 * used.sum()))
        sigma, moves, self.provisional = self.median / 0.6745, np.abs(x - self.anchor)[used], lone
        self.reach = 10 * stats.hmean(moves) if self.reach is None else self.reach
        wild = (size > 5 * sigma) & (np.abs(x - self.anchor) > 20 * self.reach).any(1)
        self.reach = self.reach * np.where(moves > self.reach, 1.5, 0.95).mean(0)
        self.anchor = x[used & ~wild][-1] if (used & ~wild).any() else self.anchor
        if lone:
            return np.zeros(len(size))
        vote = 0.05 * np.where(size[used] > self.median, 1, -1).mean()
        self.median *= (1 + vote) / (1 - vote)
        return np.minimum(1, self.robust.threshold * sigma / np.maximum(size, 1e-300)) * (~wild & (size <= 1e5 * sigma))

    def update(self, x, y, weight=None, forgetting=None, regularization=None, center=None):
        """Returns the prediction and λ."""
        x, y = np.asarray(x).reshape(-1, self.n), np.asarray(y).reshape(-1, self.m)
        weight = np.ones(len(x)) if weight is None else np.asarray(weight)
        gamma = weight if weight.ndim == 2 else np.diag(weight.reshape(-1))
        prediction, used = x @ self.theta + self.b, np.diag(gamma) > 0
        error = (y - prediction) * used[:, None]
        trust = self.trust(x, error, used)
        self.errors.append((error * trust[:, None], used.sum()))
        if forgetting is None:
            rule = isinstance(self.forgetting, (torchrls.FTest, torchrls.RMSRatio))
            forgetting = rule_rate(self.forgetting, self.errors) if rule else self.forgetting
        rows = np.c_[x, np.ones(len(x))]
        weighted = rows.T @ (gamma * np.sqrt(np.outer(trust, trust)))
        self.step((weighted @ rows, weighted @ y), float(forgetting), regularization, center)
        return prediction, forgetting

    def update_quadratic(self, A, b):
        self.step((padded(A, 1, 1), padded(-np.reshape(b, (self.n, -1)) / 2, 1, 0)), self.forgetting)

    def step(self, term, rate, regularization=None, center=None):
        n, k = self.n, len(self.estimates) - 1
        self.data = [*[(rate * H, rate * g) for H, g in self.data], term][-(self.window or 10**9) :]
        self.lasting = [(rate * H, rate * g) for H, g in self.lasting]
        self.prior_discount *= rate
        if self.resetting is not None:
            self.lasting.append(self.tie(self.M(k, rate), self.theta))
        R = self.R(k) if regularization is None else matrix(regularization, n)
        alpha = self.alpha(k) if center is None else np.reshape(center, (n, self.m))
        H, g = map(sum, zip(self.tie(self.prior_discount * R, np.asarray(alpha)), *self.data, *self.lasting))
        size = n + (self.bias and H[n, n] > 0)
        solution = np.linalg.solve(H[:size, :size], g[:size])
        self.theta, self.b = solution[:n], solution[n] if size > n else self.b
        self.P = np.linalg.inv(H[:size, :size])[:n, :n]
        self.estimates.append(self.theta)


def assert_close(actual, expected, tolerance=1e-9):
    """Equal to within `tolerance` of the larger of 1 and the largest expected entry."""
    actual, expected = (
        torch.as_tensor(value, dtype=torch.float64).detach().cpu().numpy() for value in (actual, expected)
    )
    assert actual.size == expected.size
    finite = ~(np.isinf(expected.ravel()) & (actual.ravel() == expected.ravel()))
    actual, expected = actual.ravel()[finite], expected.ravel()[finite]
    assert np.abs(actual.ravel() - expected.ravel()).max(initial=0) <= tolerance * max(
        1, np.abs(expected).max(initial=0)
    )


class DenseClassifier:
    """The recursion of docs/head.md on [θ; b], with a full inverse for each row and SciPy's minimiser for δ."""

    def __init__(self, n, m, likelihood, *, P0, bias=True, forgetting=1.0, resetting=None, start=None):
        self.softmax, self.bias, self.rate, self.resetting = likelihood == "softmax", bias, forgetting, resetting
        self.n, self.R0 = n, np.linalg.inv(matrix(P0, n))
        self.R = linalg.block_diag(self.R0, 4.0) if bias else self.R0
        self.W = np.zeros((n + bias, m)) if start is None else np.array(start)

    def mean(self, z):
        return special.softmax(z, -1) if self.softmax else special.expit(z)

    def hessian(self, z):
        q = self.mean(z)
        return np.diag(q) - np.outer(q, q) if self.softmax else np.diag(q * (1 - q))

    def shift(self, z, y, s):
        def cost(d):
            normaliser = special.logsumexp(z + d) if self.softmax else np.logaddexp(0, z + d).sum()
            return d @ d / (2 * s) + normaliser - y @ (z + d), d / s + self.mean(z + d) - y

        def hessian(d):
            return np.eye(len(d)) / s + self.hessian(z + d)

        d = optimize.minimize(cost, 0 * z, jac=True, hess=hessian, method="trust-exact").x
        for _ in range(3):
            d = d - np.linalg.solve(hessian(d), cost(d)[1])
        return d

    def update(self, x, y, weight, warm_up=0):
        """Returns the logits before the step."""
        rows, n = np.c_[x, np.ones((len(x), int(self.bias)))], self.n
        before, self.R = rows @ self.W, self.rate * self.R
        if self.bias and self.R[n, n] < 4:  # The intercept is tied at the mean row, as tightly as at the start.
            centre = self.R[n] / self.R[n, n]
            self.R = self.R + (4 - self.R[n, n]) * np.outer(centre, centre)
        if self.resetting is not None:
            self.R[:n, :n] += (1 - self.rate) * self.R0
        for row, target, w in zip(rows, np.asarray(y), np.asarray(weight)):
            if w > 0:
                gain, z = np.linalg.solve(self.R, row), row @ self.W
                if warm_up > 0:
                    most = 3 * np.sqrt(len(z) - 1 if self.softmax else 1)
                    w, warm_up = min(w, most / (row @ gain)) * (1 + 63 * (1 - warm_up / 350) ** 3) / 64, warm_up - 1
                d = self.shift(z, target, w * row @ gain)
                self.W = self.W + np.outer(gain, d) / (row @ gain)
                self.R = self.R + w * np.trace(self.hessian(z + d)) / (len(z) - self.softmax) * np.outer(row, row)
        return before
