"""A fit as a table, with one row for each cell."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.statuses import CAUTIONS, STATUSES

# A spreadsheet takes a cell that starts so for a formula, unless it is just a number.
FORMULA = re.compile(r"\s*[=@]|\s*[-+](?!\d+(\.\d+)?$)|[\t\r]")


def write_csv(fit: xr.Dataset, path: Path) -> None:
    """One row for each cell. The byte-order mark tells Excel that the text is UTF-8."""
    table = pd.DataFrame({_as_text(name): values for name, values in _columns(fit).items()})
    table.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _columns(fit: xr.Dataset) -> dict[str, Any]:
    sizes = dict(fit["status"].sizes)

    def column(values: xr.DataArray) -> Any:
        flat = values.variable.set_dims(sizes).values.ravel()
        return [_as_text(text) for text in flat] if flat.dtype.kind in "OSUT" else flat

    names = [
        name
        for name in (*sizes, *fit.coords, *fit.data_vars)
        if name not in bounds_and_mappings(fit)
    ]
    columns: dict[str, Any] = {}
    for name in names:
        if name == "return_level":
            columns |= {title: column(values) for title, values in _levels(fit).items()}
        elif set(fit[name].dims) <= set(sizes):
            columns[str(name)] = column(fit[name])
    statuses = {flag.code: name for name, flag in STATUSES.items()}
    columns["status"] = pd.Series(columns["status"]).map(statuses)
    cautions = {code: _caution_names(code) for code in np.unique(columns["cautions"])}
    columns["cautions"] = pd.Series(columns["cautions"]).map(cautions)
    return columns


def _levels(fit: xr.Dataset) -> dict[str, xr.DataArray]:
    return {
        f"return_level_{period:.15g}{end}": fit[f"return_level{end}"].sel(return_period=period)
        for period in fit["return_period"].values
        for end in ("", "_se", "_lower", "_upper")
        if f"return_level{end}" in fit
    }


def _caution_names(code: int) -> str:
    return " ".join(name for name, flag in CAUTIONS.items() if code & flag.code)


def _as_text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return f"'{text}" if FORMULA.match(text) else text
