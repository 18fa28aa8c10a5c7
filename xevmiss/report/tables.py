"""A fit and its answers as tables.

There are three forms. The wide table of `to_dataframe` has a row for each cell. A long table has a
row for each cell and return period or value, and each row carries its own units, interval, model
and years, so that it can be handed on alone. A `Section` lays a long table out for reading, and
leaves out whatever all of its rows share.
"""

import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import read_attribute, window_hours
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import CAUTIONS, NO_DATA, STATUSES
from xevmiss.inference.answers import years_used
from xevmiss.inference.options import LevelQuestion
from xevmiss.inference.points import label_text
from xevmiss.inference.rarity import LARGEST_QUOTED
from xevmiss.inference.return_levels import return_level
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.facts import chunk_if_large
from xevmiss.report.layout import Section, format_estimate, format_significant
from xevmiss.report.spreadsheets import save_csv

TableColumns: TypeAlias = dict[Hashable, Any]  # Each is a Variable, or one value for all rows.
PrintedColumn: TypeAlias = tuple[str, list[str]]  # Its title and its cells

RATE_UNITS = re.compile(r"/\s*(s|min|h|d)|\b(s|min|h|hr|hour|d|day)(\^|\*\*)?-1|\bper\b")
YEARS_TITLE = "years (blocks)"


# The wide table


def to_dataframe(fit: xr.Dataset) -> pd.DataFrame:
    """A column for each coordinate and result, and for each level at each return period."""
    sizes = dict(fit["status"].sizes)
    if "return_period" in fit.coords and "return_period" not in fit.dims:
        levels = [n for n in fit.data_vars if str(n).startswith(("return_level", "predictive_"))]
        fit = fit.assign({name: fit[name].expand_dims("return_period") for name in levels})
    columns: TableColumns = {}
    skipped = {*bounds_and_mappings(fit), "block_extreme"}  # With no gauge, that has no blocks.
    for name in dict.fromkeys([*sizes, *fit.coords, *fit.data_vars]):
        if name == "return_level":
            columns |= _columns_by_period(fit)
        elif set(fit[name].dims) <= set(sizes) and name not in skipped:
            columns[name] = fit[name].variable
    return _flatten(columns, sizes)


def write_csv(fit: xr.Dataset, path: Path) -> None:
    save_csv(to_dataframe(fit), path)


def _columns_by_period(fit: xr.Dataset) -> TableColumns:
    """Columns with names such as `return_level_100_upper`."""
    names = [("return_level", suffix) for suffix in ("", "_se", "_lower", "_upper")]
    names.append(("predictive_level", ""))
    return {
        f"{name}_{period:.15g}{suffix}": fit[name + suffix].variable.isel(return_period=k)
        for k, period in enumerate(fit["return_period"].values)
        for name, suffix in names
        if name + suffix in fit
    }


def _flatten(columns: TableColumns, sizes: Mapping[Hashable, int]) -> pd.DataFrame:
    """A table with a row for each element along `sizes`."""
    variables = [
        column.to_base_variable() if isinstance(column, xr.Variable) else xr.Variable((), column)
        for column in columns.values()
    ]
    # Lazy columns are computed as one Dataset, so that they share their work.
    computed = xr.Dataset(dict(enumerate(variables))).compute()
    table = {}
    for name, variable in zip(columns, computed.variables.values(), strict=True):
        readable = xr.Variable(variable.dims, _readable_values(name, variable.values))
        table[str(name)] = readable.set_dims(sizes).values.ravel()
    return pd.DataFrame(table)


def _readable_values(name: Hashable, values: np.ndarray) -> np.ndarray:
    """The values, with the names of flags in place of their codes, and text in place of bytes."""
    if name in ("status", "cautions"):
        # `fit.where(...)` leaves NaN in the flags of the cells that it masks.
        filled = np.nan_to_num(values, nan=NO_DATA if name == "status" else 0).astype(int)
        codes, which = np.unique(filled, return_inverse=True)
        if name == "status":
            texts = [words.status_name(code) for code in codes]
        else:
            texts = [" ".join(words.caution_names(code)) for code in codes]
        return np.array(texts, object)[which.ravel()].reshape(values.shape)
    if values.dtype.kind not in "OSUT":
        return values
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.ravel()]
    return np.array(texts, object).reshape(values.shape)


# Long tables


def level_table(fit: xr.Dataset, question: LevelQuestion) -> pd.DataFrame:
    """Find the levels that are asked for, and give a row for each cell and return period."""
    fit = chunk_if_large(fit)
    return table_of_levels(fit, return_level(fit, question))


def table_of_levels(fit: xr.Dataset, levels: xr.Dataset) -> pd.DataFrame:
    """The long table of `levels`, which is the fit itself or what `return_level` gave."""
    periods = levels.variables["return_period"]
    columns: TableColumns = {
        "return_period": periods,
        "period_units": f"{words.period_unit(fit)}s",
        _probability_name(fit): 1 / periods.to_base_variable(),
        **_with_limits(levels, "return_level", "return_level_se", "predictive_level"),
        "units": words.units_of(fit),
        **intensity_columns(fit, levels),
    }
    return _long_table(fit, levels, "return_level", columns)


def table_of_rarity(fit: xr.Dataset, answer: xr.Dataset) -> pd.DataFrame:
    """The long table of what `return_period` or `probability_ratio` gave."""
    columns: TableColumns = {
        "value": answer.variables["value"],
        "units": words.units_of(fit),
        **_with_limits(answer, "period", "predictive_period"),
        **_with_limits(answer, "reference_period", "predictive_reference_period"),
        "period_units": f"{words.period_unit(fit)}s",
        _probability_name(fit): 1 / answer.variables["period"],
        **_with_limits(answer, "ratio", "predictive_ratio", "intensity_change"),
    }
    return _long_table(fit, answer, "ratio" if "ratio" in answer else "period", columns)


def table_of_life(fit: xr.Dataset, answer: xr.Dataset) -> pd.DataFrame:
    """The long table of what `design_level` or `risk` gave."""
    columns: TableColumns = {"service_life": answer.attrs["service_life"]}
    for name in model_of(fit).covariates:
        columns |= _with_limits(answer, f"start_{name}", f"end_{name}")
    if "design_level" in answer:
        names = ["risk", "design_level", "design_level_se", "predictive_level"]
    else:
        names = ["value", "risk", "predictive_risk"]
    columns |= _with_limits(answer, *names) | {"units": words.units_of(fit)}
    return _long_table(fit, answer, names[1], columns)


def intensity_columns(fit: xr.Dataset, levels: xr.Dataset) -> TableColumns:
    """The levels per hour, if they are depths: totals over a window, of amounts and not rates."""
    hours, units = window_hours(fit), words.units_of(fit)
    if hours is None or read_attribute(fit, "statistic") != "sum" or RATE_UNITS.search(units):
        return {}
    columns: TableColumns = {"window_hours": hours.variable}
    for name, depth in _with_limits(levels, "return_level", "predictive_level").items():
        columns[re.sub("(return_)?level", "intensity", str(name))] = depth / hours.variable
    columns["intensity_units"] = f"{units}/h" if units else "per hour"
    return columns


def _probability_name(fit: xr.Dataset) -> str:
    return "non_exceedance_probability" if model_of(fit).is_minimum else "exceedance_probability"


def _with_limits(answer: xr.Dataset, *names: str) -> TableColumns:
    """Those of these variables, and of their limits, that the answer has."""
    wanted = [name + suffix for name in names for suffix in ("", "_lower", "_upper")]
    return {name: answer.variables[name] for name in wanted if name in answer.variables}


def _long_table(
    fit: xr.Dataset, answer: xr.Dataset, main_result: str, results: TableColumns
) -> pd.DataFrame:
    """Put the place and the climate of each row before its results, and its provenance after."""
    cell_sizes = words.cell_sizes(fit)
    sizes = {**cell_sizes, **answer[main_result].sizes}
    columns = words.climate_variables(answer, "at") | words.climate_variables(answer, "reference")
    columns |= results | _provenance_columns(fit, answer)

    not_places = {"return_period", *bounds_and_mappings(fit)}
    if "window_hours" in columns:
        not_places.add("window_hours")
    labels: TableColumns = {}
    for name in dict.fromkeys([*cell_sizes, *fit.coords]):
        if set(fit[name].dims) <= set(cell_sizes) and name not in not_places:
            # A user's coordinate may have the name of one of our columns, such as "method".
            title = f"{name}_coordinate" if name in columns else name
            labels[title] = words.coordinate_labels(fit, name)
    for dim in sizes:  # A list of values or of covariates gives the answer another dimension.
        if dim not in cell_sizes and dim not in columns:
            labels[dim] = answer[dim].variable

    table = _flatten(labels | columns, sizes)
    counts = [name for name in ("first_year", "last_year", "n_blocks", "n_peaks") if name in table]
    return table.astype(dict.fromkeys(counts, "Int64"))


def _provenance_columns(fit: xr.Dataset, answer: xr.Dataset) -> TableColumns:
    interval = read_attribute(answer, "interval")
    sample: TableColumns = {
        name: fit.variables[name]
        for name in ("n_blocks", "threshold", "n_peaks", "station_distance")
        if name in fit.variables and "block" not in fit[name].dims
    }
    return {
        "confidence": read_attribute(answer, "confidence") if interval else np.nan,
        "interval": interval or "none",
        "method": fit.attrs["method"],
        **years_used(fit),
        **sample,
        "status": fit.variables["status"],
        "cautions": answer.variables.get("cautions", fit.variables["cautions"]),
        "quantity": words.quantity_name(fit),
        "fitted_model": words.model_words(fit),
    }


# Long tables, laid out for reading


def table_section(fit: xr.Dataset, table: pd.DataFrame) -> Section:
    """The columns that a reader needs, from any of the long tables."""
    places = list(print_places(fit, table))
    if "service_life" in table:
        results = _print_life(fit, table)
    else:
        results = (_print_levels if "return_level" in table else _print_rarity)(fit, table)
    header, columns = zip(*places, *results, *_print_differences(table), strict=True)
    notes = []
    if fit["status"].ndim and "first_year" in table and YEARS_TITLE not in header:
        years = _format_years(*table.loc[0, ["first_year", "last_year", "n_blocks"]])
        notes.append(f"Years (blocks) in each row: {years}.")
    if "service_life" in table and {"predictive_level", "predictive_risk"} & set(table):
        notes.append(words.PREDICTIVE_LIFE_NOTE)
    elif "predictive_level" in table:
        notes.append(words.PREDICTIVE_NOTE)
    return Section(header, list(zip(*columns, strict=True)), notes, n_labels=max(len(places), 1))


def by_place_section(fit: xr.Dataset, table: pd.DataFrame) -> Section:
    """A table of levels with one row for each place: every period, and the longest's interval."""
    table = table.assign(error=3 * _rounding_error(fit, table))
    by_period = dict(list(table[table["status"] != "no_data"].groupby("return_period")))
    longest = by_period[max(by_period)]
    levels = [
        (words.period_name(period, fit), _format_estimates(rows["return_level"], rows["error"]))
        for period, rows in by_period.items()
    ]
    titles = _titles(table, "return_level", "", predictive_level="predictive")
    del titles["return_level"]
    for name, title in titles.items():
        levels.append((title, _format_estimates(longest[name], longest["error"])))
    places = list(print_places(fit, longest))
    header, columns = zip(*places, *levels, *_print_differences(longest), strict=True)
    return Section(header, list(zip(*columns, strict=True)), n_labels=len(places))


def duration_sections(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[Section]:
    """The matrices of `duration_matrices` for reading, with both limits in one."""
    errors = 10 * _rounding_error(fit, table)  # A digit fewer than a long table, as it is denser
    titles, hours = level_titles(fit, table), table.get("window_hours", 1)
    texts = {
        name: _format_estimates(table[name], errors / hours if name == "intensity" else errors)
        for name in titles
    }
    if "return_level_lower" in texts:
        limits = zip(texts["return_level_lower"], texts.pop("return_level_upper"), strict=True)
        texts["return_level_lower"] = [" to ".join(pair) for pair in limits]
        titles["return_level_lower"] = f"{100 * table['confidence'].iloc[0]:g}% interval"
    for name, column in texts.items():
        matrix = _by_period(fit, table, column)
        rows = [[label, *row] for label, *row in matrix.itertuples()]
        notes = [words.PREDICTIVE_NOTE] if name == "predictive_level" else []
        yield Section([titles[name], *matrix.columns], rows, notes)


def duration_matrices(fit: xr.Dataset, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """From the long table of levels, matrices with a row for each duration and a column a period.

    They are under their titles: the levels, their limits, and any predictive levels or intensities.
    """
    return {
        title: _by_period(fit, table, table[name])
        for name, title in level_titles(fit, table).items()
    }


def has_durations(fit: xr.Dataset) -> bool:
    return "window" in fit["status"].dims


def level_titles(fit: xr.Dataset, table: pd.DataFrame) -> dict[str, str]:
    """The titles of the results that a long table of levels has."""
    units, percent = words.units_of(fit), f"{100 * table['confidence'].iloc[0]:g}%"
    noun = "depth" if "intensity" in table else "level"
    titles = {
        "return_level": words.with_units(noun.capitalize(), units),
        "return_level_lower": words.with_units(f"Lower {percent} limit", units),
        "return_level_upper": words.with_units(f"Upper {percent} limit", units),
        "predictive_level": words.with_units(f"Predictive {noun}", units),
    }
    if "intensity" in table:
        titles["intensity"] = words.with_units("Intensity", table["intensity_units"].iloc[0])
    return {name: title for name, title in titles.items() if name in table}


def _by_period(fit: xr.Dataset, table: pd.DataFrame, values: Iterable[Any]) -> pd.DataFrame:
    """One column of a long table of levels, with a row for each cell. Periods vary fastest."""
    periods = table["return_period"].unique()
    places = [cells for _, cells in print_places(fit, table.iloc[:: len(periods)])]
    return pd.DataFrame(
        np.reshape(list(values), (-1, len(periods))),
        [", ".join(labels) for labels in zip(*places, strict=True)] or [""],
        [words.period_name(period, fit) for period in periods],
    )


def flag_notes(table: pd.DataFrame) -> list[str]:
    """The meaning and remedy of each failure and caution in the table."""
    texts = [*table["status"].unique(), *table["cautions"].unique()]
    names = {name for text in texts for name in text.split()} - {"ok"}
    return [
        f"{kind} {name}: {flag.meaning}. {flag.remedy}"
        for kind, flags in (("Status", STATUSES), ("Caution", CAUTIONS))
        for name, flag in flags.items()
        if name in names
    ]


def print_places(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[PrintedColumn]:
    climates = [name for name in table if name.startswith("at_") and table[name].nunique() > 1]
    for name in [*words.naming_coordinates(fit), *climates]:
        column = table.get(f"{name}_coordinate", table[name])
        yield str(name), [label_text(label) for label in column.to_numpy()]


def _print_levels(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[PrintedColumn]:
    yield _period_title(fit), [f"{period:g}" for period in table["return_period"]]
    yield _print_probabilities(fit, table)
    errors = _rounding_error(fit, table)
    level = words.with_units("depth" if "intensity" in table else "level", words.units_of(fit))
    for name, title in _titles(table, "return_level", level, predictive_level="predictive").items():
        yield title, _format_estimates(table[name], errors)
    if "intensity" in table:
        intensity = words.with_units("intensity", table["intensity_units"].iloc[0])
        for name, title in _titles(table, "intensity", intensity).items():
            yield title, _format_estimates(table[name], errors / table["window_hours"])


def _print_rarity(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[PrintedColumn]:
    units = words.units_of(fit)
    yield words.with_units("value", units), [f"{value:.10g}" for value in table["value"]]
    if "ratio" in table:
        titles = {"period": _period_title(fit), "reference_period": "in reference"}
        titles |= _titles(table, "ratio", "ratio", predictive_ratio="predictive")
    else:
        yield _print_probabilities(fit, table)
        titles = _titles(table, "period", _period_title(fit), predictive_period="predictive")
    for name, title in titles.items():
        yield title, [_format_rarity(value) for value in table[name]]
    change = words.with_units("change", units)
    for name, title in _titles(table, "intensity_change", change).items():
        yield title, [format_significant(value, 3) for value in table[name]]


def _print_life(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[PrintedColumn]:
    level = words.with_units("level", words.units_of(fit))
    if "design_level" in table:
        yield "risk", _format_chances(table["risk"])
        titles = _titles(table, "design_level", level, predictive_level="predictive")
        for name, title in titles.items():
            yield title, _format_estimates(table[name], 3 * table["design_level_se"])
    else:
        yield level, [f"{value:.10g}" for value in table["value"]]
        for name, title in _titles(table, "risk", "risk", predictive_risk="predictive").items():
            yield title, _format_chances(table[name])


def _format_chances(chances: pd.Series) -> list[str]:
    return ["-" if pd.isna(chance) else f"{100 * chance:.3g}%" for chance in chances]


def _print_probabilities(fit: xr.Dataset, table: pd.DataFrame) -> PrintedColumn:
    name = _probability_name(fit)
    texts = _format_chances(table[name])
    if "intensity" in table:  # That table is wide already.
        return "probability", texts
    return name.replace("non_", "non-").replace("_", " "), texts


def _print_differences(table: pd.DataFrame) -> Iterator[PrintedColumn]:
    """The years and the flags, but only if they differ from row to row."""
    if "first_year" in table:
        years = list(map(_format_years, table["first_year"], table["last_year"], table["n_blocks"]))
        if len(set(years)) > 1:
            yield YEARS_TITLE, years
    flags = (table["status"].replace("ok", "") + " " + table["cautions"]).str.strip()
    if flags.nunique() > 1:
        yield "cautions", list(flags)


def _titles(table: pd.DataFrame, name: str, title: str, **others: str) -> dict[str, str]:
    """The titles of a result, of its limits and of other columns, for those that the table has."""
    titles = {name: title, f"{name}_lower": "lower", f"{name}_upper": "upper"} | others
    return {column: text for column, text in titles.items() if column in table}


def _period_title(fit: xr.Dataset) -> str:
    return f"period [{words.period_unit(fit)}s]"


def _rounding_error(fit: xr.Dataset, table: pd.DataFrame) -> pd.Series:
    """The error that sets each row's decimals. A cell's rows share one, so that they line up."""
    cells = table.index // (len(table) // fit["status"].size)
    return 3 * table["return_level_se"].groupby(cells).transform("min")


def _format_estimates(values: pd.Series, errors: pd.Series) -> list[str]:
    return list(map(format_estimate, values, errors))


def _format_rarity(value: float) -> str:
    if LARGEST_QUOTED < value < math.inf:
        return f">{LARGEST_QUOTED:.0e}"
    return format_significant(value, 3)


def _format_years(first: float, last: float, n_blocks: int) -> str:
    return "-" if pd.isna(first) else f"{first}-{last} ({n_blocks})"
