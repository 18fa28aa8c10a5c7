"""The parametric bootstrap.

Take the fit for the truth, redraw every block from it, observe the block as it was observed, and
fit again. A block with exposure r has the distribution G**r = exp(-r L), where L = -log G. Its
events are the points of a Poisson process, so the k-th largest is the z that solves

    r L(z) = E_1 + ... + E_k

for independent standard exponential E. Thresholds, bounds and floors then censor the new events.

The limits are Efron's bias-corrected percentiles. If a share p of the refits lies below the
estimate, and s is the normal score of the upper limit, they are the refits' quantiles at

    Phi(2 Phi^-1(p) - s)  and  Phi(2 Phi^-1(p) + s)

The plain percentiles would double the estimate's bias.

The random numbers are a function of the seed, the ranks of the cell's values, and a counter. So
chunks, threads, the cell's place in the grid and a change of units alter nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.elementary import exp, log
from xevmiss.core.jit import compiled, entry_point, inlined, integer
from xevmiss.core.parallel import Cells
from xevmiss.inference.fitted_cells import Targets, is_answerable, reload, resume, set_climates
from xevmiss.model.fit import estimates_of
from xevmiss.model.gev import quantile
from xevmiss.model.lmoments import estimate_by_moments
from xevmiss.model.observations import samples_of, thresholds
from xevmiss.model.optimise import factorise, find_optimum
from xevmiss.model.sample import (
    Samples,
    gather_terms,
    holds_only_maxima,
    set_climate,
    set_target,
    standardise,
    target_in_data_units,
)
from xevmiss.model.specification import Model
from xevmiss.model.targets import evaluate_target, set_climate_parameters
from xevmiss.model.workspace import EXTREME, TILE, XI, Cell, Workspace, copy_vector, n_parameters

# The step between the counters of the SplitMix64 generator: 2**64 over the golden ratio.
GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
# The rows of `Resample.blocks`. BLOCK_INDEX counts only the blocks that are in use.
BLOCK_MU, BLOCK_SIGMA, BLOCK_LOG_EXPOSURE, BLOCK_INDEX = range(4)


class Resample(NamedTuple):
    """One cell's redrawn record, the truth that it is drawn from, and how it is observed."""

    events: np.ndarray  # These three are as in `Samples`, for one cell.
    lower: np.ndarray
    upper: np.ndarray
    blocks: np.ndarray  # on (row, block): each block's true distribution
    truth: np.ndarray  # on (parameter,), in the cell's standard units
    threshold: np.ndarray  # on (cell, block), with no blocks unless the fit has thresholds
    lowest: float  # A maximum beyond these two is known only to lie beyond them.
    highest: float
    seed: int


def bootstrap_inputs(
    cells: Cells, model: Model, rows: slice, seed: int
) -> tuple[Workspace, Samples, np.ndarray, Resample, bool | None]:
    """The first arguments of a kernel that refits a batch of cells.

    The last, `by_moments`, is None and not False for maximum likelihood. Numba drops a branch that
    tests for None, so only the estimator in use is compiled.
    """
    samples = samples_of(cells, model, rows)
    resample = Resample(
        np.array(samples.events[:1]),
        np.array(samples.lower[:1]),
        np.array(samples.upper[:1]),
        np.empty((4, samples.weight.shape[1])),
        np.empty(len(model.parameters)),
        thresholds(cells, model, rows),
        *model.observable,
        seed,
    )
    by_moments = True if model.estimator == "lmoments" else None
    return model.workspace(samples), samples, estimates_of(cells, model, rows), resample, by_moments


@entry_point
def bootstrap_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    resample: Resample,
    by_moments: bool | None,
    targets: Targets,
    draws: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """Set each target in each refit, on (cell, target, replicate). A failed refit leaves NaN."""
    cell, terms = work.cells[0], work.terms
    for index in range(len(draws)):
        if not set_truth(cell, terms, samples, estimates, index, resample, by_moments):
            continue
        set_climates(cell, targets, index)
        stream = random_stream(cell, terms, resample.seed)
        for replicate in range(draws.shape[2]):
            if not refit(cell, terms, samples, index, resample, stream, replicate, by_moments):
                n_failed[index] += 1
                continue
            for t in range(len(targets.kinds)):
                set_target(cell, targets.kinds[t], targets.arguments[index, t])
                if is_answerable(cell):
                    value = evaluate_target(cell, cell.optimum.theta)
                    draws[index, t, replicate] = target_in_data_units(cell, value)


def bias_corrected_limits(
    draws: np.ndarray, estimate: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits, from the draws that are not NaN. This sorts the draws in place.

    Draws may be infinite, so each limit is one of them and never the mean of two.
    """
    from scipy.special import ndtr, ndtri

    draws.sort(axis=-1)
    n = (~np.isnan(draws)).sum(axis=-1, keepdims=True)
    # A draw below the estimate counts twice, and one that ties with it once.
    below = np.add(draws < estimate[..., None], draws <= estimate[..., None], dtype=np.int8)
    share = (below.sum(axis=-1, keepdims=True) + 1) / (2 * n + 2)
    # An estimate that is infinite or undefined has no bias to speak of.
    bias = np.where(np.isfinite(estimate[..., None]), ndtri(share), 0.0)
    ranks = np.rint((n + 1) * ndtr(2 * bias + np.outer(score, [-1, 1]))).astype(np.int64)
    limits = np.take_along_axis(draws, np.clip(ranks, 1, n) - 1, axis=-1)
    return limits[..., 0], limits[..., 1]


# One replicate


@compiled
def set_truth(
    cell: Cell,
    terms: np.ndarray,
    samples: Samples,
    estimates: np.ndarray,
    index: int,
    resample: Resample,
    by_moments: bool | None,
) -> bool:
    """Take the cell's fit for the truth, and find each block's distribution. False with no fit."""
    if by_moments is None:
        is_fitted = resume(cell, terms, samples, estimates, index)
    else:
        is_fitted = reload(cell, terms, samples, estimates, index)
        copy_vector(cell.current.theta, cell.optimum.theta, n_parameters(cell))
    if not is_fitted:
        return False
    copy_vector(cell.optimum.theta, resample.truth, n_parameters(cell))
    sample = cell.sample
    position = 0
    for block in range(samples.weight.shape[1]):
        set_climate(cell, 0, samples.covariates[index, :, block])
        set_climate_parameters(cell, resample.truth)
        resample.blocks[BLOCK_MU, block] = sample.centre + sample.spread * cell.tile.mu[0]
        resample.blocks[BLOCK_SIGMA, block] = sample.spread * math.exp(cell.tile.log_sigma[0])
        resample.blocks[BLOCK_LOG_EXPOSURE, block] = math.log(samples.exposure[index, block])
        resample.blocks[BLOCK_INDEX, block] = position
        if samples.weight[index, block] > 0.0:
            position += 1
    return True


@compiled
def refit(
    cell: Cell,
    terms: np.ndarray,
    samples: Samples,
    index: int,
    resample: Resample,
    stream: np.uint64,
    replicate: int,
    by_moments: bool | None,
) -> bool:
    """Redraw the cell's blocks and fit them, into `cell.optimum`. False if the fit fails."""
    n_blocks = samples.weight.shape[1]
    first = replicate * cell.sample.n_blocks  # The counter of this replicate's first block
    blocks = resample.blocks
    xi = resample.truth[XI]
    one = slice(index, index + 1)
    if holds_only_maxima(samples):
        maxima = resample.events.flat
        for block in range(n_blocks):
            counter = first + integer(blocks[BLOCK_INDEX, block])
            arrival = _standard_exponential(stream, counter)
            maxima[block] = _event_value(blocks, block, arrival, xi)
    else:
        for block in range(n_blocks):
            counter = first + integer(blocks[BLOCK_INDEX, block])
            _redraw_block(samples, index, block, resample, stream, counter)
    new_samples = Samples(
        resample.events,
        resample.lower,
        resample.upper,
        samples.exposure[one],
        samples.weight[one],
        samples.covariates[one],
        samples.at[one],
        samples.prior_mean[one],
        samples.prior_precision[one],
    )
    gather_terms(cell, terms, new_samples, integer(0), integer(0), n_blocks)
    standardise(cell, terms)
    if by_moments is not None:
        return estimate_by_moments(cell, terms)
    else:
        if cell.prior.size:
            _redraw_prior(cell, resample.truth, _mix(~stream + np.uint64(replicate)))
        copy_vector(resample.truth, cell.current.theta, n_parameters(cell))
        return find_optimum(cell, terms)


@compiled
def _redraw_block(
    samples: Samples, index: int, block: int, resample: Resample, stream: np.uint64, counter: int
) -> None:
    """Redraw a block's events, the largest first, and censor them as the real ones were."""
    seen = samples.events[index, block]
    events = resample.events[0, block]
    threshold = resample.threshold[index, block] if resample.threshold.shape[1] else math.nan
    arrival = 0.0
    lower = upper = math.nan
    for rank in range(len(events)):
        events[rank] = math.nan
        # Peaks go on down to the threshold. Otherwise a block keeps as many events as it had.
        is_kept = rank == 0 or not math.isnan(threshold) or not math.isnan(seen[rank])
        if math.isnan(upper) and is_kept:
            arrival += _standard_exponential(_mix(stream + np.uint64(rank)), counter)
            events[rank] = _event_value(resample.blocks, block, arrival, resample.truth[XI])
        if events[rank] <= threshold:
            events[rank], lower, upper = math.nan, -math.inf, threshold
    if not samples.upper.shape[1]:
        return
    given_lower, given_upper = samples.lower[index, block], samples.upper[index, block]
    is_peaks = len(events) > 1 and not math.isnan(threshold)
    if not is_peaks and given_lower <= events[0] <= given_upper:
        events[0], lower, upper = math.nan, given_lower, given_upper
    elif events[0] <= resample.lowest:
        events[0], lower, upper = math.nan, -math.inf, resample.lowest
    elif events[0] >= resample.highest:
        events[0], lower, upper = math.nan, resample.highest, math.inf
    resample.lower[0, block], resample.upper[0, block] = lower, upper


@compiled
def _redraw_prior(cell: Cell, truth: np.ndarray, stream: np.uint64) -> None:
    """Redraw the mean of a pooled prior about the truth, since what was borrowed is uncertain too.

    The precision may be singular. So the draw is added to the prior's gradient, as a normal vector
    whose covariance is that precision. Box and Muller's transform gives the normal deviates.
    """
    prior, factor = cell.prior, cell.scratch.factor
    for j in range(prior.size):
        prior.mean[j] = truth[j]
        prior.tilt[j] = 0.0
        copy_vector(prior.precision[j], factor[j], prior.size)
    factorise(factor, prior.size)
    for k in range(prior.size):
        radius = math.sqrt(2.0 * _standard_exponential(stream, 2 * k) / factor[k, k])
        normal = radius * math.cos(2.0 * math.pi * exp(-_standard_exponential(stream, 2 * k + 1)))
        for j in range(k, prior.size):
            prior.tilt[j] += normal * (factor[j, k] if j > k else 1.0)


@inlined
def _event_value(blocks: np.ndarray, block: int, arrival: float, xi: float) -> float:
    """The value z at which r L(z) equals the arrival time of a Poisson process of unit rate."""
    z = quantile(blocks[BLOCK_LOG_EXPOSURE, block] - log(arrival), xi)[0]
    return blocks[BLOCK_MU, block] + blocks[BLOCK_SIGMA, block] * z


# Random numbers


@compiled
def random_stream(cell: Cell, terms: np.ndarray, seed: int) -> np.uint64:
    """The key of a cell's own random numbers, made from the seed and the ranks of its events."""
    key = _mix(np.uint64(seed) + GOLDEN_RATIO)
    for i in range(cell.sample.n_events):
        rank = 0
        for j in range(min(cell.sample.n_events, TILE)):
            rank += terms[EXTREME, j] < terms[EXTREME, i]
        key = _mix(key + GOLDEN_RATIO + np.uint64(rank))
    return key


@inlined
def _standard_exponential(stream: np.uint64, counter: int) -> float:
    bits = _mix(stream + np.uint64(counter) * GOLDEN_RATIO)
    return -log((np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52)


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The output function of SplitMix64, which turns a counter into independent random bits."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
