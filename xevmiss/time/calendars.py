"""Dates of any calendar as integers: ticks of a microsecond, and months since year 0."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta, tzinfo
from typing import Any, TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr

SECOND = 1_000_000
DAY = 86_400 * SECOND
LONGEST_YEARS = 1000  # of a block, or of a jump between times

Dates: TypeAlias = np.ndarray | pd.Index | Sequence[object]


class Calendar(ABC):
    @abstractmethod
    def ticks(self, dates: Dates) -> np.ndarray: ...

    @abstractmethod
    def dates(self, ticks: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def month_start(self, months: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _rough_month(self, tick: int) -> int:
        """Right to within one."""

    def month_of(self, ticks: np.ndarray) -> np.ndarray:
        first, last = self._rough_month(int(ticks.min())), self._rough_month(int(ticks.max()))
        starts = self.month_start(np.arange(first - 1, last + 2))
        return np.searchsorted(starts, ticks, side="right") + first - 2

    def month_and_offset(self, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each tick's month, and the ticks since that month began."""
        months = self.month_of(ticks)
        starts = self.month_start(np.arange(months.min(), months.max() + 1))
        return months, ticks - starts[months - months.min()]

    @property
    def days_per_year(self) -> float:
        start, stop = self.month_start(np.array([2000, 2400]) * 12)
        return float(stop - start) / DAY / 400

    def weekday(self, tick: int) -> int:
        """0 for Monday."""
        date = self.dates(np.array([tick]))[0]
        return int(date.dayofwk if hasattr(date, "dayofwk") else pd.Timestamp(date).weekday())

    def describe(self, tick: int) -> str:
        text = str(self.dates(np.array([tick]))[0]).replace("T", " ")
        return text[:19].removesuffix(" 00:00:00")


class Gregorian(Calendar):
    """NumPy's calendar. With a zone, ticks count real time, and months begin at local midnight."""

    def __init__(self, zone: tzinfo | None = None) -> None:
        self.zone = zone

    def ticks(self, dates: Dates) -> np.ndarray:
        if isinstance(dates, pd.DatetimeIndex) and dates.tz is not None:
            dates = dates.tz_convert(None) if self.zone else dates.tz_localize(None)
        return np.asarray(dates).astype("datetime64[us]").view(np.int64)

    def dates(self, ticks: np.ndarray) -> np.ndarray:
        dates = ticks.astype("datetime64[us]")
        if self.zone:
            dates = pd.DatetimeIndex(dates, tz="UTC").tz_convert(self.zone).tz_localize(None).values
        fits_nanoseconds = np.abs(ticks).max(initial=0) < np.iinfo(np.int64).max // 1000 - DAY
        return dates.astype("datetime64[ns]") if fits_nanoseconds else dates

    def month_start(self, months: np.ndarray) -> np.ndarray:
        starts = (months - 1970 * 12).astype("datetime64[M]").astype("datetime64[us]")
        return self.from_local(starts.view(np.int64)) if self.zone else starts.view(np.int64)

    def from_local(self, ticks: np.ndarray) -> np.ndarray:
        """Real time, for ticks on the local clock."""
        local, earlier = pd.DatetimeIndex(ticks.astype("datetime64[us]")), np.ones(len(ticks), bool)
        return self.ticks(local.tz_localize(self.zone, earlier, "shift_forward"))

    def _rough_month(self, tick: int) -> int:
        return int(np.datetime64(tick, "us").astype("datetime64[M]").astype(np.int64)) + 1970 * 12


class ModelCalendar(Calendar):
    """Any CF calendar, by way of one of its dates."""

    def __init__(self, example: cftime.datetime) -> None:
        self.example, self.example_tick = example, int(self.ticks([example])[0])

    def ticks(self, dates: Any) -> np.ndarray:
        ticks = [
            date.toordinal() * DAY
            + ((date.hour * 60 + date.minute) * 60 + date.second) * SECOND
            + date.microsecond
            for date in dates
        ]
        return np.array(ticks, np.int64)

    def dates(self, ticks: np.ndarray) -> np.ndarray:
        offsets = (timedelta(microseconds=int(tick) - self.example_tick) for tick in ticks)
        with _before_year_one():
            return np.array([self.example + offset for offset in offsets], object)

    def month_start(self, months: np.ndarray) -> np.ndarray:
        options: dict[str, Any] = {"calendar": self.example.calendar, "has_year_zero": True}
        with _before_year_one():
            return self.ticks(
                cftime.datetime(m // 12, m % 12 + 1, 1, **options) for m in months.tolist()
            )

    def _rough_month(self, tick: int) -> int:
        date = self.dates(np.array([tick]))[0]
        year = date.year + (date.year < 0 and not date.has_year_zero)
        return int(year * 12 + date.month - 1)


def _before_year_one() -> AbstractContextManager[None]:
    """Candidate blocks lie around the record, so those of a control run reach back to year 0."""
    return warnings.catch_warnings(action="ignore", category=cftime.CFWarning)


def loaded(variable: xr.DataArray | xr.Variable) -> xr.Variable:
    """Even a lazy fit needs its dates at once. They are few, so no cluster is troubled for them."""
    bare = variable.variable if isinstance(variable, xr.DataArray) else variable
    return bare.compute(scheduler="synchronous") if bare.chunks else bare


def as_dates(variable: xr.DataArray | xr.Variable) -> pd.Index | None:
    """A one-dimensional variable's dates, or None if it holds something else."""
    if variable.ndim != 1 or variable.size == 0 or variable.dtype.kind not in "MO":
        return None
    index = loaded(variable).to_index()
    if isinstance(index, pd.IntervalIndex):
        index = index.mid
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or isinstance(index[0], cftime.datetime):
        return index
    return pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime") else None


def date_coordinate(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Hashable | None:
    """The coordinate that dates a dimension: its own, or else the only one along it."""
    if dim in data.coords and (data.sizes[dim] == 0 or as_dates(data[dim]) is not None):
        return dim if data[dim].dtype.kind in "MO" else None
    along = [name for name, c in data.coords.items() if c.dims == (dim,)]
    dated = [name for name in along if as_dates(data[name]) is not None]
    return dated[0] if len(dated) == 1 else None


def dates_along(data: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index | None:
    name = date_coordinate(data, dim)
    return None if name is None else as_dates(data[name])


def calendar_of(dates: pd.Index) -> Calendar:
    """The calendar of these dates, on the local clock if they have a zone."""
    return Gregorian() if isinstance(dates, pd.DatetimeIndex) else ModelCalendar(dates[0])
