"""Forecasts and hindcasts, on the times at which they are valid.

A *cube* has a dimension of starts and one of leads. Fitted along its starts, a cube of monthly
starts and daily leads would have 12 values in a year, and so give levels that are far too low.

If no two forecasts are valid together, they make one series. Otherwise the leads' dimension stays,
and holds several series, in one of two ways:

- By lead, if the starts are as frequent as the leads. Each lead is then a record of its own.
- As *strands*, each of which follows one forecast to its end and then takes up another. A strand
  keeps the weather's persistence. Strands are samples of one climate, so a fit joins them.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.compat import is_in_memory
from xevmiss.core.coordinates import linked_names
from xevmiss.core.messages import warn
from xevmiss.io.products import is_monthly_forecast
from xevmiss.time.calendars import (
    DAY,
    Calendar,
    as_dates,
    calendar_of,
    compute_now,
    date_coordinate,
    time_dimensions,
)

if TYPE_CHECKING:
    from xevmiss.io.concat import FilePart

LEAD_NAMES = re.compile(
    r"steps?|l|leads?|lead_?(time|day|hour|month|year)s?|prediction_timedelta|fcmonth"
    r"|forecast_?(period|time|hour|month|step|lead(_?time)?)",
    re.IGNORECASE,
)
START_NAMES = re.compile(r"(forecast_reference_|ref_?|init_?|start_?)?time|init", re.IGNORECASE)
VALID_NAMES = ("valid_time", "time", "valid_date", "verification_time")
MONTHS_IN = {"month": 1, "year": 12}
SERIES = "xevmiss_series"  # This attribute of the leads says how they were laid: "lead" or "strand"
# A strand is left out if it has under this share of the first one's values, or if forecasts stay
# in it for under so many steps. It then holds only scraps, such as a step 0 that repeats a step 24.
LEAST_SHARE = 0.1
LEAST_STAY = 3
QUIET_SHARE = 0.05  # Forecasts of 31 days from each month lose 2% so, and need no warning.
LOADED_BYTES = 2**30  # A larger cube that is still in its file is read lazily.
NO_TIME = np.iinfo(np.int64).min


class Cube(NamedTuple):
    """Where a dataset's forecasts lie, and when they are valid."""

    start: Hashable  # The two dimensions
    lead: Hashable
    calendar: Calendar
    starts: np.ndarray  # In ticks
    valid: np.ndarray  # In ticks on (start, lead), with NO_TIME where there is no forecast
    valid_name: Hashable | None  # The variable that gave those, if any


def find_cube(data: xr.Dataset) -> Cube | None:
    """The dimensions of starts and leads, if there are both, and the valid times are known."""
    valid_name = _valid_time_name(data)
    dims = list(data.variables[valid_name].dims if valid_name else data.dims)
    leads = [dim for dim in dims if _is_lead(data, dim)]
    if not (leads or valid_name):
        return None
    dated = time_dimensions(data, [dim for dim in dims if dim not in leads])
    if len(dated) != 1 or not all(data.sizes[dim] for dim in dims):
        return None
    (start,) = dated
    lead = leads[0] if leads else next(dim for dim in dims if dim != start)
    time = data[date_coordinate(data, start)]
    dates = as_dates(time)
    if SERIES in data[lead].attrs or dates is None or dates.hasnans or time.name == "valid_time":
        return None
    calendar = calendar_of(dates)
    starts = calendar.ticks(dates)
    if valid_name:
        times = compute_now(data.variables[valid_name]).transpose(start, lead).values
        valid = np.full(times.shape, NO_TIME)
        valid[pd.notna(times)] = calendar.ticks(times[pd.notna(times)])
        return Cube(start, lead, calendar, starts, valid, valid_name)
    added = _add_leads(calendar, starts, data[lead])
    if added is None:
        return None
    cube = Cube(start, lead, calendar, starts, added, None)
    # Forecasts are also kept by their valid time and their lead.
    is_valid_already = time.attrs.get("standard_name") == "time" and _has_frequent_starts(cube)
    return None if is_valid_already else cube


def _valid_time_name(data: xr.Dataset) -> Hashable | None:
    for name, variable in data.variables.items():
        is_named = name in VALID_NAMES or variable.attrs.get("standard_name") == "time"
        is_bounds = "bnd" in str(name) or "bound" in str(name)
        if variable.ndim == 2 and variable.dtype.kind in "MO" and is_named and not is_bounds:
            return name
    return None


def _is_lead(data: xr.Dataset | xr.DataArray, dim: Hashable) -> bool:
    labels = data.coords.variables.get(dim)
    if labels is None or labels.dtype.kind not in "miuf":
        return False
    standard_name = str(labels.attrs.get("standard_name"))
    return standard_name == "forecast_period" or bool(LEAD_NAMES.fullmatch(str(dim)))


def _add_leads(calendar: Calendar, starts: np.ndarray, leads: xr.DataArray) -> np.ndarray | None:
    """The valid times. None if the leads do not say in what units they are."""
    values, units = leads.values, str(leads.attrs.get("units", "")).lower().removesuffix("s")
    if values.dtype.kind == "m":
        return starts[:, None] + values.astype("m8[us]").view(np.int64)
    if str(leads.name).lower() in ("forecastmonth", "fcmonth"):  # The start's own month is 1.
        values, units = values - 1, "month"
    if units in MONTHS_IN:
        months = calendar.month_of(starts)[:, None] + (values * MONTHS_IN[units]).astype(np.int64)
        return calendar.month_start(months.ravel()).reshape(months.shape)
    if units in ("second", "minute", "hour", "day", "week"):
        length = pd.Timedelta(**{f"{units}s": 1}) // pd.Timedelta(1, "us")
        return starts[:, None] + np.round(values.astype(np.float64) * length).astype(np.int64)
    return None


def _has_frequent_starts(cube: Cube) -> bool:
    """Whether each lead is a series as fine as a forecast is. Months differ by up to a tenth."""
    if min(cube.valid.shape) < 2 or (cube.valid == NO_TIME).any():
        return False
    between_leads = np.median(np.abs(np.diff(cube.valid, axis=1)))
    return bool(np.median(np.diff(np.sort(cube.starts))) <= 1.11 * between_leads)


# Files of forecasts, before they are joined


def as_cubes(datasets: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Files of forecasts, ready to be joined along their starts. Any others stay as they are.

    Files of one forecast each get an axis of starts, unless their valid times join as they are.
    Cubes with different leads get those of all.
    """
    if not any(_is_lead(datasets[0], dim) for dim in datasets[0].dims):
        return list(datasets)
    valid = [np.ravel(d["valid_time"].values) for d in datasets if "valid_time" in d.variables]
    if len(valid) < len(datasets) or not pd.Index(np.concatenate(valid)).is_unique:
        datasets = [_add_start_axis(dataset) for dataset in datasets]
    cubes = [cube for dataset in datasets if (cube := find_cube(dataset))]
    if len(cubes) < len(datasets):
        return list(datasets)
    leads = [dataset[cube.lead].values for dataset, cube in zip(datasets, cubes, strict=True)]
    if leads[0].dtype.kind != "m" or all(np.array_equal(own, leads[0]) for own in leads):
        return list(datasets)
    results = []
    for dataset, cube in zip(datasets, cubes, strict=True):
        padded = dataset.reindex({cube.lead: np.unique(np.concatenate(leads))})
        if cube.valid_name:
            times = padded.variables[cube.start] + padded.variables[cube.lead]
            padded[cube.valid_name] = times.dims, times.values, dataset[cube.valid_name].attrs
        results.append(padded)
    return results


def times_overlap(datasets: Sequence[xr.Dataset]) -> bool:
    """Whether some of these files' times lie within another's."""
    times = [d.indexes["time"] for d in datasets if "time" in d.indexes and d.sizes["time"]]
    spans = sorted((own.min(), own.max()) for own in times)
    return any(later[0] <= earlier[1] for earlier, later in pairwise(spans))


def split_by_start(parts: Sequence["FilePart"]) -> list["FilePart"]:
    """Cubes whose starts interleave, as a part for each start. Any others stay as they are.

    Hindcasts often come as a file for each month of the start, with all the years in it.
    """
    if not all(find_cube(part.dataset) for part in parts):
        return list(parts)
    parts = _mend_split_forecasts(parts)
    spans = sorted((part.times.min(), part.times.max()) for part in parts)
    if all(earlier[1] < later[0] for earlier, later in pairwise(spans)):
        return list(parts)
    return [
        replace(part, dataset=part.dataset.isel({part.dim: slice(k, k + 1)}))
        for part in parts
        for k in range(len(part.times))
    ]


def _mend_split_forecasts(parts: Sequence["FilePart"]) -> list["FilePart"]:
    """Cubes in order, with a forecast that two of them share made whole in the earlier one.

    Reanalyses are downloaded by valid time, so one forecast ends a month and begins the next.
    """
    first, *others = sorted(parts, key=lambda part: part.times.min())
    mended = [first]
    for later in others:
        earlier, dim = mended[-1], later.dim
        is_long = min(len(earlier.times), len(later.times)) > 1
        if is_long and earlier.times[-1] == later.times[0] and _are_alike(earlier, later):
            whole = {}
            for name, own in earlier.values.items():
                shared = own.isel({dim: [-1]}).fillna(later.values[name].isel({dim: [0]}))
                whole[name] = xr.Variable.concat([own.isel({dim: slice(-1)}), shared], dim)
            mended[-1] = replace(earlier, dataset=earlier.dataset.assign(whole))
            later = replace(later, dataset=later.dataset.isel({dim: slice(1, None)}))
        mended.append(later)
    return mended


def _are_alike(first: "FilePart", second: "FilePart") -> bool:
    """Whether two parts have the same variables, cells and leads, in the same order."""
    ones, others = (part.dataset.isel({part.dim: 0}, drop=True) for part in (first, second))
    return (
        first.dim == second.dim
        and set(first.values) == set(second.values)
        and ones.sizes == others.sizes
        and all(index.equals(others.indexes.get(name)) for name, index in ones.indexes.items())
    )


def _add_start_axis(dataset: xr.Dataset) -> xr.Dataset:
    """One forecast as a cube, if its start is a date with no dimension."""
    leads = [dim for dim in dataset.dims if _is_lead(dataset, dim)]
    starts = [
        name
        for name, v in dataset.coords.variables.items()
        if not v.ndim and v.dtype.kind == "M" and START_NAMES.fullmatch(str(name))
    ]
    if len(leads) != 1 or len(starts) != 1:
        return dataset
    along = {
        name: v.set_dims([starts[0], *v.dims])
        for name, v in dataset.variables.items()
        if name == starts[0] or (leads[0] in v.dims and name != leads[0])
    }
    coords = {name: along.pop(name) for name in list(along) if name in dataset.coords}
    return dataset.drop_vars([*along, *coords]).assign(along).assign_coords(coords)


# From a cube to series


def on_valid_times(
    dataset: xr.Dataset, dim: Hashable | None = None, members: Sequence[Hashable] = ()
) -> xr.Dataset:
    """A cube as series along valid times. Any other dataset comes back as it is.

    So does a cube whose starts the user has chosen as `dim`. Leads that are among the `members`
    need not be kept apart, and become strands.
    """
    cube = find_cube(dataset)
    if cube is None or dim in (cube.start, cube.lead):
        return dataset
    warn(_resampled_notes(cube))
    dims = cube.start, cube.lead
    variables = {
        name: _stack_rows(variable, dims)
        for name, variable in dataset.variables.items()
        if set(dims) <= set(variable.dims) and name != cube.valid_name
    }
    rows = dataset.drop_dims(dims).assign(variables)
    rows = rows.set_coords([name for name in variables if name in dataset.coords])
    given = dataset.variables[cube.valid_name] if cube.valid_name else None
    bounds = "" if given is None else linked_names(given, "bounds")
    is_labelled = any(map(is_monthly_forecast, variables.values()))
    if bounds not in variables and (month_ends := _month_ends(cube, is_labelled)) is not None:
        months = cube.calendar.month_of(cube.valid)
        edges = [cube.calendar.month_start(months.ravel() - k) for k in (1, 0)]
        ends = np.where(month_ends, edges[1].reshape(months.shape), NO_TIME)
        cube, bounds = cube._replace(valid=ends), "time_bounds"
        rows.coords[bounds] = ("row", "bounds"), np.column_stack([*map(cube.calendar.dates, edges)])
    starts = np.repeat(cube.starts, cube.valid.shape[1])
    forecasts = Forecasts(cube.calendar, starts, cube.valid.ravel(), cube.lead, bounds)
    by_lead = _has_frequent_starts(cube) and cube.lead not in members
    name = dim if dim is not None and dim == cube.valid_name else "time"
    return spread_forecasts(
        rows, forecasts, name, dataset.variables[cube.lead] if by_lead else None
    )


def _resampled_notes(cube: Cube) -> list[str]:
    """A note if the starts may be what resampling to years left, and no starts at all."""
    if cube.valid_name or len(cube.starts) < 2 or np.ptp(cube.valid[0]) > 360 * DAY:
        return []
    months, offsets = cube.calendar.month_and_offset(cube.starts + DAY)
    if cube.valid.shape[1] < 2 or np.any(months % 12) or offsets.max() > DAY:
        return []
    return [
        f"{cube.start!r} is taken to hold the starts of forecasts, one at each New Year. If these "
        f"are each year's extremes at each lead, give dim={cube.start!r}."
    ]


def _stack_rows(variable: xr.Variable, dims: tuple[Hashable, Hashable]) -> xr.Variable:
    if not variable.chunks and not is_in_memory(variable) and variable.nbytes > LOADED_BYTES:
        variable = variable.chunk(dict.fromkeys(variable.dims, -1) | {dims[0]: "auto"})
    return variable.stack(row=dims).transpose("row", ...)


def _month_ends(cube: Cube, is_labelled: bool) -> np.ndarray | None:
    """Which forecasts exist, if they are monthly means that are dated at their months' ends.

    Months differ in length, so cfgrib gives such a cube every lead that any start has, and leaves
    most of it empty. Unless GRIB's attributes label the means, only that pattern shows them.
    """
    if (cube.valid == NO_TIME).any() or cube.valid_name is None:
        return None
    leads = np.sort(cube.valid[0] - cube.starts[0])
    is_daily = len(leads) > 4 and np.all(np.diff(leads) <= DAY)
    if (is_daily and not is_labelled) or leads[0] < 20 * DAY:
        return None
    is_end = cube.calendar.month_and_offset(cube.valid)[1] < DAY  # A start may be late in its day.
    return is_end if is_end.any(axis=0).all() and is_end.any(axis=1).all() else None


class Forecasts(NamedTuple):
    """The rows of a dataset, each of which is one step of one forecast."""

    calendar: Calendar
    starts: np.ndarray  # In ticks, for each row
    valid: np.ndarray
    lead: Hashable  # The name that the leads go by
    bounds: Hashable  # That of the valid times' bounds, if the dataset has them


def spread_forecasts(
    rows: xr.Dataset, forecasts: Forecasts, dim: Hashable, leads: xr.Variable | None = None
) -> xr.Dataset:
    """Lay the dimension "row" out along `dim`: in strands, or else by the `leads` of a cube."""
    if leads is None:
        series = _find_strands(forecasts.starts, forecasts.valid)
    else:
        series = np.arange(len(forecasts.valid)) % leads.size
    used = np.flatnonzero(series >= 0)
    warn(_left_out_notes(forecasts, used))
    ticks, steps = np.unique(forecasts.valid[used], return_inverse=True)
    table = np.full((series.max() + 1, len(ticks)), -1)  # The row for each series and time
    table[series[used], steps] = used
    if np.count_nonzero(table >= 0) < len(used):
        raise ValueError(
            f"A forecast is there twice, with the same start and {forecasts.lead!r}. Remove the "
            "copies, with .drop_duplicates."
        )
    result = rows.drop_dims("row")
    for name, variable in rows.variables.items():
        if name == forecasts.bounds:
            variable = variable.isel(row=table.max(axis=0))
        elif "row" in variable.dims and variable.dtype.kind in "iuf":
            variable = _take_series(variable, table, forecasts.lead)
        else:
            continue
        dims = [dim if own == "row" else own for own in variable.dims]
        laid = xr.Variable(dims, variable.data, rows.variables[name].attrs)
        if mapping := linked_names(rows.variables[name], "grid_mapping"):
            laid.attrs["grid_mapping"] = mapping
        (result.coords if name in rows.coords else result)[name] = laid
    attrs = {"standard_name": "time", "long_name": "valid time"}
    encoding = {"units": "seconds since 1970-01-01"}
    if forecasts.bounds in rows.variables:
        attrs["bounds"] = str(forecasts.bounds)
    result.coords[dim] = xr.Variable(dim, forecasts.calendar.dates(ticks), attrs, encoding)
    if leads is not None:
        labels = xr.Variable(leads.dims, leads.values, leads.attrs | {SERIES: "lead"})
    elif len(table) > 1:
        attrs = {"long_name": "strand of overlapping forecasts", "units": "1", SERIES: "strand"}
        labels = xr.Variable([forecasts.lead], np.arange(len(table), dtype=np.int32), attrs)
    else:
        lengths = (ticks - forecasts.starts[table[0]]).astype("m8[us]").astype("m8[ns]")
        labels = xr.Variable([dim], lengths, {"standard_name": "forecast_period"})
    return result.assign_coords({forecasts.lead: labels})


def _left_out_notes(forecasts: Forecasts, used: np.ndarray) -> list[str]:
    """A note on the steps that are in no strand. A step 0 only repeats the forecast before it."""
    is_step = (forecasts.valid != NO_TIME) & (forecasts.valid != forecasts.starts)
    n_left = np.count_nonzero(is_step) - np.count_nonzero(is_step[used])
    if n_left <= QUIET_SHARE * np.count_nonzero(is_step):
        return []
    return [
        f"{n_left:,} of the {np.count_nonzero(is_step):,} forecast steps are left out. Another "
        "forecast is valid at each of their times, and they are too scattered to make a series."
    ]


def _take_series(variable: xr.Variable, table: np.ndarray, lead: Hashable) -> xr.Variable:
    """The rows of each series, with gaps for -1. Several series lie along `lead`."""
    if len(table) == 1:
        is_unmoved = np.array_equal(table[0], np.arange(variable.sizes["row"]))
        return variable if is_unmoved else variable.isel(row=table[0])
    series = []
    for rows in table:
        # A gap reads the row before it, so that a chunk of the result needs few of the cube's.
        filled = pd.Series(rows).where(rows >= 0).ffill().bfill().to_numpy(np.int64)
        series.append(variable.isel(row=filled).where(xr.Variable("row", rows >= 0)))
    return xr.Variable.concat(series, str(lead)).transpose("row", ...)


def _find_strands(starts: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The strand of each row, or -1 if it is left out.

    A forecast joins the lowest free strand. If a lower one falls free and no new forecast takes it,
    the highest moves there. So every strand but the highest few is without gaps.
    """
    strands = np.where(valid == NO_TIME, -1, 0)
    known = np.flatnonzero(strands == 0)
    if np.all(np.diff(valid[known]) > 0):
        return strands
    forecasts = [known[rows] for rows in pd.Series(known).groupby(starts[known]).indices.values()]
    times = np.unique(valid[known])
    firsts = np.searchsorted(times, [valid[rows].min() for rows in forecasts])
    stops = np.searchsorted(times, [valid[rows].max() for rows in forecasts], side="right")
    running: list[int] = []  # The forecast in each strand
    for step in np.unique([*firsts, *stops[stops < len(times)]]):
        before = running
        running = [*before, *np.flatnonzero(firsts == step).tolist()]
        for ended in [k for k, number in enumerate(before) if stops[number] <= step][::-1]:
            running[ended] = running[-1]
            running.pop()
        for strand, number in enumerate(running):
            if before[strand : strand + 1] != [number]:
                rows = forecasts[number]
                strands[rows[valid[rows] >= times[step]]] = strand
    by_strand = pd.Series(starts[known]).groupby(strands[known])
    n_rows, n_forecasts = by_strand.size(), by_strand.nunique()
    is_kept = (n_rows >= LEAST_SHARE * n_rows.iloc[0]) & (n_rows >= LEAST_STAY * n_forecasts)
    is_kept |= n_rows >= n_rows.iloc[0] / 2
    return pd.Index(n_rows.index[is_kept]).get_indexer(pd.Index(strands))


# What a fit makes of the series


def forecast_members(
    data: xr.Dataset | xr.DataArray, members: Sequence[Hashable]
) -> tuple[tuple[Hashable, ...], list[str]]:
    """The dimensions that a fit joins, given those that the user named, and notes to warn with."""
    joined, notes = list(members), []
    for name, labels in data.coords.variables.items():
        is_along_time = labels.attrs.get("standard_name") == "forecast_period" and labels.ndim == 1
        if name not in data.dims:
            if is_along_time and name in joined:  # The leads make one series already.
                joined.remove(name)
        elif labels.attrs.get(SERIES) == "strand" and name not in joined:
            joined.append(name)
            notes.append(
                f"Up to {labels.size} forecasts are valid at one time, and each counts as a "
                "sample. Short leads repeat the same weather, which makes the intervals too "
                f"narrow. Leave such leads out, and confirm the rest with members={joined!r}."
            )
    return tuple(joined), notes


def lead_notes(
    array: xr.DataArray, dim: Hashable, members: Sequence[Hashable], *, has_window: bool
) -> list[str]:
    """Notes on a record in which each lead is a series of its own, if that may mislead."""
    for lead in (other for other in array.dims if other != dim and _is_lead(array, other)):
        laid = array[lead].attrs.get(SERIES)
        if laid is None and lead in members and array.sizes[lead] > 1:
            return [
                f"Each lead along {lead!r} is fitted along {dim!r}, with one value for each start. "
                "If the starts are further apart than the leads, the levels are far too low. To "
                "fit the forecasts on their valid times, give the leads units, and leave out dim=."
            ]
        if laid == "lead" and has_window:
            return [
                f"At one lead, each value of a window comes from another forecast. To keep the "
                f"forecasts whole, fit their cube of starts and leads with members={lead!r}."
            ]
    return []
