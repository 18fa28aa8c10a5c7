"""A long table laid out for reading: what all rows share is said once, above them."""

import math
from collections.abc import Hashable, Iterator

import pandas as pd
import xarray as xr

from xevmiss.core.statuses import CAUTIONS, STATUSES
from xevmiss.inference.points import label_text
from xevmiss.inference.sentences import BEYOND_TELLING
from xevmiss.report.fit_words import (
    PREDICTIVE_NOTE,
    naming,
    period_unit,
    units_of,
    with_units,
)
from xevmiss.report.long_tables import probability_name
from xevmiss.report.summary_layout import Section, number, rounded

Texts = list[str]


def table_section(fit: xr.Dataset, table: pd.DataFrame) -> Section:
    """The columns that a reader needs, of a table of levels or of rarity."""
    places = list(_places(fit, table))
    numbers = _levels(fit, table) if "return_level" in table else _rarity(fit, table)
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


def _levels(fit: xr.Dataset, table: pd.DataFrame) -> Iterator[tuple[str, Texts]]:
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
