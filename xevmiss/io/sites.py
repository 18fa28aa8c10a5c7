"""The places that a fit is interpolated to, and the names by which they match its stations."""

import csv
import math
import os
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import REGION_LABEL, read_attribute, require_free_names
from xevmiss.core.coordinates import cell_coordinates, grid_mappings, is_id, linked_names
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.core.places import (
    LENGTHS,
    Places,
    angle_of,
    find_places,
    in_degrees,
    planar_axis,
    require_latitudes,
)
from xevmiss.io.files import find_files, name_file_in_errors
from xevmiss.io.masking import as_plain
from xevmiss.io.netcdf import open_store
from xevmiss.io.open import STORES, file_format
from xevmiss.io.options import OpenRequest
from xevmiss.io.remote.downloads import local_copy

Sites: TypeAlias = (
    xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | Mapping[str, Any] | str | os.PathLike
)
DIM = "place"  # Of a list that names no dimension of its own
CHUNK_PLACES = 250_000  # The most in a chunk of a lazy result
EXAMPLE = "{'lat': 49.2, 'lon': -123.1}"


def as_sites(given: Sites | None) -> xr.Dataset:
    """The places as a Dataset, with their positions among its coordinates."""
    if isinstance(given, str | os.PathLike):
        given = _open_sites(given)
    if isinstance(given, xr.DataArray):
        is_named = given.name is not None and given.name not in given.coords
        given = given.to_dataset(name=given.name if is_named else "(unnamed)")
    elif isinstance(given, pd.DataFrame):
        given = _from_table(given)
    elif isinstance(given, Mapping | pd.Series) and not isinstance(given, xr.Dataset):
        given = _from_mapping(dict(given))
    if not isinstance(given, xr.Dataset):
        raise TypeError(
            f"places is a {type(given).__name__}, which does not name its coordinates. Give a "
            f"dictionary such as {EXAMPLE}, a DataFrame, a Dataset, a DataArray or a file."
        )
    variables = given.data_vars.variables.items()
    return given.set_coords(
        [n for n, v in variables if angle_of(n, v) or planar_axis(n, v) or is_id(n, v)]
    )


def _from_table(table: pd.DataFrame) -> xr.Dataset:
    if table.index.nlevels > 1 or not table.index.is_unique:
        table = table.reset_index(drop=not any(table.index.names))
    dim = str(table.index.name or DIM)
    only_counts = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    columns = {} if only_counts else {dim: table.index.to_series()}
    columns |= {str(name).strip(): column for name, column in table.items()}
    # Nullable and categorical columns become plain arrays, which NetCDF can hold.
    plain = {name: _plain_values(column) for name, column in columns.items()}
    return xr.Dataset(coords={name: (dim, values) for name, values in plain.items()})


def _plain_values(column: pd.Series) -> np.ndarray:
    values = pd.Series([np.nan if pd.isna(value) is True else value for value in column])
    if values.dtype.kind in "biufM":
        return values.to_numpy()
    return np.array(["" if pd.isna(value) is True else str(value) for value in values], object)


def _from_mapping(given: dict[Any, Any]) -> xr.Dataset:
    plain = {n: v for n, v in given.items() if not isinstance(v, xr.DataArray)}
    shapes = {np.shape(value) for value in plain.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            f"Each of {quote_names(plain)} must be one value, or a list with an item for each "
            "place. For a grid, give xr.Dataset(coords={'lat': lats, 'lon': lons})."
        )
    lists = {name: (DIM, np.asarray(value)) for name, value in plain.items() if np.ndim(value)}
    return xr.Dataset(given | lists).set_coords(list(given))


def _open_sites(name: str | os.PathLike) -> xr.Dataset | pd.DataFrame:
    """A grid or a list in NetCDF or Zarr, which stays lazy, or a table with a header."""
    path, *others = find_files([os.fspath(name)])
    if others:
        raise ValueError(f"places takes one file, and {path} is one of several. Name one.")
    if file_format(path) in STORES:
        dataset = open_store(path, OpenRequest()).dataset
        return dataset.assign({name: dataset[name].chunk("auto") for name in dataset.data_vars})
    with local_copy(path) as copy, name_file_in_errors(path):
        try:
            table = pd.read_csv(copy, sep=None, engine="python", dtype=str, encoding="utf-8-sig")
        except (csv.Error, ValueError) as error:
            raise ValueError(f"It is no NetCDF, Zarr or UTF-8 table of places ({error}).") from None
    for title, column in table.items():  # An id such as 007 stays as it is.
        numbers = pd.to_numeric(column, errors="coerce")
        is_label = is_id(title, xr.Variable((), 0))
        if numbers.count() == column.count() and not is_label:
            table[title] = numbers
    return table


# Matching the places to the stations


class MatchedSites(NamedTuple):
    """Both `stations` and `sites` hold `north`, `east`, `region`, and `using_0` and so on."""

    stations: dict[str, xr.Variable]
    sites: dict[str, xr.Variable]
    positions: Places  # The stations' names for north and east
    coordinates: xr.Dataset  # What describes the sites, with any bounds and grid mapping


def match_sites(
    fit: xr.Dataset, sites: xr.Dataset, using: list[str], taken: set[str]
) -> MatchedSites:
    """Put the places in the terms of the stations. The result needs the names that are `taken`."""
    ours, theirs = _shared_positions(fit["status"], sites)
    dims = {dim for name in ours[:2] for dim in fit[name].dims}
    known = [name for name, c in fit.coords.items() if c.dims and set(c.dims) <= dims]
    for name in using:
        if name in taken or name not in fit.variables or not set(fit[name].dims) <= dims:
            raise ValueError(
                f"using= names {name!r}, which is no coordinate of the stations. Add it to the fit "
                f"with .assign_coords. {suggest_choices(name, known)}"
            )
    both = []
    for data, names in ((fit, ours), (sites, theirs)):
        inputs = _read_positions(data, names, fit[ours.north]) | {"region": xr.Variable((), 0.0)}
        inputs |= {f"using_{k}": _read_predictor(n, data, fit[n]) for k, n in enumerate(using)}
        both.append(inputs)
    needed = list(using)
    if labels := _region_labels(fit, sites):
        both[0]["region"], both[1]["region"] = _number_regions(*labels)
        needed.append(str(labels[1].name))
    apart = set(fit["status"].dims) - set(broadcast_sizes(both[0]))
    taken = taken | {str(n) for n, c in fit.coords.items() if set(c.dims) & apart}
    require_free_names([*broadcast_sizes(both[1]), *needed], {*taken, *map(str, apart)})
    coordinates = _describe_sites(sites.set_coords(needed), broadcast_sizes(both[1]), taken)
    return MatchedSites(both[0], _chunk_like(both[1], sites), ours, coordinates)


def broadcast_sizes(variables: Mapping[str, xr.Variable]) -> dict[Hashable, int]:
    """The dimensions of them all, in the order of the variable that has the most."""
    ordered = sorted(variables.values(), key=lambda variable: -variable.ndim)
    return {dim: n for variable in ordered for dim, n in variable.sizes.items()}


def _describe_sites(sites: xr.Dataset, sizes: dict[Hashable, int], taken: set[str]) -> xr.Dataset:
    if 0 in sizes.values():
        raise ValueError("There are no places. Check the selection or the file that gave them.")
    mapped = [variable for variable in sites.variables.values() if grid_mappings(variable)]
    attrs = {"grid_mapping": linked_names(mapped[0], "grid_mapping")} if mapped else {}
    unwanted = [n for n, c in sites.coords.items() if n in taken or not set(c.dims) <= set(sizes)]
    blank = np.broadcast_to(0, tuple(sizes.values()))
    cells = sites.drop_vars(unwanted).assign({"(cells)": (tuple(sizes), blank, attrs)})["(cells)"]
    described = cell_coordinates(sites.drop_vars(taken, errors="ignore"), cells, "block")
    described.attrs = attrs if set(grid_mappings(cells)) <= set(described.variables) else {}
    return described


def _chunk_like(inputs: dict[str, xr.Variable], sites: xr.Dataset) -> dict[str, xr.Variable]:
    """The inputs, with their dimensions in one order. They are lazy if the places are.

    A place's results are some fifty times the size of its elevation, so chunks must be small.
    """
    sizes = broadcast_sizes(inputs)
    lazy = [v for v in sites.variables.values() if v.chunks and set(sizes) & set(v.dims)]
    chunks: dict[Hashable, Any] = {}
    if lazy:
        chunks = {dim: max(lazy[0].chunksizes.get(dim, [n])) for dim, n in sizes.items()}
        while math.prod(chunks.values()) > CHUNK_PLACES:
            longest = max(chunks, key=chunks.__getitem__)
            chunks[longest] = -(-chunks[longest] // 2)
    found = {}
    for name, variable in sorted(inputs.items(), key=lambda item: -item[1].ndim):
        variable = variable.transpose(*sizes, missing_dims="ignore")
        found[name] = variable.chunk({d: chunks[d] for d in variable.dims}) if lazy else variable
    return found


def _region_labels(fit: xr.Dataset, sites: xr.Dataset) -> list[xr.DataArray]:
    """Those of the stations and those of the places, if the fit has regions."""
    name = read_attribute(fit, "regions")
    if name is None:
        return []
    labels = fit.get(REGION_LABEL if name == "field" else name)
    if labels is None:
        raise ValueError(
            "This fit does not hold the labels of its regions. Make them a coordinate of the "
            "record, and fit it again with regions= as the name of that."
        )
    name = labels.attrs.get("given_as", name)
    return [labels, _require_variable(name, sites, f"The fit's regions are labelled by {name!r}")]


def _number_regions(*labels: xr.DataArray) -> list[xr.Variable]:
    """A number for each label: NaN if it is absent, and -1 if the first array does not have it."""
    known = pd.Index(sorted(set(map(_spell_region, labels[0].values.ravel())) - {""}), object)

    def number(values: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(np.ravel(values), use_na_sentinel=False)
        texts = pd.Index(list(map(_spell_region, distinct)), object)
        numbers = np.where(texts == "", np.nan, known.get_indexer(texts))
        return numbers[codes].reshape(np.shape(values))

    lazily: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float]}
    return [xr.apply_ufunc(number, each.variable.to_base_variable(), **lazily) for each in labels]


def _spell_region(label: Any) -> str:
    """One spelling for 3, 3.0 and "03", which files and tables interchange."""
    if pd.isna(label):
        return ""
    try:
        return f"{float(label):.15g}"
    except (TypeError, ValueError):
        return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _shared_positions(stations: xr.DataArray, sites: xr.Dataset) -> tuple[Places, Places]:
    """The coordinates that place the stations and the sites, which must be of one kind."""
    ours, theirs = find_places(stations), find_places(sites)
    if ours is None or not ours.is_whole:
        raise ValueError(
            "interpolate() needs to know where the stations are. Give the fit the coordinates lat "
            "and lon, or x and y, with .assign_coords."
        )
    for own_axes in (False, True):
        first, second = (find_places(each, own_axes=own_axes) for each in (stations, sites))
        if first and second and first.is_whole and second.is_whole and first.kind == second.kind:
            return first, second
    has = [name for name in theirs[:2] if name] if theirs else sites.variables
    raise ValueError(
        f"The stations are placed by {quote_names(ours[:2])}, and places has {quote_names(has)}. "
        "Give the places the same kind of coordinates."
    )


def _read_positions(data: xr.Dataset, names: Places, like: xr.DataArray) -> dict[str, xr.Variable]:
    """North and east: in degrees, or else in the units of the coordinate `like`."""
    found = {}
    for key, given in {"north": data[names.north], "east": data[names.east]}.items():
        if names.kind == "projected":
            values = given.values.astype(np.float64) * _length_ratio(given, like)
        else:
            values = in_degrees(given)
        found[key] = xr.Variable(given.dims, values)
    if names.kind != "projected":
        require_latitudes(names, found["north"].values)
    return found


def _read_predictor(name: str, data: xr.Dataset, like: xr.DataArray) -> xr.Variable:
    """The places' values of the stations' variable `like`, in its units."""
    values = _require_variable(name, data, f"using= names {name!r}")
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"using= needs numbers, and {name!r} holds other values. Correct them; or, if they "
            "label regions, fit with pool='neighbours' and regions=."
        )
    own, wanted = (_spell_units(each) for each in (values, like))
    if own and wanted and own != wanted and not {own, wanted} <= {"m", "km"}:
        raise ValueError(
            f"The places have {name!r} in {own!r}, and the stations in {wanted!r}. Convert it; or, "
            f"if those are the same, say so with .assign_attrs(units={wanted!r})."
        )
    values = values if values.dtype.kind == "b" else as_plain(values)
    return values.variable.to_base_variable().astype(np.float64) * _length_ratio(values, like)


def _require_variable(name: Hashable, sites: xr.Dataset, why: str) -> xr.DataArray:
    if name not in sites.variables:
        raise ValueError(
            f"{why}, which the places lack. Add it, or rename one of theirs. "
            f"{suggest_choices(name, sites.variables)}"
        )
    return sites[name]


def _spell_units(values: xr.DataArray) -> str:
    units = str(values.attrs.get("units", "")).strip()
    if LENGTHS.fullmatch(units):
        return "km" if re.match("k", units, re.I) else "m"
    return units


def _length_ratio(values: xr.DataArray, like: xr.DataArray) -> float:
    pair = _spell_units(values), _spell_units(like)
    return {("m", "km"): 1e-3, ("km", "m"): 1e3}.get(pair, 1.0)
