"""Fit a block table."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph

from xevmiss.blocks.maxima import fill_value_caution
from xevmiss.core.cf import (
    OPTIONAL,
    PRIOR,
    SINCE_FORMAT_2,
    TABLE,
    described,
    global_attributes,
    parameter_coordinate,
    read_attribute,
    require_free_names,
)
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import (
    BAD_COVARIATE,
    FAR_OUTSIDE,
    GAPS_SUSPECT,
    HEAVY_TAIL,
    NO_COMPLETE_BLOCK,
    NO_DATA,
    NOT_POSITIVE,
    OK,
    SEASONAL_BLOCKS,
    SHORT_TAIL,
)
from xevmiss.core.jit import read_only
from xevmiss.core.messages import choices
from xevmiss.core.parallel import (
    Cells,
    apply_to_cells,
    batch_size,
    even_size,
    in_batches,
    n_threads,
)
from xevmiss.model import cautions
from xevmiss.model.cautions import OF_THE_RECORD
from xevmiss.model.covariates import covariate_variables, require_present
from xevmiss.model.fit_cells import (
    Fits,
    Screened,
    fit_cells,
    fit_cells_by_moments,
    score_cells,
    screen_blocks,
)
from xevmiss.model.methods import exposure_and_weight, exposure_at_risk, least_exposure
from xevmiss.model.observations import events_per_cell, given_bounds, samples_of
from xevmiss.model.options import ModelOptions
from xevmiss.model.sample import Samples
from xevmiss.model.specification import Model, model_of
from xevmiss.model.workspace import LOG_SIGMA, MU, XI
from xevmiss.time.calendars import as_dates

# MERGED: From a block table to estimates, a status and cautions in every cell.


BAD_COUNTS = (
    "The counts are impossible: n_observed must lie between 0 and n_possible, and be positive "
    "wherever there is an extreme. Correct them, or set the extreme to NaN."
)

# Each result's type, and its axes after those of the cells.
OUTPUTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "estimates": (np.float64, ("parameter",)),
    "covariance": (np.float64, ("parameter", "other_parameter")),
    "log_likelihood": (np.float64, ()),
    "trend_statistic": (np.float64, ()),
    "n_blocks": (np.int32, ()),
    "n_peaks": (np.int32, ()),
    "missing_fraction": (np.float64, ()),
    "status": (np.int8, ()),
    "cautions": (np.int16, ()),
    "exposure": (np.float64, ("block",)),
    "weight": (np.float64, ("block",)),
}


def fit_table(cells: Cells, model: Model, *, threaded: bool) -> dict[str, np.ndarray]:
    """The `OUTPUTS`. The cells hold a block table, and `covariate_NAME` and `at_NAME`."""
    out = _outputs(model, cells.size, cells.arrays["block_extreme"].shape[-1])
    work = partial(_fit_batch, cells, model, out)
    in_batches(work, cells.size, batch_size(events_per_cell(cells)), threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def block_scores(cells: Cells, model: Model, *, threaded: bool) -> dict[str, np.ndarray]:
    """`score` on (..., parameter, block), at the parameters that the cells of a fit hold.

    It is the gradient of each block's log-likelihood, with log sigma for sigma, and with no prior.
    """
    scores = cells.blank(len(model.parameters), cells.arrays["weight"].shape[-1])

    def work(batch: slice) -> None:
        samples = samples_of(cells, model, batch)
        score_cells(
            model.workspace(samples), samples, estimates_of(cells, model, batch), scores[batch]
        )
        scores[batch] *= model.signs[:, None]

    in_batches(work, cells.size, batch_size(events_per_cell(cells)), threaded=threaded)
    return {"score": cells.restore(scores)}


def estimates_of(cells: Cells, model: Model, batch: slice) -> np.ndarray:
    """Those of the maxima, on (cell, parameter)."""
    return read_only(cells.stack(model.parameters, batch) * model.signs)


def _outputs(model: Model, n_cells: int, n_blocks: int) -> dict[str, np.ndarray]:
    size = len(model.parameters)
    sizes = {"block": n_blocks, "parameter": size, "other_parameter": size}
    return {
        name: np.empty((n_cells, *(sizes[axis] for axis in axes)), dtype)
        for name, (dtype, axes) in OUTPUTS.items()
    }


def _fit_batch(cells: Cells, model: Model, whole: dict[str, np.ndarray], batch: slice) -> None:
    out = {name: array[batch] for name, array in whole.items()}
    extreme = cells.take("block_extreme", batch)
    screened = _screen(cells, model, batch, extreme, out)
    from_record = cells.take("from_record", batch) if "from_record" in cells.arrays else None
    exposure, out["weight"][:] = exposure_and_weight(
        model.method, screened.share, screened.usable, from_record, "threshold" in cells.arrays
    )
    out["exposure"][:] = exposure_at_risk(exposure, model.gap_risk)
    samples = samples_of(cells, model, batch, out["exposure"], out["weight"])
    is_used = samples.weight > 0 if model.trend or "block_peaks" in cells.arrays else None
    if "block_peaks" in cells.arrays:
        out["n_peaks"][:] = (np.isfinite(samples.events).sum(axis=2) * is_used).sum(axis=1)

    out["status"][:] = OK
    if model.trend == "proportional":
        out["status"][((extreme <= 0) & is_used).any(axis=1)] = NOT_POSITIVE
    out["status"][~np.isfinite(samples.at).all(axis=1)] = BAD_COVARIATE
    fits = _estimate(model, samples, out)
    is_suspect = _gaps_matter(cells, model, batch, samples, fits)
    if extreme.shape[1]:
        out["status"][np.isnan(screened.best_share)] = NO_DATA
    out["cautions"][:] = (
        cells.take("cautions", batch, np.int16)
        | GAPS_SUSPECT * is_suspect
        | _cautions(samples, screened, out["estimates"], model)
    )
    if "season" in cells.arrays:
        is_seasonal = cautions.follows_seasons(extreme, samples.weight, cells.arrays["season"][0])
        out["cautions"] |= np.int16(SEASONAL_BLOCKS) * is_seasonal


def _cautions(
    samples: Samples, screened: Screened, estimates: np.ndarray, model: Model
) -> np.ndarray:
    xi, largest = estimates[:, XI], screened.lowest if model.is_minimum else screened.highest
    rise = model.sign * (largest - estimates[:, MU]) / estimates[:, LOG_SIGMA]
    flags = (
        fill_value_caution(screened.lowest, screened.highest)
        | SHORT_TAIL * (xi <= -0.5)
        | HEAVY_TAIL * (xi > 0.5)
        | NO_COMPLETE_BLOCK * (screened.best_share < cautions.WELL_OBSERVED - 1e-12)
    )
    if not samples.upper.size:  # Historical floods stand far above a short gauged record.
        flags |= FAR_OUTSIDE * cautions.has_outlier(rise, samples.events[..., 0], samples.weight)
    return flags


def _screen(
    cells: Cells, model: Model, batch: slice, extreme: np.ndarray, out: dict[str, np.ndarray]
) -> Screened:
    if {"block_lower", "block_upper"} & set(cells.arrays):  # A bound stands in for its extreme.
        lower, upper = given_bounds(cells, model, batch)
        bound = model.sign * np.where(np.isfinite(lower), lower, upper)
        extreme = read_only(np.where(np.isnan(extreme), bound, extreme))
    by_cell = np.empty((3, len(extreme)))
    screened = Screened(out["exposure"], out["weight"], out["missing_fraction"], *by_cell)
    counts = cells.take("n_observed", batch), cells.take_distinct("n_possible", batch)
    in_record = cells.take_distinct("in_record", batch, np.int8)
    if not screen_blocks(extreme, *counts, in_record, float(model.max_missing), screened):
        raise ValueError(BAD_COUNTS)
    return screened


def _gaps_matter(
    cells: Cells, model: Model, batch: slice, samples: Samples, fits: Fits
) -> np.ndarray:
    if model.method != "adjust" or "seasonal_exposure" not in cells.arrays:
        return fits.gap_statistic > cautions.CRITICAL_FOR_TABLE
    seasonal = exposure_at_risk(cells.arrays["seasonal_exposure"][batch], model.gap_risk)
    least = least_exposure("threshold" in cells.arrays)
    is_moved = cautions.is_moved_by_seasons(samples, fits, seasonal, least, partial(_refit, model))
    return is_moved | cautions.is_unlike_random(samples, fits)


def _refit(model: Model, samples: Samples) -> Fits:
    out = _outputs(model, *samples.weight.shape)
    out["status"][:] = OK
    return _estimate(replace(model, method="events", min_blocks=1), samples, out)


def _estimate(model: Model, samples: Samples, out: dict[str, np.ndarray]) -> Fits:
    """Fill in the estimates of the cells whose status is OK so far."""
    for name in ("estimates", "covariance", "log_likelihood", "trend_statistic"):
        out[name].fill(np.nan)
    gap_statistic = np.zeros(len(samples.at))
    fits = Fits(**{name: out[name] for name in Fits._fields[:-1]}, gap_statistic=gap_statistic)
    if model.estimator == "lmoments":
        fit_cells_by_moments(model.workspace(samples), samples, model.min_blocks, fits)
    else:
        fit_cells(
            model.workspace(samples), samples, model.min_blocks, model.method == "adjust", fits
        )
    if model.is_minimum:
        out["estimates"] *= model.signs
        out["covariance"] *= np.outer(model.signs, model.signs)
    return fits


# MERGED: Fit a block table.


# What a method's pass over the record adds to a table. The fit uses these, and does not keep them.
FROM_THE_RECORD = ("from_record",)
FOR_CAUTIONS = ("cautions", "seasonal_exposure")
RESULTS = {*OUTPUTS, "mu", "sigma", "xi", "aic", "parameter", "other_parameter", "return_period"}


def with_covariates(
    table: xr.Dataset, options: ModelOptions, covariates: Mapping[str, xr.DataArray | None]
) -> xr.Dataset:
    """The block table alone, with any covariates on its blocks, and with any members joined."""
    joined = str(table.attrs.get("members", "")).split()
    members = tuple(name for name in options.members or () if name not in joined)
    require_members(members, table)
    variables = covariate_variables(covariates, options.at, table)
    observations = [name for name in OPTIONAL if name not in PRIOR]
    names = [*TABLE, *observations, *FROM_THE_RECORD, *FOR_CAUTIONS, *bounds_and_mappings(table)]
    is_refit, table = "status" in table.data_vars, table[[n for n in table.variables if n in names]]
    if not is_refit:
        require_free_names([*table.coords, *table["block_extreme"].dims], RESULTS)
    table = table.drop_vars(["block_start", "block_end"], errors="ignore").assign(variables)
    if members:
        is_own = read_attribute(table, "threshold") in ("field", None)
        table = joined_members(table, members, own_thresholds=is_own)
    at = {name: table.variables[f"at_{name}"] for name in covariates}
    words = [
        f"{n}={v.values.item():g}" if v.ndim == 0 and not v.chunks else f"{n}=at_{n}"
        for n, v in at.items()
    ]
    history = "\n".join(filter(None, [table.attrs.get("history"), "fitted with xevmiss"]))
    named = {"covariates": " ".join(at) or None, "at": " ".join(words) or None, "history": history}
    return table.assign_attrs(global_attributes(named))


def fit_blocks(table: xr.Dataset, options: ModelOptions) -> xr.Dataset:
    """The estimates, beside a table that has its covariates and any prior."""
    fit = table.drop_vars([*FROM_THE_RECORD, "cautions"], errors="ignore")
    fit.attrs = _attributes(table, options)
    model = model_of(fit)
    if model.estimator == "lmoments" and (model.covariates or read_attribute(fit, "observations")):
        raise ValueError(
            "Bounds, peaks, trends and pooling need a likelihood, and estimator='lmoments' has "
            "none. Leave it out, or fit the block extremes alone."
        )
    names = [f"{kind}_{name}" for name in model.covariates for kind in ("covariate", "at")]
    inputs = {
        n: table.variables[n]
        for n in (*TABLE, *OPTIONAL, *FROM_THE_RECORD, *FOR_CAUTIONS, *names)
        if n in table.data_vars
    }
    inputs["cautions"] = table.variables.get("cautions", xr.Variable((), 0)) & OF_THE_RECORD
    if model.blocks_per_year > 1:
        inputs["season"] = _part_of_year(table, model.blocks_per_year)
    shared = [name for name in model.covariates if inputs[f"covariate_{name}"].ndim == 1]
    labels = fit["year" if "year" in fit.coords else "block"].values if shared else None
    sizes: dict[Hashable, int] = dict.fromkeys(
        ("parameter", "other_parameter"), len(model.parameters)
    )
    results = apply_to_cells(partial(_fit_chunk, model, shared, labels), inputs, OUTPUTS, sizes)
    if "block_peaks" not in table:
        del results["n_peaks"]
    variables = described(_named(results, model), fit)
    coords = {str(d): parameter_coordinate(str(d), model.parameters, fit) for d in sizes}
    fit.update(variables | coords)  # In place: copies would take a third of a small fit's time.
    return fit[list(dict.fromkeys([*variables, *fit.variables]))]


def _attributes(table: xr.Dataset, options: ModelOptions) -> dict[str, object]:
    saved = options.attributes(ModelOptions)
    saved["trend"] = options.trend or ("location" if read_attribute(table, "covariates") else None)
    saved["members"] = saved["members"] or read_attribute(table, "members")  # They stay joined.
    saved["title"] = f"GEV fit to the {table['block_extreme'].attrs['long_name']}"
    saved["observations"] = " ".join(name for name in OPTIONAL if name in table.data_vars) or None
    usual = SINCE_FORMAT_2 | {"regions": None, "observations": None}
    idle = [name for name, value in usual.items() if name in saved and saved[name] == value]
    return {k: v for k, v in (table.attrs | global_attributes(saved)).items() if k not in idle}


def _part_of_year(table: xr.Dataset, blocks_per_year: float) -> xr.Variable:
    """Each block's month; or, if the blocks have no dates, its turn among those of a year."""
    dates = as_dates(table.get("block_label", table["block"]))
    turn = np.arange(table.sizes["block"]) % blocks_per_year * 12 // blocks_per_year
    return xr.Variable("block", turn if dates is None else np.array([date.month for date in dates]))


def _fit_chunk(
    model: Model, shared: list[str], labels: np.ndarray | None, cells: Cells, threaded: bool
) -> dict[str, np.ndarray]:
    results = fit_table(cells, model, threaded=threaded)
    for name in shared if results["weight"].size else ():
        require_present(name, cells.arrays[f"covariate_{name}"][0], results["weight"], labels)
    return results


def _named(results: Mapping[str, xr.Variable], model: Model) -> dict[str, xr.Variable]:
    results = dict(results)
    estimates, statistic = results.pop("estimates"), results.pop("trend_statistic")
    named = {name: estimates.isel(parameter=k) for k, name in enumerate(model.parameters)}
    for k, name in enumerate(model.parameters):
        named[f"{name}_se"] = results["covariance"].isel(parameter=k, other_parameter=k) ** 0.5
    if model.covariates:
        named["trend_p_value"] = _chi_squared_tail(statistic.clip(min=0), len(model.parameters) - 3)
    if model.estimator == "lmoments":
        del results["log_likelihood"]
    else:
        results["aic"] = 2 * (model.n_free - results["log_likelihood"])
    return named | results


def _chi_squared_tail(statistic: xr.Variable, degrees: int) -> xr.Variable:
    from scipy.special import chdtrc, erfc

    # The general function would take a sixth of the time of a whole fit with one slope.
    return erfc((statistic / 2) ** 0.5) if degrees == 1 else chdtrc(degrees, statistic)


# MERGED: How a lazy fit is cut into tasks.


def as_ends_of_graph(fit: xr.Dataset) -> xr.Dataset:
    """`dask.compute(dataset)` loses a variable that is also an input of another one."""
    lazy = {name: v for name, v in fit.data_vars.variables.items() if v.chunks}
    graphs = [variable.data.dask.dependencies for variable in lazy.values()]
    inputs = {layer for graph in graphs for layers in graph.values() for layer in layers}
    used = {name: v for name, v in lazy.items() if v.data.name in inputs}
    return fit.assign({name: v.copy(data=_alias(v.data)) for name, v in used.items()})


def _alias(array: Any) -> Any:
    name = f"alias-{array.name}"
    layer: Any = {(name, *place): (array.name, *place) for place in np.ndindex(array.numblocks)}
    graph = HighLevelGraph.from_collections(name, layer, [array])
    return dask.array.Array(graph, name, array.chunks, meta=meta_from_array(array))


def in_fitting_chunks(table: xr.Dataset, most_values: int) -> xr.Dataset:
    extremes = table["block_extreme"]
    if extremes.chunks is None:
        return table
    sizes = {dim: max(chunks) for dim, chunks in extremes.chunksizes.items() if dim != "block"}
    chunks: dict[Hashable, Any] = {"block": -1}
    for dim, size in sizes.items():
        n_values = max(
            math.prod(sizes.values()) * extremes.sizes["block"] * table.sizes.get("rank", 1), 1
        )
        part = even_size(size, size * most_values // n_values, n_threads())
        if part < size:
            sizes[dim] = chunks[dim] = part  # The same all along, as Zarr needs.
    lazy = {name: v for name, v in table.data_vars.variables.items() if v.chunks is not None}
    return table.assign(
        {name: v.chunk({d: chunks[d] for d in v.dims if d in chunks}) for name, v in lazy.items()}
    )


# MERGED: Join the blocks of an ensemble's members into one sample.


JOINED = "joined_block"


def require_members(members: Sequence[Hashable], table: xr.Dataset) -> None:
    dims = [dim for dim in table["block_extreme"].dims if dim not in ("block", "window")]
    for name in members:
        if name not in dims:
            remedy = choices(name, dims) if dims else "This has only its blocks: leave members out."
            raise ValueError(
                f"members= names {name!r}, which is no dimension of the cells. {remedy}"
            )


def joined_members(
    table: xr.Dataset, members: Sequence[Hashable], own_thresholds: bool
) -> xr.Dataset:
    """The table with one dimension of all members' blocks, which keep their years and labels.

    Its `block` is a plain count, since CF allows a coordinate no repeats.
    """
    sizes = {dim: table.sizes[dim] for dim in ("block", *members)}
    variables = {}
    for name, variable in table.variables.items():
        along = [dim for dim in members if dim in variable.dims]
        is_label = name in table.coords and set(variable.dims) <= set(sizes) and variable.dims
        if "block" in variable.dims or is_label or (name == "threshold" and own_thresholds):
            variables["block_label" if name == "block" else name] = _stacked(variable, sizes)
        elif not along:
            variables[name] = variable
        elif name == "cautions":
            variables[name] = _any_flags(variable, along)
        elif name == "threshold":
            variables[name] = variable.max(along, keep_attrs=True)
        elif str(name).startswith("at_"):
            variables[name] = variable.mean(along, keep_attrs=True)
    for variable in variables.values():
        variable.attrs = {
            k: v for k, v in variable.attrs.items() if k != "bounds" or v in variables
        }
    count = np.arange(np.prod(list(sizes.values())), dtype=np.int32)
    joined = xr.Dataset(variables, {"block": ("block", count, {"long_name": "block"})}, table.attrs)
    return joined.set_coords([n for n in (*table.coords, "block_label") if n in variables])


def _stacked(variable: xr.Variable, sizes: dict[Hashable, int]) -> xr.Variable:
    whole = variable.to_base_variable().set_dims({**variable.sizes, **sizes})
    if whole.chunks:
        whole = whole.chunk(dict.fromkeys(sizes, -1))
    stacked = whole.stack({JOINED: list(sizes)})
    dims = (*stacked.dims[:-1], "block")
    attrs = {key: value for key, value in variable.attrs.items() if key != "axis"}
    return xr.Variable(dims, stacked.data, attrs, variable.encoding)


def _any_flags(flags: xr.Variable, dims: list[Hashable]) -> xr.Variable:
    bits = xr.Variable("bit", 1 << np.arange(15))
    return (flags & bits).max(dims).sum("bit").astype(np.int16)
