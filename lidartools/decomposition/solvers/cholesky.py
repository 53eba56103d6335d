"""Small symmetric positive definite systems, by the Cholesky factorisation A = L D L'.

Only a matrix's lower triangle is read. The factor holds L below its diagonal, 1 / D on it, and
(L D)' above it.
"""

from lidartools._typing import Floats
from lidartools.jit import inline


@inline
def factorise(matrix: Floats, factor: Floats, first: int, size: int, damping: float) -> bool:
    """Factorise the leading `size` rows, or return False if they are not positive definite.

    Rows before `first` are already factorised. The diagonal is multiplied by `1 + damping`.
    """
    for i in range(first, size):
        pivot = matrix[i, i] * (1 + damping) + 1e-30  # so that an unused unknown is no failure
        for j in range(i):
            value = matrix[i, j]
            for k in range(j):
                value -= factor[k, i] * factor[j, k]
            factor[i, j] = value * factor[j, j]
            factor[j, i] = value
            pivot -= factor[j, i] * factor[i, j]
        if not pivot > 1e-14 * matrix[i, i]:
            return False
        factor[i, i] = 1 / pivot
    return True


@inline
def substitute(factor: Floats, b: Floats, x: Floats, size: int) -> float:
    """Solve A x = b. Returns b'x: for normal equations, the promised fall in the sum of squares."""
    gain = 0.0
    for i in range(size):
        value = b[i]
        for j in range(i):
            value -= factor[i, j] * x[j]
        x[i] = value
        gain += value * value * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = x[i] * factor[i, i]
        for j in range(i + 1, size):
            value -= factor[j, i] * x[j]
        x[i] = value
    return gain


@inline
def inverse_diagonal(factor: Floats, size: int, which: int, work: Floats) -> float:
    """One entry on the diagonal of A's inverse: for normal equations, a variance at unit noise."""
    work[which], variance = 1.0, factor[which, which]
    for i in range(which + 1, size):
        work[i] = 0.0
        for j in range(which, i):
            work[i] -= factor[i, j] * work[j]
        variance += work[i] ** 2 * factor[i, i]
    return variance
