"""When a fit is cautioned, and which cautions are worth a warning."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import CAUTIONS, IMPOSSIBLE_SIGN, NO_MAXIMUM, OK, SHORT_RECORD
from xevmiss.core.jit import read_only
from xevmiss.core.messages import warn
from xevmiss.model.fit_cells import Fits
from xevmiss.model.sample import Samples
from xevmiss.model.workspace import XI

# MERGED: When a fit is cautioned, and which cautions are worth a warning.


WELL_OBSERVED = 0.9
# Those of a table's cautions that are about the record, and so hold for any fit to it.
OF_THE_RECORD = flags.SUSPECT_FILL_VALUE | flags.EXTREME_LEFT_OUT | flags.SEASONAL_BLOCKS
# The share of the fitted cells above which each caution is a warning too. Chance raises most of
# them in some cells of any large grid.
WARNED_ABOVE = {
    "no_complete_block": 0.0,
    "suspect_fill_value": 0.0,
    **dict.fromkeys(["gaps_suspect", "extreme_left_out", "impossible_sign", "short_record"], 0.05),
    **dict.fromkeys(["seasonal_blocks", "poor_integration", "curves_cross", "far_outside"], 0.05),
}
# A maximum is far outside if it is so many sigma above mu, and so many times as far as the next.
FAR_IN_SIGMAS, FAR_BEYOND_NEXT = 25.0, 6.0
# Months differ if Kruskal and Wallis's test says so at this level, and by this share of the ranks.
SEASONS_LEVEL, SEASONS_SHARE = 0.001, 0.03
# Zero is no limit on these scales.
TEMPERATURE = re.compile(r"(?i).*(celsius|fahrenheit|(deg(ree)?s?|[°º])[ _.]?[CF])|[CF]")


def caution_notes(status: np.ndarray, cautions: np.ndarray, *, counted: bool) -> list[str]:
    """One note for each. Without counts the words are fixed, so that Python shows them once."""
    notes, present = [], np.bitwise_or.reduce(cautions, axis=None)
    for name, share in WARNED_ABOVE.items():
        flag = CAUTIONS[name]
        count = np.count_nonzero(cautions & flag.code) if present & flag.code else 0
        if count and count > share * np.count_nonzero(status == OK):
            cells = f"{count:,} of {cautions.size:,}" if counted else "some"
            notes.append(f"In {cells} cells {flag.meaning} ({name}). {flag.remedy}")
    return notes


def warning_as_computed(status: xr.Variable, cautions: xr.Variable) -> xr.Variable:
    """A lazy fit's cautions, which warn chunk by chunk."""
    return xr.apply_ufunc(
        _warn_of, status, cautions, dask="parallelized", output_dtypes=[np.int16]
    ).copy(deep=False)


def _warn_of(status: np.ndarray, cautions: np.ndarray) -> np.ndarray:
    for note in caution_notes(np.asarray(status), np.asarray(cautions), counted=False):
        warn([note])  # One by one, so that Python knows each when it comes again.
    return cautions


def has_outlier(rise: np.ndarray, maxima: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`rise` is that of each cell's largest maximum above mu, in units of sigma."""
    found = rise > FAR_IN_SIGMAS
    if found.any():
        used = np.where(weight[found] > 0, maxima[found], np.nan)
        above = -np.sort(np.nanmedian(used, axis=1, keepdims=True) - used, axis=1)
        found[found] = above[:, 0] > FAR_BEYOND_NEXT * above[:, 1]
    return found


def follows_seasons(extreme: np.ndarray, weight: np.ndarray, season: np.ndarray) -> np.ndarray:
    """Whether the extremes, on (cell, block), differ with each block's part of the year."""
    from scipy.special import chdtrc

    is_used = (weight > 0) & np.isfinite(extreme)
    n = np.maximum(is_used.sum(axis=1), 2)
    ranks = np.where(is_used, extreme, np.inf).argsort(axis=1, kind="stable").argsort(axis=1)
    is_member = (season[:, None] == np.unique(season)).astype(float)
    totals, counts = (is_used * (ranks - (n[:, None] - 1) / 2)) @ is_member, is_used @ is_member
    statistic = 12 / (n * (n + 1.0)) * (totals**2 / np.maximum(counts, 1)).sum(axis=1)
    degrees = np.maximum((counts > 0).sum(axis=1) - 1, 1)
    return (chdtrc(degrees, statistic) < SEASONS_LEVEL) & (statistic - degrees > SEASONS_SHARE * n)


def with_level_cautions(
    fit: xr.Dataset, cautions: xr.Variable, levels: xr.Variable, periods: np.ndarray
) -> xr.Variable:
    """The cautions, with `short_record` and `impossible_sign` as they are for these levels."""
    years = fit.variables["n_blocks"] / (read_attribute(fit, "blocks_per_year") or 1.0)
    if "borrowed" in fit:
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
        output_dtypes=[np.int16],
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
    """A record is too short for periods beyond the square of its length: 100 years for 10."""
    is_short = (status == OK) & (period > np.square(years) * (1 + 1e-9))
    is_impossible = np.zeros(np.broadcast_shapes(levels.shape[:-1], np.shape(mu)), bool)
    for sign in (1.0, -1.0) if has_sign else ():
        could_be = sign * mu > -sigma  # This spares most cells a look at their blocks.
        if np.any(could_be) and np.any(is_beyond := sign * levels < 0):
            asked = np.asarray(could_be & is_beyond.any(axis=-1))
            own = np.broadcast_to(extremes, (*asked.shape, extremes.shape[-1]))[asked]
            is_impossible[asked] |= ~(sign * own < 0).any(axis=-1)
    kept = np.nan_to_num(cautions).astype(np.int16) & ~(SHORT_RECORD | IMPOSSIBLE_SIGN)
    return np.asarray(kept | SHORT_RECORD * is_short | IMPOSSIBLE_SIGN * is_impossible, np.int16)


# MERGED: Whether the places of a cell's gaps matter to a fit by `adjust`, which takes them as random.
#
# A cell whose extremes have a season is fitted again with the rough exposures that allow for it.


# A bias of so many standard errors brings a 95% interval's coverage below 90%.
STANDARD_ERRORS = 0.75
SHAPE_CHANGE = 0.07
# Exposures whose logs change by less than this, in a sum of squares, cannot move a fit so far.
WORTH_A_FIT = 0.1
# The 99% and 99.9% points of chi-squared with one degree of freedom, for the test of G^(r^g). It is
# all that a bare table has. For a record it is left to catch what is no matter of season.
CRITICAL_FOR_TABLE, CRITICAL_FOR_RECORD = 6.6348966010212145, 10.827566170662733

WITH_GAPS_BELOW = 0.97


def is_unlike_random(samples: Samples, fits: Fits) -> np.ndarray:
    """For a record. It takes more blocks with gaps than the two ends, where a flood may fall."""
    is_unlike = fits.gap_statistic > CRITICAL_FOR_RECORD
    has_gaps = (samples.exposure[is_unlike] < WITH_GAPS_BELOW) & (samples.weight[is_unlike] > 0)
    is_unlike[is_unlike] = has_gaps.sum(axis=1) > 2
    return is_unlike


def is_moved_by_seasons(
    samples: Samples,
    fits: Fits,
    seasonal: np.ndarray,
    least_exposure: float,
    estimate: Callable[[Samples], Fits],
) -> np.ndarray:
    """`seasonal` has the rough exposures on (cell, block), or NaN.

    A block that they put under the least exposure, and far under its share, is left out.
    """
    is_moved = np.zeros(len(seasonal), bool)
    was_tried = (fits.status == OK) | (fits.status == NO_MAXIMUM)
    cells = np.flatnonzero(was_tried & (seasonal > 0).any(axis=1))
    share, weight, seasonal = samples.exposure[cells], samples.weight[cells], seasonal[cells]
    ratio = np.divide(seasonal, share, out=np.ones_like(share), where=(weight > 0) & (seasonal > 0))
    is_worth = np.sum(np.log(ratio) ** 2, axis=1) > WORTH_A_FIT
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
