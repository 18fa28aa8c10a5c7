"""The parametric bootstrap's intervals, and its test of fit."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.elementary import exp, log
from xevmiss.core.jit import compiled, entry_point, inlined, integer
from xevmiss.core.parallel import Cells, batch_size, in_batches
from xevmiss.inference.fitted_cells import Targets, is_answerable, reload, resume, set_climates
from xevmiss.model.fit import estimates_of
from xevmiss.model.gev import quantile
from xevmiss.model.likelihood import evaluate
from xevmiss.model.lmoments import estimate_by_moments
from xevmiss.model.observations import events_per_cell, samples_of, thresholds
from xevmiss.model.optimise import estimate, factorise
from xevmiss.model.sample import (
    Samples,
    gather,
    reported_target,
    set_climate,
    set_target,
    standardise,
)
from xevmiss.model.specification import Model
from xevmiss.model.targets import evaluate_target, place_climates
from xevmiss.model.workspace import (
    BOUND,
    EXTREME,
    INTENSITY,
    LOG_EXPOSURE,
    RANK,
    TILE,
    VARIATE,
    XI,
    Cell,
    Workspace,
    copy_vector,
    size_of,
)

# MERGED: One replicate of a fit: redraw each block from G^r, observe it as before, and fit again.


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


# MERGED: The parametric bootstrap's intervals, and its test of fit.


def bootstrap_draws(
    cells: Cells,
    model: Model,
    batch: slice,
    targets: Targets,
    n_bootstrap: int,
    seed: int,
    n_failed: np.ndarray,
) -> np.ndarray:
    """Each target in each refit, on (cell, target, replicate), with NaN where it failed."""
    draws = np.full((*targets.arguments.shape, n_bootstrap), np.nan)
    bootstrap_cells(*_resampler(cells, model, batch, seed), targets, draws, n_failed)
    return draws


def anderson_darling(
    cells: Cells, model: Model, n_bootstrap: int, seed: int, *, threaded: bool
) -> dict[str, np.ndarray]:
    """`statistic`, its bootstrap `p_value`, and `n_failed`."""
    out = {"statistic": cells.blank(), "p_value": cells.blank()}
    out["n_failed"] = cells.blank(fill=0, dtype=np.int32)

    def work(batch: slice) -> None:
        results = (array[batch] for array in out.values())
        anderson_darling_cells(*_resampler(cells, model, batch, seed), n_bootstrap, *results)

    size = batch_size(events_per_cell(cells), n_bootstrap // 10 + 1)
    in_batches(work, cells.size, size, threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def _resampler(
    cells: Cells, model: Model, batch: slice, seed: int
) -> tuple[Workspace, Samples, np.ndarray, Redrawn, bool | None]:
    samples = samples_of(cells, model, batch)
    redrawn = Redrawn(
        np.array(samples.events[:1]),
        np.array(samples.lower[:1]),
        np.array(samples.upper[:1]),
        np.empty((4, samples.weight.shape[1])),
        np.empty(len(model.parameters)),
        thresholds(cells, model, batch),
        *model.observable,
        seed,
    )
    by_moments = True if model.estimator == "lmoments" else None
    return model.workspace(samples), samples, estimates_of(cells, model, batch), redrawn, by_moments


def percentiles(
    draws: np.ndarray, estimate: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Efron's bias-corrected percentiles of the draws that are not NaN.

    The plain ones double the estimate's bias. Draws may be infinite, so no two are averaged.
    """
    from scipy.special import ndtr, ndtri

    draws.sort(axis=-1)
    n = (~np.isnan(draws)).sum(axis=-1, keepdims=True)
    below = np.add(draws < estimate[..., None], draws <= estimate[..., None], dtype=np.int8)
    share = (below.sum(axis=-1, keepdims=True) + 1) / (2 * n + 2)
    # An estimate that is infinite or undefined has no bias to speak of.
    bias = np.where(np.isfinite(estimate[..., None]), ndtri(share), 0.0)
    ranks = np.rint((n + 1) * ndtr(2 * bias + np.outer(score, [-1, 1]))).astype(np.int64)
    limits = np.take_along_axis(draws, np.clip(ranks, 1, n) - 1, axis=-1)
    return limits[..., 0], limits[..., 1]


# MERGED: The parametric bootstrap of targets.


@entry_point
def bootstrap_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    redrawn: Redrawn,
    by_moments: bool | None,
    targets: Targets,
    draws: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """Each target in each refit, on (cell, target, replicate). A failed refit is left out.

    `by_moments` is None for maximum likelihood, so that only one estimator is compiled.
    """
    cell, terms = work.cells[0], work.terms
    for index in range(len(draws)):
        if not take_for_truth(cell, terms, samples, estimates, index, redrawn, by_moments):
            continue
        set_climates(cell, targets, index)
        stream = stream_of(cell, terms, redrawn.seed)
        for replicate in range(draws.shape[2]):
            if not refit(cell, terms, samples, index, redrawn, stream, replicate, by_moments):
                n_failed[index] += 1
                continue
            for t in range(len(targets.kinds)):
                set_target(cell, targets.kinds[t], targets.arguments[index, t])
                if is_answerable(cell):
                    value = evaluate_target(cell, cell.best.theta)
                    draws[index, t, replicate] = reported_target(cell, value)


# MERGED: The Anderson-Darling statistic of a fit, and its rank among those of replicates.


@entry_point
def anderson_darling_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    redrawn: Redrawn,
    by_moments: bool | None,
    n_replicates: int,
    statistic: np.ndarray,
    p_value: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """The statistic of each fit, and its rank among those of refits."""
    cell, terms = work.cells[0], work.terms
    for index in range(len(statistic)):
        if not (
            take_for_truth(cell, terms, samples, estimates, index, redrawn, by_moments)
            and cell.sample.n
        ):
            continue
        stream = stream_of(cell, terms, redrawn.seed)
        statistic[index] = _anderson_darling(cell, terms)
        n_as_large = 0
        for replicate in range(n_replicates):
            if refit(cell, terms, samples, index, redrawn, stream, replicate, by_moments):
                n_as_large += _anderson_darling(cell, terms) >= statistic[index]
            else:
                n_failed[index] += 1
        p_value[index] = (1 + n_as_large) / (1 + n_replicates - n_failed[index])


@compiled
def _anderson_darling(cell: Cell, terms: np.ndarray) -> float:
    evaluate(cell, terms, cell.best)
    intensity, n = terms[INTENSITY], cell.sample.n  # -log of each event's probability
    for i in range(n):
        if not cell.sample.is_maxima:
            intensity[i] = _among_peaks(terms, i)
        if math.isnan(terms[VARIATE, i]):  # L-moments can leave a value outside the support.
            intensity[i] = 1e-12 if cell.best.theta[XI] < 0.0 else -math.log(1e-12)
    total = 0.0
    for i in range(n):
        below = tied = 0
        for j in range(n):
            below += intensity[j] > intensity[i]
            tied += intensity[j] == intensity[i]
        share = (2 * below + tied) / n
        total += share * intensity[i] - (2.0 - share) * math.log(-math.expm1(-intensity[i]))
    return total - n


@compiled
def _among_peaks(terms: np.ndarray, i: int) -> float:
    """-log of the chance of a lesser value: among those over its threshold, or else at its rank."""
    if terms[BOUND, i] >= 0.0:
        return -math.log(-math.expm1(terms[VARIATE, int(terms[BOUND, i])] - terms[VARIATE, i]))
    mean = math.exp(terms[LOG_EXPOSURE, i] - terms[VARIATE, i])  # of the number of larger events
    term = total = 1.0
    for k in range(1, int(terms[RANK, i]) + 1):
        term *= mean / k
        total += term
    return max(mean - math.log(total), 1e-15)
