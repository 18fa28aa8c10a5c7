"""The calls `blocks()` and `fit()`, which take a record or a block table through the stages."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.crossing import crossing_caution
from xevmiss.blocks.given_tables import checked_table, is_own_table, require_both_counts
from xevmiss.blocks.windows import record_table
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import warn
from xevmiss.core.metadata import described, format_of, global_attributes, has_counts
from xevmiss.core.places import with_places
from xevmiss.core.table_kinds import without_kinds
from xevmiss.fit_options import FitOptions
from xevmiss.inference.levels import level_variables, period_coordinate
from xevmiss.inference.questions import LevelOptions
from xevmiss.io.record import find_record
from xevmiss.model.cautions import caution_notes, warning_as_computed
from xevmiss.model.covariates import fill_value_notes, named_covariates
from xevmiss.model.fields import climate_values
from xevmiss.model.fitting import fit_blocks, with_covariates
from xevmiss.model.formats import model_of
from xevmiss.model.lazy_fits import as_ends_of_graph, in_fitting_chunks
from xevmiss.refitting import as_fitted, left_behind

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
