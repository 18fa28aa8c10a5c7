"""The words of the plots: what was fitted, where, and with which doubts."""

import calendar
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.spans import parse_span
from xevmiss.core.metadata import read_attribute
from xevmiss.core.places import is_spatial
from xevmiss.core.statuses import CAUTIONS, STATUSES
from xevmiss.inference.points import place_of

SPANS = {1: "monthly", 3: "quarterly", 12: "annual"}
INTERVALS = {
    "profile": "confidence interval (profile)",
    "delta": "confidence interval (delta method)",
    "bootstrap": "confidence interval (bootstrap)",
    "posterior": "credible interval (posterior)",
}


def with_units(array: xr.DataArray, words: str | None = None) -> str:
    words = words or str(array.attrs.get("long_name") or array.name or "")
    units = array.attrs.get("units")
    return words if units in (None, "", "1") else f"{words} [{units}]"


def period_name(period: float, fit: xr.Dataset) -> str:
    return f"{period:g}-{'block' if read_attribute(fit, 'blocks_per_year') is None else 'year'}"


def interval_name(method: str, confidence: float) -> str:
    return f"{100 * confidence:g}% {INTERVALS[method]}"


def climate_name(at: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {float(value):g}" for name, value in at.items())


def place(cell: xr.Dataset) -> str:
    return place_of(cell["cautions"])


def name_of(cell: xr.Dataset) -> str:
    """Its place, but for its position."""
    flags = cell["cautions"]
    return place_of(flags.drop_vars([name for name in flags.coords if is_spatial(flags, name)]))


def quantity(table: xr.Dataset) -> str:
    """With its window, if it has one."""
    return str(table["block_extreme"].attrs["quantity"])


def subject(table: xr.Dataset) -> str:
    """Such as "rain: DJF maxima, 1951 to 2016"."""
    return f"{quantity(table)}: {', '.join(filter(None, [sample_name(table), _years(table)]))}"


def heading(table: xr.Dataset, cells: Sequence[xr.Dataset]) -> tuple[str, list[str]]:
    """What all the cells share, and the place of each."""
    return subject(cells[0] if len(cells) == 1 else table), [place(cell) for cell in cells]


def sample_name(table: xr.Dataset) -> str:
    is_minimum = table["block_extreme"].attrs["extreme"] == "min"
    kind, detail = _block_name(table)
    if "threshold" in table:
        peaks = "troughs under" if is_minimum else "peaks over"
        season = kind if read_attribute(table, "season") else ""
        return f"{season} {peaks} a threshold{detail}".strip()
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
    if table["in_record"].ndim == 1 and table["in_record"].any():
        years = years[table["in_record"].values == 1]
    return " to ".join(dict.fromkeys([f"{years.min():g}", f"{years.max():g}"]))


def flag_notes(cell: xr.Dataset, whose: str = "") -> list[str]:
    """A line for each of a cell's cautions, and for its status unless that is ok."""
    status, cautions = int(cell.get("status", 0)), int(cell["cautions"])
    failures = [(n, f) for n, f in STATUSES.items() if n != "ok" and f.code == status]
    doubts = [(name, flag) for name, flag in CAUTIONS.items() if cautions & flag.code]
    whose = whose and f" ({whose})"
    notes = [
        f"{kind} {name}{whose}: {flag.meaning}."
        for kind, flags in (("No fit,", failures), ("Caution", doubts))
        for name, flag in flags
    ]
    if failed := int(cell.get("n_bootstrap_failed", 0)):
        notes.append(f"The band{whose} leaves out {failed:,} bootstrap refits that failed.")
    return notes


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
