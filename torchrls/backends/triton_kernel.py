"""One program per estimator, with its state in registers for all the steps of a plan."""

from __future__ import annotations

import triton
import triton.language as tl


@triton.jit
def _entry(vector: tl.tensor, here: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(here, vector, 0.0), 0)


@triton.jit
def _covariance_row(P: tl.tensor, theta: tl.tensor, x: tl.tensor, error: tl.tensor, weight: tl.tensor) -> tuple:
    """Returns P, θ, the rise in the RSS, and the share of information left along x."""
    gain = tl.sum(P * x[None, :], 1)
    left = 1 + weight * tl.sum(gain * x, 0)
    kept = weight / left
    # One product for both halves keeps P exactly symmetric.
    return (
        P - (gain[:, None] * gain[None, :]) * kept,
        theta + gain[:, None] * (kept * error)[None, :],
        kept * error * error,
        left,
    )


@triton.jit
def _factor_row(
    U: tl.tensor, z: tl.tensor, x: tl.tensor, y: tl.tensor, weight: tl.tensor, n: int, N: tl.constexpr
) -> tuple:
    """The same by Givens rotations, which are hyperbolic for a negative weight."""
    i = tl.arange(0, N)
    root = tl.sqrt(tl.abs(weight))
    x, y, left = x * root, y * root, root * 0 + 1
    for k in range(n):
        row, target = _entry(U, (i == k)[:, None]), _entry(z, (i == k)[:, None])
        pivot, lead = _entry(row, i == k), _entry(x, i == k)
        signed = tl.where(weight < 0, -lead, lead)
        square = pivot * pivot + signed * lead
        left = tl.where(weight < 0, tl.where(square > 0, left * square / (pivot * pivot), 0.0), left)
        length = tl.where((lead == 0) | (square <= 0), pivot, tl.sqrt(tl.abs(square)))
        cos, sin = pivot / length, lead / length
        U = tl.where((i == k)[:, None], (cos * row + signed / length * x)[None, :], U)
        z = tl.where((i == k)[:, None], (cos * target + signed / length * y)[None, :], z)
        x, y = tl.where(i > k, cos * x - sin * row, 0.0), cos * y - sin * target
    return U, z, y * y, left


@triton.jit
def _solve(U: tl.tensor, z: tl.tensor, n: int, N: tl.constexpr) -> tl.tensor:
    i = tl.arange(0, N)
    for back in range(n):
        here = i == n - 1 - back
        column = tl.sum(tl.where(here[None, :], U, 0.0), 1)
        solved = _entry(z, here[:, None]) / _entry(column, here)
        z = tl.where(here[:, None], solved[None, :], z - column[:, None] * solved[None, :])
    return z


@triton.jit
def absorb(
    theta_at: tl.tensor, matrix_at: tl.tensor, z_at: tl.tensor,
    rows_at: tl.tensor, weights_at: tl.tensor, rates_at: tl.tensor, x_at: tl.tensor,
    predictions_at: tl.tensor, rss_at: tl.tensor, variance_at: tl.tensor, left_at: tl.tensor,
    steps: int, q: int, resets: int, p: int, n: int, m: int, N: tl.constexpr, M: tl.constexpr, QR: tl.constexpr,
) -> None:  # fmt: skip
    """Also reports each feature's largest variance and the least share that a removal left, for the caller to judge."""
    b = tl.program_id(0).to(tl.int64)
    i, k = tl.arange(0, N), tl.arange(0, M)
    in_theta, theta_entries = (i < n)[:, None] & (k < m)[None, :], b * n * m + i[:, None] * m + k[None, :]
    in_matrix, matrix_entries = (i < n)[:, None] & (i < n)[None, :], b * n * n + i[:, None] * n + i[None, :]
    theta = tl.load(theta_at + theta_entries, in_theta, 0.0)
    z = tl.load(z_at + theta_entries, in_theta, 0.0)
    matrix = tl.load(matrix_at + matrix_entries, in_matrix, 0.0)
    variance = tl.sum(matrix * 0, 0)
    least = tl.sum(variance, 0) + 1
    for time in range(steps):
        step = b * steps + time
        for r in range(p):
            ahead = tl.load(x_at + (step * p + r) * n + i, i < n, 0.0)
            tl.store(predictions_at + (step * p + r) * m + k, tl.sum(ahead[:, None] * theta, 0), k < m)
        rate = tl.load(rates_at + step)
        if QR:
            matrix, z = matrix * tl.sqrt(rate), z * tl.sqrt(rate)
        else:
            matrix = matrix / rate
        pivots = _entry(matrix, i[:, None] == i[None, :])
        variance = tl.maximum(variance, 1 / tl.where(i < n, pivots * pivots, 1.0) if QR else pivots)
        rss, moved = tl.sum(theta * 0, 0), rate < 1
        for r in range(q):
            row = rows_at + (step * q + r) * (n + m)
            x, weight = tl.load(row + i, i < n, 0.0), tl.load(weights_at + step * q + r)
            fitted = tl.sum(x[:, None] * theta, 0)
            y = tl.where(r < resets, fitted, tl.load(row + n + k, k < m, 0.0))
            if QR:
                matrix, z, rise, left = _factor_row(matrix, z, x, y, weight, n, N)
            else:
                matrix, theta, rise, left = _covariance_row(matrix, theta, x, y - fitted, weight)
            rss += tl.where((r >= resets) & (r < resets + p), rise, 0.0)
            least, moved = tl.minimum(least, left), moved | (weight != 0)
        if QR:
            theta = tl.where(moved, _solve(matrix, z, n, N), theta)
        tl.store(rss_at + step * m + k, rss, k < m)
    if QR:
        tl.store(z_at + theta_entries, z, in_theta)
    tl.store(theta_at + theta_entries, theta, in_theta)
    tl.store(matrix_at + matrix_entries, matrix, in_matrix)
    tl.store(variance_at + b * n + i, variance, i < n)
    tl.store(left_at + b, least)
