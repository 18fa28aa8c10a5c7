"""Open a field, such as a threshold or a region for each cell, from a file of its own."""

import csv
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import choices, listed
from xevmiss.io.file_formats import TEXT, format_of
from xevmiss.io.files import find_files, naming
from xevmiss.io.plain_values import as_plain
from xevmiss.io.request import Request
from xevmiss.io.station_ids import id_along, ids_in


class Source(NamedTuple):
    name: str | None  # None for the file's only variable
    file: str | None  # None for the record's own files


def source_of(text: str) -> Source:
    """From NAME, FILE or NAME=FILE."""
    if os.path.exists(os.path.expanduser(text)) and Path(text).suffix:
        return Source(None, text)
    name, equals, file = text.partition("=")
    if equals:
        return Source(name.strip(), file.strip())
    is_file = Path(text).suffix.lower() in (".nc", ".zarr", ".csv", ".txt")
    return Source(None, text) if is_file else Source(text, None)


def open_field(option: str, source: Source, record: xr.Dataset) -> xr.DataArray:
    path, *others = find_files([str(source.file)])
    if others:
        raise ValueError(f"{option}= takes one file, and {source.file} matches several. Name one.")
    if format_of(path) is TEXT:
        with naming(path):
            return _by_station(option, path, source.name, record)
    with format_of(path).open(path, Request(source.name)).dataset as dataset, naming(path):
        names = [str(n) for n, v in dataset.data_vars.items() if set(v.dims) & set(record.dims)]
        names = [
            name for name in names if name not in {*record.coords, *bounds_and_mappings(dataset)}
        ]
        field = dataset[_chosen(option, source.name, names)].compute()
        field = as_plain(field) if field.dtype.kind in "iuf" else field
    # A percentile over time often keeps that dimension, with one step.
    lone = [dim for dim, size in field.sizes.items() if size == 1 != record.sizes.get(dim)]
    return field.squeeze(lone, drop=True)


def _chosen(option: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise ValueError(
            f"Say which variable is meant, as --{option} NAME=FILE. {choices(name, names)}"
        )
    return name


def _by_station(option: str, path: Path, name: str | None, record: xr.Dataset) -> xr.DataArray:
    """From a table with a header, and the stations' ids in its first column."""
    try:
        table = pd.read_csv(
            path, sep=None, engine="python", dtype=str, keep_default_na=False, encoding="utf-8-sig"
        )
    except (csv.Error, pd.errors.ParserError, UnicodeError) as error:
        raise ValueError(f"It is not a UTF-8 table of stations ({error}).") from error
    table = table.rename(columns=str.strip).map(str.strip)
    column = table.set_index(table.columns[0])[_chosen(option, name, list(table.columns[1:]))]
    labels = [record[n] for dim in record.dims if (n := id_along([record], dim)) is not None]
    labels = [own for own in labels if ids_in(own).isin(column.index).any()]
    if len(labels) != 1 or not column.index.is_unique:
        raise ValueError("Its first column must hold the ids of the record's stations, each once.")
    ids = ids_in(labels[0])
    values = column.reindex(ids)
    if (absent := ids[values.isna() | (values == "")]).size:
        raise ValueError(f"It has no value for {listed(absent[:10])}. Give each station a row.")
    values = pd.to_numeric(values) if option == "threshold" else values
    return xr.DataArray(values.to_numpy(), labels[0].coords, labels[0].dims)
