"""``read_table``: from a file to a Dataset."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import xarray as xr

from xevmiss.core.messages import warn
from xevmiss.io.text.agencies import read_source
from xevmiss.io.text.assembly import assemble
from xevmiss.io.text.dates import check_date_format
from xevmiss.io.text.decoding import read_bytes
from xevmiss.io.text.errors import TableError, option
from xevmiss.io.text.made_missing import use_codes
from xevmiss.io.text.table_layout import Hints
from xevmiss.io.text.table_options import Code, TableOptions, as_codes, as_conditions
from xevmiss.io.text.text_source import Source


def read_table(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    wide: bool = False,
    ranked: bool = False,
    station_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    missing_values: Code | Iterable[Code] | None = None,
    where: Mapping[str, Code | Iterable[Code]] | None = None,
) -> xr.Dataset:
    r"""Read a record from delimited text, an agency's text format or an ``.xlsx`` workbook.

    The encoding, separator, header line, decimal mark and style of date are inferred. Column
    names match in any letter case, with or without their units. An agency's format is known by
    its content: its units are set, and its missing codes, failed values and totals of several
    days become gaps. Other values stay as written.

    Parameters
    ----------
    path
        The file.
    variable
        The one column to read; by default, every column of numbers. The counts and bounds of a
        block table are always kept. Where several columns make one variable, a name that no
        column has is given to it; otherwise it is called ``value``.
    wide
        Whether each column is a station.
    ranked
        Whether the columns are each block's largest values, in order, for ``largest=``.
    station_column
        The column of station ids in a long table.
    time_column
        The column of dates. Several, with commas between them, are a date and a time of day,
        or the year, month, day, hour, minute and second in that order.
    date_format
        A ``strptime`` format, such as ``"%d/%m/%Y"``.
    missing_values
        Numbers or texts that mean missing, such as ``-9999`` or ``["MM", 99]``.
    where
        The values to keep in some columns, such as ``{"Quality": ["Y", "G"]}``. The other rows
        become gaps.

    Returns
    -------
    xarray.Dataset
        ``float64`` variables on ``time``, and on ``station`` for a wide or long table. The
        attribute ``made_missing`` says which values were made gaps, and why. It is also given as
        a warning, unless the options or the file's own titles asked for them all.

    Raises
    ------
    TableError
        If the file cannot be read without a guess or a loss.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> import xevmiss
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "rain.csv")
    ...     _ = path.write_text("Date;Rain (mm);Quality\n13/03/2001;4,2;G\n14/03/2001;81,0;R\n")
    ...     record = xevmiss.read_table(path, where={"Quality": "G"})
    >>> record["Rain (mm)"].values
    array([4.2, nan])
    >>> record.made_missing
    "Values of 'Rain (mm)' were made gaps: 1 on rows that where= leaves out."
    """
    options = TableOptions(
        wide=wide,
        ranked=ranked,
        station_column=station_column,
        time_column=time_column,
        date_format=date_format,
        where=where,
    )
    codes = [] if missing_values is None else as_codes("missing_values", missing_values)
    name = str(path) if str(path).isprintable() else repr(str(path))
    try:
        dataset, notes = _read(Path(path).expanduser(), variable, options, codes)
    except TableError as error:
        raise TableError(f"{name}: {error}") from error.__cause__
    warn(notes)
    return dataset


def _read(
    path: Path, variable: str | None, options: TableOptions, codes: list[Code]
) -> tuple[xr.Dataset, list[str]]:
    """The Dataset, and what to warn of."""
    _check_options(options)
    written = options.time_column
    names = [name.strip() for name in written.split(",")] if written else []
    hints = Hints(names, options.date_format, options.wide)
    table = read_source(
        Source(read_bytes(path), hints, as_conditions("where", options.where or {}))
    )
    if written and table.matching(written):
        hints = replace(hints, time_names=[written])  # a name with a comma in it
    dataset, account = assemble(table, variable, options, hints, use_codes(table, codes))
    line = " ".join(filter(None, [account.line(), *account.table.remarks]))
    if line:
        dataset.attrs["made_missing"] = line
    return dataset, [line] if account.table.remarks or not account.is_expected else []


def _check_options(options: TableOptions) -> None:
    if options.wide and options.station_column is not None:
        raise TableError(
            f"a table is wide or long. Give wide=True (--wide) or {option('station_column')}."
        )
    if options.wide and options.ranked:
        raise TableError(
            "its columns are stations or ranks. Give wide=True (--wide) or ranked=True (--ranked)."
        )
    if options.date_format is not None:
        check_date_format(options.date_format)
