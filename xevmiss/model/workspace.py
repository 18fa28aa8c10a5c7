"""The memory in which one cell is fitted, allocated once and reused from cell to cell.

A `Cell` is one NumPy record, so that kernels pass a single pointer and the compiler knows every
stride. The classes here give its parts their types. Only `terms`, whose length varies, is apart.
"""

from functools import cache
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np

from xevmiss.core.jit import inlined, processor

# MERGED: The numbers by which kernels and their callers name things.


# How the parameters follow the covariates.
STATIONARY, LOCATION, LOCATION_SCALE, PROPORTIONAL = range(4)

NO_PRIOR, GEOPHYSICAL_PRIOR, NORMAL_PRIOR = range(3)

# Places in the parameter vector. Location slopes come first, then any scale slopes.
MU, LOG_SIGMA, XI, N_GEV_PARAMETERS = range(4)

# Functions of the parameters that can be given an interval: see targets.py.
PARAMETER, SIGMA, LEVEL, GUMBEL_VARIATE, SUPPORT, LOG_RATIO, CHANGE = range(7)

MAX_COVARIATES = 10
# Covariates are collinear if their correlation matrix has an eigenvalue below this.
COLLINEAR = 1e-10


# MERGED: The memory in which one cell is fitted, allocated once and reused from cell to cell.
#
# A `Cell` is one NumPy record, so that kernels pass a single pointer and the compiler knows every
# stride. The classes here give its parts their types. Only `terms`, whose length varies, is apart.


MAX_PARAMETERS = N_GEV_PARAMETERS + 2 * MAX_COVARIATES
# Events are padded to a multiple of this, so that vector loops have no scalar tail.
LANES = 8 if "+avx512f" in processor() else 4
TILE = 64  # Terms whose own parameters are worked out at a time.

# The rows of `terms`: see likelihood.py. VARIATE and INTENSITY are those of the point last
# evaluated. Only bounds have a LOWER. RANK and BOUND tell an event's place in its block.
EXTREME, EXPOSURE, WEIGHT, LOG_EXPOSURE, VARIATE, INTENSITY, LOWER, RANK, BOUND, COVARIATES = range(
    10
)

SIZE = -1  # In a shape, it stands for the most parameters that the model can have.
Vector = Annotated[np.ndarray, "f8", SIZE]
Matrix = Annotated[np.ndarray, "f8", SIZE, SIZE]
ByCovariate = Annotated[np.ndarray, "f8", MAX_COVARIATES]
ByTerm = Annotated[np.ndarray, "f8", TILE]


class Form:
    """The model, as far as the solver needs to know it."""

    size: int
    trend: int
    n_covariates: int
    blocks_per_year: float
    shape: float  # NaN unless xi is fixed
    shape_prior: int
    shape_mean: float
    shape_sd: float


class Prior:
    """A cell's own normal prior on all parameters, in its standard units."""

    size: int  # 0 for none
    mean: Vector
    precision: Matrix
    tilt: Vector  # Added to its gradient, by which the bootstrap moves a singular prior's mean


class Sample:
    """How many terms there are, and their standard units."""

    n_blocks: int
    n: int  # events
    padded: int
    first_bound: int
    n_bounds: int
    is_maxima: int  # Each block has one event, and no bound.
    least_shape: float
    total_weight: float  # of the events
    centre: float
    spread: float
    covariate_centre: ByCovariate
    covariate_spread: ByCovariate
    start: Annotated[np.ndarray, "f8", N_GEV_PARAMETERS]


class Point:
    """A function's value and derivatives at the parameters theta."""

    theta: Vector
    value: float
    gradient: Vector
    hessian: Matrix


class Scratch:
    factor: Matrix
    step: Vector
    other_step: Vector
    kept: Vector
    holds_shape: int


class TargetSearch:
    """Which target is wanted (see targets.py), and which of its limits."""

    kind: int
    argument: float
    climates: Annotated[np.ndarray, "f8", MAX_COVARIATES, 2]
    direction: float
    cut: float
    centre: float
    spread: float


class Tile:
    mu: ByTerm
    log_sigma: ByTerm
    over_sigma: ByTerm
    z: ByTerm
    d_mu: Annotated[np.ndarray, "f8", SIZE, TILE]
    d_log_sigma: Annotated[np.ndarray, "f8", SIZE, TILE]
    key: Annotated[np.ndarray, "f4", TILE]
    rank: Annotated[np.ndarray, "u4", TILE]
    jets: Annotated[np.ndarray, "f8", 10, TILE]


class Cell:
    tile: Tile
    model: Form
    prior: Prior
    sample: Sample
    best: Point
    current: Point
    trial: Point
    covariance: Matrix  # of the best point
    scratch: Scratch
    question: TargetSearch
    target: Point


class Workspace(NamedTuple):
    cells: np.ndarray  # One Cell
    terms: np.ndarray


def allocate(n_events: int, n_bounds: int, **form: float) -> Workspace:
    cells = _aligned_zeros(
        1, _record(Cell, MAX_PARAMETERS if form["n_covariates"] else N_GEV_PARAMETERS)
    )
    for name, value in form.items():
        cells["model"][name] = value
    cells["sample"]["first_bound"] = first_bound = (n_events // 8 + 1) * 8
    n_rows, length = COVARIATES + int(form["n_covariates"]), first_bound + -(-n_bounds // 8) * 8
    return Workspace(cells, _aligned_zeros(n_rows * length, np.dtype("f8")).reshape(n_rows, -1))


def _aligned_zeros(n: int, dtype: np.dtype) -> np.ndarray:
    """Starting on a cache line, so that no vector straddles two."""
    raw = np.zeros(n * dtype.itemsize + 64, np.uint8)
    return np.frombuffer(raw, dtype, n, -raw.ctypes.data % 64)


@cache
def _record(kind: Any, size: int) -> np.dtype:
    if kind in (int, float):
        return np.dtype("i8" if kind is int else "f8")
    if get_origin(kind) is Annotated:
        _, item, *shape = get_args(kind)
        return np.dtype((item, tuple(size if n == SIZE else n for n in shape)))
    parts = get_type_hints(kind, include_extras=True)
    return np.dtype([(name, _record(part, size)) for name, part in parts.items()])


@inlined
def size_of(cell: Cell) -> int:
    """The number of parameters.

    A stationary model's record has no room for slopes, which makes this a constant to the
    compiler: it unrolls the linear algebra, and drops the code for trends.
    """
    return N_GEV_PARAMETERS if len(cell.covariance) == N_GEV_PARAMETERS else cell.model.size


@inlined
def n_covariates(cell: Cell) -> int:
    return 0 if len(cell.covariance) == N_GEV_PARAMETERS else cell.model.n_covariates


@inlined
def has_fixed_shape(cell: Cell) -> bool:
    return cell.model.shape == cell.model.shape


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
