"""The checks for what is wrong many times over: codes, a stuck or dead gauge, and other units.

These run before the search for single values, which they would mislead. Each first picks a few
cells or months from the survey's monthly figures, and only then looks at the values.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xevmiss.core.elementary import choose
from xevmiss.core.jit import entry_point, read_only
from xevmiss.screening.survey import Months, Profile, Survey, Suspect, count_known, quantiles

NORMAL_MAD = 0.6745  # The median size of a standard normal value


# Codes for missing values that nobody declared

FEWEST_REPEATS = 3  # months in which the series' highest or lowest value recurs


def find_codes(survey: Survey, cells: np.ndarray) -> Iterator[Suspect]:
    """A value that recurs exactly, beyond all the others and far from them."""
    months, profile = survey.figures_of(cells)
    for sign, extremes in ((1, months.highest), (-1, months.lowest)):
        ends = sign * np.fmax.reduce(sign * extremes, axis=1)
        recurs = np.count_nonzero(extremes == ends[:, None], axis=1) >= FEWEST_REPEATS
        for k in np.flatnonzero(recurs & ~(profile.has_floor & (ends == 0))):
            series = survey.values[cells[k]]
            is_code = series == ends[k]
            others = series[~is_code & ~np.isnan(series)]
            if not len(others):
                continue
            nearest = sign * (sign * others).max()
            # The spread is from the end on the code's side, so that a long tail counts in full.
            spread = abs(nearest - np.quantile(others, 0.5 - 0.49 * sign))
            if abs(ends[k] - nearest) <= spread or not spread:
                continue
            reason = (
                f"This exact value occurs {is_code.sum():,} times, and no other passes "
                f"{survey.quantity(nearest)}. It looks like a code for missing values."
            )
            edges = np.flatnonzero(np.diff(is_code, prepend=False, append=False))
            for first, stop in edges.reshape(-1, 2):
                yield Suspect(cells[k], first, stop - 1, ends[k], "code", reason)


# Runs of one value
#
# A run is compared with the one that the series has about every second year. Runs have roughly
# exponential lengths, so one that is three times as long should not occur in a century. Droughts
# last longer than that would suggest, so a run on the floor must be longer still.

STUCK_TIMES, DEAD_TIMES = 3, 4
DEAD_TIMES_IF_WET_NEARBY = 3
SHORTEST_STUCK = 10  # steps
FEWEST_WET_STEPS_MISSED = 15
N_ASKED, WET_NEARBY = 4, 0.6  # So many neighbours had at least this share of their usual wet steps.


class Runs(NamedTuple):
    """The weightiest run so far in each month, on (cell, off or on the floor, month)."""

    weight: np.ndarray
    first: np.ndarray


def find_runs(survey: Survey, cells: np.ndarray) -> Iterator[Suspect]:
    """A gauge that is stuck at one value, or that is dead and writes zeros.

    A run on the floor weighs as many steps as would usually have been above it. So a dry season
    weighs nothing, however long it is.
    """
    months, profile = survey.figures_of(cells)
    floors = np.where(profile.has_floor, profile.low, np.nan)
    shape = (len(cells), 2, len(survey.month_numbers))
    runs = Runs(np.zeros(shape, np.float32), np.zeros(shape, np.int64))
    values, wet_share = read_only(survey.values, floors.dtype), _usual_wet_share(survey, cells)
    weigh_runs(values, read_only(cells, np.int64), survey.edges, floors, wet_share, runs)
    runs.weight[..., :-1] *= runs.first[..., :-1] != runs.first[..., 1:]  # Each counts once.
    ranks = shape[2] - np.maximum(profile.n_months // 24, 3)
    usual = np.take_along_axis(np.sort(runs.weight), ranks[:, None, None], axis=2)
    times = np.array([[STUCK_TIMES], [DEAD_TIMES_IF_WET_NEARBY]], np.float32)
    least = np.array([[SHORTEST_STUCK], [FEWEST_WET_STEPS_MISSED]], np.float32)
    # A cell that never changes is a mask or a desert, and a fit says so itself.
    varies = np.fmax.reduce(months.highest, axis=1) > np.fmin.reduce(months.lowest, axis=1)
    is_long = (runs.weight >= np.maximum(times * usual, least)) & varies[:, None, None]
    for k, is_dead, month in np.argwhere(is_long):
        weight, first = runs.weight[k, is_dead, month], runs.first[k, is_dead, month]
        rest = survey.values[cells[k], first:]
        is_equal = rest == rest[0]
        rows = np.flatnonzero(is_equal & np.logical_and.accumulate(is_equal | np.isnan(rest)))
        last = first + rows[-1]
        reason = f"It stays at {survey.quantity(rest[0])} for {len(rows):,} steps"
        if not is_dead:
            reason += f". Its runs seldom last over {max(usual[k, 0, 0], 1):,.0f}."
        elif _is_wet_nearby(survey, cells[k], first, last):
            reason += (
                f", of which about {weight:,.0f} would usually be higher, as at its neighbours."
            )
        elif weight >= DEAD_TIMES * usual[k, 1, 0]:
            reason += f", of which about {weight:,.0f} would usually be higher."
        else:
            continue
        yield Suspect(cells[k], first, last, rest[0], "dead" if is_dead else "stuck", reason)


def _usual_wet_share(survey: Survey, cells: np.ndarray) -> np.ndarray:
    """For each month, the share of values above the floor at that time of year."""
    n_dry, n_values = (
        survey.by_year(counts[cells], 0).sum(axis=1)
        for counts in (survey.profile.n_on_floor, survey.months.n_values)
    )
    return np.take(1 - n_dry / np.maximum(n_values, 1), survey.month_numbers % 12, axis=1)


def _is_wet_nearby(survey: Survey, cell: int, first: int, last: int) -> bool:
    neighbours = survey.neighbours[cell][survey.neighbours[cell] >= 0]
    values = survey.values[neighbours, first : last + 1]
    months = np.searchsorted(survey.edges, np.arange(first, last + 1), side="right") - 1
    expected = (_usual_wet_share(survey, neighbours)[:, months] * ~np.isnan(values)).sum(axis=1)
    is_usable = expected >= FEWEST_WET_STEPS_MISSED / 2
    n_wet = (values > survey.profile.low[neighbours, None]).sum(axis=1)
    shares = n_wet[is_usable] / expected[is_usable]
    return bool(len(shares) and np.median(shares[:N_ASKED]) >= WET_NEARBY)


@entry_point
def weigh_runs(
    values: np.ndarray,
    cells: np.ndarray,
    edges: np.ndarray,
    floors: np.ndarray,
    wet_share: np.ndarray,
    out: Runs,
) -> None:
    """A gap does not end a run. Off the floor, each value weighs 1.

    Whether a day is wet cannot be predicted, so the loop chooses values and does not branch.
    """
    for k in range(len(cells)):
        series, floor = values[cells[k]], floors[k]
        previous, weight, first = series.dtype.type(math.nan), 0.0, 0
        for month in range(len(edges) - 1):
            is_dry, share = previous == floor, wet_share[k, month]
            dry, raised = choose(is_dry, weight, 0.0), choose(is_dry, 0.0, weight)
            dry_first, raised_first = choose(is_dry, first, -1), choose(is_dry, -1, first)
            for row in range(edges[month], edges[month + 1]):
                value = series[np.uint64(row)]
                if math.isnan(value):
                    continue
                is_same, is_dry, previous = value == previous, value == floor, value
                weight = choose(is_same, weight, 0.0) + choose(is_dry, share, 1.0)
                first = choose(is_same, first, row)
                as_dry, as_raised = choose(is_dry, weight, 0.0), choose(is_dry, 0.0, weight)
                dry_first = choose(as_dry > dry, first, dry_first)
                raised_first = choose(as_raised > raised, first, raised_first)
                dry, raised = max(dry, as_dry), max(raised, as_raised)
            out.weight[k, 0, month], out.first[k, 0, month] = raised, raised_first
            out.weight[k, 1, month], out.first[k, 1, month] = dry, dry_first


# Other units
#
# A month's *level* is its mean. For an amount it is the log of the mean above the floor, so that
# other units always shift it. The *reference* is the half of the years whose levels are most alike.

FEWEST_YEARS = 4
FAR_SPREADS = 6  # A shift is this many standard deviations of the levels, and is also:
LEAST_FACTOR = 1.8  # for an amount, as from knots to m/s;
LEAST_FACTOR_WITH_FLOOR = 4.0  # more for rain, since some observers pass over small amounts;
LEAST_SHARE_OF_RANGE = 0.5  # and otherwise this share of a usual year's range.
MONTHS_OF_AN_AMOUNT = 12  # One flood shifts a month by a large factor, so an amount needs a year.
FEWEST_SHIFTED_MONTHS = 7
MONTHS_AT_AN_EDGE = 3
OUT_OF_SEASON = 0.05  # As a share of the usual amount in the highest month


def find_other_units(survey: Survey, cells: np.ndarray) -> Iterator[Suspect]:
    """Months that lie far from the rest of the series, and that begin or end abruptly."""
    figures, profile = survey.figures_of(cells)
    levels = _monthly_levels(figures, profile)
    is_reference = _reference_months(survey, levels)
    usual = _seasonal_means(survey, np.where(is_reference, levels, np.nan))
    # Out of season an amount is next to nothing, and varies by any factor.
    is_off = usual < np.fmax.reduce(usual, axis=1, keepdims=True) + np.log(OUT_OF_SEASON)
    shifts = np.where(profile.is_amount[:, None] & is_off, np.nan, levels - usual)
    smooth = shifts.copy()
    smooth[profile.is_amount] = _running_means(shifts[profile.is_amount])
    # Changes from year to year give the spread, since a lasting shift leaves most of them alone.
    spread = quantiles(abs(smooth[:, 12:] - smooth[:, :-12]), 0.5) / (NORMAL_MAD * math.sqrt(2))
    high = quantiles(np.where(is_reference, figures.highest, np.nan), 0.9)
    low = quantiles(np.where(is_reference, figures.lowest, np.nan), 0.1)
    factor = np.where(profile.has_floor, LEAST_FACTOR_WITH_FLOOR, LEAST_FACTOR)
    least = np.where(profile.is_amount, np.log(factor), LEAST_SHARE_OF_RANGE * (high - low))
    far = np.maximum(least, FAR_SPREADS * spread)
    is_far = (abs(smooth) > far[:, None]) & (profile.n_months >= 12 * FEWEST_YEARS)[:, None]
    for k in np.flatnonzero(is_far.any(axis=1) & (far > 0)):
        is_log, floor = profile.is_amount[k], profile.low[k] if profile.has_floor[k] else 0
        taken = np.zeros(shifts.shape[1], bool)
        for seed in np.flatnonzero(is_far[k]).tolist():
            if taken[seed]:
                continue
            # A factor, such as tenths of a degree, shifts winter down and summer up.
            sizes = np.sign(smooth[k, seed]) * shifts[k] if is_log else abs(shifts[k])
            sizes = np.where(taken, -np.inf, sizes)
            half = np.median(abs(smooth[k, is_far[k]])) / 2 if is_log else far[k] / 2
            months = _best_stretch(np.clip(sizes - half, -half, half), seed)
            taken[months] = taken[seed] = True
            if not _is_abrupt(sizes, months, half):
                continue
            if is_log and np.count_nonzero(sizes[months] > half) >= FEWEST_SHIFTED_MONTHS:
                yield from _confirm_factor(survey, cells[k], months, usual[k], floor, far[k])
            elif not is_log:
                yield from _confirm_shift(survey, cells[k], months, usual[k], far[k])


def _monthly_levels(months: Months, profile: Profile) -> np.ndarray:
    levels, amounts = months.means.astype(np.float32), profile.is_amount
    n_dry = profile.n_on_floor[amounts] * profile.has_floor[amounts, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        totals = months.total[amounts] - n_dry * profile.low[amounts, None]
        logs = np.log(totals / (months.n_values[amounts] - n_dry))
    levels[amounts] = np.where(np.isfinite(logs), logs, np.nan)
    return levels


def _mean_known(values: np.ndarray, axis: int) -> np.ndarray:
    """As `np.nanmean`, without its warning."""
    is_known = ~np.isnan(values)
    counts = is_known.sum(axis=axis, dtype=values.dtype)
    return np.where(is_known, values, 0).sum(axis=axis) / np.where(counts, counts, np.nan)


def _seasonal_means(survey: Survey, values: np.ndarray) -> np.ndarray:
    """For each month, the mean of the values at that time of year."""
    return np.take(_mean_known(survey.by_year(values), 1), survey.month_numbers % 12, axis=1)


def _reference_months(survey: Survey, levels: np.ndarray) -> np.ndarray:
    """The months of the years that lie nearest to the middle of the densest two fifths."""
    yearly = _mean_known(survey.by_year(levels - _seasonal_means(survey, levels)), 2)
    ordered = np.sort(yearly, axis=1)
    beyond = np.arange(yearly.shape[1]) + count_known(yearly)[:, None] * 2 // 5
    upper = np.take_along_axis(np.hstack([ordered, ordered * np.nan]), beyond, axis=1)
    densest = np.nan_to_num(upper - ordered, nan=np.inf).argmin(axis=1, keepdims=True)
    distance = abs(yearly - np.take_along_axis(ordered + upper, densest, axis=1) / 2)
    years = survey.month_numbers // 12
    return np.take(distance <= quantiles(distance, 0.45)[:, None], years - years[0], axis=1)


def _running_means(values: np.ndarray) -> np.ndarray:
    """The mean of the year around each month, if half of that year is known."""
    is_known, half = ~np.isnan(values), MONTHS_OF_AN_AMOUNT // 2
    totals, counts = (
        np.pad(each, [(0, 0), (half + 1, half - 1)]).cumsum(axis=1, dtype=np.float32)
        for each in (np.where(is_known, values, 0), is_known)
    )
    totals, counts = (each[:, 2 * half :] - each[:, : -2 * half] for each in (totals, counts))
    return totals / np.where(counts >= half, counts, np.nan)


def _best_stretch(gains: np.ndarray, seed: int) -> slice:
    """The stretch around the seed whose gains have the greatest sum."""
    gains = np.nan_to_num(gains)
    before, after = (
        int(np.argmax(np.append(0, side).cumsum()))
        for side in (gains[:seed][::-1], gains[seed + 1 :])
    )
    return slice(seed - before, seed + after + 1)


def _is_abrupt(sizes: np.ndarray, months: slice, half: float) -> bool:
    """Whether the level jumps at either end. A drought or a warming sets in by degrees."""
    parts = (sizes[: months.start], sizes[months], sizes[months.stop :])
    before, inside, after = (part[np.isfinite(part)] for part in parts)
    n = MONTHS_AT_AN_EDGE
    ends = [(inside[:n], before[-n:]), (inside[-n:], after[:n])]
    jumps = [np.median(a) - np.median(b) for a, b in ends if len(a) and len(b)]
    return bool(max(jumps, default=0) >= 1.5 * half)


def _confirm_factor(
    survey: Survey, cell: int, months: slice, usual: np.ndarray, floor: float, far: float
) -> Iterator[Suspect]:
    """Any one amount could be in either units, so the month at each end is suspect too."""
    rows, values, expected = _values_of(survey, cell, months, usual)
    ratios = np.sort((values / np.exp(expected))[(values > floor) & ~np.isnan(expected)])
    # One wild value can shift a mean, so the shift must hold without the largest.
    if len(ratios) and abs(np.log(ratios[: len(ratios) * 49 // 50 + 1].mean())) > far / 2:
        factor = float(f"{ratios.mean():.2g}")
        reason = f"Its values are about {factor:g} times those of the rest of the record."
        rows, values, _ = _values_of(survey, cell, _widen(months, len(usual)), usual)
        yield _units_suspect(cell, rows, values, reason)


def _confirm_shift(
    survey: Survey, cell: int, months: slice, usual: np.ndarray, far: float
) -> Iterator[Suspect]:
    """Find the first and the last step. One wild value can shift a month, so most must be far."""
    rows, values, expected = _values_of(survey, cell, _widen(months, len(usual)), usual)
    distance = abs(values - expected)
    gains = np.nan_to_num(np.sign(distance - far / 2))
    totals = np.append(0, gains.cumsum())
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    own = slice(int(np.argmin(totals[: stop + 1])), stop)
    if gains[own].sum() >= SHORTEST_STUCK and np.nanmedian(distance[own]) > far:
        mean, usual_mean = (survey.quantity(np.nanmean(x[own])) for x in (values, expected))
        reason = f"Its mean is {mean}, and the rest of the record has {usual_mean} in those months."
        yield _units_suspect(cell, rows[own], values[own], reason)


def _widen(months: slice, n_months: int) -> slice:
    return slice(max(months.start - 1, 0), min(months.stop + 1, n_months))


def _values_of(
    survey: Survey, cell: int, months: slice, usual: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of these months that have values, the values, and the usual level at each."""
    edges = survey.edges[months.start : months.stop + 1]
    values = survey.values[cell, edges[0] : edges[-1]]
    known = np.flatnonzero(~np.isnan(values))
    return edges[0] + known, values[known], np.repeat(usual[months], np.diff(edges))[known]


def _units_suspect(cell: int, rows: np.ndarray, values: np.ndarray, reason: str) -> Suspect:
    reason += " One part or the other may be in other units."
    return Suspect(cell, rows[0], rows[-1], values[np.argmax(abs(values))], "units", reason)
