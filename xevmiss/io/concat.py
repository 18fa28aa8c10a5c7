"""Join files along time, once it is sure that they are parts of one record.

xarray will join files of different units, runs, levels or stations, and the result fits without a
sign of the fault. So the files must first agree in what they mean and in where their values are.
Harmless differences are mended: the order of the files or of the stations, the direction of an
axis, and the type of the dates.
"""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NoReturn

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.matching import (
    STATION_DRIFT_DEGREES,
    alike_ids,
    describe_difference,
    find_labels,
    ids_in,
    same_coordinate,
)
from xevmiss.core.places import geographic_coordinate, in_degrees, longitude_difference
from xevmiss.io.files import CHUNK_BYTES, WANTED_STEPS, Location
from xevmiss.io.options import plain_units
from xevmiss.io.periods import PERIOD
from xevmiss.io.stations import ID_NAME, align_stations, counts_rows, id_along
from xevmiss.time.calendars import dates_along

DEFAULT_REMEDY = "Give files of one variable, run and set of places, or fit them one at a time."
# Attributes that say what a variable is. Those that a file leaves out are not compared.
MEANINGS = ("standard_name", "positive", "GRIB_paramId", "GRIB_stepType", "GRIB_typeOfLevel")
# Global attributes that say which run or station a file is of, in CMIP, CORDEX and elsewhere.
ORIGINS = (
    *("source_id", "model_id", "driving_source_id", "driving_model_id", "frequency"),
    *("variant_label", "realization", "realization_index", "physics_version", "member_id"),
    *("initialization_method", "driving_variant_label", "driving_model_ensemble_member"),
    *("sub_experiment_id", "station_id", "site_id", "site_code", "wmo_id"),
)
EXPERIMENTS = ("experiment_id", "driving_experiment_id", "driving_experiment_name", "scenario")
# The historical run, and the experiments that do not carry on from it.
HISTORICAL = re.compile(r"historical|historicalExt|esm-hist|hist|20c3m", re.I)
NOT_SCENARIOS = re.compile(
    r".*(control|co2|evaluation|amip|hist-|historical(nat|ghg|misc)).*", re.I
)
# Numbers with no dimension that differ from file to file of one record.
INCIDENTAL = ("expver", "step", "forecast_period", "forecast_reference_time")
# Variables that say at which level or place, or of which member, the values are.
LEVELS = re.compile(
    r"height.*|depth.*|.*level|p?lev|altitude|realization|member|number|lat(itude)?|lon(gitude)?"
)
GREGORIAN = ("standard", "proleptic_gregorian")
REFORM = np.datetime64("1582-10-15")  # From this day on, those two are one calendar.


@dataclass(frozen=True, eq=False)
class FilePart:
    """One file's share of a record."""

    path: Location
    dataset: xr.Dataset
    dim: Hashable

    @property
    def times(self) -> pd.Index:
        dates = dates_along(self.dataset, self.dim)
        return self.dataset.indexes[self.dim] if dates is None else dates

    @property
    def values(self) -> dict[Hashable, xr.Variable]:
        """The variables along time, other than bounds and grid mappings."""
        others = bounds_and_mappings(self.dataset)
        variables = self.dataset.data_vars.variables
        return {n: v for n, v in variables.items() if self.dim in v.dims and n not in others}


def join(parts: Sequence[FilePart], is_text: bool) -> xr.Dataset:
    """The parts as one record.

    Text files may each list stations of their own. Other files must have some in common.
    """
    parts = _sort_by_time(_on_one_calendar(parts))
    require_one_meaning(parts)
    first = parts[0]
    time = first.dim
    dims = dict.fromkeys(dim for v in first.values.values() for dim in v.dims if dim != time)
    ids = {dim: id_along([part.dataset for part in parts], dim) for dim in dims}
    ids = {dim: name for dim, name in ids.items() if name is not None}
    parts = [_match_axes(part, first, [dim for dim in dims if dim not in ids]) for part in parts]
    for part in parts[1:]:
        require_same_places(first, part, list(ids))
    datasets = _keep_shared_variables(parts)
    for dim, name in ids.items():
        require_same_stations(parts, name, needs_shared=not is_text)
        datasets = align_stations(datasets, dim, name, time)
    joined = xr.concat(
        datasets,
        time,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
        combine_attrs="override",
    ).set_coords(ids.values())
    if _take_turns(parts):
        joined = joined.sortby(time)
    for name in first.values:
        variable = joined.variables[name]
        # Each file has its own packing, and the first one's might not hold the others' values.
        variable.encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"}
    lines = [p.dataset.attrs["made_missing"] for p in parts if "made_missing" in p.dataset.attrs]
    if lines:
        joined.attrs["made_missing"] = "\n".join(lines)
    return joined


def _on_one_calendar(parts: Sequence[FilePart]) -> list[FilePart]:
    """The parts with one type of date. xarray gives two types, on either side of 1582."""
    calendars = [_calendar(part.times) for part in parts]
    models = [part for part in parts if isinstance(part.times, xr.CFTimeIndex)]
    wanted = _calendar((models or parts)[0].times)
    results = []
    for part, calendar in zip(parts, calendars, strict=True):
        is_numpy = isinstance(part.times, pd.DatetimeIndex)
        if is_numpy and models and wanted in GREGORIAN and part.times.min() >= REFORM:
            part = replace(part, dataset=_in_cftime(part, wanted))
        elif calendar != wanted:
            k = next(k for k, other in enumerate(calendars) if other != calendars[0])
            refuse(parts[0], parts[k], "calendar", calendars[0], calendars[k])
        results.append(part)
    return results


def _calendar(times: pd.Index) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return "proleptic_gregorian"
    return getattr(times, "calendar", "none")


def _in_cftime(part: FilePart, calendar: str) -> xr.Dataset:
    units = "microseconds since 1970-01-01"
    dated = {
        name: xr.Variable(
            v.dims, cftime.num2date(v.values.astype("M8[us]").view("i8"), units, calendar), v.attrs
        )
        for name, v in part.dataset.variables.items()
        if v.dtype.kind == "M" and part.dim in v.dims
    }
    coords = {name: dated.pop(name) for name in list(dated) if name in part.dataset.coords}
    return part.dataset.assign(dated).assign_coords(coords)


def _sort_by_time(parts: Sequence[FilePart]) -> list[FilePart]:
    """The parts in order of time. They must not overlap."""
    parts = sorted(parts, key=lambda part: part.times.min())
    for before, after in () if _take_turns(parts) else pairwise(parts):
        if after.times.min() <= before.times.max():
            end = min(before.times.max(), after.times.max())
            raise ValueError(
                f"{before.path} and {after.path} overlap in {after.dim!r}, from "
                f"{after.times.min()} to {end}. If they are of one place and run, cut that stretch "
                "from one of them. If not, fit them one at a time."
            )
    return parts


def _take_turns(parts: Sequence[FilePart]) -> bool:
    """Whether the files' totals lie between one another, as with a file for each forecast step."""
    if not all(PERIOD in v.attrs for part in parts for v in part.values.values()):
        return False
    times = parts[0].times.append([part.times for part in parts[1:]])
    return bool(times.is_unique and not times.is_monotonic_increasing)


def _match_axes(part: FilePart, first: FilePart, dims: Sequence[Hashable]) -> FilePart:
    """The part with its axes in the first's order. They may be reversed, or start elsewhere."""
    dataset = part.dataset
    for dim in (dim for dim in dims if dim in dataset.xindexes and dim in first.dataset.xindexes):
        if dataset.variables[dim].equals(first.dataset.variables[dim]):
            continue
        rows = find_labels(dataset[dim], first.dataset[dim])
        if np.array_equal(rows[::-1], np.arange(dataset.sizes[dim])):
            dataset = dataset.isel({dim: slice(None, None, -1)})
        elif np.array_equal(np.sort(rows), np.arange(dataset.sizes[dim])):
            dataset = dataset.isel({dim: rows})
    return replace(part, dataset=dataset)


def _keep_shared_variables(parts: Sequence[FilePart]) -> list[xr.Dataset]:
    """The datasets without the variables that only some have, such as ERA5's `expver`."""
    kinds = [{n: part.dim in v.dims for n, v in part.dataset.variables.items()} for part in parts]
    shared = {n for n, timed in kinds[0].items() if all(own.get(n) == timed for own in kinds)}
    return [part.dataset.drop_vars(set(part.dataset.variables) - shared) for part in parts]


def merge_chunks(joined: xr.Dataset, dim: Hashable | None) -> xr.Dataset:
    """The joined files in longer chunks. After this, a few rows cannot be read alone."""
    lazy = {n: v for n, v in joined.data_vars.variables.items() if v.chunks and dim in v.dims}
    dates = dates_along(joined, dim) if lazy else None
    return joined.assign({name: _merge_chunks(v, dim, dates) for name, v in lazy.items()})


def _merge_chunks(variable: xr.Variable, dim: Hashable, dates: pd.Index | None) -> xr.Variable:
    """The variable with the chunks of short files put together, so that fewer are reduced.

    Those that begin in different years stay apart. One more year then changes no earlier chunk, and
    a checkpoint still holds them all.
    """
    sizes = variable.chunksizes
    step_bytes = variable.dtype.itemsize * math.prod(max(sizes[d]) for d in sizes if d != dim)
    most = min(CHUNK_BYTES // step_bytes, 10 * WANTED_STEPS)
    starts = np.cumsum([0, *sizes[dim][:-1]])
    years = np.zeros(len(starts)) if dates is None else dates[starts].year
    lengths: list[int] = []
    for length, is_new_year in zip(sizes[dim], np.diff(years, prepend=np.inf) != 0, strict=True):
        if not is_new_year and lengths[-1] + length <= most:
            lengths[-1] += length
        else:
            lengths.append(length)
    return variable.chunk({dim: tuple(lengths)})


# Refusing files that differ in what they mean


def refuse(
    first: FilePart, second: FilePart, what: str, *shown: object, remedy: str = DEFAULT_REMEDY
) -> NoReturn:
    detail = f": {shown[0]} and {shown[1]}" if shown else ""
    raise ValueError(f"{first.path} and {second.path} differ in {what}{detail}. {remedy}")


def require_one_meaning(parts: Sequence[FilePart]) -> None:
    """Refuse parts of different quantities, runs or scenarios. They must be in order of time."""
    stated: dict[str, tuple[FilePart, object]] = {}
    for part in parts:
        for trait, value in _traits(part):
            before, earlier = stated.get(trait, (part, value))
            if value != earlier and part.dataset.attrs.get(f"parent_{trait}") != earlier:
                refuse(before, part, trait, earlier, value)
            stated[trait] = part, value
    for key in EXPERIMENTS:
        for before, after in pairwise(part for part in parts if key in part.dataset.attrs):
            earlier, later = str(before.dataset.attrs[key]), str(after.dataset.attrs[key])
            if not _follows(earlier, later, after.dataset.attrs.get(f"parent_{key}")):
                remedy = "Give one scenario at a time, with or without the historical run."
                refuse(before, after, key, earlier, later, remedy=remedy)


def _follows(earlier: str, later: str, parent: str | None) -> bool:
    """Whether one experiment carries on from another.

    A scenario carries on from the historical run. A run that branches from the control does not
    carry it on, although it names the control as its parent.
    """
    if earlier == later:
        return True
    if HISTORICAL.fullmatch(earlier):
        return not NOT_SCENARIOS.fullmatch(later)
    return parent == earlier and "control" not in earlier.lower()


def _traits(part: FilePart) -> Iterator[tuple[str, object]]:
    """What a part says of its meaning, as pairs of a description and a value to compare."""
    dataset = part.dataset
    timed = {
        *part.values,
        *(n for n in bounds_and_mappings(dataset) if part.dim in dataset[n].dims),
    }
    yield "their variables", sorted(map(str, timed))
    yield "their dimension of time", part.dim
    for name, variable in part.values.items():
        units = variable.attrs.get("units")
        yield f"the units of {name!r}", units and plain_units(units)
        yield f"the dimensions of {name!r}", sorted(map(str, variable.dims))
        for key in MEANINGS:
            if str(variable.attrs.get(key, "unknown")) != "unknown":
                yield f"the {key} of {name!r}", str(variable.attrs[key])
        if methods := _time_methods(variable, part.dim):
            yield f"the cell_methods of {name!r}", methods
    for key in ORIGINS:
        if key in dataset.attrs:
            yield key, str(dataset.attrs[key])
    for name, variable in dataset.variables.items():
        if "grid_mapping_name" in variable.attrs:
            for key, value in variable.attrs.items():
                if key == "grid_mapping_name":
                    yield f"the {key} of {name!r}", value
                elif np.asarray(value).dtype.kind in "iuf" and not key.startswith("_"):
                    yield f"the {key} of {name!r}", [f"{number:.6g}" for number in np.ravel(value)]


def _time_methods(variable: xr.Variable, dim: Hashable) -> str:
    """The "maximum" of "area: mean time: maximum (interval: 1 hour)"."""
    text = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    entries = re.findall(r"((?:\w+:\s*)+)(\w+)", text)
    times = {"time", str(dim)}
    return ", ".join(method for names, method in entries if times & set(re.findall(r"\w+", names)))


def require_same_places(first: FilePart, part: FilePart, by_id: Sequence[Hashable]) -> None:
    """Refuse parts on different grids or levels. Dimensions in `by_id` are lined up instead."""
    for name, variable in first.values.items():
        shapes = [
            {dim: size for dim, size in v.sizes.items() if dim not in (first.dim, *by_id)}
            for v in (variable, part.values[name])
        ]
        if shapes[0] != shapes[1]:
            refuse(first, part, f"the shape of {name!r}", *shapes)
    for name in dict.fromkeys([*_place_variables(first, by_id), *_place_variables(part, by_id)]):
        ours, theirs = first.dataset.variables.get(name), part.dataset.variables.get(name)
        if ours is None or theirs is None:
            states = ["absent" if v is None else "given" for v in (ours, theirs)]
            refuse(first, part, repr(name), *states)
        if not ours.equals(theirs):  # This is quick, and nearly always settles it.
            pair = first.dataset[name], part.dataset[name]
            if not same_coordinate(*pair):
                refuse(first, part, repr(name), *describe_difference(*pair))


def _place_variables(part: FilePart, by_id: Sequence[Hashable]) -> Iterator[Hashable]:
    """The variables that say where, or of which member, the values are."""
    dataset = part.dataset
    cell_dims = {dim for v in part.values.values() for dim in v.dims} - {part.dim, *by_id}
    for name in set(dataset.variables) - bounds_and_mappings(dataset):
        variable = dataset.variables[name]
        if not set(variable.dims) <= cell_dims or name in INCIDENTAL or variable.dtype.kind == "M":
            continue
        is_named = LEVELS.fullmatch(str(name).lower()) or ID_NAME.fullmatch(str(name))
        is_label = is_named or "cf_role" in variable.attrs
        # Text along a dimension names its rows. If the rows are only numbered, then any variable
        # along them is all that tells them apart.
        identifies_rows = variable.ndim == 1 and (
            variable.dtype.kind in "OSUT" or counts_rows(dataset[variable.dims[0]])
        )
        if name in dataset.coords or is_label or identifies_rows:
            yield name


def require_same_stations(parts: Sequence[FilePart], name: Hashable, needs_shared: bool) -> None:
    """Ids must tell stations apart, and one id must mean one place in every file."""
    ids = [ids_in(part.dataset[name]) for part in parts]
    for part, own in zip(parts, ids, strict=True):
        if not own.is_unique and not all(other.equals(own) for other in ids):
            raise ValueError(
                f"{part.path}: {name!r} holds {own[own.duplicated()][0]!r} twice, so its stations "
                "cannot be lined up with those of the other files. Give each its own id."
            )
    if needs_shared and ids[0].append(ids[1:]).is_unique and not alike_ids(ids[0].append(ids[1:])):
        refuse(parts[0], parts[1], f"every {name!r}", repr(ids[0][0]), repr(ids[1][0]))
    dims = parts[0].dataset[name].dims
    for kind in ("latitude", "longitude"):
        known: dict[str, tuple[FilePart, float]] = {}
        for part, own in zip(parts, ids, strict=True):
            dataset = part.dataset.set_coords(list(part.dataset.data_vars))
            angle = geographic_coordinate(dataset, kind)
            if angle is None or dataset[angle].dims != dims or not own.is_unique:
                continue
            for station, degrees in zip(own, in_degrees(dataset[angle]).tolist(), strict=True):
                before, earlier = known.setdefault(station, (part, degrees))
                if abs(longitude_difference(degrees, earlier)) > STATION_DRIFT_DEGREES:
                    what = f"{angle!r} at the {name!r} {station!r}"
                    refuse(before, part, what, f"{earlier:g}", f"{degrees:g}")
