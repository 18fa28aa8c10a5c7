"""The sheets of a fit's workbook.

The first sheet is the table that a CSV file would hold, and the second is `About`. Programs read
those two, so they keep their places. The others are for people: the levels, the matrix of duration
by period, a chart, the extremes that were used and left out, and the cautions.
"""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import is_ungauged, read_attribute
from xevmiss.core.flags import CAUTIONS, OK
from xevmiss.inference.diagnostics import diagnostics
from xevmiss.io.save import check_output, replacing
from xevmiss.model.gev import period_of_variate, variate_of_probability
from xevmiss.model.specification import model_of
from xevmiss.report import tables, words
from xevmiss.report.cautions import (
    block_columns,
    block_notes,
    caution_table,
    cell_columns,
    warning_notes,
)
from xevmiss.report.excluded import excluded_sheets
from xevmiss.report.facts import (
    CHUNK_VALUES,
    PART_BLOCK_REASON,
    left_out_by_reason,
    part_blocks,
    restore_integer_flags,
)
from xevmiss.report.layout import Row
from xevmiss.report.spreadsheets import (
    Chart,
    Sheet,
    number_format,
    require_writable_workbook,
    save_workbook,
)
from xevmiss.report.summary import fact_section, load_cells
from xevmiss.report.ungauged import leave_one_out

MOST_ROWS = 100_000  # A longer sheet is left out, since nobody would read it and it is slow.
MOST_PLACES_CHARTED = 60
LEVELS = ("return_level", "return_level_lower", "return_level_upper", "predictive_level")
RECORD = "record, as complete blocks"


def load_for_workbook(fit: xr.Dataset) -> xr.Dataset:
    """Compute all that a workbook needs in one pass. A large grid's blocks are left unread."""
    return fit.compute() if _can_load_blocks(fit) else load_cells(fit)


def to_excel(fit: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    check_output(target, [".xlsx"], overwrite=True, inputs=[])
    require_writable_workbook(target, fit["status"].size)
    with replacing(target) as scratch:
        write_workbook(fit, scratch)
    return target


def write_workbook(fit: xr.Dataset, path: Path) -> None:
    fit = restore_integer_flags(load_for_workbook(fit))
    table = tables.to_dataframe(fit)
    about = [[words.report_title(fit)], *fact_section(fit).rows]
    if read_attribute(fit, "interval"):
        about.append(("Interval", words.interval_words(fit)))
    about += [[n] for n in (*tables.flag_notes(table), *block_notes(fit), *warning_notes(fit))]
    write_answer(fit, fit, table, path, "Fit", about)


def write_answer(
    fit: xr.Dataset,
    answer: xr.Dataset,
    table: pd.DataFrame,
    path: Path,
    name: str,
    about: Sequence[Row],
) -> None:
    """Write an answer's table on the sheet `name`, and after it what the answer rests on."""
    sheets: dict[str, Sheet] = {}
    notes = []
    if _can_load_blocks(fit):
        fit = restore_integer_flags(fit.compute())
        if "return_level" in answer and "return_period" in answer.coords:
            sheets |= _level_sheets(fit, answer)
        if is_ungauged(fit):
            sheets["Stations left out"] = Sheet(leave_one_out(fit))
        elif fit.sizes.get("block"):
            sheets[_extremes_name(fit)] = _extremes_sheet(fit)
        sheets["Cautions"] = _caution_sheet(fit)
    else:
        notes.append("The fit is too large for the sheets of its extremes and its cautions.")
    for title in [title for title, sheet in sheets.items() if len(sheet.table) > MOST_ROWS]:
        notes.append(f"The sheet {title} is left out, as it has over {MOST_ROWS:,} rows.")
        del sheets[title]
    if notes:
        notes.append(
            "For those, give 'xevmiss levels' a few places, with --lat and --lon or --point."
        )
    sheets |= {title: Sheet(rows) for title, rows in excluded_sheets(fit).items()}
    formats = {str(name): "0.0####" for name, c in fit.coords.items() if c.dtype.kind == "f"}
    formats.pop("return_period", None)
    if levels := [name for name in table if re.fullmatch(r"\w+_level.*(?<!_se)", name)]:
        formats |= dict.fromkeys(levels, number_format(table[levels[0]]))
    first = Sheet(table, formats)
    save_workbook(first, path, name, [*about, *([note] for note in notes)], **sheets)


def _can_load_blocks(fit: xr.Dataset) -> bool:
    return "block_extreme" in fit and fit["block_extreme"].size <= CHUNK_VALUES


# The levels


def _level_sheets(fit: xr.Dataset, answer: xr.Dataset) -> dict[str, Sheet]:
    table = tables.table_of_levels(fit, answer)
    if table["return_level"].isna().all():
        return {}
    titles, shown = _level_titles(fit, table), number_format(table["return_level"])
    places = pd.DataFrame(dict(tables.print_places(fit, table)), table.index)
    chance = f"chance in a {words.period_unit(fit)}"
    columns = {_period_title(fit): table["return_period"], chance: 1 / table["return_period"]}
    columns |= {title: table[name] for name, title in titles.items()}
    flags = (table["status"].replace("ok", "") + " " + table["cautions"]).str.strip()
    if flags.any():
        columns["cautions"] = flags
    levels = pd.concat([places, pd.DataFrame(columns)], axis=1)[table["status"] != "no_data"]
    formats = {titles[name]: shown for name in LEVELS if name in titles}
    sheets = {"Levels": Sheet(levels, formats | {chance: "0.0##%"})}
    if tables.has_durations(fit):
        matrices = tables.duration_matrices(fit, table)
        stacked = pd.concat(matrices, names=["result", ", ".join(places)]).reset_index()
        sheets["Durations"] = Sheet(stacked, dict.fromkeys(stacked.columns[2:], shown))
    if fit["status"].size == 1:
        points, chart = _frequency_curve(fit.squeeze(fit["status"].dims), answer, table)
    elif "window_hours" in fit.coords and fit["window_hours"].size == fit["status"].size:
        points, chart = _duration_curves(fit, table)
    else:
        points, chart = _levels_by_place(fit, table, places)
    points = points.replace([np.inf, -np.inf], np.nan)  # A chart would draw "inf" at zero.
    return sheets | {"Chart": Sheet(points, dict.fromkeys(points.columns[1:], shown), chart)}


def _level_titles(fit: xr.Dataset, table: pd.DataFrame) -> dict[str, str]:
    return {name: t[0].lower() + t[1:] for name, t in tables.level_titles(fit, table).items()}


def _period_title(fit: xr.Dataset) -> str:
    return f"return period [{words.period_unit(fit)}s]"


def _charted_levels(fit: xr.Dataset, table: pd.DataFrame) -> pd.DataFrame:
    titles = _level_titles(fit, table)
    return pd.DataFrame({titles[name]: table[name] for name in LEVELS if name in titles})


def _new_chart(fit: xr.Dataset, table: pd.DataFrame, styles: Sequence[str], detail: str) -> Chart:
    title = ", ".join(filter(None, [words.fit_title(fit), detail]))
    return Chart(title, _level_titles(fit, table)["return_level"], styles)


def _frequency_curve(
    cell: xr.Dataset, answer: xr.Dataset, table: pd.DataFrame
) -> tuple[pd.DataFrame, Chart]:
    """The levels against their periods, with the record at its plotting positions."""
    points = _charted_levels(cell, table)
    level = points.columns[0]
    styles = [("line", "limit", "limit", "dotted")[k] for k, n in enumerate(LEVELS) if n in table]
    points.insert(0, _period_title(cell), table["return_period"])
    if cell["status"] == OK and cell["n_blocks"] > 0:
        model = model_of(cell)
        at = {name: float(table[f"at_{name}"].iloc[0]) for name in model.covariates}
        ranked = diagnostics(cell, at or None, {"interval": None})
        variates = variate_of_probability(ranked["plotting_position"].values)
        record = {
            _period_title(cell): period_of_variate(variates, model.blocks_per_year),
            level: ranked["model_quantile"].values,
            RECORD: ranked["adjusted_extreme"].values,
        }
        points = pd.concat([points, pd.DataFrame(record).dropna()])
        styles.append("dots")
    chart = _new_chart(cell, table, styles, words.climate_words(answer))
    return points.sort_values(_period_title(cell)), chart


def _duration_curves(fit: xr.Dataset, table: pd.DataFrame) -> tuple[pd.DataFrame, Chart]:
    """The level against the duration, with a curve for each period."""
    points, *_ = tables.duration_matrices(fit, table).values()
    chart = _new_chart(fit, table, ["curve"] * points.shape[1], "")
    points.insert(0, "duration [h]", fit["window_hours"].values.ravel())
    return points.sort_values("duration [h]"), chart


def _levels_by_place(
    fit: xr.Dataset, table: pd.DataFrame, places: pd.DataFrame
) -> tuple[pd.DataFrame, Chart]:
    """The level of the longest period and the last window, at the places where it is greatest."""
    period = table["return_period"].max()
    is_shown = (table["return_period"] == period) & table["return_level"].notna()
    if "window" in places:
        is_shown &= places["window"] == places["window"].iloc[-1]
    points = _charted_levels(fit, table[is_shown])
    points = points.sort_values(points.columns[0], ascending=model_of(fit).is_minimum)
    detail = words.level_name(period, fit)
    if len(points) > MOST_PLACES_CHARTED:
        superlative = words.extreme_words(fit).superlative
        detail += f", the {MOST_PLACES_CHARTED} {superlative} of {len(points):,}"
        points = points.head(MOST_PLACES_CHARTED)
    styles = [("dots", "bar", "bar", "cross")[k] for k, n in enumerate(LEVELS) if n in table]
    labels = [", ".join(row) for row in places.loc[points.index].to_numpy()]
    points.insert(0, ", ".join(places), labels, allow_duplicates=True)
    return points, _new_chart(fit, table, styles, detail)


# What the levels rest on


def _extremes_name(fit: xr.Dataset) -> str:
    return "Peaks" if "block_peaks" in fit else words.extreme_words(fit).plural.capitalize()


def _extremes_sheet(fit: xr.Dataset) -> Sheet:
    """A row for each block of each cell's record, or for each peak, and whether it was used."""
    sizes = {**fit["status"].sizes, "block": fit.sizes["block"]}

    def by_cell(array: xr.DataArray) -> np.ndarray:
        return array.variable.set_dims(sizes).values.reshape(-1, sizes["block"])

    is_used = by_cell(fit["weight"] > 0)
    notes = np.full(is_used.shape, "", object)
    for note, applies in _block_remarks(fit):
        notes[by_cell(applies)] = note
    if "block_peaks" in fit:
        peaks = fit.variables["block_peaks"]
        values = peaks.set_dims({**sizes, "rank": peaks.sizes["rank"]}).values
    else:
        values = by_cell(fit["block_extreme"])
    values = values.reshape(*is_used.shape, -1)
    has_row = ~np.isnan(values)
    has_row[..., 0] = is_used | (notes != "")
    has_row[(by_cell(fit["n_observed"]) == 0).all(axis=1) & ~is_used.any(axis=1)] = False
    cell, block, rank = (index[: MOST_ROWS + 1] for index in np.nonzero(has_row))

    units, extreme = words.units_of(fit), words.extreme_words(fit)
    numbers = {"peak" if "block_peaks" in fit else extreme.singular: values[cell, block, rank]}
    others = {"block_lower": "at least", "block_upper": "at most", "threshold": "threshold"}
    numbers |= {t: by_cell(fit[n])[cell, block] for n, t in others.items() if n in fit}
    columns = {words.with_units(title, units): own for title, own in numbers.items()}
    formats = dict.fromkeys(columns, number_format(pd.Series(next(iter(columns.values())))))
    observed = by_cell(fit["n_observed"] / fit["n_possible"])[cell, block]
    if (observed[is_used[cell, block]] < 1).any() or ((observed > 0) & (observed < 1)).any():
        columns["observed"] = observed
    columns |= {"used": np.where(is_used[cell, block], "yes", "no"), "note": notes[cell, block]}
    blocks = block_columns(fit)
    starts, ends = (
        blocks["start"].str.removesuffix("-01-01"),
        blocks["end"].str.removesuffix("-12-31"),
    )
    if "year" in blocks and ((starts == ends) & (starts == blocks["year"].astype(str))).all():
        blocks = blocks.drop(columns=["start", "end"])  # They are calendar years.
    rows = pd.concat([blocks.iloc[block].reset_index(drop=True), pd.DataFrame(columns)], axis=1)
    if names := part_blocks(fit):  # No cell's table has these.
        years = "year" in rows and all(name.isdecimal() for name in names)
        parts = {"year": list(map(int, names))} if years else {"start": names}
        rows = pd.concat([rows, pd.DataFrame(parts).assign(used="no", note=PART_BLOCK_REASON)])
    table = pd.concat([cell_columns(fit, cell), rows.reset_index(drop=True)], axis=1)
    if "year" in table and not fit["status"].ndim and not read_attribute(fit, "members"):
        table = table.sort_values("year", kind="stable")
    return Sheet(table, formats | {"observed": "0.0%"})


def _block_remarks(fit: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Why blocks were left out, and what is special about those that were used."""
    is_used = fit["weight"] > 0
    if "block_peaks" in fit:
        yield "no peak", is_used & fit["block_peaks"].isnull().all("rank")
    else:
        yield "known only by a bound", is_used & fit["block_extreme"].isnull()
    if "low_outlier_threshold" in fit:
        is_low = fit["block_extreme"] <= fit["low_outlier_threshold"]
        yield "a low outlier, counted only as below a threshold", is_used & is_low
    if "block_caution" in fit:
        yield "in doubt: see Cautions", fit["block_caution"] > 0
    yield "there is no fit here", is_used & (fit["status"] != OK)
    yield from left_out_by_reason(fit).items()


def _caution_sheet(fit: xr.Dataset) -> Sheet:
    table = caution_table(fit).dropna(axis=1, how="all")
    if table.empty:
        return Sheet(pd.DataFrame({"caution": ["none"]}))
    return Sheet(table.assign(remedy=[CAUTIONS[name].remedy for name in table["caution"]]))
