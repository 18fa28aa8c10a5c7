"""The posterior's log density at thousands of nodes, which is most of the posterior's work.

`penalised_log_likelihood` in model/likelihood.py gives it, a node at a time. But a weight needs
only five digits, so most cells take a quicker way to the same sum: in single precision, a term at a
time, along a tile of nodes. The tests hold the one to the other.
"""

import math
from typing import Annotated

import numpy as np

from xevmiss.core.elementary import aligned_zeros, exp, single, single_expm1, single_log1p
from xevmiss.core.jit import compiled, inlined
from xevmiss.model.likelihood import log_shape_prior, penalised_log_likelihood
from xevmiss.model.workspace import (
    COVARIATES,
    EXPOSURE,
    EXTREME,
    LOCATION,
    LOG_SIGMA,
    LOWER,
    MAX_PARAMETERS,
    MU,
    N_GEV_PARAMETERS,
    NORMAL_PRIOR,
    PROPORTIONAL,
    WEIGHT,
    XI,
    Cell,
    copy_vector,
    has_covariates,
    n_covariates,
    n_parameters,
    record_dtype,
)

NODE_TILE = 256  # So many nodes stay in the processor's nearest cache.
# Single precision serves up to this many terms, if no value lies over this many scales from the
# median. Its rounding then changes a weight by far less than the nodes' own error.
MOST_TERMS = 2000
MOST_SCALES = 1000.0

# An event outside the support gets this Gumbel variate. A sum below LEAST_SUM then counts as -inf.
OUTSIDE = 1e30
LEAST_SUM = -1e15

ByNode = Annotated[np.ndarray, "f4", NODE_TILE]


class NodeTile:
    """A tile of nodes, and what they make of one term. It is a record, as in model/workspace.py."""

    theta: Annotated[np.ndarray, "f4", MAX_PARAMETERS, NODE_TILE]
    xi_over_sigma: ByNode  # At the centre of the covariates
    minus_over_xi: ByNode
    departure: ByNode  # z times that sigma, which is x - mu unless sigma follows a covariate
    log_growth: ByNode  # What the term's covariates add to log sigma
    minus_variate: ByNode
    minus_variates: ByNode  # The sum of -w y so far
    total: ByNode  # The sum of the terms' other parts


def allocate_tile() -> np.ndarray:
    return aligned_zeros(1, record_dtype(NodeTile, 0))


@compiled
def suits_single_precision(cell: Cell, terms: np.ndarray, log_sigma: float) -> bool:
    """Whether the quicker way serves a cell of about this scale. It knows no lower bounds."""
    sample = cell.sample
    reach = MOST_SCALES * math.exp(log_sigma)
    suits = sample.n_events + sample.n_bounds <= MOST_TERMS
    for i in range(sample.n_events):
        suits &= abs(terms[EXTREME, i]) < reach
    for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
        suits &= (abs(terms[EXTREME, i]) < reach) & (terms[LOWER, i] == -math.inf)
    return suits


@inlined
def load_node(cell: Cell, theta: np.ndarray, node: int) -> None:
    """Make one column of theta the trial point."""
    for j in range(n_parameters(cell)):
        cell.trial.theta[j] = theta[j, node]


@compiled
def set_log_densities(cell: Cell, terms: np.ndarray, theta: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the penalised log-likelihood of theta on (parameter, node), or to -inf."""
    for i in range(len(out)):
        load_node(cell, theta, i)
        out[i] = penalised_log_likelihood(cell, terms, cell.trial)


@compiled
def set_single_log_densities(
    cell: Cell, terms: np.ndarray, theta: np.ndarray, tile: NodeTile, out: np.ndarray
) -> None:
    """As `set_log_densities`, but in single precision and up to a constant.

    The nodes must fill whole tiles.
    """
    sample = cell.sample
    total_weight, least_shape = sample.total_weight, sample.least_shape
    _set_log_priors(cell, theta, out)
    for first in range(0, len(out), NODE_TILE):
        for j in range(n_parameters(cell)):
            copy_vector(theta[j, first:], tile.theta[j], NODE_TILE)
        own, log_sigma, xi = out[first:], theta[LOG_SIGMA, first:], theta[XI, first:]
        for i in range(NODE_TILE):
            tile.theta[XI, i] = xi[i] if abs(xi[i]) > 1e-15 else 1e-15
            tile.minus_over_xi[i] = single(-1.0) / tile.theta[XI, i]
            tile.xi_over_sigma[i] = tile.theta[XI, i] * exp(-log_sigma[i])
            tile.minus_variates[i] = tile.total[i] = 0.0
        for k in range(sample.n_events + sample.n_bounds):
            is_event = k < sample.n_events
            column = k if is_event else sample.first_bound + k - sample.n_events
            _add_term(cell, terms, column, is_event, tile)
        for i in range(NODE_TILE):
            total = (1.0 + xi[i]) * tile.minus_variates[i] + tile.total[i]
            value = own[i] + total - total_weight * log_sigma[i]
            is_valid = (xi[i] > least_shape) & (total > LEAST_SUM) & math.isfinite(value)
            own[i] = value if is_valid else -math.inf


@inlined
def _add_term(cell: Cell, terms: np.ndarray, column: int, is_event: bool, tile: NodeTile) -> None:
    """Add an event's -w ((1 + xi) y + r (exp(-y) - 1)). A bound has only the second part."""
    x, xi = single(terms[EXTREME, column]), tile.theta[XI]
    weight = single(terms[WEIGHT, column] * is_event)
    rate = single(terms[WEIGHT, column] * terms[EXPOSURE, column])
    if has_covariates(cell):
        _follow_covariates(cell, terms, column, weight, tile)
    # Outside the support, a bound's intensity is 0 if xi < 0, and else infinite.
    outside, by_xi = single(-OUTSIDE * is_event), single(OUTSIDE * (1 - is_event))
    for i in range(NODE_TILE):
        departure = tile.departure[i] if has_covariates(cell) else x - tile.theta[MU, i]
        u = departure * tile.xi_over_sigma[i]
        inside = single_log1p(u) * tile.minus_over_xi[i]
        tile.minus_variate[i] = inside if u > single(-1.0) else outside + by_xi * xi[i]
    for i in range(NODE_TILE):
        tile.minus_variates[i] += weight * tile.minus_variate[i]
        tile.total[i] -= rate * single_expm1(tile.minus_variate[i])


@inlined
def _follow_covariates(
    cell: Cell, terms: np.ndarray, column: int, weight: float, tile: NodeTile
) -> None:
    """Set a term's departures, and add the -w log sigma that its covariates bring."""
    trend, x = cell.model.trend, single(terms[EXTREME, column])
    for i in range(NODE_TILE):
        tile.departure[i] = x - tile.theta[MU, i]
    for c in range(0 if trend == PROPORTIONAL else n_covariates(cell)):
        slope, covariate = tile.theta[N_GEV_PARAMETERS + c], single(terms[COVARIATES + c, column])
        for i in range(NODE_TILE):
            tile.departure[i] -= slope[i] * covariate
    if trend == LOCATION:
        return
    for c in range(n_covariates(cell)):
        slope = tile.theta[n_parameters(cell) - n_covariates(cell) + c]
        covariate = single(terms[COVARIATES + c, column])
        for i in range(NODE_TILE):
            tile.log_growth[i] = (tile.log_growth[i] if c else single(0.0)) + slope[i] * covariate
    # Dividing by sigma's growth shrinks x - mu. If mu grows too, it shrinks x from the data's zero.
    from_zero = single(terms[EXTREME, column] + cell.sample.centre / cell.sample.spread)
    for i in range(NODE_TILE):
        shrinking = from_zero if trend == PROPORTIONAL else tile.departure[i]
        tile.departure[i] += shrinking * single_expm1(-tile.log_growth[i])
        tile.total[i] -= weight * tile.log_growth[i]


@inlined
def _set_log_priors(cell: Cell, theta: np.ndarray, out: np.ndarray) -> None:
    """Set the values that `add_priors` adds. Only the bootstrap gives a prior a tilt."""
    prior, mean, sd = cell.prior, cell.model.shape_mean, cell.model.shape_sd
    if cell.model.shape_prior == NORMAL_PRIOR:  # The usual prior gets a loop that vectorises.
        for i in range(len(out)):
            out[i] = -0.5 * ((theta[XI, i] - mean) / sd) ** 2
    else:
        for i in range(len(out)):
            out[i] = log_shape_prior(cell, theta[XI, i])[0]
    for a in range(prior.size):
        for b in range(a + 1):
            factor = prior.precision[a, b] * (0.5 if a == b else 1.0)
            mean_a, mean_b = prior.mean[a], prior.mean[b]
            for i in range(len(out)):
                out[i] -= factor * (theta[a, i] - mean_a) * (theta[b, i] - mean_b)
