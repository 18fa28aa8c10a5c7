"""The memory in which one cell is fitted. It is allocated once, and reused from cell to cell.

A `Cell` is one NumPy record, so that kernels pass a single pointer and the compiler knows every
stride. The classes here are never instantiated: they declare the fields of that record. The terms
of the likelihood vary in number, so they are kept in a separate array, `terms`.
"""

import math
from functools import cache
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np

from xevmiss.core.elementary import aligned_zeros
from xevmiss.core.jit import compiled, inlined, layout_test, processor

# How the parameters follow the covariates.
STATIONARY, LOCATION, LOCATION_SCALE, PROPORTIONAL = range(4)

NO_PRIOR, GEOPHYSICAL_PRIOR, NORMAL_PRIOR = range(3)

# Places in the parameter vector theta. The location's slopes follow, and then the scale's.
MU, LOG_SIGMA, XI = range(3)
N_GEV_PARAMETERS = 3

# Functions of the parameters that can be given an interval: see targets.py.
PARAMETER, SIGMA, LEVEL, GUMBEL_VARIATE, SUPPORT, LOG_RATIO, CHANGE = range(7)

MAX_COVARIATES = 10
MAX_LIFE = 1000  # The most years of a service life, if they differ in their covariates
# Covariates are collinear if their correlation matrix has an eigenvalue below this.
COLLINEAR = 1e-10


MAX_PARAMETERS = N_GEV_PARAMETERS + 2 * MAX_COVARIATES
# Events are padded to a multiple of this, so that vector loops have no scalar tail.
LANES = 8 if "+avx512f" in processor() else 4
TILE = 64  # With a trend, this many terms are worked on at a time.

# The rows of `terms`, which has a column for each event and then for each bound (likelihood.py).
EXTREME = 0  # An event's value, or a bound's upper end
EXPOSURE = 1  # r, or 0 for an event that does not carry its block's -r exp(-y)
WEIGHT = 2
LOG_EXPOSURE = 3  # log r of the event's block
VARIATE = 4  # y, at the point that was evaluated last
INTENSITY = 5  # r exp(-y), at that point
LOWER = 6  # A bound's lower end
RANK = 7  # An event's rank in its block, from 0 for the largest
BOUND = 8  # The column of the bound of an event's block, or -1
COVARIATES = 9  # The first of the covariates' rows

SIZE = -1  # In a shape, it stands for the most parameters that the model can have.
Vector = Annotated[np.ndarray, "f8", SIZE]
Matrix = Annotated[np.ndarray, "f8", SIZE, SIZE]
ByCovariate = Annotated[np.ndarray, "f8", MAX_COVARIATES]
ByTerm = Annotated[np.ndarray, "f8", TILE]
ByYear = Annotated[np.ndarray, "f8", MAX_LIFE]


class ModelSettings:
    """The model, as far as the solver needs to know it."""

    size: int  # The number of parameters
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
    # This is added to the prior's gradient. The bootstrap uses it to move the mean of a prior whose
    # precision is singular.
    tilt: Vector


class Sample:
    """How many terms a cell has, and the standard units that they are in."""

    n_blocks: int
    n_events: int
    n_padded: int  # That number, rounded up to a multiple of LANES
    first_bound: int  # The column of `terms` at which the bounds begin
    n_bounds: int
    is_maxima: int  # True if each block has one event and no bound
    least_shape: float  # The search keeps xi above this.
    total_weight: float  # Of the events
    centre: float  # A value x is (x - centre) / spread in standard units.
    spread: float
    covariate_centre: ByCovariate
    covariate_spread: ByCovariate
    start: Annotated[np.ndarray, "f8", N_GEV_PARAMETERS]  # Where the search for the optimum starts


class Point:
    """A function's value and derivatives at the parameters theta."""

    theta: Vector
    value: float
    gradient: Vector
    hessian: Matrix


class Scratch:
    """Working space for the solver. Any kernel may overwrite it."""

    factor: Matrix  # Usually the factors of the information matrix
    step: Vector
    other_step: Vector
    saved_theta: Vector  # Parameters to come back to
    holds_shape: int  # While this is true, Newton's steps leave xi as it is.


class TargetSearch:
    """Which target is wanted (see targets.py), and which of its profile limits."""

    kind: int
    argument: float
    climates: Annotated[np.ndarray, "f8", MAX_COVARIATES, 2]
    direction: float  # -1 for the lower limit, and 1 for the upper
    cut: float  # The log-likelihood at a limit
    centre: float  # The target's estimate
    spread: float  # Its standard error


class Life:
    """The years of a service life, if a target is taken over one (see service_life.py)."""

    n_years: int  # 0 for none
    climates: Annotated[np.ndarray, "f8", MAX_COVARIATES, MAX_LIFE]
    mu: ByYear
    over_sigma: ByYear
    variate: ByYear
    cross: Vector


class Tile:
    """The own parameters of up to TILE terms, their derivatives in theta, and the terms' jets."""

    mu: ByTerm
    log_sigma: ByTerm
    over_sigma: ByTerm
    z: ByTerm
    d_mu: Annotated[np.ndarray, "f8", SIZE, TILE]
    d_log_sigma: Annotated[np.ndarray, "f8", SIZE, TILE]
    key: Annotated[np.ndarray, "f4", TILE]  # `key` and `rank` serve the sort that finds a start.
    rank: Annotated[np.ndarray, "u4", TILE]
    jets: Annotated[np.ndarray, "f8", 10, TILE]


class Cell:
    """All that is known of the cell that is being fitted, but for its terms."""

    tile: Tile
    model: ModelSettings
    prior: Prior
    sample: Sample
    optimum: Point  # The highest maximum that has been found
    current: Point  # Where the search stands
    trial: Point  # The step that it is trying
    covariance: Matrix  # Of the optimum
    scratch: Scratch
    search: TargetSearch
    target: Point  # The target's value and derivatives
    life: Life


class Workspace(NamedTuple):
    cells: np.ndarray  # One Cell
    terms: np.ndarray


def allocate(n_events: int, n_bounds: int, **settings: float) -> Workspace:
    """A workspace for so many terms. The keywords are the fields of `ModelSettings`."""
    size = MAX_PARAMETERS if settings["n_covariates"] else N_GEV_PARAMETERS
    cells = aligned_zeros(1, record_dtype(Cell, size))
    for name, value in settings.items():
        cells["model"][name] = value
    # The events and the bounds each fill whole cache lines, which hold 8 numbers.
    first_bound = (n_events // 8 + 1) * 8
    cells["sample"]["first_bound"] = first_bound
    n_rows = COVARIATES + int(settings["n_covariates"])
    n_columns = first_bound + math.ceil(n_bounds / 8) * 8
    terms = aligned_zeros((n_rows, n_columns))
    return Workspace(cells, terms)


@cache
def record_dtype(kind: Any, size: int) -> np.dtype:
    """The NumPy type of one of the classes above, or of one of their fields."""
    if kind in (int, float):
        return np.dtype("i8" if kind is int else "f8")
    if get_origin(kind) is Annotated:
        _, item, *shape = get_args(kind)
        return np.dtype((item, tuple(size if n == SIZE else n for n in shape)))
    parts = get_type_hints(kind, include_extras=True)
    return np.dtype([(name, record_dtype(part, size)) for name, part in parts.items()])


@layout_test
def has_covariates(cell: Cell) -> bool:
    """Whether the model has a trend. If not, its record has no room for slopes."""
    return len(cell.covariance) > N_GEV_PARAMETERS


@inlined
def n_parameters(cell: Cell) -> int:
    """With no trend this is a constant to the compiler, which then unrolls the linear algebra."""
    return cell.model.size if has_covariates(cell) else N_GEV_PARAMETERS


@inlined
def n_covariates(cell: Cell) -> int:
    return cell.model.n_covariates if has_covariates(cell) else 0


@inlined
def has_life(cell: Cell) -> bool:
    """Whether targets are taken over years that differ. Without covariates, no years do."""
    return has_covariates(cell) and cell.life.n_years > 0


@inlined
def has_fixed_shape(cell: Cell) -> bool:
    return not math.isnan(cell.model.shape)


@inlined
def copy_vector(source: np.ndarray, destination: np.ndarray, size: int) -> None:
    for j in range(size):
        destination[j] = source[j]


@compiled
def copy_point(source: Point, destination: Point, size: int) -> None:
    destination.value = source.value
    for j in range(size):
        destination.theta[j] = source.theta[j]
        destination.gradient[j] = source.gradient[j]
        for k in range(size):
            destination.hessian[j, k] = source.hessian[j, k]


@compiled
def clear_point(point: Point, size: int) -> None:
    point.value = 0.0
    for j in range(size):
        point.gradient[j] = 0.0
        for k in range(size):
            point.hessian[j, k] = 0.0
