"""Symmetric systems of a few unknowns, which are too small to be worth a call to LAPACK."""

import numpy as np

from xevmiss.core.compilation import inlined


@inlined
def factorise(matrix: np.ndarray, size: int) -> bool:
    """Overwrite with L and 1/D of L D L'. True if the matrix is positive definite.

    Otherwise the pivots are made positive, so that a Newton step still points uphill.
    """
    is_definite = True
    for j in range(size):
        pivot, floor = matrix[j, j], 1e-14 * abs(matrix[j, j]) + 1e-100
        for k in range(j):
            total = matrix[j, k]
            for m in range(k):
                total -= matrix[m, j] * matrix[k, m]
            matrix[k, j], matrix[j, k] = total, total * matrix[k, k]  # L D is kept above.
            pivot -= total * matrix[j, k]
        if not pivot > floor:
            is_definite, pivot = False, max(abs(pivot), floor)
        matrix[j, j] = 1.0 / pivot
    return is_definite


@inlined
def solve(factor: np.ndarray, right: np.ndarray, result: np.ndarray, size: int) -> None:
    for j in range(size):
        total = right[j]
        for k in range(j):
            total -= factor[j, k] * result[k]
        result[j] = total
    for back in range(size):
        j = size - 1 - back
        total = result[j] * factor[j, j]
        for k in range(j + 1, size):
            total -= factor[k, j] * result[k]
        result[j] = total


@inlined
def dot(left: np.ndarray, right: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += left[j] * right[j]
    return total


@inlined
def bilinear(left: np.ndarray, matrix: np.ndarray, right: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += left[j] * dot(matrix[j], right, size)
    return total
