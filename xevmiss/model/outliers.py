"""Extremes that a cell's other blocks make incredible, high or low.

A wrong value shows as a *break*: a wide step between two of the sorted extremes. One break serves
for a spike, for the years of a dead gauge and for the years in other units, and one wrong value
cannot hide another. If k blocks lie above a break from a to b, we ask how likely it is that all k
are above b, given that they are above a and given the other blocks:

    P = integral L(theta) prod S_i(b) d theta / integral L(theta) prod S_i(a) d theta.

L is the likelihood of the other blocks times a prior on xi, and S_i = 1 - G^r_i. For a break among
the low extremes, G^r_i takes the place of S_i. Each integrand is the likelihood of a sample with k
bounds, so the usual solver finds its maximum, and Laplace's method gives the integral.

Those two fits are made only for the few breaks that look wide under the cell's own fit.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from xevmiss.core.cf import MADE_BY_FIT
from xevmiss.core.flags import ABOVE_OTHER_BLOCKS, BELOW_OTHER_BLOCKS, OK
from xevmiss.core.jit import read_only
from xevmiss.core.parallel import Cells
from xevmiss.model.fit_cells import Fits
from xevmiss.model.observations import samples_of
from xevmiss.model.sample import Samples
from xevmiss.model.specification import Model
from xevmiss.model.workspace import LOG_SIGMA, XI

Refit = Callable[[Model, Samples], Fits]

FEWEST_BLOCKS = 8
LEAST_EXPOSURE = 0.7  # A block is well observed with this share of the exposure of its cell's best.
NOT_MAXIMA = ("block_peaks", "threshold", *MADE_BY_FIT)
SHAPE_SD = 0.25  # Of the normal prior on xi, about 0
# A break is incredible if P is below these, over k squared, since there are many breaks to choose
# from. Real records have more low outliers than the GEV allows, such as the years of a drought.
HIGH_CHANCE = 1.5e-3
LOW_CHANCE = 1e-4
# A break is tested if it is this many interquartile ranges wide, and if -log(P k^2) is above
# LEAST_SURPRISE under the cell's own fit. That fit has bent towards the outliers, so this is lax.
LEAST_WIDTH = 0.5
LEAST_SURPRISE = 4.0
BENDING_WIDTH = 5.0  # With a break this wide, the fit is no guide to the cell's other breaks.
# A break is incredible whatever P is, if it is this many interquartile ranges wide, and this many
# times as wide as the way from the median to it. A short record could not rule out any tail.
GROSS_WIDTH = 16.0
GROSS_RATIO = 5.0
# So is a break that ends at zero, to within the first share of the median, and spans the second.
ZERO_SHARE = 0.01
DEAD_SHARE = 0.3


class SortedExtremes(NamedTuple):
    """The extremes that can be compared, as maxima."""

    values: np.ndarray  # On (cell, block): rising, and then infinite
    n_blocks: np.ndarray

    def quantile(self, share: float) -> np.ndarray:
        """NaN in a cell with too few."""
        found = self.values[np.arange(len(self.n_blocks)), (share * self.n_blocks).astype(int)]
        return np.where(self.n_blocks >= FEWEST_BLOCKS, found, np.nan)


class Breaks(NamedTuple):
    """A list of breaks. A cell may have several."""

    cell: np.ndarray
    side: np.ndarray  # 1 above the median, and -1 below it
    inner: np.ndarray  # The extreme on the median's side
    outer: np.ndarray
    width: np.ndarray  # The distance between those, less any that rounding explains
    n_beyond: np.ndarray
    median: np.ndarray
    spread: np.ndarray  # The interquartile range

    def select(self, which: np.ndarray) -> "Breaks":
        return Breaks(*(field[which] for field in self))


def rough_exposure(cells: Cells, model: Model, batch: slice, exposure: np.ndarray) -> np.ndarray:
    """The best that the table knows of each block's exposure, whatever the fit's method is."""
    if model.method not in ("adjust", "events"):  # The others have set every exposure to 1.
        exposure = cells.take("n_observed", batch) / cells.take("n_possible", batch).clip(1)
    if "seasonal_exposure" not in cells.arrays:
        return exposure
    seasonal = cells.arrays["seasonal_exposure"][batch]
    return np.where(seasonal >= 0, np.maximum(seasonal, 0.01 * exposure), exposure)


def comparable_samples(
    cells: Cells, model: Model, batch: slice, exposure: np.ndarray, weight: np.ndarray
) -> tuple[Samples, np.ndarray]:
    """A batch's block maxima and bounds, whatever else was fitted, and which to compare.

    A block with deep gaps may have missed the season of the extremes. Its maximum is compared only
    if it lies above those of all the well observed blocks.
    """
    exposure = rough_exposure(cells, model, batch, exposure)
    plain = copy(cells)
    plain.arrays = {name: array for name, array in cells.arrays.items() if name not in NOT_MAXIMA}
    samples = samples_of(plain, model, batch, exposure, weight)
    maxima = samples.events[..., 0]
    is_used = (weight > 0) & np.isfinite(maxima)
    is_compared = is_used & (exposure >= LEAST_EXPOSURE)
    if len(rows := np.flatnonzero((is_used != is_compared).any(axis=1))):
        maxima, exposure, is_used = maxima[rows], exposure[rows], is_used[rows]
        best = np.where(is_used, exposure, 0).max(axis=1, keepdims=True)
        is_whole = is_used & (exposure >= LEAST_EXPOSURE * np.minimum(best, 1))
        highest = np.where(is_whole, maxima, -np.inf).max(axis=1, keepdims=True)
        is_compared[rows] = is_whole | (is_used & (maxima > highest))
    return samples, is_compared


def sort_extremes(maxima: np.ndarray, is_compared: np.ndarray) -> SortedExtremes:
    values = np.where(is_compared, maxima, np.inf)
    values.sort(axis=1)
    return SortedExtremes(values, np.count_nonzero(is_compared, axis=1))


def find_outliers(
    samples: Samples,
    is_compared: np.ndarray,
    ordered: SortedExtremes,
    sigma: np.ndarray,
    xi: np.ndarray,
    model: Model,
    refit: Refit,
) -> tuple[np.ndarray, ...]:
    """The cell, the block and the mark of each extreme that lies beyond an incredible break."""
    breaks = find_breaks(ordered, sigma, xi)
    if not len(breaks.cell):
        return breaks.cell, breaks.cell, breaks.cell
    samples = Samples(*(read_only(field[breaks.cell]) for field in samples))
    is_kept = is_compared[breaks.cell] | np.isnan(samples.events[..., 0])
    samples = samples._replace(weight=read_only(is_kept & (samples.weight > 0)))
    least = np.log(np.where(breaks.side > 0, HIGH_CHANCE, LOW_CHANCE) / breaks.n_beyond**2)
    is_incredible = (log_chances(breaks, samples, model, refit) < least) | _is_gross(breaks)
    row, block = np.nonzero(_is_beyond(breaks, samples) & is_incredible[:, None])
    is_high = model.sign * breaks.side[row] > 0
    return breaks.cell[row], block, np.where(is_high, ABOVE_OTHER_BLOCKS, BELOW_OTHER_BLOCKS)


def find_breaks(ordered: SortedExtremes, sigma: np.ndarray, xi: np.ndarray) -> Breaks:
    """The breaks that are worth a test. `sigma` and `xi` are NaN in a cell that has no fit."""
    values = ordered.values
    median, spread = ordered.quantile(0.5), ordered.quantile(0.75) - ordered.quantile(0.25)
    with np.errstate(invalid="ignore"):
        steps = values[:, 1:] - values[:, :-1]
    is_wide = steps > LEAST_WIDTH * spread[:, None]
    cell, below = np.divmod(np.flatnonzero(is_wide), is_wide.shape[1])
    n_above = ordered.n_blocks[cell] - below - 1
    is_high = n_above <= below + 1
    breaks = Breaks(
        cell,
        np.where(is_high, 1, -1),
        values[cell, below + ~is_high],
        values[cell, below + is_high],
        steps[cell, below],
        np.where(is_high, n_above, below + 1),
        median[cell],
        spread[cell],
    ).select((n_above > 0) & (spread[cell] > 0))
    breaks = _keep_surprising(breaks, sigma, xi)
    if not len(breaks.cell):
        return breaks
    # Rounding alone makes breaks as wide as the least step between two extremes.
    least_step = np.where(steps[breaks.cell] > 0, steps[breaks.cell], np.inf).min(axis=1)
    narrowed = breaks._replace(width=breaks.width - least_step)
    return _keep_surprising(narrowed.select(narrowed.width > 0.5 * least_step), sigma, xi)


def _keep_surprising(breaks: Breaks, sigma: np.ndarray, xi: np.ndarray) -> Breaks:
    surprise = _surprise(breaks, sigma[breaks.cell], xi[breaks.cell]) - 2 * np.log(breaks.n_beyond)
    is_kept = ~(surprise < LEAST_SURPRISE) | _is_gross(breaks)
    is_bent = np.zeros(len(xi), bool)
    is_bent[breaks.cell[is_kept & (breaks.width > BENDING_WIDTH * breaks.spread)]] = True
    return breaks.select(is_kept | is_bent[breaks.cell])


def _surprise(breaks: Breaks, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """Roughly -log P, if the parameters were known. It is NaN beyond an end of the distribution.

    The location is taken from the median, since that of a fit with a trend is for one climate.
    """
    xi = np.where(abs(xi) < 1e-6, 1e-6, xi)
    growth = xi * np.log(2) ** xi / sigma
    with np.errstate(all="ignore"):
        # -log G is log 2 at the median.
        inner, outer = (
            np.log(2) * (1 + growth * (end - breaks.median)) ** (-1 / xi)
            for end in (breaks.inner, breaks.inner + breaks.side * breaks.width)
        )
        return breaks.n_beyond * np.where(breaks.side > 0, np.log(inner / outer), outer - inner)


def _is_gross(breaks: Breaks) -> np.ndarray:
    """Whether a break needs no test: it is vast, or it leads to the zeros of a dead gauge."""
    least = np.maximum(GROSS_WIDTH * breaks.spread, GROSS_RATIO * abs(breaks.inner - breaks.median))
    is_zero = abs(breaks.outer) < ZERO_SHARE * abs(breaks.median)
    is_dead = is_zero & (breaks.width > DEAD_SHARE * abs(breaks.median))
    return (breaks.width > least) | is_dead


def log_chances(breaks: Breaks, samples: Samples, model: Model, refit: Refit) -> np.ndarray:
    """log P for each break. It is NaN if the other blocks have no fit."""
    width = np.minimum(breaks.width, GROSS_WIDTH * breaks.spread)  # Within the solver's reach
    plain = Model(
        trend="location" if model.covariates else None,
        covariates=model.covariates,
        shape_prior=(0.0, SHAPE_SD),
    )
    given, beyond = (
        _log_integral(refit(plain, _with_bounds(breaks, samples, bound)))
        for bound in (breaks.inner, breaks.inner + breaks.side * width)
    )
    return np.where(np.isnan(beyond) & (width > 2 * breaks.spread), -np.inf, beyond) - given


def _is_beyond(breaks: Breaks, samples: Samples) -> np.ndarray:
    excess = breaks.side[:, None] * (samples.events[..., 0] - breaks.inner[:, None])
    return (excess > 0) & (samples.weight > 0)


def _with_bounds(breaks: Breaks, samples: Samples, bound: np.ndarray) -> Samples:
    """The samples, if the blocks beyond each break are known only to lie beyond this bound."""
    is_beyond, is_high = _is_beyond(breaks, samples), breaks.side > 0
    lower, upper = (samples.lower, samples.upper) if samples.upper.size else (np.nan, np.nan)
    return samples._replace(
        events=read_only(np.where(is_beyond[..., None], np.nan, samples.events)),
        lower=read_only(np.where(is_beyond, np.where(is_high, bound, -np.inf)[:, None], lower)),
        upper=read_only(np.where(is_beyond, np.where(is_high, np.inf, bound)[:, None], upper)),
    )


def _log_integral(fits: Fits) -> np.ndarray:
    """Laplace's approximation, up to a constant, with a prior that is flat in log sigma."""
    is_fitted = fits.status == OK
    log_volume = np.full(len(is_fitted), np.nan)
    log_volume[is_fitted] = 0.5 * np.linalg.slogdet(fits.covariance[is_fitted])[1]
    log_prior = -0.5 * (fits.estimates[:, XI] / SHAPE_SD) ** 2
    return fits.log_likelihood + log_prior + log_volume - np.log(fits.estimates[:, LOG_SIGMA])
