"""Text files and workbooks, by way of the table reader."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from xevmiss.core.metadata import COUNTS
from xevmiss.io.request import Opened, Request
from xevmiss.io.text import TableError, read_table


def open_text(path: Path, request: Request) -> Opened:
    """The reader matches names loosely, and keeps the header's own spelling."""
    options = dict(request.table_options)
    table = read_table(
        path,
        variable=request.variable,
        **options,
        **_codes(request.text_codes and request.missing_values),
    )
    names = _values_in(table)
    for name in request.beside:
        if options.get("wide"):
            raise ValueError(f"{path}: every column is a station. Give {name!r} in its own file.")
        column = _column(path, name, options | _codes(request.text_codes))
        (header,) = _values_in(column)
        names = [other for other in names if other != header] or names
        table = table.drop_vars([header] if header not in names else [], errors="ignore")
        table[name] = column[header]
    return Opened(table, names[0] if len(names) == 1 else None)


def _codes(codes: Any) -> dict[str, Any]:
    return {"missing_values": list(codes)} if codes else {}


def _column(path: Path, name: str, options: dict[str, Any]) -> xr.Dataset:
    try:
        return read_table(path, variable=name, **options)
    except TableError as error:  # The reader's remedy would name the wrong flag.
        raise TableError(
            str(error).replace("--variable", "--covariate").replace("variable=", "covariates=")
        ) from error


def _values_in(table: xr.Dataset) -> list[Hashable]:
    return [name for name, v in table.data_vars.items() if name not in COUNTS and "time" in v.dims]
