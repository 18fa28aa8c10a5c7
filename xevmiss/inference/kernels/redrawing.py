"""One replicate of a fit: redraw each block from G^r, observe it as before, and fit again."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import compiled, inlined, integer
from xevmiss.core.elementary import exp, log
from xevmiss.inference.kernels.interval_cells import (
    reload,
    resume,
)
from xevmiss.model.kernels.codes import XI
from xevmiss.model.kernels.gev import quantile
from xevmiss.model.kernels.linear import factorise
from xevmiss.model.kernels.maximum import estimate
from xevmiss.model.kernels.moments import estimate_by_moments
from xevmiss.model.kernels.sample import Samples, gather, standardise
from xevmiss.model.kernels.scaling import set_climate
from xevmiss.model.kernels.targets import place_climates
from xevmiss.model.kernels.workspace import (
    EXTREME,
    TILE,
    Cell,
    copy_vector,
    size_of,
)

GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
# The rows of `Redrawn.blocks`. POSITION counts the blocks in use.
LOCATION, SCALE, LOG_SHARE, POSITION = range(4)


class Redrawn(NamedTuple):
    """Room for one cell's replicate, and how its blocks are observed."""

    events: np.ndarray  # As in Samples, for one cell
    lower: np.ndarray
    upper: np.ndarray
    blocks: np.ndarray
    truth: np.ndarray
    threshold: np.ndarray  # on (cell, block), or with no blocks
    lowest: float  # A maximum beyond these is known only to lie beyond them.
    highest: float
    seed: int


@compiled
def take_for_truth(
    cell: Cell,
    terms: np.ndarray,
    samples: Samples,
    estimates: np.ndarray,
    index: int,
    redrawn: Redrawn,
    by_moments: bool | None,
) -> bool:
    """Take the cell's fit for the truth, and find each block's distribution under it."""
    if by_moments is None:
        is_fitted = resume(cell, terms, samples, estimates, index)
    else:
        is_fitted = reload(cell, terms, samples, estimates, index)
        copy_vector(cell.current.theta, cell.best.theta, size_of(cell))
    if not is_fitted:
        return False
    copy_vector(cell.best.theta, redrawn.truth, size_of(cell))
    sample, position = cell.sample, 0
    for block in range(samples.weight.shape[1]):
        set_climate(cell, 0, samples.covariates[index, :, block])
        place_climates(cell, redrawn.truth)
        redrawn.blocks[LOCATION, block] = sample.centre + sample.spread * cell.tile.mu[0]
        redrawn.blocks[SCALE, block] = sample.spread * math.exp(cell.tile.log_sigma[0])
        redrawn.blocks[LOG_SHARE, block] = math.log(samples.exposure[index, block])
        redrawn.blocks[POSITION, block] = position
        position += samples.weight[index, block] > 0.0
    return True


@compiled
def refit(
    cell: Cell,
    terms: np.ndarray,
    samples: Samples,
    index: int,
    redrawn: Redrawn,
    stream: np.uint64,
    replicate: int,
    by_moments: bool | None,
) -> bool:
    n_blocks, first = samples.weight.shape[1], replicate * cell.sample.n_blocks
    blocks, xi, one = redrawn.blocks, redrawn.truth[XI], slice(index, index + 1)
    if cell.sample.is_maxima:
        maxima = redrawn.events.flat
        for block in range(n_blocks):
            wait = _exponential(stream, first + integer(blocks[POSITION, block]))
            maxima[block] = _event(blocks, block, wait, xi)
    else:
        for block in range(n_blocks):
            _redraw_block(
                samples, index, block, redrawn, stream, first + integer(blocks[POSITION, block])
            )
    replica = Samples(
        redrawn.events,
        redrawn.lower,
        redrawn.upper,
        samples.exposure[one],
        samples.weight[one],
        samples.covariates[one],
        samples.at[one],
        samples.prior_mean[one],
        samples.prior_precision[one],
    )
    gather(cell, terms, replica, integer(0), integer(0), n_blocks)
    standardise(cell, terms)
    if by_moments is not None:
        return estimate_by_moments(cell, terms)
    else:
        if cell.prior.size:
            _redraw_prior(cell, redrawn.truth, _mix(~stream + np.uint64(replicate)))
        copy_vector(redrawn.truth, cell.current.theta, size_of(cell))
        return estimate(cell, terms)


@compiled
def _redraw_block(
    samples: Samples, index: int, block: int, redrawn: Redrawn, stream: np.uint64, counter: int
) -> None:
    """Its events are the arrivals of a Poisson process, the largest first."""
    seen, events = samples.events[index, block], redrawn.events[0, block]
    threshold = redrawn.threshold[index, block] if redrawn.threshold.shape[1] else math.nan
    wait, lower, upper = 0.0, math.nan, math.nan
    for rank in range(len(events)):
        events[rank] = math.nan
        if math.isnan(upper) and (
            rank == 0 or not (math.isnan(threshold) and math.isnan(seen[rank]))
        ):
            wait += _exponential(_mix(stream + np.uint64(rank)), counter)
            events[rank] = _event(redrawn.blocks, block, wait, redrawn.truth[XI])
        if events[rank] <= threshold:
            events[rank], lower, upper = math.nan, -math.inf, threshold
    if not samples.upper.shape[1]:
        return
    given_lower, given_upper = samples.lower[index, block], samples.upper[index, block]
    if math.isnan(threshold) and given_lower <= events[0] <= given_upper:
        events[0], lower, upper = math.nan, given_lower, given_upper
    elif events[0] <= redrawn.lowest:
        events[0], lower, upper = math.nan, -math.inf, redrawn.lowest
    elif events[0] >= redrawn.highest:
        events[0], lower, upper = math.nan, redrawn.highest, math.inf
    redrawn.lower[0, block], redrawn.upper[0, block] = lower, upper


@compiled
def _redraw_prior(cell: Cell, truth: np.ndarray, stream: np.uint64) -> None:
    """What was borrowed is uncertain too: its mean is drawn about the truth, with its precision."""
    prior, factor = cell.prior, cell.scratch.factor
    for j in range(prior.size):
        prior.mean[j], prior.tilt[j] = truth[j], 0.0
        copy_vector(prior.precision[j], factor[j], prior.size)
    factorise(factor, prior.size)
    for k in range(prior.size):
        radius = math.sqrt(2.0 * _exponential(stream, 2 * k) / factor[k, k])
        normal = radius * math.cos(2.0 * math.pi * exp(-_exponential(stream, 2 * k + 1)))
        for j in range(k, prior.size):
            prior.tilt[j] += normal * (factor[j, k] if j > k else 1.0)


@inlined
def _event(blocks: np.ndarray, block: int, wait: float, xi: float) -> float:
    """The value z at which r L(z) is `wait`."""
    z = quantile(blocks[LOG_SHARE, block] - log(wait), xi)[0]
    return blocks[LOCATION, block] + blocks[SCALE, block] * z


@inlined
def _exponential(stream: np.uint64, counter: int) -> float:
    bits = _mix(stream + np.uint64(counter) * GOLDEN_RATIO)
    return -log((np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52)


@compiled
def stream_of(cell: Cell, terms: np.ndarray, seed: int) -> np.uint64:
    """A cell's own stream, keyed by the ranks of its events.

    Neither chunks, threads, the cell's place in the grid nor a change of units can alter those.
    """
    key = _mix(np.uint64(seed) + GOLDEN_RATIO)
    for i in range(cell.sample.n):
        rank = 0
        for j in range(min(cell.sample.n, TILE)):
            rank += terms[EXTREME, j] < terms[EXTREME, i]
        key = _mix(key + GOLDEN_RATIO + np.uint64(rank))
    return key


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 output function: of a counter, it gives independent random bits."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
