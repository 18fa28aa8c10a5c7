"""Text files and workbooks, by way of the table reader."""

from collections.abc import Hashable
from pathlib import Path

import xarray as xr

from xevmiss.io.preparing import values_in
from xevmiss.io.request import Opened, Request
from xevmiss.io.text import TableError, read_table


def open_text(path: Path, request: Request) -> Opened:
    """The reader matches names loosely, and keeps the header's own spelling."""
    options, codes = request.table_options, request.missing_values
    table = read_table(path, variable=request.variable, missing_values=codes, **options)
    names = _values_in(table)
    for name in request.beside:
        if name in table.coords:
            continue
        if options.get("wide"):
            raise ValueError(f"{path}: every column is a station. Give {name!r} in its own file.")
        column = _column(path, name, request)
        (header,) = _values_in(column)
        names = [other for other in names if other != header] or names
        table = table.drop_vars([header] if header not in names else [], errors="ignore")
        table[name] = column[header]
    return Opened(table, names[0] if len(names) == 1 else None)


def _column(path: Path, name: str, request: Request) -> xr.Dataset:
    """A number that means missing in the record may be a covariate's true value."""
    options = {**request.table_options, "ranked": False}
    try:
        return read_table(path, variable=name, missing_values=request.text_codes, **options)
    except TableError as error:  # The reader's remedy would name the wrong flag.
        raise TableError(
            str(error).replace("--variable", "--covariate").replace("variable=", "covariates=")
        ) from error


def _values_in(table: xr.Dataset) -> list[Hashable]:
    return values_in(Opened(table, None), Request())
