"""Small dense factorisations in the vector language. Each lane chooses its own pivots, by selection."""

from typing import Any

from ...tensors.linalg import SLACK
from ..jit.control import Variable, loop, repeat, span, total
from ..jit.memory import Tile, assign
from ..jit.values import Value, flag, maximum, ratio, real, select, some, sqrt, to_real

SWEEPS = 30  # Jacobi's method converges in far fewer.


def unit_rows(matrix: Tile, size: Any, rows: Tile, scale: Tile, eps: float) -> Value:
    """`linalg.as_rows`, with the columns of `rows` yet to be multiplied by `scale`. It overwrites `matrix`."""
    semidefinite, pivot = Variable(flag(True)), Variable(real(0))
    for i in loop(0, size):
        own = matrix[i * size + i]
        semidefinite.value &= own >= 0
        scale[i] = select(own > 0, sqrt(own), 1)
    for i in loop(0, size):
        for j in span(size):
            matrix[i * size + j] /= scale[i] * scale[j]
    for k in loop(0, size):
        row, pivot.value = rows + k * size, real(0)
        for i in loop(0, size):
            better = matrix[i * size + i] > pivot.value
            pivot.value = maximum(matrix[i * size + i], pivot.value)
            for j in span(size):
                assign(row, j, matrix[i * size + j], better)
        counts = pivot.value > 4 * eps * to_real(size)
        for j in span(size):
            row[j] = select(counts, row[j] / sqrt(pivot.value), 0)
        for i in loop(0, size):
            own = row[i]
            for j in span(size):
                matrix[i * size + j] -= own * row[j]
    for i in loop(0, size * size):
        semidefinite.value &= abs(matrix[i]) <= SLACK
    for i in loop(0, size * size):
        rows[i] = select(semidefinite.value, rows[i], 0)
    return semidefinite.value


def as_rows(matrix: Tile, size: int, rows: Tile, scale: Tile, eps: float) -> None:
    """Rows V with VᵀV = `matrix`, which is overwritten."""
    unit_rows(matrix, size, rows, scale, eps)
    for k in loop(0, size):
        for j in span(size):
            rows[k * size + j] *= scale[j]


def solve(matrix: Tile, size: int, vector: Tile, eps: float) -> Value:
    """vector ← matrix⁻¹ vector by LDLᵀ, which overwrites the lower triangle. Returns vectorᵀ matrix⁻¹ vector."""
    form = Variable(real(0))
    for i in loop(0, size):
        row = matrix + i * size
        for j in loop(0, i):
            row[j] -= total(lambda k: row[k] * matrix[j * size + k], j)
        pivot = Variable(row[i])
        for j in loop(0, i):
            share = row[j] / matrix[j * size + j]
            pivot.value -= share * row[j]
            vector[i] -= share * vector[j]
            row[j] = share
        # Rounding can leave no pivot at all in a matrix that is nearly singular.
        row[i] = maximum(pivot.value, eps * row[i])
        form.value += vector[i] * (vector[i] / row[i])
    for back in loop(0, size):
        i = size - 1 - back
        vector[i] = vector[i] / matrix[i * size + i] - total(lambda k: matrix[k * size + i] * vector[k], i + 1, size)
    return form.value


def orthogonalize(rows: Tile, count: Any, size: int, eps: float) -> None:
    """Turn pairs of rows until all are orthogonal, when their lengths are the singular values (one-sided Jacobi)."""
    turned, sweep = Variable(flag(True)), Variable(real(0))
    # A row this short beside the whole is rounding error, which no turn makes orthogonal.
    noise = (eps * to_real(count)) * (eps * total(lambda i: rows[i] * rows[i], count * size))
    for _ in repeat(lambda: some(turned.value & (sweep.value < SWEEPS))):
        turned.value, sweep.value = flag(False), sweep.value + 1
        for i in loop(1, count):
            for j in loop(0, i):
                a, b = rows + i * size, rows + j * size
                first, second, cross = (total(lambda k: u[k] * v[k], size) for u, v in ((a, a), (b, b), (a, b)))
                skew = (abs(cross) > size * eps * sqrt(first) * sqrt(second)) & (first > noise) & (second > noise)
                gap = ratio(second - first, 2 * cross)
                tan = select(skew, select(gap < 0, -1, 1) / (abs(gap) + sqrt(1 + gap * gap)), 0)
                cos, turned.value = 1 / sqrt(1 + tan * tan), turned.value | skew
                for k in span(size):
                    a[k], b[k] = cos * (a[k] - tan * b[k]), cos * (b[k] + tan * a[k])
