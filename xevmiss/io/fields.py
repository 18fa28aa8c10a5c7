"""Covariates, thresholds and regions that come in files of their own."""

import csv
import os
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.matching import find_labels, fold_id, ids_in
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.io.files import CHUNK_BYTES, Location, find_files, name_file_in_errors
from xevmiss.io.masking import as_plain
from xevmiss.io.open import TEXT, file_format, open_file, open_files
from xevmiss.io.options import OpenRequest
from xevmiss.io.record import TimeAxis, find_record
from xevmiss.io.remote.downloads import local_copy
from xevmiss.io.remote.urls import is_url
from xevmiss.io.stations import id_along
from xevmiss.io.text import TableError, read_table
from xevmiss.time.calendars import as_dates

# A covariate, given as NAME=FILE


def open_covariate(name: str, pattern: str, date_format: str | None) -> xr.DataArray:
    """The variable of that name in the files, or else their only one."""
    paths = find_files([pattern])
    first = paths[0]
    is_text = file_format(first) is TEXT
    if is_text:
        with local_copy(first) as copy:
            dataset, table_options = _read_text(copy, name, date_format)
    else:
        dataset = open_file(first, OpenRequest()).dataset
        table_options = {}
    with dataset:
        variable: Hashable = _choose_covariate(name, dataset, first)
    if len(paths) > 1 or not is_text:
        dataset = open_files(paths, OpenRequest(str(variable), table_options=table_options)).dataset
    with dataset, name_file_in_errors(first):
        values = _date_by_bounds(dataset[variable], dataset)
        values = values.compute() if values.nbytes <= CHUNK_BYTES else values
    # Nameless, so that it is not mistaken for a variable of the record.
    values = xr.DataArray(values.variable, values.coords).rename(None)
    # An area mean often keeps a latitude and a longitude, of one point each.
    return values.squeeze(drop=True) if values.size > 1 else values


def _read_text(path: Path, name: str, date_format: str | None) -> tuple[xr.Dataset, dict[str, str]]:
    """The table, and the options that read it. The record's date format is tried if need be."""
    try:
        return _read_columns(path, name, None), {}
    except TableError:
        if date_format is None:
            raise
        return _read_columns(path, name, date_format), {"date_format": date_format}


def _read_columns(path: Path, name: str, date_format: str | None) -> xr.Dataset:
    """The named column, or all if there is none. No other may stand in for a damaged one."""
    read = partial(read_table, path, date_format=date_format)
    try:
        return read(variable=name)
    except TableError as error:
        if "no column is called" not in str(error):
            raise
        return read()


def _choose_covariate(name: str, dataset: xr.Dataset, path: Location) -> Hashable:
    others = bounds_and_mappings(dataset)
    names = [n for n, v in dataset.data_vars.items() if n not in others and v.ndim]
    chosen = [n for n in names if str(n).casefold() == name.casefold()] or names
    if len(chosen) != 1:
        raise ValueError(
            f"{path} has no variable {name!r}. Call the covariate after its variable. "
            f"{suggest_choices(name, names)}"
        )
    return chosen[0]


def _date_by_bounds(values: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """As in a record, a value belongs to the middle of its interval, wherever it is stamped."""
    if all(as_dates(values[dim]) is None for dim in values.dims):
        return values
    record = find_record(dataset, values.name, TimeAxis())
    if record.time_bounds is None:
        return values
    start, end = record.time_bounds.T
    return record.array.assign_coords({record.dim: start + (end - start) / 2})


# A field, such as a threshold or a region for each cell


class FieldFile(NamedTuple):
    name: str | None  # None for the file's only variable
    file: str | None  # None for the record's own files


def parse_field_file(text: str) -> FieldFile:
    """Where a field is, from text of the form NAME, FILE or NAME=FILE."""
    if is_url(text) or (os.path.exists(os.path.expanduser(text)) and Path(text).suffix):
        return FieldFile(None, text)
    name, equals, file = text.partition("=")
    if equals:
        return FieldFile(name.strip(), file.strip())
    is_file = Path(text).suffix.lower() in (".nc", ".zarr", ".csv", ".txt")
    return FieldFile(None, text) if is_file else FieldFile(text, None)


def open_field(option: str, source: FieldFile, record: xr.Dataset) -> xr.DataArray:
    """The values that an option takes for the record's cells, from one file."""
    path, *others = find_files([str(source.file)])
    if others:
        raise ValueError(
            f"{option}= takes one file, and {path} is one of several that match. Name one."
        )
    if file_format(path) is TEXT:
        with local_copy(path) as copy, name_file_in_errors(path):
            return _read_station_field(option, copy, source.name, record)
    with (
        open_file(path, OpenRequest(source.name)).dataset as dataset,
        name_file_in_errors(path),
    ):
        not_fields = {*record.coords, *bounds_and_mappings(dataset)}
        names = [
            str(name)
            for name, variable in dataset.data_vars.items()
            if name not in not_fields and set(variable.dims) & set(record.dims)
        ]
        field = dataset[_choose_field(option, source.name, names)].compute()
        field = as_plain(field) if field.dtype.kind in "iuf" else field
    # A percentile over time often keeps that dimension, with one step.
    lone = [dim for dim, size in field.sizes.items() if size == 1 and record.sizes.get(dim) != 1]
    return field.squeeze(lone, drop=True)


def _choose_field(option: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise ValueError(
            f"Say which variable is meant, as --{option} NAME=FILE. {suggest_choices(name, names)}"
        )
    return name


def _read_station_field(
    option: str, path: Path, name: str | None, record: xr.Dataset
) -> xr.DataArray:
    """Each station's value, from a table with a header and with the ids in its first column."""
    try:
        table = pd.read_csv(
            path, sep=None, engine="python", dtype=str, keep_default_na=False, encoding="utf-8-sig"
        )
    except (csv.Error, pd.errors.ParserError, UnicodeError) as error:
        raise ValueError(f"It is not a UTF-8 table of stations ({error}).") from error
    table = table.rename(columns=str.strip).map(str.strip)
    column = table.set_index(table.columns[0])[_choose_field(option, name, list(table.columns[1:]))]
    labels = [record[n] for dim in record.dims if (n := id_along([record], dim)) is not None]
    labels = [
        own for own in labels if ids_in(own).map(fold_id).isin(column.index.map(fold_id)).any()
    ]
    if len(labels) != 1 or not column.index.is_unique:
        raise ValueError("Its first column must hold the ids of the record's stations, each once.")
    ids = ids_in(labels[0])
    rows = find_labels(xr.DataArray(column.index.to_numpy(object)), labels[0])
    values = column.iloc[rows].where(rows >= 0)
    if (absent := ids[values.isna() | (values == "")]).size:
        raise ValueError(
            f"It has no value for {quote_names(absent[:10])}. Give each station a row."
        )
    values = pd.to_numeric(values) if option == "threshold" else values
    return xr.DataArray(values.to_numpy(), labels[0].coords, labels[0].dims)
