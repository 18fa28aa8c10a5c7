"""A fit and its answers as tables."""

import math
import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import read_attribute, window_hours
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import CAUTIONS, NO_DATA, STATUSES
from xevmiss.inference.options import LevelQuestion
from xevmiss.inference.points import label_text
from xevmiss.inference.rarity import BEYOND_TELLING
from xevmiss.inference.return_levels import return_level
from xevmiss.model.specification import model_of
from xevmiss.report.facts import in_chunks, years_used
from xevmiss.report.layout import Section, number, rounded
from xevmiss.report.spreadsheets import save_csv
from xevmiss.report.words import (
    PREDICTIVE_NOTE,
    cell_sizes,
    climate_of,
    labels,
    model_words,
    naming,
    period_unit,
    units_of,
    with_units,
)

# MERGED: A fit as a table, with one row for each cell.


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


# MERGED: Answers as long tables, in which each row has its own units, interval, model and years.


ENDS = ("", "_lower", "_upper")
RATE = re.compile(r"/\s*(s|min|h|d)|\b(s|min|h|hr|hour|d|day)(\^|\*\*)?-1|\bper\b")
COUNTED = ("n_blocks", "threshold", "n_peaks")
Columns = dict[Hashable, Any]


def level_table(fit: xr.Dataset, question: LevelQuestion) -> pd.DataFrame:
    """A row for each cell and return period."""
    fit = in_chunks(fit)
    return table_of_levels(fit, return_level(fit, question))


def table_of_levels(fit: xr.Dataset, levels: xr.Dataset) -> pd.DataFrame:
    """`levels` is the fit itself, or what `return_level` gave."""
    periods = levels.variables["return_period"]
    columns: Columns = {"return_period": periods, "period_units": f"{period_unit(fit)}s"}
    columns[probability_name(fit)] = 1 / periods.to_base_variable()
    columns |= _present(levels, "return_level", "return_level_se", "predictive_level")
    columns["units"] = units_of(fit)
    return _long_table(fit, levels, "return_level", columns | intensities(fit, levels))


def table_of_rarity(fit: xr.Dataset, answer: xr.Dataset) -> pd.DataFrame:
    """`answer` is what `return_period` or `probability_ratio` gave."""
    columns: Columns = {"value": answer.variables["value"], "units": units_of(fit)}
    columns |= _present(answer, "period", "predictive_period", "reference_period")
    columns["period_units"] = f"{period_unit(fit)}s"
    columns[probability_name(fit)] = 1 / answer.variables["period"]
    columns |= _present(answer, "ratio", "intensity_change")
    return _long_table(fit, answer, "ratio" if "ratio" in answer else "period", columns)


def probability_name(fit: xr.Dataset) -> str:
    return f"{'non_' if model_of(fit).is_minimum else ''}exceedance_probability"


def _present(answer: xr.Dataset, *names: str) -> Columns:
    return {n + end: answer.variables[n + end] for n in names for end in ENDS if n + end in answer}


def intensities(fit: xr.Dataset, levels: xr.Dataset) -> Columns:
    """A total over a window is a depth. A total of rates is not, and has no intensity."""
    hours, units = window_hours(fit), units_of(fit)
    if hours is None or read_attribute(fit, "statistic") != "sum" or RATE.search(units):
        return {}
    depths = _present(levels, "return_level", "predictive_level")
    columns: Columns = {"window_hours": hours.variable}
    for name, depth in depths.items():
        title = re.sub("(return_)?level", "intensity", str(name))
        columns[title] = depth / hours.variable
    return columns | {"intensity_units": f"{units}/h" if units else "per hour"}


def _long_table(fit: xr.Dataset, answer: xr.Dataset, main: str, results: Columns) -> pd.DataFrame:
    cells = cell_sizes(fit)
    sizes = {**cells, **answer[main].sizes}
    columns = climate_of(answer, "at") | climate_of(answer, "reference") | results
    columns |= _provenance(fit, answer)
    lists = [dim for dim in sizes if dim not in cells and dim not in columns]
    places = {
        f"{name}_coordinate" if name in columns else name: labels(fit, name)
        for name in dict.fromkeys([*cells, *fit.coords])
        if set(fit[name].dims) <= set(cells)
        and name
        not in ("return_period", *columns.keys() & {"window_hours"}, *bounds_and_mappings(fit))
    }
    columns = places | {dim: answer[dim].variable for dim in lists} | columns
    table = flattened({name: _variable(value) for name, value in columns.items()}, sizes)
    counts = [name for name in ("first_year", "last_year", "n_blocks", "n_peaks") if name in table]
    return table.astype(dict.fromkeys(counts, "Int64"))


def _provenance(fit: xr.Dataset, answer: xr.Dataset) -> Columns:
    interval = read_attribute(answer, "interval")
    own: Mapping[Hashable, xr.Variable] = fit.variables
    return {
        "confidence": read_attribute(answer, "confidence") if interval else np.nan,
        "interval": interval or "none",
        "method": fit.attrs["method"],
        **years_used(fit),
        **{n: own[n] for n in COUNTED if n in own and "block" not in own[n].dims},
        "status": own["status"],
        "cautions": answer.variables.get("cautions", own["cautions"]),
        "quantity": fit["block_extreme"].attrs["quantity"],
        "fitted_model": model_words(fit),
    }


def _variable(value: object) -> xr.Variable:
    return value if isinstance(value, xr.Variable) else xr.Variable((), value)


# MERGED: A long table laid out for reading: what all rows share is said once, above them.


Texts = list[str]


def table_section(fit: xr.Dataset, table: pd.DataFrame) -> Section:
    """The columns that a reader needs, of a table of levels or of rarity."""
    places = list(_places(fit, table))
    numbers = _level_rows(fit, table) if "return_level" in table else _rarity(fit, table)
    header, columns = zip(*places, *numbers, *_doubts(table), strict=True)
    notes = [PREDICTIVE_NOTE] if "predictive_level" in table else []
    if fit["status"].ndim and "first_year" in table and "years (blocks)" not in header:
        years = _years(*table.loc[0, ["first_year", "last_year", "n_blocks"]])
        notes.insert(0, f"Years (blocks) in each row: {years}.")
    return Section(header, list(zip(*columns, strict=True)), notes, n_labels=max(len(places), 1))


def flag_notes(table: pd.DataFrame) -> list[str]:
    """The meaning and remedy of each failure and caution in the table."""
    found = {word for n in ("status", "cautions") for v in table[n].unique() for word in v.split()}
    return [
        f"{kind} {name}: {flag.meaning}. {flag.remedy}"
        for kind, flags in (("Status", STATUSES), ("Caution", CAUTIONS))
        for name, flag in flags.items()
        if name in found - {"ok"}
    ]


def _places(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[tuple[str, Texts]]:
    names: list[Hashable] = naming(fit)
    climates = [name for name in table if name.startswith("at_") and table[name].nunique() > 1]
    for name in [*names, *climates]:
        column = table.get(f"{name}_coordinate", table[name])
        yield str(name), [label_text(label) for label in column.to_numpy()]


def _level_rows(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[tuple[str, Texts]]:
    yield f"period [{period_unit(fit)}s]", [f"{period:g}" for period in table["return_period"]]
    yield _probabilities(fit, table)
    errors, has_depths = _precision(fit, table), "intensity" in table
    level = with_units("depth" if has_depths else "level", units_of(fit))
    for name, title in _with_ends(table, "return_level", level, predictive_level="predictive"):
        yield title, list(map(number, table[name], errors))
    if has_depths:
        intensity = with_units("intensity", table["intensity_units"].iloc[0])
        for name, title in _with_ends(table, "intensity", intensity):
            yield title, list(map(number, table[name], errors / table["window_hours"]))


def _rarity(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[tuple[str, Texts]]:
    units, period = units_of(fit), f"period [{period_unit(fit)}s]"
    yield with_units("value", units), [f"{value:.10g}" for value in table["value"]]
    if "ratio" in table:
        titles = [("period", period), ("reference_period", "in reference")]
        titles += _with_ends(table, "ratio", "ratio")
        titles += _with_ends(table, "intensity_change", with_units("change", units))
    else:
        yield _probabilities(fit, table)
        titles = _with_ends(table, "period", period, predictive_period="predictive")
    for name, title in titles:
        yield title, [_rare(v) if "change" not in name else rounded(v, 3) for v in table[name]]


def _rare(value: float) -> str:
    return f">{BEYOND_TELLING:.0e}" if BEYOND_TELLING < value < math.inf else rounded(value, 3)


def _probabilities(fit: xr.Dataset, table: pd.DataFrame) -> tuple[str, Texts]:
    name = probability_name(fit)
    texts = ["-" if pd.isna(share) else f"{100 * share:.3g}%" for share in table[name]]
    title = name.replace("non_", "non-").replace("_", " ")
    return "probability" if "intensity" in table else title, texts  # That table is wide already.


def _with_ends(table: pd.DataFrame, name: str, title: str, **more: str) -> list[tuple[str, str]]:
    titles = {name: title, f"{name}_lower": "lower", f"{name}_upper": "upper"} | more
    return [(column, words) for column, words in titles.items() if column in table]


def _doubts(table: pd.DataFrame) -> Iterator[tuple[str, Texts]]:
    """Only what differs from row to row."""
    if "first_year" in table:
        years = list(map(_years, table["first_year"], table["last_year"], table["n_blocks"]))
        if len(set(years)) > 1:
            yield "years (blocks)", years
    flags = (table["status"].replace("ok", "") + " " + table["cautions"]).str.strip()
    if flags.nunique() > 1:
        yield "cautions", list(flags)


def _years(first: float, last: float, n_blocks: int) -> str:
    return "-" if pd.isna(first) else f"{first}-{last} ({n_blocks})"


def by_place_section(fit: xr.Dataset, table: pd.DataFrame) -> Section:
    """A table of levels with a row for each place: every period, and the longest's interval."""
    table = table.assign(error=3 * _precision(fit, table))
    periods = dict(list(table[table["status"] != "no_data"].groupby("return_period")))
    longest = periods[max(periods)]
    numbers = [(f"{p:g}-{period_unit(fit)}", rows, "return_level") for p, rows in periods.items()]
    more = _with_ends(table, "return_level", "", predictive_level="predictive")[1:]
    numbers += [(title, longest, name) for name, title in more]
    levels = [(title, list(map(number, rows[n], rows["error"]))) for title, rows, n in numbers]
    places = list(_places(fit, longest))
    header, columns = zip(*places, *levels, *_doubts(longest), strict=True)
    return Section(header, list(zip(*columns, strict=True)), n_labels=len(places))


def _precision(fit: xr.Dataset, table: pd.DataFrame) -> pd.Series:
    """One error for all of a cell's rows, so that their decimal points line up."""
    cells = table.index // (len(table) // fit["status"].size)
    return 3 * table["return_level_se"].groupby(cells).transform("min")
