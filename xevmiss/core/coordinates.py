"""What a result keeps of its input: coordinates, their bounds, and the grid mapping."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

# Attributes that name other variables. Some readers move them to the encoding.
REFERENCES = ("bounds", "grid_mapping")
# The rest of an inherited encoding is about the input file, and can spoil or stop a write.
KEPT_ENCODING = ("units", "calendar")
PLACE_NAMES = ("lat", "lon", "latitude", "longitude")
PROVENANCE = ("institution", "source", "references", "license", "licence", "history")


def reference(variable: xr.Variable | xr.DataArray, key: str) -> str:
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def grid_mappings(variable: xr.Variable | xr.DataArray) -> list[str]:
    """The names in "crs", or in the long form "crs_a: x y crs_b: lat lon"."""
    words = reference(variable, "grid_mapping").split()
    return [word[:-1] for word in words if word.endswith(":")] or words


def bounds_and_mappings(dataset: xr.Dataset) -> set[Hashable]:
    """The variables that are bounds or grid mappings."""
    names: set[Hashable] = set()
    for name, variable in dataset.variables.items():
        names.update([reference(variable, "bounds"), *grid_mappings(variable)])
        if "grid_mapping_name" in variable.attrs or str(name).endswith(("_bnds", "_bounds")):
            names.add(name)
    return names & set(dataset.variables)


def cell_coordinates(dataset: xr.Dataset, array: xr.DataArray, dim: Hashable) -> xr.Dataset:
    """The parts of a dataset that describe the array's cells, and do not vary along `dim`."""
    cell_dims = set(array.dims) - {dim}
    coords = {name: c for name, c in array.coords.variables.items() if dim not in c.dims}
    for name, variable in dataset.data_vars.variables.items():
        if set(variable.dims) <= cell_dims and _marks_a_place(name, variable):
            coords[name] = variable
    wanted = [*(reference(c, "bounds") for c in coords.values()), *grid_mappings(array)]
    extras = {
        # Joining files along time gives these a time dimension too.
        name: dataset.variables[name].isel({dim: 0}, missing_dims="ignore")
        for name in wanted
        if name in dataset.variables and name not in coords and dataset.variables[name].size
    }
    present = {*coords, *extras}
    carried = xr.Dataset(
        {name: _detached(v, present) for name, v in extras.items() if name not in dataset.coords},
        {name: _detached(v, present) for name, v in coords.items() if name not in array.xindexes},
        {key: dataset.attrs[key] for key in PROVENANCE if isinstance(dataset.attrs.get(key), str)},
    )
    carried.coords.update(
        {n: _detached(v, present) for n, v in extras.items() if n in dataset.coords}
    )
    indexed = array.coords.to_dataset().drop_dims([dim], errors="ignore")
    indexed = indexed.drop_vars(set(indexed.coords) - set(indexed.xindexes)).copy()
    for variable in indexed.variables.values():
        variable.attrs, variable.encoding = _metadata(variable, present)
    return carried.assign_coords(indexed.coords)


def _marks_a_place(name: Hashable, variable: xr.Variable) -> bool:
    attrs = variable.attrs
    is_position = str(name).lower() in PLACE_NAMES or attrs.get("standard_name") in PLACE_NAMES
    is_name = variable.ndim == 1 and variable.dtype.kind in "OSUT"
    return is_position or is_name or "cf_role" in attrs


def _detached(variable: xr.Variable, present: set[Hashable]) -> xr.Variable:
    """A copy that shares no metadata with the input, and outlives its file unless it is lazy."""
    data = variable.data if variable.chunks else variable.values
    return xr.Variable(variable.dims, data, *_metadata(variable, present))


def _metadata(variable: xr.Variable, present: set[Hashable]) -> tuple[dict[Any, Any], ...]:
    attrs = {key: value for key, value in variable.attrs.items() if key not in REFERENCES}
    if reference(variable, "bounds") in present:
        attrs["bounds"] = reference(variable, "bounds")
    encoding = {key: variable.encoding[key] for key in KEPT_ENCODING if key in variable.encoding}
    if variable.dtype.kind == "f" and "_FillValue" not in attrs:
        encoding["_FillValue"] = None
    return attrs, encoding
