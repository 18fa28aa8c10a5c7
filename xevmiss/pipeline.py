"""The calls `blocks()` and `fit()`, which take a record or a block table through the stages."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.table import record_table
from xevmiss.blocks.validate import checked_table, is_own_table, require_both_counts
from xevmiss.blocks.windows import crossing_caution
from xevmiss.core.cf import (
    described,
    format_of,
    global_attributes,
    has_counts,
    read_attribute,
    without_kinds,
)
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import warn
from xevmiss.core.options import declared
from xevmiss.core.places import with_places
from xevmiss.inference.options import LevelOptions
from xevmiss.inference.return_levels import level_variables, period_coordinate
from xevmiss.io.record import find_record
from xevmiss.model.cautions import caution_notes, warning_as_computed
from xevmiss.model.covariates import climate_values, fill_value_notes, named_covariates
from xevmiss.model.fit import as_ends_of_graph, fit_blocks, in_fitting_chunks, with_covariates
from xevmiss.model.methods import DISCARD_ABOVE, exposure_at_risk
from xevmiss.model.options import ModelOptions
from xevmiss.model.specification import model_of
from xevmiss.options import FitOptions

# MERGED: The calls `blocks()` and `fit()`, which take a record or a block table through the stages.


WITHOUT_COUNTS = (
    "These are a table's block extremes without their counts, so every block counts as complete. "
    "Call .evmiss.fit() on the whole table."
)
# A record chunked along time gives one large chunk of table, which one thread would have to fit.
# It is cut into parts that take long enough to outweigh dask's cost for the fit's many variables.
TABLE_CHUNK_VALUES = {
    "bootstrap": 50_000,
    "posterior": 50_000,
    "profile": 500_000,
    "delta": 2_000_000,
    None: 2_000_000,
}
Data = xr.Dataset | xr.DataArray


def blocks(data: Data, variable: Hashable | None, options: BlockOptions) -> xr.Dataset:
    if isinstance(data, xr.Dataset) and has_counts(data):
        return checked_table(without_kinds(data), variable, options, method=None)
    table, notes = record_table(find_record(data, variable, options.time_axis), options)
    warn(notes)
    return table


def fit(data: Data, variable: Hashable | None, options: FitOptions) -> xr.Dataset:
    covariates = named_covariates(options.covariates, data)
    if options.trend is not None and not covariates:
        raise ValueError(f"trend={options.trend!r} needs covariates, such as covariates='year'.")
    climate_values(options.at, list(covariates), "at")
    if isinstance(data, xr.Dataset) and variable is None:
        data = _without_covariates(data, [c for c in covariates.values() if c is not None])

    if isinstance(options.regions, str) and options.regions in getattr(data, "data_vars", ()):
        data = data.set_coords(options.regions)
    if options.pool == "neighbours":
        data = with_places(data)
    require_both_counts(data)
    notes: list[str] = []
    if isinstance(data, xr.Dataset) and has_counts(data):
        table = checked_table(without_kinds(data), variable, options, options.method)
    else:
        record = find_record(data, variable, options.time_axis)
        covariates = {n: c if c is None else record.dated(c) for n, c in covariates.items()}
        table, notes = record_table(record, options, options.method)
        if record.dim == "block" and {"quantity", "extreme"} <= set(record.array.attrs):
            notes.append(WITHOUT_COUNTS)
    table = table if table.sizes["block"] else _in_memory(table)
    table = with_covariates(table, options, covariates)
    result = _with_levels(_fitted(table, options), options)
    if isinstance(data, xr.Dataset) and "min_blocks" in data.attrs and "status" in data:
        notes += left_behind(data, result, options)
    if result["status"].chunks is not None:
        warning = warning_as_computed(result.variables["status"], result.variables["cautions"])
        result["cautions"] = result["cautions"].copy(data=warning.data)
        result = as_ends_of_graph(result)
    else:
        notes += caution_notes(result["status"].values, result["cautions"].values, counted=True)
    warn([*notes, *fill_value_notes(covariates)])
    return result


def refit(fit: xr.Dataset, **changes: Any) -> xr.Dataset:
    """A fit made again with its own model, but for some changes. It gives no warnings."""
    table, options = as_fitted(fit, changes)
    result = _with_levels(fit_blocks(table, options), options)
    if "prior_mean" in result:
        result.attrs |= {name: fit.attrs[name] for name in ("pool", "regions") if name in fit.attrs}
    return result


def _fitted(table: xr.Dataset, options: FitOptions) -> xr.Dataset:
    table = in_fitting_chunks(table, TABLE_CHUNK_VALUES[options.interval])
    fit_table = partial(fit_blocks, options=options)
    if not options.pool:
        return fit_table(table)
    from xevmiss.model.pooling import pooled_fit  # It brings in much of scipy, which is slow.

    return pooled_fit(table, options, fit_table)


def _with_levels(fit: xr.Dataset, options: LevelOptions) -> xr.Dataset:
    """In place: copies would take a third of a small fit's time."""
    fit.attrs |= global_attributes(options.attributes(LevelOptions))
    periods = period_coordinate(options.return_periods, fit)
    levels = level_variables(fit, periods, options.interval_settings)
    cautions = levels.pop("cautions")
    fit.update(described(levels, fit) | {"return_period": periods})
    fit.update(described({"cautions": (cautions | crossing_caution(fit)).astype(np.int16)}, fit))
    fit.attrs["xevmiss_format"] = format_of(fit)
    parameters = model_of(fit).parameters
    first = [*parameters, *(f"{name}_se" for name in parameters)]
    return fit[list(dict.fromkeys([*first, *levels, *fit.variables]))]


def _in_memory(table: xr.Dataset) -> xr.Dataset:
    """A table with no blocks has nothing to compute, and dask cannot work along none."""
    lazy = {
        n: v for n, v in table.data_vars.variables.items() if n not in bounds_and_mappings(table)
    }
    return table.assign(
        {
            n: v.copy(data=np.zeros(v.shape, v.dtype))
            for n, v in lazy.items()
            if v.chunks is not None
        }
    )


def _without_covariates(data: xr.Dataset, covariates: list[xr.DataArray]) -> xr.Dataset:
    """Variables that are given as covariates are not the one to fit, if there is another."""
    variables = {
        n: v for n, v in data.data_vars.variables.items() if n not in bounds_and_mappings(data)
    }
    used = [name for name, v in variables.items() if any(c.variable is v for c in covariates)]
    dims = {dim for name in used for dim in variables[name].dims}
    others = [n for n, v in variables.items() if n not in used and dims & set(v.dims)]
    return data.drop_vars(used) if others and not is_own_table(data) else data


# MERGED: Fit a saved fit's blocks again: with its own options, or with a word on those left behind.


# These shape the table, which a refit takes as it stands.
IN_THE_TABLE = ("covariates", "at", "members", "pool", "regions")


def saved_options(fit: xr.Dataset) -> dict[str, Any]:
    """The options of the model and its levels that differ from their defaults, as attributes."""
    saved = {}
    for field in (*declared(ModelOptions), *declared(LevelOptions)):
        value = read_attribute(fit, field.name)
        if field.name in fit.attrs and value != field.default:
            saved[field.name] = value
    implied = {"trend": "location"}
    if saved.get("method") == "discard":
        saved = {k: v for k, v in saved.items() if (k, v) != ("max_missing", DISCARD_ABOVE)}
    return {name: value for name, value in saved.items() if implied.get(name, ...) != value}


def left_behind(earlier: xr.Dataset, later: xr.Dataset, options: FitOptions) -> list[str]:
    """A note of the earlier fit's options that were neither given again nor came out the same."""
    lost = {
        name: value
        for name, value in saved_options(earlier).items()
        if name not in options.given() and value != read_attribute(later, name)
    }
    if (
        "covariates" in lost
        or "covariates" not in options.given()
        or earlier.attrs["covariates"] != later.attrs["covariates"]
    ):
        lost.pop("at", None)
    if not lost:
        return []
    words = ", ".join(f"{name}={value!r}" for name, value in lost.items())
    return [
        f"A refit starts from the defaults, so it leaves behind the earlier fit's {words}. Give "
        "each again to keep it. For other levels of the same model, use .evmiss.return_level()."
    ]


def as_fitted(fit: xr.Dataset, changes: dict[str, Any]) -> tuple[xr.Dataset, FitOptions]:
    """A fit's table, and its options with some changes. `pool=None` drops a pooled prior."""
    saved = {name: v for name, v in saved_options(fit).items() if name not in IN_THE_TABLE}
    if (saved | changes).get("interval") != "bootstrap":
        saved = {name: v for name, v in saved.items() if name not in ("n_bootstrap", "seed")}
    if (saved | changes).get("interval", ...) is None:
        saved.pop("confidence", None)
    options = FitOptions(**saved | changes)
    if options.method in ("events", "weight2") and options.method != fit.attrs["method"]:
        raise ValueError(f"method={options.method!r} needs the raw record. Fit that.")
    results = [
        n
        for n in fit.variables
        if "return_period" in fit[n].dims
        or n in ("return_period", "n_bootstrap_failed", "log_likelihood", "aic")
    ]
    table = fit.drop_vars(results)
    if "pool" in changes:
        table = table.drop_vars(["prior_mean", "prior_precision", "borrowed"], errors="ignore")
    if options.method == "weight2":
        table["from_record"] = fit["weight"]
    if options.method == "events":
        gap_risk = read_attribute(fit, "gap_risk") or 1.0
        table["from_record"] = exposure_at_risk(fit["exposure"], 1 / gap_risk)
    return table, options
