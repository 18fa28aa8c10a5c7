"""Settle what a record's values mean in time, once, whatever its format and whoever opened it.

Two things are settled: what stretch of time each value covers, and whether it is the amount of that
stretch or a running total. Readers only pass on what their format says. This file gathers those
labels from the joined record, asks `accumulation.py` for the verdict, and carries it out.

A settled variable holds amounts, and has their periods (`periods.py`). Its attribute `read_as` says
what was decided, and keeps it from being settled twice.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from xevmiss.core.coordinates import linked_names
from xevmiss.core.messages import quote_names, warn
from xevmiss.io import products
from xevmiss.io.accumulation import (
    UNKNOWN_START,
    Accumulation,
    Meaning,
    Series,
    find_meaning,
)
from xevmiss.io.forecasts import NO_TIME, find_cube, on_valid_times
from xevmiss.io.masking import as_plain
from xevmiss.io.periods import (
    PERIOD,
    READ_AS,
    as_slice,
    assign_periods,
    bounds_of_periods,
    is_like,
    keep_comparable,
    moved_time_notes,
    period_bounds,
    period_name,
    period_words,
    read_periods,
    real_time_calendar,
    usual_period,
)
from xevmiss.io.running import AS_IS, LESS_PREVIOUS, UNKNOWN, Falls, difference
from xevmiss.time.calendars import DAY, HOUR, Calendar, as_dates, compute_now, date_coordinate
from xevmiss.time.timestamps import (
    commonest,
    remove_jitter,
    require_dates,
    require_distinct,
    time_bounds,
)


def settle_totals(
    dataset: xr.Dataset,
    names: Iterable[Hashable],
    dim: Hashable | None,
    accumulation: Accumulation | None = None,
) -> xr.Dataset:
    """An opened record with these variables settled. One that needs nothing is not even sampled."""
    for name, word in _to_settle(dataset, list(names), accumulation).items():
        dataset = _settle_along_time(dataset, name, dim, word)
        if period_name(dataset[name]) and (time := date_coordinate(dataset[name], dim)):
            # Times from text have no encoding, and would pass for ones that the user has moved.
            dataset = dataset.copy()
            dataset.variables[time].encoding.setdefault("units", "seconds since 1970-01-01")
    return dataset


def settle_array(
    dataset: xr.Dataset, array: xr.DataArray, time: Hashable, is_summed: bool
) -> tuple[xr.DataArray, np.ndarray | None]:
    """The array as a fit takes it, and its bounds. `time` names its dates in the dataset."""
    (dim,) = array[time].dims
    was_opened = period_name(array) is not None
    array = _with_label(array)
    if needs_settling(array.name, array.variable):
        key = "values" if array.name is None or array.name in array.coords else array.name
        dataset = _settle_along_time(dataset.assign({key: array.variable}), key, dim, None)
        array = dataset[key].rename(array.name)
    kept = keep_comparable(array, dim, is_summed)
    bounds = period_bounds(kept, time)
    if bounds is None and kept is array:
        bounds = time_bounds(dataset, array, time)
    if bounds is None and is_summed:
        warn(_unsettled_sum_notes(array, time))
    elif is_summed:
        warn(moved_time_notes(kept, time, was_opened))
    return kept, bounds


def _with_label(array: xr.DataArray) -> xr.DataArray:
    """What has its periods was settled, and must not be differenced again."""
    return array if period_name(array) else products.restore_label(array)


def needs_settling(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable has labels that bear on the time that it covers, and is not settled."""
    if READ_AS in variable.attrs or variable.dtype.kind not in "iuf":
        return False
    marks = (products.is_statistic, products.is_sum, products.is_monthly_forecast)
    is_marked = PERIOD in variable.attrs or any(mark(variable) for mark in marks)
    return is_marked or products.is_total(name, variable)


def has_users_word(array: xr.DataArray) -> bool:
    """Whether `accumulation=` settled the array."""
    return "(by accumulation=" in str(array.attrs.get(READ_AS))


def settle_forecasts(
    dataset: xr.Dataset,
    names: Iterable[Hashable],
    dim: Hashable | None,
    members: Sequence[Hashable],
    accumulation: Accumulation | None = None,
    kept_leads: np.ndarray | None = None,
) -> xr.Dataset:
    """A cube of forecasts on its valid times. Any other dataset comes back as it is.

    Its totals are settled along the leads first, since forecasts then take over from one another.
    """
    cube = find_cube(dataset)
    if cube is None:
        return dataset
    sizes = {own: dataset.sizes[own] for own in (cube.start, cube.lead)}
    names = [name for name in names if set(sizes) <= set(dataset[name].dims)]
    dataset = dataset.assign({name: _with_label(dataset[name]).variable for name in names})
    leads = np.where(cube.valid == NO_TIME, 0, cube.valid - cube.starts[:, None]).max(axis=0)
    for name, word in _to_settle(dataset, names, accumulation).items():
        array = dataset[name]
        if word or products.is_total(name, array.variable):
            periods = leads if word == "running" else read_periods(array, cube.lead)
            periods = _periods_of_leads(array, cube.starts, leads) if periods is None else periods
            dataset = _settle_rows(dataset, name, cube.lead, cube.starts[0] + leads, periods, word)
        key = dataset[name].attrs.get(PERIOD)
        if key in dataset.coords and dim not in sizes:  # Only then is it laid on the valid times.
            dataset = dataset.assign_coords({key: dataset.variables[key].set_dims(sizes)})
    if names and leads.any() and all(PERIOD in dataset[name].attrs for name in names):
        dataset = dataset.isel({cube.lead: as_slice(np.flatnonzero(leads))})
    if kept_leads is not None:
        dataset = dataset.isel({cube.lead: np.isin(dataset[cube.lead], kept_leads)})
    return on_valid_times(dataset, dim, members)


def _to_settle(
    dataset: xr.Dataset, names: list[Hashable], accumulation: Accumulation | None
) -> dict[Hashable, Accumulation | None]:
    """The variables that may need settling, each with the user's word if that is about it."""
    variables = {name: dataset.variables[name] for name in names}
    totals = [name for name, v in variables.items() if products.is_total(name, v)]
    meant = (totals or names) if accumulation else []
    if len(meant) > 1 and not totals:
        raise ValueError(
            f"accumulation= is for one variable, and there are {quote_names(names)}. Choose one "
            "with variable=."
        )
    labelled = [name for name, v in variables.items() if needs_settling(name, v)]
    return dict.fromkeys(labelled) | dict.fromkeys(meant, accumulation)


def _settle_along_time(
    dataset: xr.Dataset, name: Hashable, dim: Hashable | None, accumulation: Accumulation | None
) -> xr.Dataset:
    array = dataset[name]
    time = date_coordinate(array, dim) if dim in array.dims else None
    dates = None if time is None else as_dates(array[time])
    if accumulation:
        if dates is None:
            raise ValueError(
                f"accumulation= is for a record along time, and {name!r} has no one dimension of "
                "dates. Leave it out, or choose the dimension with dim=."
            )
        require_dates(str(time), dates)
        require_distinct(array, str(time), dates)
    if dates is None or dates.hasnans or not dates.is_unique:
        return dataset  # The fit says what is wrong.
    calendar = real_time_calendar(dates)
    ticks = calendar.ticks(dates)
    periods = read_periods(array, dim)
    if periods is not None and not periods.any():  # Some converters give every field step 0.
        periods = None
    elif periods is None and (bounds := time_bounds(dataset, array, time)) is not None:
        starts, stops = calendar.ticks(bounds[:, 0]), calendar.ticks(bounds[:, 1])
        if np.array_equal(stops, ticks) and (accumulation or len(np.unique(starts)) < len(starts)):
            periods = stops - starts
        elif not accumulation:
            return dataset  # A fit goes by the bounds.
    if periods is None:
        periods = _periods_by_labels(array, time, calendar, ticks)
    dataset = _settle_rows(dataset, name, time, ticks, periods, accumulation)
    key = linked_names(dataset.variables[time], "bounds")
    periods = read_periods(dataset[name], dim)
    if periods is None or key not in dataset.variables or dataset[key].shape != (len(dates), 2):
        return dataset
    corrected = {key: dataset.variables[key].copy(data=bounds_of_periods(dates, periods))}
    return dataset.assign_coords(corrected) if key in dataset.coords else dataset.assign(corrected)


def _periods_by_labels(
    array: xr.DataArray, time: Hashable, calendar: Calendar, ticks: np.ndarray
) -> np.ndarray | None:
    """A forecast's total covers its lead, and its monthly mean the month before it is valid."""
    if array[time].attrs.get("standard_name") == "forecast_reference_time":
        return None
    leads = _leads_of_rows(array, time, ticks)
    if products.is_monthly_forecast(array.variable):
        months, offsets = calendar.month_and_offset(ticks)
        is_valid_time = (leads is not None or time == "valid_time") and not offsets.any()
        return ticks - calendar.month_start(months - 1) if is_valid_time else None
    if leads is None or leads.max() <= 0 or not products.is_total(array.name, array.variable):
        return None
    return _periods_of_leads(array, ticks - leads, leads)


def _leads_of_rows(array: xr.DataArray, time: Hashable, ticks: np.ndarray) -> np.ndarray | None:
    """The lead of each row, in ticks, if the rows are steps of forecasts."""
    for key, lead in array.coords.items():
        is_lead = {key, lead.attrs.get("standard_name")} & {"step", "forecast_period"}
        if not is_lead or lead.dtype.kind != "m" or lead.dims not in ((), array[time].dims):
            continue
        leads = compute_now(lead).values.astype("m8[us]").view(np.int64)
        if lead.ndim:
            return leads
        # One lead for all outlives resampling, so it counts only if it is the file's spacing.
        if len(ticks) > 1 and products.has_file_times(array[time].variable):
            return np.full_like(ticks, leads) if leads == commonest(np.diff(ticks)) else None
    return None


def _periods_of_leads(array: xr.DataArray, starts: np.ndarray, leads: np.ndarray) -> np.ndarray:
    is_ecmwf = array.attrs.get("GRIB_paramId", 0) < 1000
    if is_ecmwf and products.is_era5_schedule(starts, leads):
        return np.minimum(leads, 3 * HOUR if products.is_ensemble(array.variable) else HOUR)
    return leads


def _settle_rows(
    dataset: xr.Dataset,
    name: Hashable,
    axis: Hashable,
    ticks: np.ndarray,
    periods: np.ndarray | None,
    accumulation: Accumulation | None,
) -> xr.Dataset:
    """Settle one variable along the coordinate `axis`, given each row's time and stated period."""
    (dim,) = dataset[axis].dims
    rows = np.argsort(ticks, kind="stable")
    if periods is not None:
        rows = rows[periods[rows] > 0]  # A forecast's step 0 covers no time.
    if not len(rows):
        return dataset
    variable = as_plain(dataset[name]).variable
    is_whole = np.array_equal(rows, np.arange(len(ticks)))
    own_ticks = remove_jitter(ticks[rows])
    series = Series(
        name,
        variable if is_whole else variable.isel({dim: as_slice(rows)}),
        dim,
        own_ticks,
        starts=None if periods is None else own_ticks - periods[rows],
        product=products.find_product(dataset, name),
        has_file_times=products.has_file_times(dataset.variables[axis]),
        is_as_downloaded=products.is_as_downloaded(dataset, dataset.variables[axis]),
        bucket=products.wrf_bucket(dataset, name),
    )
    meaning = find_meaning(series, accumulation)
    if meaning is None:
        return dataset
    lengths = None if meaning.starts is None else own_ticks - meaning.starts
    if meaning.starts is not None and meaning.falls is not None:
        amounts, lengths = _difference_totals(series, meaning.starts, meaning.falls)
        variable = amounts if is_whole else _on_all_rows(amounts, dim, rows, len(ticks))
    variable = variable.copy(deep=False)
    variable.attrs = variable.attrs | {READ_AS: _describe(meaning, lengths)}
    dataset = dataset.assign({name: variable})
    if lengths is None:
        return dataset
    periods = np.zeros_like(ticks)
    periods[rows] = lengths
    return assign_periods(dataset, name, dim, periods)


def _difference_totals(
    series: Series, starts: np.ndarray, falls: Falls
) -> tuple[xr.Variable, np.ndarray]:
    """The amounts, and their periods."""
    ticks = series.ticks
    follows, is_unknown = np.append(False, starts[1:] == starts[:-1]), starts == UNKNOWN_START
    periods = ticks - np.where(follows | is_unknown, series.previous, starts)
    if not periods.any():
        raise ValueError(f"{series.name!r} has one time, and a running total needs two or more.")
    roles = np.where(follows, LESS_PREVIOUS, np.where(is_unknown, UNKNOWN, AS_IS))
    # After a gap, a total holds all that fell in the gap, which is no value of the record. But
    # other periods may be part of its design, as the longer steps at the end of a forecast are.
    usual = usual_period(periods)
    _, kinds, counts = np.unique(periods, return_inverse=True, return_counts=True)
    is_odd = ~is_like(periods, usual) & (counts[kinds] < max(0.15 * len(ticks), 3))
    roles[is_odd] = UNKNOWN
    if is_odd.sum() > max(0.1 * len(ticks), 2):
        warn(
            [
                f"{is_odd.sum():,} of the {len(ticks):,} totals of {series.name!r} do not come the "
                f"usual {period_words(usual)} after the one before, so they count as missing."
            ]
        )
    periods = np.where(is_odd, np.where(periods > usual, usual, 0), periods)
    return difference(series.variable, series.dim, roles, falls), periods


def _on_all_rows(amounts: xr.Variable, dim: Hashable, rows: np.ndarray, n_rows: int) -> xr.Variable:
    """The amounts in their own rows again, with gaps in the others."""
    places = np.full(n_rows, -1)
    places[rows] = np.arange(len(rows))
    spread = amounts.isel({dim: np.maximum(places, 0)})
    return difference(spread, dim, np.where(places < 0, UNKNOWN, AS_IS), Falls(are_real=True))


def _describe(meaning: Meaning, periods: np.ndarray | None) -> str:
    """Such as "each covers the 1 h up to its time (by its labels)"."""
    text = "each is the amount of its own step"
    if periods is not None:
        text = f"each covers the {period_words(usual_period(periods))} up to its time"
    if meaning.falls:
        text = f"running totals from {meaning.origin} were differenced, and {text}"
    return f"{text} (by {meaning.evidence})"


def _unsettled_sum_notes(array: xr.DataArray, time: Hashable) -> list[str]:
    """A note for a sum of ECMWF's totals that lie hours apart, if nothing says what each covers."""
    dates = as_dates(array[time])
    if READ_AS in array.attrs or dates is None or len(dates) < 2 or dates.hasnans:
        return []
    is_total = products.is_total(array.name, array.variable)
    if not (is_total and products.has_file_times(array[time].variable)):
        return []
    spacing = abs(commonest(np.diff(real_time_calendar(dates).ticks(dates))))
    if not HOUR < spacing < DAY:
        return []
    return [
        f"The totals of {array.name!r} are {period_words(spacing)} apart, and nothing says how "
        "long each covers. If they are ERA5's, each covers 1 h, and their sums are too low: "
        "download every hour. If each covers its whole step, say so with "
        "xevmiss.open_record(..., accumulation='step')."
    ]
