"""A fit as a table, with one row for each cell."""

from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.statuses import CAUTIONS, NO_DATA, STATUSES
from xevmiss.report.spreadsheets import save_csv


def to_dataframe(fit: xr.Dataset) -> pd.DataFrame:
    """A column for each coordinate and result, and for each level at each return period."""
    sizes = dict(fit["status"].sizes)
    if "return_period" in fit.coords and "return_period" not in fit.dims:
        levels = [n for n in fit.data_vars if str(n).startswith(("return_level", "predictive_"))]
        fit = fit.assign({name: fit[name].expand_dims("return_period") for name in levels})
    columns: dict[Hashable, xr.Variable] = {}
    for name in dict.fromkeys([*sizes, *fit.coords, *fit.data_vars]):
        if name == "return_level":
            columns |= _levels(fit)
        elif set(fit[name].dims) <= set(sizes) and name not in bounds_and_mappings(fit):
            columns[name] = fit[name].variable
    return flattened(columns, sizes)


def write_csv(fit: xr.Dataset, path: Path) -> None:
    save_csv(to_dataframe(fit), path)


def flattened(
    columns: Mapping[Hashable, xr.Variable], sizes: Mapping[Hashable, int]
) -> pd.DataFrame:
    """A row for each element along `sizes`, with `status` and `cautions` in words."""
    # As one Dataset, so that lazy columns share their work.
    known = xr.Dataset({k: v.to_base_variable() for k, v in enumerate(columns.values())}).compute()
    table = {}
    for name, variable in zip(columns, known.variables.values(), strict=True):
        readable = xr.Variable(variable.dims, _readable(name, variable.values))
        table[str(name)] = readable.set_dims(sizes).values.ravel()
    return pd.DataFrame(table)


def _levels(fit: xr.Dataset) -> dict[Hashable, xr.Variable]:
    ends = ("", "_se", "_lower", "_upper")
    names = [*(("return_level", end) for end in ends), ("predictive_level", "")]
    return {
        f"{name}_{period:.15g}{end}": fit[name + end].variable.isel(return_period=k)
        for k, period in enumerate(fit["return_period"].values)
        for name, end in names
        if name + end in fit
    }


def _readable(name: Hashable, values: np.ndarray) -> np.ndarray:
    if name in ("status", "cautions"):
        # `fit.where(...)` leaves NaN in the flags of the cells that it masks.
        filled = np.nan_to_num(values, nan=NO_DATA if name == "status" else 0).astype(int)
        codes, where = np.unique(filled, return_inverse=True)
        words = [_status_name(c) if name == "status" else _caution_names(c) for c in codes]
        return np.array(words, object)[where.ravel()].reshape(values.shape)
    if values.dtype.kind not in "OSUT":
        return values
    return np.array([_text(value) for value in values.ravel()], object).reshape(values.shape)


def _status_name(code: int) -> str:
    return next(name for name, flag in STATUSES.items() if flag.code == code)


def _caution_names(code: int) -> str:
    return " ".join(name for name, flag in CAUTIONS.items() if code & flag.code)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
