"""The words of the plots: what was fitted, where, and with which doubts."""

import calendar
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import CAUTIONS, STATUSES
from xevmiss.core.places import is_spatial
from xevmiss.inference.points import place_of
from xevmiss.report.words import INTERVALS, POOLS, labels, period_unit, units_of, with_units
from xevmiss.time.steps import parse_span

WORTH_READING = 1_000_000  # values, to tell which years a title should give
SPANS = {1: "monthly", 3: "quarterly", 12: "annual"}


def axis_label(array: xr.DataArray, words: str | None = None) -> str:
    words = words or str(array.attrs.get("long_name") or array.name or "")
    return with_units(words, str(array.attrs.get("units") or ""))


def period_name(period: float, fit: xr.Dataset) -> str:
    return f"{period:g}-{period_unit(fit)}"


def interval_name(method: str, confidence: float) -> str:
    return f"{100 * confidence:g}% {INTERVALS[method]}"


def climate_name(at: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {float(value):g}" for name, value in at.items())


def at_climate(words: str, at: Mapping[str, Any]) -> str:
    return f"{words}, at {climate_name(at)}" if at else words


def place(cell: xr.Dataset) -> str:
    """Its scalar coordinates, with a window as "24 h"."""
    coordinates = {name: c.variable for name, c in cell.coords.items() if not c.ndim}
    if "window" in coordinates:
        coordinates["window"] = labels(cell, "window")
    coordinates.pop("window_hours", None)
    return place_of(xr.Dataset(coords=coordinates))


def name_of(cell: xr.Dataset) -> str:
    """Its place, but for its position."""
    return place(cell.drop_vars([name for name in cell.coords if is_spatial(cell, name)]))


def quantity(table: xr.Dataset) -> str:
    """With its window, if it has one."""
    return str(table["block_extreme"].attrs["quantity"])


def subject(table: xr.Dataset) -> str:
    """Such as "rain: DJF maxima, 1951 to 2016"."""
    pooled = POOLS.get(read_attribute(table, "pool"))
    details = filter(None, [sample_name(table), _years(table), pooled])
    return f"{quantity(table)}: {', '.join(details)}"


def heading(table: xr.Dataset, cells: Sequence[xr.Dataset]) -> tuple[str, list[str]]:
    """What all the cells share, and the place of each."""
    return subject(cells[0] if len(cells) == 1 else table), [place(cell) for cell in cells]


def sample_name(table: xr.Dataset) -> str:
    is_minimum = table["block_extreme"].attrs["extreme"] == "min"
    kind, detail = _block_name(table)
    if "threshold" in table:
        peaks = "troughs under" if is_minimum else "peaks over"
        season = kind if read_attribute(table, "season") else ""
        is_one = table["threshold"].ndim == 0 and not table["threshold"].chunks
        value = f"{number(float(table['threshold']))} {units_of(table)}" if is_one else ""
        return f"{season} {peaks} {value.strip() or 'a threshold'}{detail}".strip()
    if (largest := read_attribute(table, "largest") or 1) > 1:
        return f"{largest} {'lowest' if is_minimum else 'largest'} {kind} events{detail}"
    return f"{kind} {'minima' if is_minimum else 'maxima'}{detail}"


def season_name(table: xr.Dataset) -> str:
    season = read_attribute(table, "season")
    if season is None or isinstance(season, str):
        return season or ""
    months = [calendar.month_abbr[int(month)] for month in np.atleast_1d(season)]
    return "\N{EN DASH}".join(dict.fromkeys([months[0], months[-1]]))


def _block_name(table: xr.Dataset) -> tuple[str, str]:
    """An adjective for the blocks, and anything that it leaves unsaid."""
    if season := season_name(table):
        return season, ""
    try:
        span = parse_span("block", read_attribute(table, "block"), "")
    except (TypeError, ValueError):  # Labels, a number of steps, or extremes that were given
        return "annual" if read_attribute(table, "blocks_per_year") == 1 else "block", ""
    if span.months == 12 and span.first_month:
        return "annual", f" (years from {calendar.month_name[span.first_month + 1]})"
    return (SPANS[span.months], "") if span.months in SPANS else ("block", f" (blocks of {span})")


def _years(table: xr.Dataset) -> str:
    if "year" not in table.coords or not table["year"].size:
        return ""
    years = table["year"].values
    flags = table.variables.get("in_record")
    if flags is not None and not flags.chunks and flags.size < WORTH_READING:
        inside = flags.transpose("block", ...).values == 1
        years = years[inside.reshape(len(years), -1).any(1)] if inside.any() else years
    return " to ".join(dict.fromkeys([f"{years.min():g}", f"{years.max():g}"]))


def flag_notes(cell: xr.Dataset) -> list[str]:
    """A line for each of a cell's cautions, and for its status unless that is ok."""
    status, cautions = int(cell.get("status", 0)), int(cell["cautions"])
    failures = [(n, f) for n, f in STATUSES.items() if n != "ok" and f.code == status]
    doubts = [(name, flag) for name, flag in CAUTIONS.items() if cautions & flag.code]
    notes = [
        f"{kind} {name}: {flag.meaning}."
        for kind, flags in (("No fit,", failures), ("Caution", doubts))
        for name, flag in flags
    ]
    if failed := int(cell.get("n_bootstrap_failed", 0)):
        notes.append(f"Bootstrap: the band leaves out {failed:,} refits that failed.")
    return notes


def shared_notes(cells: Iterable[tuple[str, xr.Dataset]]) -> list[str]:
    """Each note once, with the names of the curves that it is about."""
    names: dict[str, list[str]] = {}
    for name, cell in cells:
        for note in flag_notes(cell):
            names.setdefault(note, []).append(name)
    return [note.replace(":", f" ({'; '.join(own)}):", 1) for note, own in names.items()]


def level_sentence(level: xr.Dataset, fit: xr.Dataset) -> str:
    """Such as "100-year level: 39.2 (37.1 to 45)", from the result for one period."""
    value = {name: number(float(v)) for name, v in level.data_vars.items() if "level" in str(name)}
    words = f"{period_name(float(level['return_period']), fit)} level: {value['return_level']}"
    if "return_level_lower" in value:
        words += f" ({value['return_level_lower']} to {value['return_level_upper']})"
    if "predictive_level" in value:
        words += f", predictive {value['predictive_level']}"
    return words


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
