"""The memory in which one cell is fitted, allocated once and reused from cell to cell.

It is one record, so that kernels pass a single pointer, and the compiler knows every stride.
Only `blocks`, whose length varies, is a separate array.
"""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xevmiss.core.compilation import inlined, processor
from xevmiss.model.kernels.codes import MAX_COVARIATES, SLOPES

Cell: TypeAlias = Any
Point: TypeAlias = Any

MAX_PARAMETERS = SLOPES + 2 * MAX_COVARIATES
# Blocks are padded to a multiple of this, so that vector loops have no scalar tail.
LANES = 8 if "+avx512f" in processor() else 4
TILE = 64  # Blocks whose own parameters are worked out at a time.

# The rows of `blocks`. VARIATE and INTENSITY, -log G^r, are those of the point last evaluated.
EXTREME, EXPOSURE, WEIGHT, LOG_EXPOSURE, VARIATE, INTENSITY, COVARIATES = range(7)


class Workspace(NamedTuple):
    cells: np.ndarray
    blocks: np.ndarray


def allocate(n_blocks: int, **model: float) -> Workspace:
    cells = _aligned_zeros(1, _cell_type(MAX_PARAMETERS if model["n_covariates"] else SLOPES))
    for name, value in model.items():
        cells[name] = value
    n_rows, length = COVARIATES + int(model["n_covariates"]), (n_blocks // 8 + 1) * 8
    return Workspace(cells, _aligned_zeros(n_rows * length, np.dtype("f8")).reshape(n_rows, -1))


def _aligned_zeros(n: int, dtype: np.dtype) -> np.ndarray:
    """Starting on a cache line, so that no vector straddles two."""
    raw = np.zeros(n * dtype.itemsize + 64, np.uint8)
    return np.frombuffer(raw, dtype, n, -raw.ctypes.data % 64)


@cache
def _cell_type(room: int) -> np.dtype:
    vector, matrix, by_covariate = ("f8", room), ("f8", (room, room)), ("f8", MAX_COVARIATES)
    # A function's value and derivatives at the parameters theta.
    point = np.dtype(
        [("theta", vector), ("value", "f8"), ("gradient", vector), ("hessian", matrix)]
    )
    model = {
        **dict.fromkeys(["trend", "n_covariates", "size", "prior"], "i8"),
        **dict.fromkeys(["prior_mean", "prior_sd", "blocks_per_year"], "f8"),
    }
    sample = {
        **dict.fromkeys(["n", "padded"], "i8"),
        **dict.fromkeys(["total_weight", "centre", "spread"], "f8"),
        **dict.fromkeys(["covariate_centre", "covariate_spread"], by_covariate),
        "start": ("f8", SLOPES),
    }
    search = {
        **dict.fromkeys(["best", "current", "trial"], point),
        **dict.fromkeys(["covariance", "factor"], matrix),
        **dict.fromkeys(["step", "other_step", "kept"], vector),
        "shape_is_fixed": "i8",
    }
    target = {
        **dict.fromkeys(["argument", "direction", "cut", "target_centre", "target_spread"], "f8"),
        "target": point,
        "kind": "i8",
        "climates": ("f8", (MAX_COVARIATES, 2)),
    }
    tile = {
        **dict.fromkeys(["mu", "log_sigma", "over_sigma", "z"], ("f8", TILE)),
        **dict.fromkeys(["d_mu", "d_log_sigma"], ("f8", (room, TILE))),
        "key": ("f4", TILE),
        "rank": ("u4", TILE),
        "jets": ("f8", (10, TILE)),
    }
    return np.dtype(list({**tile, **model, **sample, **search, **target}.items()))


@inlined
def size_of(cell: Cell) -> int:
    """The number of parameters.

    A stationary model's record has no room for slopes, which makes this a constant to the
    compiler: it unrolls the linear algebra, and drops the code for trends.
    """
    return SLOPES if len(cell.step) == SLOPES else cell.size


@inlined
def n_covariates(cell: Cell) -> int:
    return 0 if len(cell.step) == SLOPES else cell.n_covariates


@inlined
def copy_vector(source: np.ndarray, destination: np.ndarray, size: int) -> None:
    for j in range(size):
        destination[j] = source[j]


@inlined
def copy_point(source: Point, destination: Point, size: int) -> None:
    destination.value = source.value
    for j in range(size):
        destination.theta[j] = source.theta[j]
        destination.gradient[j] = source.gradient[j]
        for k in range(size):
            destination.hessian[j, k] = source.hessian[j, k]


@inlined
def clear(point: Point, size: int) -> None:
    point.value = 0.0
    for j in range(size):
        point.gradient[j] = 0.0
        for k in range(size):
            point.hessian[j, k] = 0.0
