"""Dates of any calendar as integers, and which dimension of an array holds dates.

A *tick* is a count of microseconds, and a *month* is a count of months since January of year 0. A
`Calendar` converts between those and dates, so that all other arithmetic on time is on integers.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta, tzinfo
from typing import Any, TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
LONGEST_YEARS = 1000  # The longest block, and the longest jump between two times

DateArray: TypeAlias = np.ndarray | pd.Index | Sequence[object]


class Calendar(ABC):
    """Converts between dates, ticks and months."""

    @abstractmethod
    def ticks(self, dates: DateArray) -> np.ndarray: ...

    @abstractmethod
    def dates(self, ticks: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def month_start(self, months: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _rough_month(self, tick: int) -> int:
        """The month that a tick lies in, or one next to it."""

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
        """The day of the week, from 0 for Monday."""
        date = self.dates(np.array([tick]))[0]
        return int(date.dayofwk if hasattr(date, "dayofwk") else pd.Timestamp(date).weekday())

    def describe(self, tick: int) -> str:
        text = str(self.dates(np.array([tick]))[0]).replace("T", " ")
        return text[:19].removesuffix(" 00:00:00")


class Gregorian(Calendar):
    """NumPy's calendar. With a zone, ticks count real time, and months begin at local midnight."""

    def __init__(self, zone: tzinfo | None = None) -> None:
        self.zone = zone

    def ticks(self, dates: DateArray) -> np.ndarray:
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
        local = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
        earlier = np.ones(len(ticks), bool)  # Of an hour that the clock repeats, take the first.
        return self.ticks(local.tz_localize(self.zone, earlier, "shift_forward"))

    def _rough_month(self, tick: int) -> int:
        return int(np.datetime64(tick, "us").astype("datetime64[M]").astype(np.int64)) + 1970 * 12


class ModelCalendar(Calendar):
    """Any CF calendar. Dates are made by adding to an example, so they are of its own type."""

    def __init__(self, example: cftime.datetime) -> None:
        self.example = example
        self.example_tick = int(self.ticks([example])[0])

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
        year = date.year
        if year < 0 and not date.has_year_zero:
            year += 1
        return int(year * 12 + date.month - 1)


def _before_year_one() -> AbstractContextManager[None]:
    """Silence cftime. Blocks are sought around a record, and a control run starts in year 1."""
    return warnings.catch_warnings(action="ignore", category=cftime.CFWarning)


def calendar_of(dates: pd.Index) -> Calendar:
    """The calendar of these dates, on the local clock if they have a zone."""
    return Gregorian() if isinstance(dates, pd.DatetimeIndex) else ModelCalendar(dates[0])


# Finding the dates in labelled data


def time_dimensions(data: xr.Dataset | xr.DataArray, dims: Iterable[Hashable]) -> list[Hashable]:
    """Those of these dimensions that could be time. A record has exactly one.

    A dimension whose own coordinate holds dates wins over one that only has dates along it, as
    stations may have the dates on which they opened.
    """
    dims = list(dims)
    own = [dim for dim in dims if _has_own_dates(data, dim)]
    return own or [dim for dim in dims if date_coordinate(data, dim) is not None]


def _has_own_dates(data: xr.Dataset | xr.DataArray, dim: Hashable) -> bool:
    own = data.coords.variables.get(dim)  # Each data[dim] would build a DataArray, which is slow.
    if own is None or own.dtype.kind not in "MO":
        return False
    if own.ndim == 1 and own.dtype.kind == "M":  # Making its index would take far longer.
        return True
    return data.sizes[dim] == 0 or as_dates(own) is not None


def date_coordinate(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Hashable | None:
    """The coordinate that dates a dimension: its own, or else the only one along it."""
    if _has_own_dates(data, dim):
        return dim
    along = {name: c for name, c in data.coords.variables.items() if c.dims == (dim,)}
    dated = [name for name, coordinate in along.items() if as_dates(coordinate) is not None]
    if "valid_time" in dated:  # Any other says when a forecast started.
        return "valid_time"
    return dated[0] if len(dated) == 1 else None


def dates_along(data: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index | None:
    name = date_coordinate(data, dim)
    return None if name is None else as_dates(data.coords.variables[name])


def as_dates(variable: xr.DataArray | xr.Variable) -> pd.Index | None:
    """A one-dimensional variable's dates, or None if it holds something else."""
    if variable.ndim != 1 or variable.size == 0 or variable.dtype.kind not in "MO":
        return None
    index = compute_now(variable).to_index()
    if isinstance(index, pd.IntervalIndex):
        index = index.mid
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or isinstance(index[0], cftime.datetime):
        return index
    return pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime") else None


def same_dates(ours: pd.Index, theirs: pd.Index) -> bool:
    """Whether two axes have the same dates. Before version 3, pandas wants the same unit too."""
    if isinstance(ours, pd.DatetimeIndex) and isinstance(theirs, pd.DatetimeIndex):
        return ours.tz == theirs.tz and np.array_equal(ours.values, theirs.values)
    return bool(ours.equals(theirs))


def has_time_units(metadata: Mapping[Any, Any]) -> bool:
    """Whether attributes or an encoding have CF's units of time, such as "days since 1950"."""
    return " since " in str(metadata.get("units"))


def compute_now(variable: xr.DataArray | xr.Variable) -> xr.Variable:
    """The variable computed, and without any cluster. Even a lazy fit needs its dates at once."""
    bare = variable.variable if isinstance(variable, xr.DataArray) else variable
    return bare.compute(scheduler="synchronous") if bare.chunks else bare
