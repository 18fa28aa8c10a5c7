"""Turn one cell's blocks into the terms of its likelihood, and its optimum into estimates.

A cell is solved in *standard units*: its values are centred on their median and divided by their
interquartile range, and its covariates are standardised too. One set of tolerances and step lengths
then suits every variable, whatever its units.

`load_cell` lays out the terms, chooses those units and finds a start for the search. The last part
of this file converts between the parameters theta that the solver sees and those that are reported:
mu, sigma, xi and the slopes, in the data's units, with mu and sigma at the covariates `at`.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import flags
from xevmiss.core.elementary import exp, log, polynomial
from xevmiss.core.jit import compiled, inlined, integer, summing
from xevmiss.model.optimise import bilinear, factorise
from xevmiss.model.targets import set_climate_parameters
from xevmiss.model.workspace import (
    BOUND,
    CHANGE,
    COLLINEAR,
    COVARIATES,
    EXPOSURE,
    EXTREME,
    GUMBEL_VARIATE,
    INTENSITY,
    LANES,
    LEVEL,
    LOG_EXPOSURE,
    LOG_SIGMA,
    LOWER,
    MU,
    N_GEV_PARAMETERS,
    PARAMETER,
    PROPORTIONAL,
    RANK,
    SIGMA,
    TILE,
    VARIATE,
    WEIGHT,
    XI,
    Cell,
    copy_vector,
    has_covariates,
    has_fixed_shape,
    n_covariates,
    n_parameters,
)

# Below xi = -1 the likelihood has no bound, as the upper end closes in on the largest event. But if
# a maximum is known to lie above every event, as with low flows at their floor, the end cannot
# close in. Lower shapes are then allowed.
LEAST_SHAPE_IF_CENSORED = -3.0
# log gamma(1 - xi) / xi is Euler's constant plus the terms zeta(k) xi^(k - 1) / k. These few are
# enough for a start.
LOG_GAMMA_SERIES = (0.1696, 0.2074, 0.2706, 0.4007, 0.8225, 0.5772)


class Samples(NamedTuple):
    """What is known of each block of many cells. Minima have been negated, to make them maxima.

    Apart from its listed events, a block's largest value lies between `lower` and `upper`, which
    may be infinite. Where they are NaN, it lies below the last event. An array that the model does
    not need has an empty axis.
    """

    events: np.ndarray  # on (cell, block, rank), falling, and padded with NaN
    lower: np.ndarray  # on (cell, block)
    upper: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    covariates: np.ndarray  # on (cell, covariate, block)
    at: np.ndarray  # on (cell, covariate): where the parameters are reported
    prior_mean: np.ndarray  # on (cell, parameter), as estimates are reported
    prior_precision: np.ndarray  # on (cell, parameter, parameter), with log sigma for sigma


@compiled
def load_cell(cell: Cell, terms: np.ndarray, samples: Samples, index: int, min_blocks: int) -> int:
    """Load the blocks of cell `index` that have a positive weight. Returns the cell's status."""
    sample = cell.sample
    gather_terms(cell, terms, samples, index, integer(0), samples.weight.shape[1])
    precision = samples.prior_precision[index]
    cell.prior.size = 0
    for j in range(len(precision)):
        if precision[j, j] > 0.0:
            cell.prior.size = n_parameters(cell)
    if cell.prior.size:  # The prior makes up for a short record.
        least_blocks = least_values = N_GEV_PARAMETERS
    else:
        least_blocks = max(min_blocks, n_parameters(cell))
        least_values = max(min_blocks // 2, n_parameters(cell))
    if not sample.is_maxima:  # A block may hold several events.
        least_blocks = min(least_blocks, min_blocks)
    if sample.n_blocks < least_blocks:
        return flags.TOO_FEW_BLOCKS
    status = choose_units(cell, terms, least_values)
    if status != flags.OK:
        return status
    if has_covariates(cell):
        _choose_covariate_units(cell, samples.covariates[index], samples.weight[index])
    standardise(cell, terms)
    if has_covariates(cell) and not _has_independent_covariates(
        cell, samples.covariates[index], samples.weight[index]
    ):
        return flags.BAD_COVARIATE
    set_start(cell, terms)
    if cell.prior.size:
        set_own_prior(cell, samples.at[index], samples.prior_mean[index], precision)
    return flags.OK


@compiled
def gather_terms(
    cell: Cell, terms: np.ndarray, samples: Samples, index: int, first: int, stop: int
) -> None:
    """Lay out the terms of a range of blocks, in the data's units.

    The row LOG_EXPOSURE holds r itself until `standardise` takes its logarithm.
    """
    sample = cell.sample
    sample.n_events = sample.n_bounds = sample.n_blocks = 0
    weight = samples.weight[index, first:stop]
    for i in range(len(weight)):
        sample.n_blocks += weight[i] > 0.0
    if holds_only_maxima(samples) and sample.n_blocks == len(weight):  # The usual case is a copy.
        sample.n_events = n = len(weight)
        events = samples.events[index, first:stop].flat
        for i in range(n):
            terms[EXTREME, i] = events[i]
        copy_vector(samples.exposure[index, first:stop], terms[EXPOSURE], n)
        copy_vector(samples.exposure[index, first:stop], terms[LOG_EXPOSURE], n)
        copy_vector(weight, terms[WEIGHT], n)
        for c in range(n_covariates(cell)):
            copy_vector(samples.covariates[index, c, first:stop], terms[COVARIATES + c], n)
    else:
        for block in range(first, stop):
            if samples.weight[index, block] > 0.0:
                _add_block(cell, terms, samples, index, block)
    sample.is_maxima = samples.events.shape[2] == 1 and sample.n_bounds == 0
    # Pad with copies of the first event, which are as finite as it is, but have no weight.
    sample.n_padded = (sample.n_events + LANES - 1) // LANES * LANES
    for i in range(sample.n_events, sample.n_padded):
        for row in range(len(terms)):
            terms[row, i] = terms[row, 0]
        terms[WEIGHT, i] = 0.0


@inlined
def holds_only_maxima(samples: Samples) -> bool:
    """Whether no block of any cell can have a bound, or a second event."""
    return samples.events.shape[2] == 1 and samples.upper.shape[1] == 0


@inlined
def _add_block(cell: Cell, terms: np.ndarray, samples: Samples, index: int, block: int) -> None:
    """Append a block's events, and its bound if it has one."""
    sample = cell.sample
    events = samples.events[index, block]
    exposure = samples.exposure[index, block]
    bound = -1
    if samples.upper.shape[1] and not math.isnan(samples.upper[index, block]):
        bound = _add_bound(cell, terms, samples, index, block)
    for rank in range(len(events)):
        if math.isnan(events[rank]):
            break
        i = sample.n_events
        _copy_weight_and_covariates(cell, terms, i, samples, index, block)
        terms[EXTREME, i] = events[rank]
        terms[RANK, i] = rank
        terms[BOUND, i] = bound
        terms[LOG_EXPOSURE, i] = exposure
        # A block adds -r exp(-y) once: at its bound if it has one, or else at its smallest event.
        is_smallest = rank + 1 == len(events) or math.isnan(events[rank + 1])
        terms[EXPOSURE, i] = exposure if is_smallest and bound < 0 else 0.0
        sample.n_events += 1


@compiled
def _add_bound(cell: Cell, terms: np.ndarray, samples: Samples, index: int, block: int) -> int:
    """Append a block's bound, and return its column.

    Successive blocks that stay below the same threshold share one term, if there is no trend. The
    product of their G^r is G to the sum of their exposures.
    """
    sample = cell.sample
    lower, upper = samples.lower[index, block], samples.upper[index, block]
    exposure = samples.exposure[index, block]
    i = sample.first_bound + sample.n_bounds
    if (
        sample.n_bounds
        and not n_covariates(cell)
        and terms[EXTREME, i - 1] == upper
        and lower == terms[LOWER, i - 1] == -math.inf
    ):
        terms[EXPOSURE, i - 1] += exposure * samples.weight[index, block] / terms[WEIGHT, i - 1]
        return i - 1
    _copy_weight_and_covariates(cell, terms, i, samples, index, block)
    terms[LOWER, i], terms[EXTREME, i] = lower, upper
    terms[EXPOSURE, i] = exposure
    sample.n_bounds += 1
    return i


@inlined
def _copy_weight_and_covariates(
    cell: Cell, terms: np.ndarray, i: int, samples: Samples, index: int, block: int
) -> None:
    terms[WEIGHT, i] = samples.weight[index, block]
    for c in range(n_covariates(cell)):
        terms[COVARIATES + c, i] = samples.covariates[index, c, block]


@summing
def standardise(cell: Cell, terms: np.ndarray) -> None:
    """Put freshly gathered terms in the cell's standard units."""
    sample = cell.sample
    total_weight = 0.0
    centre, over_spread = sample.centre, 1.0 / sample.spread
    for i in range(sample.n_padded):
        terms[EXTREME, i] = (terms[EXTREME, i] - centre) * over_spread
        terms[LOG_EXPOSURE, i] = log(terms[LOG_EXPOSURE, i])
        total_weight += terms[WEIGHT, i]
    sample.total_weight = total_weight
    sample.least_shape = -1.0
    for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
        terms[EXTREME, i] = (terms[EXTREME, i] - centre) * over_spread
        terms[LOWER, i] = (terms[LOWER, i] - centre) * over_spread
        if terms[LOWER, i] > -math.inf and _is_above_events(cell, terms, terms[LOWER, i]):
            sample.least_shape = LEAST_SHAPE_IF_CENSORED
    for c in range(n_covariates(cell)):
        row = terms[COVARIATES + c]
        centre, spread = sample.covariate_centre[c], sample.covariate_spread[c]
        for i in range(sample.n_padded):
            row[i] = (row[i] - centre) / spread
        for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
            row[i] = (row[i] - centre) / spread


@compiled
def _is_above_events(cell: Cell, terms: np.ndarray, bound: float) -> bool:
    n_above = 0
    for i in range(cell.sample.n_events):
        n_above += terms[EXTREME, i] >= bound
    return n_above == 0


@compiled
def _choose_covariate_units(cell: Cell, covariates: np.ndarray, weight: np.ndarray) -> None:
    """Take each covariate's mean and standard deviation over the blocks in use."""
    sample = cell.sample
    for c in range(n_covariates(cell)):
        total = 0.0
        for i in range(len(weight)):
            total += covariates[c, i] if weight[i] > 0.0 else 0.0
        sample.covariate_centre[c] = total / sample.n_blocks
        sample.covariate_spread[c] = math.sqrt(_covariance(cell, covariates, weight, c, c))


@compiled
def _has_independent_covariates(cell: Cell, covariates: np.ndarray, weight: np.ndarray) -> bool:
    """False if a covariate is absent, constant or a combination of the others."""
    correlation = cell.scratch.factor
    spread = cell.sample.covariate_spread
    for c in range(n_covariates(cell)):
        if not spread[c] > 1e-12 * abs(cell.sample.covariate_centre[c]):
            return False
        for other in range(c):
            covariance = _covariance(cell, covariates, weight, c, other)
            correlation[c, other] = covariance / (spread[c] * spread[other])
        correlation[c, c] = 1.0 - COLLINEAR
    return factorise(correlation, n_covariates(cell))


@summing
def _covariance(
    cell: Cell, covariates: np.ndarray, weight: np.ndarray, c: int, other: int
) -> float:
    centre = cell.sample.covariate_centre
    total = 0.0
    for i in range(len(weight)):
        product = (covariates[c, i] - centre[c]) * (covariates[other, i] - centre[other])
        total += product if weight[i] > 0.0 else 0.0
    return total / cell.sample.n_blocks


# The standard units, and the point from which the search starts


@compiled
def choose_units(cell: Cell, terms: np.ndarray, least: int) -> int:
    """Centre on the median and scale by the quartiles, which no outlier can upset.

    The values are the events and the middles of the finite bounds, and there must be `least` of
    them. This also sets a first start for the search. Returns a status.
    """
    sample = cell.sample
    values = terms[EXTREME]
    n = sample.n_events
    if sample.n_bounds:
        values = terms[VARIATE]  # This row and INTENSITY are free until the first evaluation.
        copy_vector(terms[EXTREME], values, n)
        for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
            values[n] = 0.5 * (terms[LOWER, i] + terms[EXTREME, i])
            if math.isfinite(values[n]):
                n += 1
    if n < least:
        return flags.TOO_FEW_BLOCKS
    ordered = terms[INTENSITY]
    count = _sort_subsample(cell, values, n, ordered)
    sample.centre = ordered[count // 2]
    sample.spread = ordered[3 * count // 4] - ordered[count // 4]
    if sample.spread == 0.0:
        for i in range(n):
            sample.spread = max(sample.spread, abs(values[i] - sample.centre))
    if not sample.spread > 1e-15 * abs(sample.centre):
        return flags.CONSTANT
    _start_from_l_moments(cell, ordered, count)
    return flags.OK


@summing
def set_start(cell: Cell, terms: np.ndarray) -> None:
    """Move the start from the distribution of the values to that of a complete block."""
    sample = cell.sample
    start = sample.start
    total = 0.0
    if sample.is_maxima:
        for i in range(sample.n_padded):
            total += terms[WEIGHT, i] * terms[EXPOSURE, i]
        compensate_for_exposure(start, log(total / sample.total_weight))
    elif sample.n_events:  # With xi = 0, the best mu has a closed form.
        start[XI] = 0.0
        over_sigma = exp(-start[LOG_SIGMA])
        for k in range(sample.n_events + sample.n_bounds):
            i = k if k < sample.n_events else sample.first_bound + k - sample.n_events
            total += terms[WEIGHT, i] * terms[EXPOSURE, i] * exp(-terms[EXTREME, i] * over_sigma)
        start[MU] = log(sample.total_weight / total) / over_sigma
    if has_fixed_shape(cell):
        start[XI] = cell.model.shape


@inlined
def _sort_subsample(cell: Cell, values: np.ndarray, n: int, ordered: np.ndarray) -> int:
    """Sort up to TILE evenly spaced values into `ordered`, and return how many there are.

    It counts each value's rank, which needs no branches and so vectorises.
    """
    count = min(n, TILE)
    chosen, key, rank = cell.tile.mu, cell.tile.key, cell.tile.rank
    for i in range(count):
        chosen[i] = values[i]
    if n > TILE:
        for i in range(TILE):
            chosen[i] = values[i * n // TILE]
    a, b, c = chosen[0], chosen[count // 2], chosen[count - 1]
    typical = max(min(a, b), min(max(a, b), c))
    for i in range(TILE):  # Single precision, about a typical value, is enough to find a start.
        key[i] = chosen[i] - typical
        rank[i] = 0
    for i in range(count, TILE):
        key[i] = math.inf
    for j in range(0, count, 4):
        p, q, r, s = key[j], key[j + 1], key[j + 2], key[j + 3]
        for i in range(TILE):
            rank[i] += np.uint32(p < key[i]) + (q < key[i]) + (r < key[i]) + (s < key[i])
    for i in range(count):
        ordered[i] = math.nan
    for i in range(count):
        ordered[rank[i]] = chosen[i]
    for i in range(1, count):  # Tied values share a rank, and leave the next ones empty.
        if math.isnan(ordered[i]):
            ordered[i] = ordered[i - 1]
    return count


@summing
def _start_from_l_moments(cell: Cell, ordered: np.ndarray, n: int) -> None:
    """Set the start to a quick approximation of the estimates of lmoments.py, with a mild shape."""
    b0 = b1 = b2 = 0.0
    for i in range(n):
        x = ordered[i] - cell.sample.centre
        b0, b1, b2 = b0 + x, b1 + x * i, b2 + x * i * (i - 1.0)
    scale = 1.0 / (n * cell.sample.spread)
    b0, b1, b2 = b0 * scale, b1 * scale / (n - 1), b2 * scale / ((n - 1) * (n - 2))
    c = (2.0 * b1 - b0) / (3.0 * b2 - b0) - math.log(2.0) / math.log(3.0)
    xi = min(max(-7.859 * c - 2.9554 * c * c, -0.45), 0.45)
    xi = xi if abs(xi) > 1e-3 else 1e-3
    gamma = exp(xi * polynomial(xi, LOG_GAMMA_SERIES))
    sigma = (2.0 * b1 - b0) * xi / (gamma * (exp(xi * math.log(2.0)) - 1.0))
    if not 0.0 < sigma < 5.0:  # Ties or an outlier have upset the moments: use the quartiles.
        sigma, b0 = 0.6, 0.2
    cell.sample.start[MU] = b0 - sigma * (gamma - 1.0) / xi
    cell.sample.start[LOG_SIGMA] = log(sigma)
    cell.sample.start[XI] = xi


@inlined
def compensate_for_exposure(theta: np.ndarray, log_exposure: float) -> None:
    """Move the parameters so that G^r is about what G was.

    This undoes equation (6) of Simpson and Northrop (2026), to first order in log r.
    """
    theta[MU] -= exp(theta[LOG_SIGMA]) * log_exposure
    theta[LOG_SIGMA] -= theta[XI] * log_exposure


# Between standard units and reported ones


@inlined
def set_climate(cell: Cell, column: int, covariates: np.ndarray) -> None:
    """Set a target's climate (column 0) or its reference (column 1), from the data's covariates."""
    for c in range(n_covariates(cell)):
        offset = covariates[c] - cell.sample.covariate_centre[c]
        cell.search.climates[c, column] = offset / cell.sample.covariate_spread[c]


@inlined
def set_life(cell: Cell, covariates: np.ndarray) -> None:
    """Set the years of a service life, from the data's covariates on (covariate, year)."""
    cell.life.n_years = covariates.shape[1]
    for c in range(n_covariates(cell)):
        centre, spread = cell.sample.covariate_centre[c], cell.sample.covariate_spread[c]
        for t in range(cell.life.n_years):
            cell.life.climates[c, t] = (covariates[c, t] - centre) / spread


@inlined
def unit_of(cell: Cell, j: int) -> float:
    """The reported size of one standard unit of mu, log sigma, xi or a slope."""
    if j < N_GEV_PARAMETERS:
        return cell.sample.spread if j == MU else 1.0
    is_location = cell.model.trend != PROPORTIONAL and j - N_GEV_PARAMETERS < n_covariates(cell)
    spread = cell.sample.covariate_spread[(j - N_GEV_PARAMETERS) % n_covariates(cell)]
    return (cell.sample.spread if is_location else 1.0) / spread


@compiled
def report_optimum(
    cell: Cell, at: np.ndarray, estimates: np.ndarray, covariance: np.ndarray
) -> None:
    """Write out the optimum and its covariance as they are reported."""
    report_parameters(cell, cell.optimum.theta, at, estimates)
    jacobian = cell.scratch.factor
    size = n_parameters(cell)
    for k in range(size):
        jacobian[LOG_SIGMA, k] *= estimates[LOG_SIGMA]
    for j in range(size):
        for k in range(j + 1):
            covariance[j, k] = bilinear(jacobian[j], cell.covariance, jacobian[k], size)
            covariance[k, j] = covariance[j, k]


@compiled
def report_parameters(cell: Cell, theta: np.ndarray, at: np.ndarray, estimates: np.ndarray) -> None:
    """Write out theta as it is reported.

    The Jacobian of that, with log sigma for sigma, is left in `cell.scratch.factor`.
    """
    jacobian = cell.scratch.factor
    tile = cell.tile
    spread = cell.sample.spread
    set_climate(cell, 0, at)
    set_climate_parameters(cell, theta)
    estimates[MU] = cell.sample.centre + spread * tile.mu[0]
    estimates[LOG_SIGMA] = spread * math.exp(tile.log_sigma[0])
    for k in range(n_parameters(cell)):
        jacobian[MU, k] = spread * tile.d_mu[k, 0]
        jacobian[LOG_SIGMA, k] = tile.d_log_sigma[k, 0]
    for j in range(XI, n_parameters(cell)):
        estimates[j] = unit_of(cell, j) * theta[j]
        for k in range(n_parameters(cell)):
            jacobian[j, k] = unit_of(cell, j) if j == k else 0.0


@compiled
def set_own_prior(cell: Cell, at: np.ndarray, mean: np.ndarray, precision: np.ndarray) -> None:
    """Take a normal prior on the reported parameters to standard units, linearised at its mean."""
    prior, size = cell.prior, n_parameters(cell)
    restore_parameters(cell, at, mean)
    copy_vector(cell.current.theta, prior.mean, size)
    report_parameters(cell, prior.mean, at, cell.scratch.step)
    jacobian = cell.scratch.factor
    for j in range(size):
        prior.tilt[j] = 0.0
        for k in range(size):
            total = 0.0
            for a in range(size):
                for b in range(size):
                    total += jacobian[a, j] * precision[a, b] * jacobian[b, k]
            prior.precision[j, k] = total


@compiled
def restore_parameters(cell: Cell, at: np.ndarray, estimates: np.ndarray) -> None:
    """Set `cell.current.theta` from reported estimates."""
    theta = cell.current.theta
    theta[MU] = (estimates[MU] - cell.sample.centre) / cell.sample.spread
    theta[LOG_SIGMA] = math.log(estimates[LOG_SIGMA] / cell.sample.spread)
    for j in range(XI, n_parameters(cell)):
        theta[j] = estimates[j] / unit_of(cell, j)
    if has_covariates(cell):  # Go from `at` back to the centre of the covariates.
        set_climate(cell, 0, at)
        for c in range(n_covariates(cell)):
            cell.search.climates[c, 0] *= -1.0
        set_climate_parameters(cell, theta)
        theta[MU], theta[LOG_SIGMA] = cell.tile.mu[0], cell.tile.log_sigma[0]


@inlined
def set_target(cell: Cell, kind: int, argument: float) -> None:
    """Choose the target (see targets.py). An argument that is a data value is standardised."""
    cell.search.kind = kind
    if kind >= GUMBEL_VARIATE:  # This kind and all later ones take a data value.
        cell.search.argument = (argument - cell.sample.centre) / cell.sample.spread
    else:
        cell.search.argument = argument


@compiled
def target_in_data_units(cell: Cell, value: float) -> float:
    """Convert a value of the chosen target from standard units to those of the data."""
    if cell.search.kind == LEVEL:
        return cell.sample.centre + cell.sample.spread * value
    if cell.search.kind == PARAMETER:
        return value * unit_of(cell, int(cell.search.argument))
    if cell.search.kind == SIGMA:
        return max(value, 0.0) * cell.sample.spread
    return value * cell.sample.spread if cell.search.kind == CHANGE else value
