"""Open a covariate that is given as NAME=FILE."""

from collections.abc import Hashable
from functools import partial
from pathlib import Path

import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import choices
from xevmiss.io.calendars import as_dates
from xevmiss.io.chunking import CHUNK_BYTES
from xevmiss.io.file_formats import TEXT, format_of
from xevmiss.io.files import find_files, naming
from xevmiss.io.opening import open_files
from xevmiss.io.record import TimeAxis, find_record
from xevmiss.io.request import Request
from xevmiss.io.text import TableError, read_table


def open_covariate(name: str, pattern: str, date_format: str | None) -> xr.DataArray:
    """The variable of that name in the files, or else their only one."""
    paths = find_files([pattern])
    first, is_text = paths[0], format_of(paths[0]) is TEXT
    if is_text:
        dataset, table_options = _read_text(first, name, date_format)
    else:
        dataset, table_options = format_of(first).open(first, Request()).dataset, {}
    with dataset:
        variable: Hashable = _chosen(name, dataset, first)
    if len(paths) > 1 or not is_text:
        dataset = open_files(paths, Request(str(variable), table_options=table_options)).dataset
    with dataset, naming(first):
        values = _dated_by_bounds(dataset[variable], dataset)
        values = values.compute() if values.nbytes <= CHUNK_BYTES else values
    # Nameless, so that it is not mistaken for a variable of the record.
    values = xr.DataArray(values.variable, values.coords).rename(None)
    # An area mean often keeps a latitude and a longitude, of one point each.
    return values.squeeze(drop=True) if values.size > 1 else values


def _read_text(path: Path, name: str, date_format: str | None) -> tuple[xr.Dataset, dict[str, str]]:
    """The record's date format is for a covariate too, but only if its dates need one."""
    try:
        return _read_columns(path, name, None), {}
    except TableError:
        if date_format is None:
            raise
        return _read_columns(path, name, date_format), {"date_format": date_format}


def _read_columns(path: Path, name: str, date_format: str | None) -> xr.Dataset:
    """The named column comes first: if it is empty or damaged, no other may stand in for it."""
    read = partial(read_table, path, date_format=date_format)
    try:
        return read(variable=name)
    except TableError as error:
        if "no column is called" not in str(error):
            raise
        return read()


def _chosen(name: str, dataset: xr.Dataset, path: Path) -> Hashable:
    names = [
        n for n, v in dataset.data_vars.items() if n not in bounds_and_mappings(dataset) and v.ndim
    ]
    chosen = [n for n in names if str(n).casefold() == name.casefold()] or names
    if len(chosen) != 1:
        raise ValueError(
            f"{path} has no variable {name!r}. Call the covariate after its variable. "
            f"{choices(name, names)}"
        )
    return chosen[0]


def _dated_by_bounds(values: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """As in a record, a value belongs to the middle of its interval, wherever it is stamped."""
    if all(as_dates(values[dim]) is None for dim in values.dims):
        return values
    record = find_record(dataset, values.name, TimeAxis())
    if record.time_bounds is None:
        return values
    start, end = record.time_bounds.T
    return values.assign_coords({record.dim: start + (end - start) / 2})
