"""The habits of the Climate Data Store and of cfgrib, put into the usual form of a record.

Final and preliminary ERA5 become one series, a forecast is dated by the time at which it is valid,
and dates that are written as numbers become dates. This is done to each file that is opened, and
to whatever the user opened with xarray. Nothing but coordinates is read.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import cftime
import numpy as np
import xarray as xr

from xevmiss.core.compat import ArrayKey, is_in_memory, read_lazily
from xevmiss.io.masking import as_plain
from xevmiss.time.calendars import compute_now, has_time_units, time_dimensions

if TYPE_CHECKING:
    from xevmiss.io.concat import FilePart

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

FINAL, PRELIMINARY = 1, 5  # The values of `expver` for ERA5 and for ERA5T
DATE_NAMES = ("date", "dates", "time", "valid_time", "day", "month", "yyyymmdd", "yyyymm")
DAY_FRACTIONS = "day as %Y%m%d.%f"  # The units of CDO's absolute time
LIKELY_YEARS = (1500, 2500)  # Numbers with no units are dates only within these years.
GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
STEP_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "nanoseconds": "ns"}
# The store's names for one dimension. They changed in 2024.
SYNONYMS = (("valid_time", "time", "date"), ("pressure_level", "level"))


def tidy_download(data: Data, *, reads_numbers: bool = True) -> Data:
    """The data with one series of values at each place, along dates at which they are valid.

    Unless `reads_numbers`, a coordinate of numbers stays as it is.
    """
    if isinstance(data, xr.Dataset):
        data = _set_date_coords(data)
    if reads_numbers:
        data = _decode_number_dates(data)
    return _merge_versions(_date_by_valid_time(data))


def _set_date_coords(dataset: Data) -> Data:
    """The dataset with its dates as a coordinate, if the file did not mark them as one."""
    variables = dataset.data_vars.variables
    names = [n for n in ("valid_time", "date") if n in variables and variables[n].ndim == 1]
    names = [n for n in names if n == "valid_time" or variables[n].dims[0] not in dataset.coords]
    return dataset.set_coords(names) if names and len(variables) > len(names) else dataset


# Final and preliminary values


def _merge_versions(data: Data) -> Data:
    """The data without the dimension `expver`: final values, and else preliminary ones.

    Left apart, they would be fitted as two places, and the last months would be lost.
    """
    if "expver" not in data.dims or "expver" not in data.coords:
        return data
    labels = map(str, data["expver"].values.tolist())
    versions = [int(label) if label.isdigit() else None for label in labels]
    if not versions or not set(versions) <= {FINAL, PRELIMINARY}:  # Others are experiments.
        return data
    order = np.argsort(versions, kind="stable").tolist()  # type: ignore[arg-type]
    first = data.isel(expver=order[0], drop=True)
    if isinstance(data, xr.DataArray):
        merged = _first_observed(data, order)
        array = xr.DataArray(merged, first.coords, name=data.name)
        array.encoding = merged.encoding
        return array
    names = [n for n, v in data.data_vars.items() if "expver" in v.dims and v.dtype.kind in "iuf"]
    return first.assign({name: _first_observed(data[name], order) for name in names})


def _first_observed(array: xr.DataArray, order: Sequence[int]) -> xr.Variable:
    """At each time and place, the first of these versions that has a value. It stays lazy."""
    variable = as_plain(array).variable
    versions = [variable.isel(expver=k) for k in order]
    first = versions[0]
    if len(versions) == 1:
        return first
    if first.chunks or is_in_memory(variable):
        data = _fill_gaps(versions).data
    else:
        data = read_lazily(partial(_read, versions), first.shape, first.dtype, takes_arrays=True)
    return xr.Variable(first.dims, data, first.attrs, first.encoding)


def _read(versions: Sequence[xr.Variable], key: ArrayKey) -> np.ndarray:
    return _fill_gaps([version[key].compute() for version in versions]).values


def _fill_gaps(versions: Sequence[xr.Variable]) -> xr.Variable:
    merged, *others = versions
    for other in others:
        merged = merged.fillna(other)
    return merged


# The time at which a forecast is valid


def _date_by_valid_time(data: Data) -> Data:
    """The data along valid times, if its dimension `time` holds the starts of forecasts."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    start, valid = variables.get("time"), variables.get("valid_time")
    if start is None or valid is None or not start.dims == valid.dims == ("time",):
        return data
    if not start.dtype.kind == valid.dtype.kind == "M":
        return data
    valid = compute_now(valid)
    leads = valid.values - start.values
    if not leads.any() or np.isnat(leads).any():
        return data
    if "step" in variables:
        # If the two do not differ by the step, then the user has moved `time`, and means it.
        is_start = bool(np.all(leads == _as_duration(variables["step"])))
    else:
        is_start = start.attrs.get("standard_name") != "time" and "bounds" not in start.attrs
    if not is_start:
        return data
    return data.drop_vars("valid_time").assign_coords(time=valid)


def _as_duration(step: xr.Variable) -> np.ndarray:
    """A forecast's steps as lengths of time, or NaT if they are not one for each time."""
    unit = STEP_UNITS.get(str(step.attrs.get("units", "hours")))
    if step.dims not in ((), ("time",)) or step.dtype.kind not in "miuf" or unit is None:
        return np.array("NaT", "m8[ns]")
    values = compute_now(step).values
    return values if step.dtype.kind == "m" else values * np.timedelta64(1, unit).astype("m8[ns]")  # type: ignore[call-overload]


# Dates that are written as numbers


def _decode_number_dates(data: Data) -> Data:
    """The data with dates for a coordinate such as 20020901, if no other dimension has dates."""
    for name, numbers in data.coords.variables.items():
        if str(name).lower() not in DATE_NAMES or numbers.ndim != 1:
            continue
        if numbers.dtype.kind not in "iuf" or not numbers.size or has_time_units(numbers.attrs):
            continue
        dates = _read_dates(compute_now(numbers))
        if dates is not None and not time_dimensions(data, data.dims):
            attrs = {k: v for k, v in numbers.attrs.items() if k not in ("units", "calendar")}
            return data.assign_coords({name: (numbers.dims, dates, attrs)})
    return data


def _read_dates(numbers: xr.Variable) -> np.ndarray | None:
    """The dates for YYYYMM, YYYYMMDD, YYYYMMDDHH and so on. None unless all are valid."""
    values = numbers.values
    is_labelled = numbers.attrs.get("units") == DAY_FRACTIONS
    if not np.all((values > 0) & (values < 1e14)) or (np.any(values % 1) and not is_labelled):
        return None
    if values.dtype == np.float32 and values.max() > 2**24:  # Every other day has been rounded.
        return None
    whole = values.astype(np.int64)
    n_digits = 8 if is_labelled else len(str(whole.max()))
    if n_digits not in (6, 8, 10, 12, 14):
        return None
    full = whole * 10 ** (14 - n_digits) + (10**6 if n_digits == 6 else 0)  # YYYYMMDDHHMMSS
    years = full // 10**10
    if not is_labelled and not (LIKELY_YEARS[0] <= years.min() <= years.max() <= LIKELY_YEARS[1]):
        return None
    months, days, hours, minutes, seconds = (full // 100**k % 100 for k in range(4, -1, -1))
    if hours.max() > 24 or max(minutes.max(), seconds.max()) > 59:
        return None
    seconds = seconds + 60 * minutes + 3600 * hours + np.rint(values % 1 * 86_400).astype(np.int64)
    calendar = str(numbers.attrs.get("calendar", "standard")).lower()
    return _make_dates(years, months, days, seconds, calendar)


def _make_dates(
    years: np.ndarray, months: np.ndarray, days: np.ndarray, seconds: np.ndarray, calendar: str
) -> np.ndarray | None:
    if calendar not in GREGORIAN:
        units = "seconds since 1970-01-01"
        try:
            parts = zip(years.tolist(), months.tolist(), days.tolist(), strict=True)
            starts = [cftime.datetime(*part, calendar=calendar) for part in parts]
        except ValueError:
            return None
        return cftime.num2date(cftime.date2num(starts, units, calendar) + seconds, units, calendar)
    month = ((years - 1970) * 12 + months - 1).astype("M8[M]")
    day = month.astype("M8[D]") + (days - 1).astype("m8[D]")
    if months.min() < 1 or months.max() > 12 or np.any(day.astype("M8[M]") != month):
        return None
    return day.astype("M8[us]") + seconds.astype("m8[s]")


# Downloads from before and after the store changed its layout


def match_layouts(parts: Sequence["FilePart"]) -> list["FilePart"]:
    """Parts in the store's old and new layouts, all in the new. Any others stay as they are.

    The old layout does not have GRIB's attributes, which say what a total covers. It is given those
    on which the other parts agree.
    """
    dims = {part.dim for part in parts}
    if len(dims) == 1 or not dims <= set(SYNONYMS[0]):
        return list(parts)
    datasets = [part.dataset for part in parts]
    for names in SYNONYMS:
        used = [name for name in names if any(name in dataset.dims for dataset in datasets)]
        datasets = [_rename_dimension(dataset, used) for dataset in datasets]
    datasets = [_drop_lone_member(dataset) for dataset in datasets]
    for name in set.intersection(*(set(dataset.data_vars) for dataset in datasets)):
        _share_grib_attrs([dataset.variables[name] for dataset in datasets])
    dim = min(dims, key=SYNONYMS[0].index)
    return [replace(p, dataset=d, dim=dim) for p, d in zip(parts, datasets, strict=True)]


def _rename_dimension(dataset: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """The dataset with the first of these names, for its dimension that has one of the others."""
    own = [name for name in names if name in dataset.dims]
    if len(own) != 1 or own[0] == names[0]:
        return dataset
    return dataset.drop_vars([names[0]], errors="ignore").rename({own[0]: names[0]})


def _drop_lone_member(dataset: xr.Dataset) -> xr.Dataset:
    """The new layout calls a reanalysis member 0, and the old one does not number it."""
    number = dataset.variables.get("number")
    is_lone = number is not None and not number.ndim and number.values == 0
    return dataset.drop_vars("number").copy() if is_lone else dataset.copy()


def _share_grib_attrs(variables: Sequence[xr.Variable]) -> None:
    stated = [{k: v for k, v in v.attrs.items() if str(k).startswith("GRIB_")} for v in variables]
    first, *others = [own for own in stated if own] or [{}]
    shared = {
        k: v for k, v in first.items() if all(np.array_equal(o.get(k, ()), v) for o in others)
    }
    for variable in variables:
        variable.attrs = shared | variable.attrs
