"""Answers as long tables, in which each row has its own units, interval, model and years."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.durations import window_hours
from xevmiss.core.metadata import read_attribute
from xevmiss.inference.levels import return_level
from xevmiss.inference.questions import LevelQuestion
from xevmiss.model.formats import model_of
from xevmiss.report.chosen_cells import in_chunks, years_used
from xevmiss.report.fit_words import (
    cell_sizes,
    climate_of,
    labels,
    model_words,
    period_unit,
    units_of,
)
from xevmiss.report.tables import flattened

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
