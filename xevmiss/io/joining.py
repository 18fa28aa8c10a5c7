"""Join files along time, once it is sure that they are parts of one record."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.io.agreement import (
    Part,
    refuse,
    require_one_meaning,
    require_same_places,
    require_same_stations,
    same_values,
)
from xevmiss.io.chunking import CHUNK_BYTES, WANTED_STEPS
from xevmiss.io.station_ids import id_along, lined_up

GREGORIAN = ("standard", "proleptic_gregorian")
REFORM = np.datetime64("1582-10-15")  # From this day on, those two are one calendar.


def join(parts: Sequence[Part], is_text: bool) -> xr.Dataset:
    """Tables may each list stations of their own. Arrays must have some in common."""
    parts = _in_order(_on_one_calendar(parts))
    require_one_meaning(parts)
    first, time = parts[0], parts[0].dim
    dims = dict.fromkeys(dim for v in first.values.values() for dim in v.dims if dim != time)
    ids = {dim: id_along([part.dataset for part in parts], dim) for dim in dims}
    ids = {dim: name for dim, name in ids.items() if name is not None}
    parts = [_facing(part, first, [dim for dim in dims if dim not in ids]) for part in parts]
    for part in parts[1:]:
        require_same_places(first, part, list(ids))
    datasets = _with_shared_variables(parts)
    for dim, name in ids.items():
        require_same_stations(parts, name, needs_shared=not is_text)
        datasets = lined_up(datasets, dim, name, time)
    joined = xr.concat(
        datasets,
        time,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
        combine_attrs="override",
    ).set_coords(ids.values())
    for name in first.values:
        variable = joined.variables[name]
        # Each file has its own packing, and the first one's might not hold the others' values.
        variable.encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"}
        if variable.chunks:
            variable.data = _merged(variable, time).data
    if lines := [
        p.dataset.attrs["made_missing"] for p in parts if "made_missing" in p.dataset.attrs
    ]:
        joined.attrs["made_missing"] = "\n".join(lines)
    return joined


def _on_one_calendar(parts: Sequence[Part]) -> list[Part]:
    """xarray gives NumPy's dates where it can, and so two kinds on either side of 1582."""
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


def _in_cftime(part: Part, calendar: str) -> xr.Dataset:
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


def _in_order(parts: Sequence[Part]) -> list[Part]:
    parts = sorted(parts, key=lambda part: part.times.min())
    for before, after in pairwise(parts):
        if after.times.min() <= before.times.max():
            end = min(before.times.max(), after.times.max())
            raise ValueError(
                f"{before.path} and {after.path} overlap in {after.dim!r}, from "
                f"{after.times.min()} to {end}. If they are of one place and run, cut that stretch "
                "from one of them. If not, fit them one at a time."
            )
    return parts


def _facing(part: Part, first: Part, dims: Sequence[Hashable]) -> Part:
    """The part with any axis turned that runs the other way than the first's, as latitude may."""
    dataset = part.dataset
    for dim in (dim for dim in dims if dim in dataset.xindexes and dim in first.dataset.xindexes):
        ours, theirs = first.dataset.variables[dim], dataset.variables[dim]
        if not same_values(ours, theirs) and same_values(ours, theirs[::-1]):
            dataset = dataset.isel({dim: slice(None, None, -1)})
    return replace(part, dataset=dataset)


def _with_shared_variables(parts: Sequence[Part]) -> list[xr.Dataset]:
    """A note on each step that only some files have, such as ERA5's `expver`, is left out."""
    kinds = [{n: part.dim in v.dims for n, v in part.dataset.variables.items()} for part in parts]
    shared = {n for n, timed in kinds[0].items() if all(own.get(n) == timed for own in kinds)}
    return [part.dataset.drop_vars(set(part.dataset.variables) - shared) for part in parts]


def _merged(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Put short files together, as each chunk leaves a few numbers for every cell."""
    sizes = variable.chunksizes
    step_bytes = variable.dtype.itemsize * math.prod(max(sizes[d]) for d in sizes if d != dim)
    most = min(CHUNK_BYTES // step_bytes, 10 * WANTED_STEPS)
    lengths: list[int] = []
    for length in sizes[dim]:
        if lengths and lengths[-1] + length <= most:
            lengths[-1] += length
        else:
            lengths.append(length)
    return variable.chunk({dim: tuple(lengths)})
