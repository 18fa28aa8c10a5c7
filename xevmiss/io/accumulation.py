"""Whether a variable holds the amounts of steps or running totals, and from when each counts.

The evidence is, best first, the user's word, the labels (`products.py`), and a sample of the values
(`running.py`). The sample only chooses among the meanings that a label allows, so a variable with
no label is never taken for a running total without the user's word.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xevmiss.core.messages import warn
from xevmiss.io import products
from xevmiss.io.periods import SHORTEST_MONTH
from xevmiss.io.running import (
    Course,
    Falls,
    agrees_with_resets,
    find_course,
    first_after_midnight,
    is_signed,
    sample_pairs,
)
from xevmiss.time.calendars import DAY, HOUR
from xevmiss.time.timestamps import commonest

Accumulation = Literal["step", "running"]
UNKNOWN_START = -(2**62)  # That of a running total whose resets show only as falls
LABELS = "its labels"
LABELS_AND_VALUES = "its labels and a sample of its values"
REMEDY = "To say which they are, give xevmiss.open_record accumulation='running' or 'step'."


@dataclass(frozen=True, eq=False)
class Series:
    """One variable's rows in order of time, and what its labels say of them."""

    name: Hashable
    variable: xr.Variable
    dim: Hashable
    ticks: np.ndarray
    starts: np.ndarray | None = None  # From when each value is said to count
    product: products.Product | None = None
    has_file_times: bool = False
    is_as_downloaded: bool = False
    bucket: float = 0.0

    @property
    def spacing(self) -> int:
        """The usual time from one row to the next, or 0 if there is one row."""
        return commonest(np.diff(self.ticks)) if len(self.ticks) > 1 else 0

    @property
    def previous(self) -> np.ndarray:
        """The time of the row before each. The first is taken to follow one as usual."""
        return np.append(self.ticks[0] - self.spacing, self.ticks[:-1])

    @property
    def is_total(self) -> bool:
        return products.is_total(self.name, self.variable)

    @property
    def is_signed(self) -> bool:
        return products.ecmwf_total(self.name, self.variable.attrs) in products.SIGNED

    def falls(self, is_signed: bool) -> Falls:
        """A fall is taken for packing's only in a total that is known never to fall."""
        is_growing = products.ecmwf_total(self.name, self.variable.attrs) in products.GROWING
        return Falls(are_real=is_signed or (self.is_total and not is_growing))

    @property
    def from_midnight(self) -> Course:
        return Course(True, (first_after_midnight(self.ticks % DAY),))


@dataclass(frozen=True, eq=False)
class Meaning:
    """What a variable's values are."""

    starts: np.ndarray | None  # From when each counts. None if they are dated as they are.
    evidence: str
    falls: Falls | None = None  # Given for running totals, whose rows share their starts
    origin: str = ""  # From when those run, in words


def find_meaning(series: Series, accumulation: Accumulation | None) -> Meaning | None:
    """What the values are. None if there is nothing to say of them."""
    starts, word = series.starts, f"accumulation={accumulation!r}"
    is_said_to_run = starts is not None and bool(np.any(starts[1:] == starts[:-1]))
    if accumulation == "step":
        if starts is None:
            return Meaning(_starts_of_steps(series), word)
        return Meaning(np.maximum(starts, series.previous) if is_said_to_run else starts, word)
    is_sum = series.is_total or products.is_sum(series.variable)
    if starts is not None and is_said_to_run and (accumulation or is_sum):
        return _check_running_label(series, starts, word if accumulation else None)
    if accumulation:
        course, may_fall = _sample_course(series)
        if course is None or not course.is_running:
            course = series.from_midnight if series.is_total else Course(True)
        return _running_totals(series, course, may_fall, word)
    if series.is_total and series.spacing < SHORTEST_MONTH:
        return _meaning_of_total(series)
    return _amounts_of_steps(series)


def _check_running_label(series: Series, starts: np.ndarray, word: str | None) -> Meaning:
    """Totals that are said to run from their forecast's start do so, unless they often fall."""
    is_first = np.append(True, starts[1:] != starts[:-1])
    agrees, may_fall = None, series.is_signed
    for pairs in () if may_fall else sample_pairs(series.variable, series.dim, series.ticks):
        may_fall = is_signed(pairs)
        if may_fall or (agrees := agrees_with_resets(pairs, is_first)) is not None:
            break
    if agrees is False:
        # NCEP empties its totals every six hours, and cfgrib gives only the forecast's start.
        course, _ = _sample_course(series)
        if course and course.first_hours:
            return _running_totals(series, course, may_fall, word or LABELS_AND_VALUES)
    if word or agrees is not False:
        return Meaning(starts, word or LABELS, series.falls(may_fall), "the start of each forecast")
    warn(
        [
            f"{series.name!r} is labelled as totals from the start of each forecast, but it falls "
            f"about as often as it rises. Its values are taken as the amounts of steps. {REMEDY}"
        ]
    )
    return Meaning(np.maximum(starts, series.previous), "a sample of its values")


def _meaning_of_total(series: Series) -> Meaning | None:
    """A total whose labels do not say that it runs on. ERA5-Land's does, and ERA5's does not."""
    starts, spacing = series.starts, series.spacing
    is_certain = starts is not None or series.is_as_downloaded
    is_land = series.product == "ERA5-Land" and (is_certain or series.has_file_times)
    as_land = f"{LABELS}, which are ERA5-Land's"
    if starts is not None and not is_land and not _could_be_land(series, starts):
        return _amounts_of_steps(series)
    is_daily = not 0 < spacing < DAY  # Then no sample shows a reset at midnight.
    is_named = starts is not None and "GRIB_marsClass" in series.variable.attrs
    if is_land and (is_named or (is_daily and is_certain)):
        return _running_totals(series, series.from_midnight, series.is_signed, as_land)
    if is_daily and (starts is not None or not series.has_file_times):
        return _amounts_of_steps(series)
    course, may_fall = _sample_course(series)
    if course and course.is_running and (starts is None or course.first_hours):
        return _running_totals(series, course, may_fall, LABELS_AND_VALUES)
    if course is None and not is_daily:
        doubt = f"The values of {series.name!r} do not show whether they are running totals."
        if is_land:
            if not is_certain:
                warn([doubt, "They are taken to run from midnight, as ERA5-Land's do.", REMEDY])
            return _running_totals(series, series.from_midnight, may_fall, as_land)
        if may_fall and series.product is None and series.has_file_times:
            warn([doubt, "They are taken as the amounts of steps.", REMEDY])
    return _amounts_of_steps(series)


def _could_be_land(series: Series, starts: np.ndarray) -> bool:
    """ERA5-Land's GRIB labels each total with its last hour, just as ERA5's does."""
    return series.product != "ERA5" and bool(np.all(series.ticks - starts == HOUR))


def _sample_course(series: Series) -> tuple[Course | None, bool]:
    """The course that a sample shows, and whether the values may be negative."""
    may_fall = series.is_signed
    if len(series.ticks) > 1:
        for pairs in sample_pairs(series.variable, series.dim, series.ticks):
            may_fall = may_fall or is_signed(pairs)
            if course := find_course(pairs, series.ticks, may_fall):
                return course, may_fall
    return None, may_fall


def _running_totals(series: Series, course: Course, may_fall: bool, evidence: str) -> Meaning:
    """Totals that are reset at the course's times of day, or else wherever they fall."""
    ticks = series.ticks
    if not course.first_hours:
        falls = Falls(may_fall, True, series.bucket)
        return Meaning(np.full_like(ticks, UNKNOWN_START), evidence, falls, "their last reset")
    resets = np.sort((np.array(course.first_hours) - series.spacing) % DAY)
    if course == series.from_midnight:
        resets = np.zeros(1, np.int64)
    days, hours = np.divmod(ticks - 1, DAY)
    last_reset = np.append(resets[-1] - DAY, resets)[np.searchsorted(resets, hours, side="right")]
    origin = " and ".join(f"{t // HOUR:02}:{t % HOUR * 60 // HOUR:02}" for t in resets)
    return Meaning(days * DAY + last_reset, evidence, series.falls(may_fall), origin)


def _amounts_of_steps(series: Series) -> Meaning | None:
    starts = _starts_of_steps(series) if series.starts is None else series.starts
    return None if starts is None else Meaning(starts, LABELS)


def _starts_of_steps(series: Series) -> np.ndarray | None:
    """When each step began, for values that ECMWF dates at its end.

    None unless that is sure. Values that are more than an hour apart may be a user's own sums.
    """
    ticks, spacing = series.ticks, series.spacing
    is_labelled = series.is_total or products.is_statistic(series.variable)
    if not is_labelled or np.any(ticks % HOUR) or not 0 < spacing < SHORTEST_MONTH:
        return None
    if spacing == HOUR:
        return ticks - HOUR
    # CERRA's and ERA-Interim's files look much the same, and their steps are longer.
    is_era5 = series.product in ("ERA5", "ERA5's ensemble") or (
        series.product is None and "GRIB_iDirectionIncrementInDegrees" in series.variable.attrs
    )
    if not (series.is_as_downloaded and is_era5):
        return None
    return ticks - (3 * HOUR if series.product == "ERA5's ensemble" else HOUR)
