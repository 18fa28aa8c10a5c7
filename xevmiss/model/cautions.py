"""When a fit is cautioned, and which cautions are worth a warning.

A caution is a bit in a cell's `cautions`, which says that its numbers may mislead. core/flags.py
gives each one's meaning and remedy. This file has the rules that raise them: those about the
extremes, those about the return levels, and those about where the gaps fall.
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import is_ungauged, read_attribute
from xevmiss.core.flags import CAUTIONS, IMPOSSIBLE_SIGN, NO_MAXIMUM, OK, SHORT_RECORD, CautionBits
from xevmiss.core.jit import read_only
from xevmiss.core.messages import warn
from xevmiss.core.parallel import Cells
from xevmiss.model.fit_cells import Fits
from xevmiss.model.gaps import NEARLY_COMPLETE
from xevmiss.model.outliers import (
    FEWEST_BLOCKS,
    Refit,
    SortedExtremes,
    comparable_samples,
    find_outliers,
    sort_extremes,
)
from xevmiss.model.sample import Samples
from xevmiss.model.specification import Model
from xevmiss.model.workspace import LOG_SIGMA, XI

# A cell is cautioned if none of its blocks has this share of its values.
WELL_OBSERVED = 0.9
# These cautions of a table are about the record itself, so every fit to the table inherits them.
RECORD_CAUTIONS = (
    flags.SUSPECT_FILL_VALUE
    | flags.RUNNING_TOTAL
    | flags.EXTREME_LEFT_OUT
    | flags.SEASONAL_BLOCKS
    | flags.LOW_THRESHOLD
    | flags.COARSER_STEP
    | flags.PEAK_RATE_MISSED
)
# A caution also gives a warning if more than this share of the fitted cells have it. Most shares
# are above 0, because chance raises those cautions in some cells of any large grid.
WARNED_ABOVE = {
    "no_complete_block": 0.0,
    "suspect_fill_value": 0.0,
    "running_total": 0.0,
    "impossible_event": 0.0,
    "gaps_suspect": 0.05,
    "extreme_left_out": 0.05,
    "impossible_sign": 0.05,
    "short_record": 0.05,
    "seasonal_blocks": 0.05,
    "poor_integration": 0.05,
    "curves_cross": 0.05,
    "far_outside": 0.05,
    "trend_suspect": 0.05,
    "low_threshold": 0.05,
    "lone_extremes": 0.05,
    "far_from_stations": 0.05,
    "unlike_stations": 0.05,
}

# A trend matters above this correlation. The ends of the record then differ from its middle by 0.75
# standard deviations, so its levels are passed about twice as often at one end. Fisher's score must
# also be significant at 0.1%.
TREND_CORRELATION = 0.4
TREND_SCORE = 3.29
# A block is lone if at most one other lies within this many years. A cell's lone blocks are great
# if on average they exceed this share of its other blocks.
LONE_YEARS = 5
LONE_RANK = 0.85
MOST_YEARS = 2_000  # A longer table is a model's run or an ensemble, with no historical floods.
# Months differ if the Kruskal-Wallis test is significant at this level, and they also explain this
# share of the variance of the ranks.
SEASONS_LEVEL = 0.001
SEASONS_SHARE = 0.03
# In these units a level may cross zero, even if no extreme has done so.
TEMPERATURE = re.compile(r"(?i).*(celsius|fahrenheit|(deg(ree)?s?|[°º])[ _.]?[CF])|[CF]")

# The critical values of the gap check in gaps.py: the 99% and 99.9% points of chi-squared with one
# degree of freedom. A bare table has no other check. A record has `is_moved_by_seasons` too, so
# there the gap check only has to catch what the seasons do not explain.
CRITICAL_FOR_TABLE = 6.6348966010212145
CRITICAL_FOR_RECORD = 10.827566170662733
# The seasons matter if they move an estimate by this many standard errors, or xi by SHAPE_CHANGE.
# A bias of that many standard errors brings a 95% interval's coverage below 90%.
STANDARD_ERRORS = 0.75
SHAPE_CHANGE = 0.07
# If the squared changes in log r add up to less than this, they cannot move a fit that far.
LEAST_EXPOSURE_CHANGE = 0.1


def caution_notes(status: np.ndarray, cautions: np.ndarray, *, counted: bool) -> list[str]:
    """A note for each caution that is common enough for a warning.

    Unless the cells are `counted`, a note's words never vary, so that Python shows it only once.
    """
    notes = []
    cautions = cautions.astype(CautionBits, copy=False)
    present = np.bitwise_or.reduce(cautions, axis=None)
    for name, share in WARNED_ABOVE.items():
        flag = CAUTIONS[name]
        count = np.count_nonzero(cautions & flag.code) if present & flag.code else 0
        if count and count > share * np.count_nonzero(status == OK):
            cells = f"{count:,} of {cautions.size:,}" if counted else "some"
            where = "this fit," if counted and cautions.size == 1 else f"{cells} cells"
            notes.append(f"In {where} {flag.meaning} ({name}). {flag.remedy}")
    return notes


def warn_when_computed(status: xr.Variable, cautions: xr.Variable) -> xr.Variable:
    """Wrap a lazy fit's cautions, so that each chunk gives its warnings when it is computed."""
    return xr.apply_ufunc(
        _warn_of, status, cautions, dask="parallelized", output_dtypes=[CautionBits]
    ).copy(deep=False)


def _warn_of(status: np.ndarray, cautions: np.ndarray) -> np.ndarray:
    for note in caution_notes(np.asarray(status), np.asarray(cautions), counted=False):
        warn(of_cautions=[note])  # One at a time, so that Python sees a repeat from another chunk.
    return cautions


# Cautions about the extremes


def check_extremes(
    cells: Cells, model: Model, batch: slice, out: dict[str, np.ndarray], refit: Refit
) -> np.ndarray:
    """The cautions that follow from comparing each cell's extremes with each other.

    `out` holds the batch's fits, and gets its `block_caution`.
    """
    marks = out["block_caution"]
    marks.fill(0)
    if marks.shape[1] < FEWEST_BLOCKS:
        return np.zeros(len(marks), CautionBits)
    samples, is_compared = comparable_samples(cells, model, batch, out["exposure"], out["weight"])
    ordered = sort_extremes(samples.events[..., 0], is_compared)
    sigma, xi = out["estimates"][:, LOG_SIGMA], out["estimates"][:, XI]
    found = np.zeros(len(marks), CautionBits)

    cell, block, mark = find_outliers(samples, is_compared, ordered, sigma, xi, model, refit)
    marks[cell, block], found[cell] = mark, flags.FAR_OUTSIDE
    if "year" not in cells.arrays:
        return found
    years = cells.arrays["year"][0].astype(np.float64)
    if model.blocks_per_year == 1:
        cell, block = find_lone_extremes(samples, years)
        # Being historical accounts for their size, and has another remedy.
        marks[cell, block], is_compared[cell, block] = flags.LONE_BLOCK, False
        is_far = (marks[cell] > 0) & (marks[cell] != flags.LONE_BLOCK)
        found[cell] = flags.LONE_EXTREMES | flags.FAR_OUTSIDE * is_far.any(axis=1)
    if not model.covariates:
        has_trend = follows_trend(samples.events[..., 0], is_compared, ordered, years)
        if "block_lower" in cells.arrays or "block_upper" in cells.arrays:
            has_trend &= np.isnan(samples.upper).all(axis=1)  # Only great floods are remembered.
        found |= CautionBits(flags.TREND_SUSPECT) * (has_trend & (out["status"] == OK))
    return found


def follows_trend(
    maxima: np.ndarray, is_compared: np.ndarray, ordered: SortedExtremes, years: np.ndarray
) -> np.ndarray:
    """Whether each cell's extremes are strongly and significantly correlated with their years.

    The outer tenths are drawn in, so that no outlier makes a trend or hides one.
    """
    low, high = ordered.quantile(0.1)[:, None], ordered.quantile(0.9)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = np.vander(years - years.mean(), 3, increasing=True)
        x = is_compared.astype(np.float64)  # One array serves, as fresh memory is slow.
        n, t, tt = (x @ powers).T
        np.fmin(np.fmax(maxima, low, out=x), high, out=x)
        x -= low
        x *= is_compared
        total, xt, _ = (x @ powers).T
        xx = np.einsum("ij,ij->i", x, x)
        r = abs(n * xt - total * t) / np.sqrt((n * xx - total**2) * (n * tt - t**2))
        return (r > TREND_CORRELATION) & (r > np.tanh(TREND_SCORE / np.sqrt(n - 3)))


def find_lone_extremes(samples: Samples, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and blocks of great extremes that have hardly another block near them in time.

    Those were probably recorded because they were great, so they are no random blocks.
    """
    none = np.empty(0, np.intp)
    is_used = samples.weight > 0
    # A year is lone only if nearly all of those on one side of it are absent.
    n_absent = np.ptp(years) + 1 - np.count_nonzero(is_used, axis=1)
    cells = np.flatnonzero(n_absent >= LONE_YEARS - 1)
    if not len(cells) or len(years) > MOST_YEARS:
        return none, none
    is_used = is_used[cells]
    is_near = abs(years - years[:, None]) <= LONE_YEARS
    is_lone = is_used & (is_used.astype(np.float32) @ is_near.astype(np.float32) <= 2)
    has_lone = is_lone.any(axis=1)
    cells, is_used, is_lone = cells[has_lone], is_used[has_lone], is_lone[has_lone]
    values = samples.events[cells, :, 0]
    if samples.upper.size:  # A flood's upper bound stands in for it, or else its lower one.
        lower, upper = samples.lower[cells], samples.upper[cells]
        values = np.where(np.isnan(values), np.where(upper < np.inf, upper, lower), values)
        is_lone &= lower != -np.inf
    row, block = np.nonzero(is_lone)
    is_other = (is_used & ~is_lone)[row]
    n_below = np.sum(is_other & (values[row] < values[row, block][:, None]), axis=1)
    n_others = is_other.sum(axis=1)
    rank = np.where(n_others >= FEWEST_BLOCKS, n_below / np.maximum(n_others, 1), 0)
    mean_rank = np.bincount(row, rank) / np.bincount(row).clip(1)
    is_great = (mean_rank[row] >= LONE_RANK) & (rank > 0.5)
    return cells[row[is_great]], block[is_great]


def follows_seasons(extreme: np.ndarray, weight: np.ndarray, season: np.ndarray) -> np.ndarray:
    """Whether the extremes, on (cell, block), differ between the parts of the year.

    This is the Kruskal-Wallis test, for all cells at once.
    """
    from scipy.special import chdtrc

    is_used = (weight > 0) & np.isfinite(extreme)
    n = np.maximum(is_used.sum(axis=1), 2)
    ranks = np.where(is_used, extreme, np.inf).argsort(axis=1, kind="stable").argsort(axis=1)
    is_member = (season[:, None] == np.unique(season)).astype(float)
    totals, counts = (is_used * (ranks - (n[:, None] - 1) / 2)) @ is_member, is_used @ is_member
    statistic = 12 / (n * (n + 1.0)) * (totals**2 / np.maximum(counts, 1)).sum(axis=1)
    degrees = np.maximum((counts > 0).sum(axis=1) - 1, 1)
    return (chdtrc(degrees, statistic) < SEASONS_LEVEL) & (statistic - degrees > SEASONS_SHARE * n)


# Cautions about the return levels


def add_level_cautions(
    fit: xr.Dataset, cautions: xr.Variable, levels: xr.Variable, periods: np.ndarray
) -> xr.Variable:
    """Set `short_record` and `impossible_sign` for these levels, and keep the other cautions."""
    if is_ungauged(fit):  # It has no record, and a floor keeps the sign of its levels.
        return cautions.fillna(0).astype(CautionBits)
    years = fit.variables["n_blocks"] / (read_attribute(fit, "blocks_per_year") or 1.0)
    if "borrowed" in fit:  # Pooling makes a record worth more years than it has.
        years = years / (1 - fit.variables["borrowed"].clip(0, 0.9))
    has_sign = not TEMPERATURE.fullmatch(str(fit["block_extreme"].attrs.get("units", "")).strip())
    names = ("status", "mu", "sigma", "block_extreme")
    return xr.apply_ufunc(
        partial(_level_cautions, float(np.max(periods)), has_sign),
        cautions,
        years,
        levels,
        *(fit.variables[name] for name in names),
        input_core_dims=[[], [], ["return_period"], [], [], [], ["block"]],
        dask="parallelized",
        output_dtypes=[CautionBits],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=False,
    )


def _level_cautions(
    period: float,
    has_sign: bool,
    cautions: np.ndarray,
    years: np.ndarray,
    levels: np.ndarray,
    status: np.ndarray,
    mu: np.ndarray,
    sigma: np.ndarray,
    extremes: np.ndarray,
) -> np.ndarray:
    """The two cautions about levels, on plain arrays.

    A record is too short for periods beyond the square of its length, such as 100 years for 10. A
    level has an impossible sign if it lies across zero from all of the cell's extremes.
    """
    is_short = (status == OK) & (period > np.square(years) * (1 + 1e-9))
    is_impossible = np.zeros(np.broadcast_shapes(levels.shape[:-1], np.shape(mu)), bool)
    if has_sign:
        for side in (1.0, -1.0):  # All extremes are positive, or all are negative.
            could_be = side * mu > -sigma  # This spares most cells a look at their blocks.
            if np.any(could_be) and np.any(is_across := side * levels < 0):
                asked = np.asarray(could_be & is_across.any(axis=-1))
                own = np.broadcast_to(extremes, (*asked.shape, extremes.shape[-1]))[asked]
                is_impossible[asked] |= ~(side * own < 0).any(axis=-1)
    kept = np.nan_to_num(cautions).astype(CautionBits) & ~(SHORT_RECORD | IMPOSSIBLE_SIGN)
    return np.asarray(kept | SHORT_RECORD * is_short | IMPOSSIBLE_SIGN * is_impossible, CautionBits)


# Cautions about where a record's gaps fall. The method "adjust" takes them to be random.


def fails_gap_check(samples: Samples, fits: Fits) -> np.ndarray:
    """Whether each cell of a record fails the gap check.

    More than two of its blocks must have gaps. The first and last blocks of a record are often
    incomplete, and one flood in either would be enough to fail the check.
    """
    is_unlike = fits.gap_statistic > CRITICAL_FOR_RECORD
    has_gaps = (samples.exposure[is_unlike] < NEARLY_COMPLETE) & (samples.weight[is_unlike] > 0)
    is_unlike[is_unlike] = has_gaps.sum(axis=1) > 2
    return is_unlike


def is_moved_by_seasons(
    samples: Samples,
    fits: Fits,
    seasonal: np.ndarray,
    least_exposure: float,
    estimate: Callable[[Samples], Fits],
) -> np.ndarray:
    """Whether each cell's fit changes if its exposures allow for the season of its extremes.

    `seasonal` has rough exposures that do so, on (cell, block), or NaN. `estimate` fits the cells
    again with them. It leaves out a block whose seasonal exposure is below `least_exposure`, and
    also no more than half of its n_i / n.
    """
    is_moved = np.zeros(len(seasonal), bool)
    was_tried = (fits.status == OK) | (fits.status == NO_MAXIMUM)
    cells = np.flatnonzero(was_tried & (seasonal > 0).any(axis=1))
    share, weight, seasonal = samples.exposure[cells], samples.weight[cells], seasonal[cells]
    ratio = np.divide(seasonal, share, out=np.ones_like(share), where=(weight > 0) & (seasonal > 0))
    is_worth = np.sum(np.log(ratio) ** 2, axis=1) > LEAST_EXPOSURE_CHANGE
    if not is_worth.any():
        return is_moved
    cells, ratio, exposure = cells[is_worth], ratio[is_worth], (share * ratio)[is_worth]
    weight = weight[is_worth] * ((exposure >= least_exposure) | (ratio > 0.5))
    some = Samples(*(read_only(field[cells]) for field in samples))
    again = estimate(some._replace(exposure=read_only(exposure), weight=read_only(weight)))
    change = np.abs(again.estimates - fits.estimates[cells])
    variance = np.diagonal(fits.covariance[cells], axis1=1, axis2=2)
    is_moved[cells] = (
        (again.status != fits.status[cells])
        | (change**2 > STANDARD_ERRORS**2 * variance).any(axis=1)
        | (change[:, XI] > SHAPE_CHANGE)
    )
    return is_moved
