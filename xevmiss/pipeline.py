"""The calls `blocks()` and `fit()`, which take a record or a block table through the stages.

    record --blocks--> block table --model--> estimates --inference--> return levels

A fit holds its own block table, so it can be fitted again. `refit` does that with the fit's own
options. A call of `fit()` on a fit starts from the defaults instead, and warns of what it drops.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph

from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.table import block_table
from xevmiss.blocks.validate import is_own_table, require_both_counts, validate_table
from xevmiss.blocks.windows import crossing_caution
from xevmiss.blocks.yearly import tabulate_years
from xevmiss.core.cf import (
    add_cf_attrs,
    drop_block_kind,
    global_attributes,
    has_counts,
    read_attribute,
    saved_format,
)
from xevmiss.core.compile_ahead import expect_intervals
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import CautionBits
from xevmiss.core.messages import warn
from xevmiss.core.notes import keeps_warnings
from xevmiss.core.options import declared_options
from xevmiss.core.parallel import even_size, n_threads
from xevmiss.core.places import set_place_coords
from xevmiss.core.progress import shows_progress
from xevmiss.core.provenance import keep_origin
from xevmiss.inference.options import LevelOptions
from xevmiss.inference.return_levels import level_variables, period_coordinate
from xevmiss.io.forecasts import forecast_members, lead_notes
from xevmiss.io.record import find_record
from xevmiss.model.cautions import caution_notes, warn_when_computed
from xevmiss.model.covariates import climate_values, covariates_by_name, fill_value_notes
from xevmiss.model.fit import fit_blocks, prepare_table
from xevmiss.model.gaps import exposure_at_risk
from xevmiss.model.low_outliers import add_low_outlier_threshold
from xevmiss.model.neighbour_check import check_neighbours
from xevmiss.model.options import DISCARD_ABOVE, ModelOptions, slope_prior_of
from xevmiss.model.specification import model_of, priors_by_slope
from xevmiss.options import FitOptions
from xevmiss.preset import apply_preset, choose_method

WITHOUT_COUNTS = (
    "These are a table's block extremes without their counts, so every block counts as complete. "
    "Call .evmiss.fit() on the whole table."
)
# A record that is chunked along time gives one large chunk of table, which one thread would have to
# fit. So the table is cut into chunks of about this many values, by the kind of interval. Each then
# takes long enough to outweigh what dask spends on the fit's many variables.
TABLE_CHUNK_VALUES = {
    "bootstrap": 50_000,
    "posterior": 50_000,
    "profile": 500_000,
    "delta": 2_000_000,
    None: 2_000_000,
}
# A table with this many chunks keeps the workers busy, and more tasks would only take memory. Its
# chunks may hold up to so many values.
ENOUGH_CHUNKS = 32
LARGE_CHUNK_VALUES = 4_000_000
# These options have already shaped a fit's table, so `refit` does not apply them again.
IN_THE_TABLE = (
    *("covariates", "at", "members", "pool", "regions"),
    *("preset", "slope_prior", "low_outliers"),
)

Data = xr.Dataset | xr.DataArray


@shows_progress("Reading")
@keeps_warnings
def blocks(data: Data, variable: Hashable | None, options: BlockOptions) -> xr.Dataset:
    """Reduce a record to its block table. A table that is given is only checked."""
    if (years := tabulate_years(data, variable, options)) is not None:
        data, variable = years, None
    if isinstance(data, xr.Dataset) and has_counts(data):
        table = validate_table(drop_block_kind(data), variable, options, method=None)
        return keep_origin(table, data, variable)
    record = find_record(data, variable, options.time_axis)
    table, notes = block_table(record, options)
    warn([*notes, *lead_notes(record.array, record.dim, (), has_window=options.windows != (1,))])
    return keep_origin(table, data, record.array.name)


@shows_progress("Fitting")
@keeps_warnings
def fit(data: Data, variable: Hashable | None, options: FitOptions) -> xr.Dataset:
    """Fit a record or a block table, and add its return levels. All notes go into one warning."""
    covariates = covariates_by_name(options.covariates, data)
    if options.trend is not None and not covariates:
        raise ValueError(f"trend={options.trend!r} needs covariates, such as covariates='year'.")
    if options.slope_prior is not None:
        priors_by_slope(options.slope_prior, list(covariates), options.trend)
    climate_values(options.at, list(covariates), "at")  # Refuse a bad `at` before any long work.
    if isinstance(data, xr.Dataset) and variable is None:
        data = drop_covariates(data, [c for c in covariates.values() if c is not None])
    if isinstance(options.regions, str) and options.regions in getattr(data, "data_vars", ()):
        data = data.set_coords(options.regions)
    if options.pool == "neighbours" or (options.preset and "pool" not in options.given()):
        data = set_place_coords(data)
    require_both_counts(data)
    if (years := tabulate_years(data, variable, options)) is not None:
        data, variable = years, None
    options = choose_method(options, is_table=has_counts(data))
    is_preset = options.preset and "interval" not in options.given()
    expect_intervals("posterior" if is_preset else options.interval, has_trend=bool(covariates))

    if isinstance(data, xr.Dataset) and has_counts(data):
        table = validate_table(drop_block_kind(data), variable, options, options.method)
        options, notes = _join_strands(table, options)
    else:
        record = find_record(data, variable, options.time_axis)
        covariates = {n: c if c is None else record.dated(c) for n, c in covariates.items()}
        options, notes = _join_strands(record.array, options)
        has_window = options.windows != (1,)
        notes += lead_notes(record.array, record.dim, options.members or (), has_window=has_window)
        table, more = block_table(record, options, options.method)
        notes += more
        if record.dim == "block" and {"quantity", "extreme"} <= set(record.array.attrs):
            notes.append(WITHOUT_COUNTS)
    if not table.sizes["block"]:
        table = _make_eager(table)

    table = keep_origin(prepare_table(table, options, covariates), data, variable)
    table, options = apply_preset(table, options, is_table=has_counts(data))
    result = add_levels(_fit_parameters(table, options), options)
    check_neighbours(result)
    if isinstance(data, xr.Dataset) and "min_blocks" in data.attrs and "status" in data:
        notes += _dropped_option_notes(data, result, options)
    notes += fill_value_notes(covariates)
    counted = []
    if result["status"].chunks is not None:
        warning = warn_when_computed(result.variables["status"], result.variables["cautions"])
        result["cautions"] = result["cautions"].copy(data=warning.data)
        result = alias_shared_variables(result)
    else:
        counted = caution_notes(result["status"].values, result["cautions"].values, counted=True)
    warn(notes, of_cautions=counted)
    return result


def _join_strands(data: Data, options: FitOptions) -> tuple[FitOptions, list[str]]:
    """The options with the strands of overlapping forecasts among the members, and any note."""
    given = tuple(options.members or ())
    members, notes = forecast_members(data, given)
    return options if members == given else options.changed(members=members or None), notes


def _fit_parameters(table: xr.Dataset, options: FitOptions) -> xr.Dataset:
    """Estimate the parameters, in each cell alone or with pooling, and then with slope priors."""
    table = _rechunk_for_fitting(table, TABLE_CHUNK_VALUES[options.interval])
    fit_table = partial(fit_blocks, options=options)
    if options.low_outliers:
        table = add_low_outlier_threshold(table)
    if not options.pool and options.slope_prior is None:
        return fit_table(table)
    # These import much of scipy, which is slow.
    from xevmiss.model.pooling import pooled_fit
    from xevmiss.model.slope_priors import refit_with_slope_priors

    fit, table = (
        pooled_fit(table, options, fit_table) if options.pool else (fit_table(table), table)
    )
    if options.slope_prior is None:
        return fit
    return refit_with_slope_priors(table, fit, options, fit_table)


def add_levels(fit: xr.Dataset, options: LevelOptions) -> xr.Dataset:
    """Add the return levels and their cautions, and put the variables in their order.

    It changes `fit` in place, since copies would take a third of a small fit's time.
    """
    fit.attrs |= global_attributes(options.attributes(LevelOptions))
    periods = period_coordinate(options.return_periods, fit)
    levels = level_variables(fit, periods, options.interval_settings)
    cautions = levels.pop("cautions")
    fit.update(add_cf_attrs(levels, fit) | {"return_period": periods})
    cautions = (cautions | crossing_caution(fit)).astype(CautionBits)
    fit.update(add_cf_attrs({"cautions": cautions}, fit))
    fit.attrs["xevmiss_format"] = saved_format(fit)
    parameters = model_of(fit).parameters
    first = [*parameters, *(f"{name}_se" for name in parameters)]
    return fit[list(dict.fromkeys([*first, *levels, *fit.variables]))]


def _make_eager(table: xr.Dataset) -> xr.Dataset:
    """Make a table with no blocks eager. It has nothing to compute, and dask cannot fit it."""
    eager = {
        name: variable.copy(data=np.zeros(variable.shape, variable.dtype))
        for name, variable in _data_variables(table).items()
        if variable.chunks is not None
    }
    return table.assign(eager)


def drop_covariates(data: xr.Dataset, covariates: list[xr.DataArray]) -> xr.Dataset:
    """Drop the variables that are given as covariates, if that leaves another one to fit."""
    variables = _data_variables(data)
    used = [name for name, v in variables.items() if any(c.variable is v for c in covariates)]
    dims = {dim for name in used for dim in variables[name].dims}
    others = [name for name, v in variables.items() if name not in used and dims & set(v.dims)]
    return data.drop_vars(used) if others and not is_own_table(data) else data


def _data_variables(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The data variables, without those that only describe coordinates."""
    skipped = bounds_and_mappings(data)
    return {name: v for name, v in data.data_vars.variables.items() if name not in skipped}


# How a lazy fit is cut into tasks


def alias_shared_variables(fit: xr.Dataset) -> xr.Dataset:
    """Give a task of its own to each lazy variable that is also an input of another one.

    Without that, `dask.compute(dataset)` loses the variable.
    """
    lazy = {name: v for name, v in fit.data_vars.variables.items() if v.chunks}
    graphs = [variable.data.dask.dependencies for variable in lazy.values()]
    inputs = {layer for graph in graphs for layers in graph.values() for layer in layers}
    used = {name: v for name, v in lazy.items() if v.data.name in inputs}
    return fit.assign({name: v.copy(data=_alias(v.data)) for name, v in used.items()})


def _alias(array: Any) -> Any:
    """The same dask array under a new name."""
    name = f"alias-{array.name}"
    layer: Any = {(name, *place): (array.name, *place) for place in np.ndindex(array.numblocks)}
    graph = HighLevelGraph.from_collections(name, layer, [array])
    return dask.array.Array(graph, name, array.chunks, meta=meta_from_array(array))


def _rechunk_for_fitting(table: xr.Dataset, most_values: int) -> xr.Dataset:
    """Rechunk a lazy table, so that a chunk has all the blocks and about `most_values` at most."""
    extremes = table["block_extreme"]
    if extremes.chunks is None:
        return table
    if extremes.data.npartitions >= ENOUGH_CHUNKS * len(extremes.chunksizes["block"]):
        most_values = LARGE_CHUNK_VALUES
    sizes = {dim: max(chunks) for dim, chunks in extremes.chunksizes.items() if dim != "block"}
    chunks: dict[Hashable, Any] = {"block": -1}
    for dim, size in sizes.items():
        n_events = extremes.sizes["block"] * table.sizes.get("rank", 1)
        n_values = max(math.prod(sizes.values()) * n_events, 1)
        part = even_size(size, size * most_values // n_values, n_threads())
        if part < size:
            sizes[dim] = chunks[dim] = part  # Zarr needs chunks of one size along a dimension.
    lazy = {name: v for name, v in table.data_vars.variables.items() if v.chunks is not None}
    return table.assign(
        {name: v.chunk({d: chunks[d] for d in v.dims if d in chunks}) for name, v in lazy.items()}
    )


# Fitting a fit's blocks again


def refit(fit: xr.Dataset, **changes: Any) -> xr.Dataset:
    """Fit a fit's blocks again, with its own options but for some changes. It gives no warnings."""
    table, options = _table_and_options(fit, changes)
    result = add_levels(fit_blocks(table, options), options)
    if "prior_mean" in result:
        result.attrs |= {name: fit.attrs[name] for name in ("pool", "regions") if name in fit.attrs}
    return result


def saved_options(fit: xr.Dataset) -> dict[str, Any]:
    """The options of a fit's model and levels that differ from their defaults."""
    saved = {}
    for field in (*declared_options(ModelOptions), *declared_options(LevelOptions)):
        value = read_attribute(fit, field.name)
        if field.name in fit.attrs and value != field.default:
            saved[field.name] = value
    if "slope_prior" in saved:
        saved["slope_prior"] = slope_prior_of(fit)
    # These two are the defaults that follow from other options.
    if saved.get("trend") == "location":
        del saved["trend"]
    if saved.get("method") == "discard" and saved.get("max_missing") == DISCARD_ABOVE:
        del saved["max_missing"]
    return saved


def _dropped_option_notes(earlier: xr.Dataset, later: xr.Dataset, options: FitOptions) -> list[str]:
    """A note of the earlier fit's options that were neither given again nor came out the same."""
    lost = {
        name: value
        for name, value in saved_options(earlier).items()
        if name not in options.given()
        and read_attribute(earlier, name) != read_attribute(later, name)
    }
    if (
        "covariates" in lost
        or "covariates" not in options.given()
        or earlier.attrs["covariates"] != later.attrs["covariates"]
    ):
        lost.pop("at", None)  # It means nothing unless the covariates are the same.
    if not lost:
        return []
    words = ", ".join(f"{name}={value!r}" for name, value in lost.items())
    return [
        f"A refit starts from the defaults, so it leaves behind the earlier fit's {words}. Give "
        "each again to keep it. For other levels of the same model, use .evmiss.return_level()."
    ]


def _table_and_options(fit: xr.Dataset, changes: dict[str, Any]) -> tuple[xr.Dataset, FitOptions]:
    """The table and the options for `refit`. The change `pool=None` drops a cell's own prior."""
    saved = {name: v for name, v in saved_options(fit).items() if name not in IN_THE_TABLE}
    interval = (saved | changes).get("interval", "default")
    if interval != "bootstrap":
        saved.pop("n_bootstrap", None)
        saved.pop("seed", None)
    if interval is None:
        saved.pop("confidence", None)
    options = FitOptions(**saved | changes)
    if options.method in ("events", "weight2") and options.method != fit.attrs["method"]:
        raise ValueError(f"method={options.method!r} needs the raw record. Fit that.")
    # The new fit may not replace these results, so they must not be left over from the old one.
    stale = ("return_period", "n_bootstrap_failed", "log_likelihood", "aic")
    table = fit.drop_vars(
        [name for name, v in fit.variables.items() if name in stale or "return_period" in v.dims]
    )
    if "pool" in changes:
        table = table.drop_vars(["prior_mean", "prior_precision", "borrowed"], errors="ignore")
    if options.estimator == "lmoments":
        table = table.drop_vars("low_outlier_threshold", errors="ignore")
    # Recover what these two methods took from the raw record.
    if options.method == "weight2":
        table["from_record"] = fit["weight"]
    if options.method == "events":
        gap_risk = read_attribute(fit, "gap_risk") or 1.0
        table["from_record"] = exposure_at_risk(fit["exposure"], 1 / gap_risk)
    return table, options
