"""Each cell's largest monthly extremes, and what was measured around each in time and in space.

A *witness* of an extreme is a value that would be high too if the extreme were real: the steps
before and after it, and each neighbour's highest value within a day. A neighbour's value is first
translated to the cell's own climate. All values here are negated for minima.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.jit import entry_point, inlined, read_only
from xevmiss.core.parallel import run_in_batches
from xevmiss.screening.survey import Months, Survey, cells_per_batch, quantiles
from xevmiss.time.calendars import DAY

N_WITNESSES = 6  # The nearest neighbours that have a value at the time
MONTHS_PER_PEAK = 6
FEWEST_PEAKS, MOST_PEAKS = 12, 200
MOST_TOTALS = 40  # Only so many of the largest peaks are tried as totals,
LONGEST_TOTAL = 14  # of up to so many steps.
# Observers read at different hours, so one event may have three dates. The hour covers any jitter.
REACH = DAY + DAY // 24


class Climates(NamedTuple):
    """What translates one cell's values to another's: (value - centre) / scale is alike in both."""

    centre: np.ndarray  # On (cell, month of the year)
    scale: np.ndarray
    floor: np.ndarray  # That of an amount such as rain, when its maxima are wanted. Otherwise NaN.


class Clock(NamedTuple):
    edges: np.ndarray  # The first row of each month
    season: np.ndarray  # Each month's place in the year
    earliest: np.ndarray  # For each row, the first row within `REACH` of it
    stop: np.ndarray  # and one past the last
    step: np.ndarray  # How many usual steps it is from the first row


class Setting(NamedTuple):
    """What is worked out once for the whole record."""

    sign: float  # -1 for minima
    clock: Clock
    climates: Climates


class Peaks(NamedTuple):
    """On (cell, rank), from the largest, and padded with NaN."""

    value: np.ndarray
    month: np.ndarray
    row: np.ndarray
    beside: np.ndarray  # The higher of the steps before and after
    nearby: np.ndarray  # On (cell, rank, witness): each neighbour's highest, translated
    witness: np.ndarray  # The cells of those neighbours
    # For rain and the like, what comes before a peak:
    n_idle: np.ndarray  # Rows that are dry or missing
    n_absent: np.ndarray  # Steps that are missing, or have no row
    missed: np.ndarray  # On (cell, rank, witness): each neighbour's total in those rows, translated


def find_setting(survey: Survey, sign: float) -> Setting:
    return Setting(sign, _read_clock(survey), _find_climates(survey, sign))


def _read_clock(survey: Survey) -> Clock:
    ticks = survey.ticks
    earliest, stop = np.searchsorted(ticks, ticks - REACH), np.searchsorted(ticks, ticks + REACH)
    steps = np.append(0, np.rint(np.diff(ticks) / np.median(np.diff(ticks))).cumsum())
    figures = (survey.edges, survey.month_numbers % 12, earliest, stop, steps)
    return Clock(*(read_only(figure, np.int64) for figure in figures))


def _find_climates(survey: Survey, sign: float) -> Climates:
    """An amount is scaled by its yearly extreme. Anything else goes by its anomaly."""
    n_cells, season = len(survey.values), survey.month_numbers % 12
    climates = Climates(np.zeros((n_cells, 12)), np.zeros(n_cells), np.zeros(n_cells))

    def work(cells: slice) -> None:
        (months, profile), centre = survey.figures_of(cells), climates.centre[cells]
        centre[:] = quantiles(survey.by_year(sign * months.means).transpose(0, 2, 1), 0.5)
        anomalies = _monthly_peaks(months, sign) - np.take(centre, season, axis=1)
        level = profile.high if sign > 0 else profile.low
        scale = np.where(profile.is_amount, level, quantiles(anomalies, 0.5))
        climates.scale[cells] = np.where(scale > 0, scale, np.where(profile.is_amount, np.nan, 1))
        centre[profile.is_amount] = 0
        adds_up = profile.is_amount & profile.has_floor & (sign > 0)
        climates.floor[cells] = np.where(adds_up, profile.low, np.nan)

    run_in_batches(work, n_cells, cells_per_batch(survey), threaded=True)
    return climates


def _monthly_peaks(months: Months, sign: float) -> np.ndarray:
    return months.highest if sign > 0 else -months.lowest


def find_peaks(survey: Survey, cells: np.ndarray, setting: Setting) -> Peaks:
    """About two extremes for each year, and no two from one month."""
    months, profile = survey.figures_of(cells)
    extremes = _monthly_peaks(months, setting.sign)
    n_peaks = np.clip(profile.n_months // MONTHS_PER_PEAK, FEWEST_PEAKS, MOST_PEAKS)
    # A stable sort is slow, so it gets only the months that reach the last peak.
    last = np.take_along_axis(np.sort(-extremes, axis=1), n_peaks[:, None] - 1, axis=1)
    month = np.argsort(~(-extremes <= last), axis=1, kind="stable")
    month = month[:, : max(np.count_nonzero(-extremes <= last, axis=1).max(), n_peaks.max())]
    order = np.argsort(-np.take_along_axis(extremes, month, axis=1), axis=1, kind="stable")
    month = np.take_along_axis(month, order[:, : n_peaks.max()], axis=1)
    value = np.take_along_axis(extremes, month, axis=1).astype(np.float64)
    value[np.arange(month.shape[1]) >= n_peaks[:, None]] = np.nan
    shape = (*month.shape, N_WITNESSES)
    peaks = Peaks(
        value=value,
        month=month,
        row=np.zeros(month.shape, np.int64),
        beside=np.full(month.shape, np.nan),
        nearby=np.full(shape, np.nan),
        witness=np.full(shape, -1),
        n_idle=np.zeros(month.shape, np.int64),
        n_absent=np.zeros(month.shape, np.int64),
        missed=np.full(shape, np.nan),
    )
    values, neighbours = read_only(survey.values, survey.values.dtype), survey.neighbours[cells]
    call_witnesses(values, read_only(cells, np.int64), neighbours, setting, peaks)
    return peaks


@entry_point
def call_witnesses(
    values: np.ndarray, cells: np.ndarray, neighbours: np.ndarray, setting: Setting, out: Peaks
) -> None:
    """Fill in each peak's row and its witnesses."""
    sign, clock, (centre, scale, floor) = setting
    for k, cell in enumerate(cells):
        series = values[cell]
        for rank in range(out.value.shape[1]):
            if math.isnan(out.value[k, rank]):
                break
            month = out.month[k, rank]
            row, season = clock.edges[month], clock.season[month]
            while sign * series[row] != out.value[k, rank]:
                row += 1
            out.row[k, rank] = row
            before = _highest(series, max(row - 1, 0), row, sign)
            after = _highest(series, row + 1, min(row + 2, len(series)), sign)
            if max(before, after) > -math.inf:
                out.beside[k, rank] = max(before, after)
            first = row
            if rank < MOST_TOTALS and not math.isnan(floor[cell]):
                first, out.n_absent[k, rank] = _idle_before(series, row, floor[cell], clock)
                out.n_idle[k, rank] = row - first
            n_found = 0
            for other in neighbours[k]:
                if other < 0 or n_found == N_WITNESSES:
                    break
                highest = _highest(values[other], clock.earliest[row], clock.stop[row], sign)
                size = (highest - centre[other, season]) / scale[other]
                # One that lacks the step itself may have missed the event.
                if math.isfinite(size) and not math.isnan(values[other, row]):
                    out.nearby[k, rank, n_found] = centre[cell, season] + scale[cell] * size
                    out.witness[k, rank, n_found] = other
                    # Its last day may be the peak's own, under another date.
                    missed = _total(values[other], first, clock.earliest[row])
                    out.missed[k, rank, n_found] = missed * scale[cell] / scale[other]
                    n_found += 1


@inlined
def _idle_before(series: np.ndarray, row: int, floor: float, clock: Clock) -> tuple[int, int]:
    """The first of the dry or missing rows before this one, and the length of the gap before it."""
    first = known = row
    while first > 0 and not series[first - 1] > floor and row - first < LONGEST_TOTAL:
        first -= 1
    while known > 0 and math.isnan(series[known - 1]):
        known -= 1
    return first, clock.step[row] - clock.step[known - 1] - 1 if known else 0


@inlined
def _total(series: np.ndarray, first: int, stop: int) -> float:
    total = 0.0
    for row in range(first, stop):
        total += 0.0 if math.isnan(series[row]) else series[row]
    return total


@inlined
def _highest(series: np.ndarray, first: int, stop: int, sign: float) -> float:
    highest = -math.inf
    for row in range(first, stop):
        if sign * series[row] > highest:
            highest = sign * series[row]
    return highest
