"""The coordinates that describe cells, and which of them a result keeps.

Those are the cells' places and ids, with their bounds and grid mappings.
"""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.places import angle_of

# Attributes that name other variables. Some readers move them to the encoding.
REFERENCES = ("bounds", "grid_mapping")
# The rest of an inherited encoding is about the input file, and can spoil or stop a write.
KEPT_ENCODING = ("units", "calendar")
ID_NAMES = r"id|stid|(station|sta|stn|site|gauge|gage|wmo)_?(id|no|nr|number|code|name)s?"
TIMES_COMPARED = 16  # This many times are sampled to see whether a place moves.
# The global attributes that a result keeps.
PROVENANCE = ("institution", "source", "references", "license", "licence", "history")


Data = xr.Dataset | xr.DataArray


# Bounds and grid mappings


def linked_names(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """The variables that an attribute such as "bounds" names, or an empty string."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def grid_mappings(variable: xr.Variable | xr.DataArray) -> list[str]:
    """The names in "crs", or in the long form "crs_a: x y crs_b: lat lon"."""
    words = linked_names(variable, "grid_mapping").split()
    return [word[:-1] for word in words if word.endswith(":")] or words


def bounds_and_mappings(dataset: xr.Dataset) -> set[Hashable]:
    """The variables that are bounds or grid mappings."""
    names: set[Hashable] = set()
    for name, variable in dataset.variables.items():
        names.update(linked_names(variable, key) for key in ("bounds", "climatology"))
        names.update(grid_mappings(variable))
        if "grid_mapping_name" in variable.attrs or str(name).endswith(("_bnds", "_bounds")):
            names.add(name)
    return names & set(dataset.variables)


# What a result keeps of its input


def cell_coordinates(dataset: xr.Dataset, array: xr.DataArray, dim: Hashable) -> xr.Dataset:
    """The parts of a dataset that describe the array's cells, and do not vary along `dim`."""
    coords = {name: c for name, c in array.coords.variables.items() if dim not in c.dims}
    for name, variable in dataset.variables.items():
        if name in (*coords, array.name, dim) or not set(variable.dims) <= set(array.dims):
            continue
        if dim not in variable.dims:
            is_name = variable.ndim == 1 and variable.dtype.kind in "OSUT"
            if is_name or marks_a_place(name, variable):
                coords[name] = variable
        elif marks_a_place(name, variable) or _is_label(variable):
            coords |= _without_time_axis(name, variable, dim)
    wanted = [*(linked_names(c, "bounds") for c in coords.values()), *grid_mappings(array)]
    extras = {
        # Joining files along time gives these a time dimension too.
        name: dataset.variables[name].isel({dim: 0}, missing_dims="ignore")
        for name in wanted
        if name in dataset.variables and name not in coords and dataset.variables[name].size
    }
    present = {*coords, *extras}
    kept = xr.Dataset(
        {
            name: _independent_copy(v, present)
            for name, v in extras.items()
            if name not in dataset.coords
        },
        {
            name: _independent_copy(v, present)
            for name, v in coords.items()
            if name not in array.xindexes
        },
        {key: dataset.attrs[key] for key in PROVENANCE if isinstance(dataset.attrs.get(key), str)},
    )
    kept.coords.update(
        {n: _independent_copy(v, present) for n, v in extras.items() if n in dataset.coords}
    )
    # Indexed coordinates are copied with their indexes, so that a MultiIndex stays whole.
    indexed = array.coords.to_dataset().drop_dims([dim], errors="ignore")
    indexed = indexed.drop_vars(set(indexed.coords) - set(indexed.xindexes)).copy()
    for variable in indexed.variables.values():
        variable.attrs, variable.encoding = _metadata(variable, present)
    return kept.assign_coords(indexed.coords)


def marks_a_place(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable is a position, or a station's id."""
    return angle_of(name, variable) is not None or is_id(name, variable)


def is_id(name: Hashable, variable: xr.Variable) -> bool:
    return "cf_role" in variable.attrs or bool(re.fullmatch(ID_NAMES, str(name), re.IGNORECASE))


def _is_label(variable: xr.Variable) -> bool:
    return variable.ndim == 2 and variable.dtype.kind in "SUT"


def _without_time_axis(
    name: Hashable, variable: xr.Variable, dim: Hashable
) -> dict[Hashable, xr.Variable]:
    """A place or label without the time axis that joining files gave it. Empty if it moves."""
    if not variable.size:
        return {}
    rows = np.unique(np.linspace(0, variable.sizes[dim] - 1, TIMES_COMPARED).astype(int))
    sample = variable.isel({dim: rows}).transpose(dim, ...)
    values = sample.compute(scheduler="synchronous").values
    is_present = ~pd.isna(values)
    first = np.take_along_axis(values, is_present.argmax(axis=0)[None], axis=0)
    if np.all((values == first) | ~is_present):
        return {name: xr.Variable(sample.dims[1:], first[0], variable.attrs, variable.encoding)}
    if variable.ndim > 1 and is_id(name, variable) and "name" not in str(name).lower():
        raise ValueError(
            f"{name!r} changes along {dim!r}, so different stations were joined as one. Open the "
            "files with xevmiss.open_record, which lines the stations up by their ids."
        )
    return {}


def _independent_copy(variable: xr.Variable, present: set[Hashable]) -> xr.Variable:
    """A copy that shares no metadata with the input, and outlives its file unless it is lazy."""
    data = variable.data if variable.chunks else variable.values
    return xr.Variable(variable.dims, data, *_metadata(variable, present))


def _metadata(variable: xr.Variable, present: set[Hashable]) -> tuple[dict[Any, Any], ...]:
    """The attributes and encoding to keep. Bounds are named only if they are `present`."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in REFERENCES}
    if linked_names(variable, "bounds") in present:
        attrs["bounds"] = linked_names(variable, "bounds")
    encoding = {key: variable.encoding[key] for key in KEPT_ENCODING if key in variable.encoding}
    if variable.dtype.kind == "f" and "_FillValue" not in attrs:
        encoding["_FillValue"] = None
    return attrs, encoding
