"""Fit a block table: from its blocks to estimates, a status and cautions in every cell.

`prepare_table` gives the table its covariates, and joins an ensemble's members. `fit_blocks` then
fits it, chunk by chunk if it is lazy. Within a chunk the work is on plain arrays, in batches of
cells, and `_fit_batch` shows its steps.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.blocks.maxima import fill_value_caution
from xevmiss.core.cf import (
    MADE_BY_FIT,
    NEWER_OPTIONS,
    OPTIONAL_VARIABLES,
    TABLE_VARIABLES,
    add_cf_attrs,
    global_attributes,
    parameter_coordinate,
    read_attribute,
    require_free_names,
)
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import (
    BAD_COVARIATE,
    CAUTIONS,
    GAPS_SUSPECT,
    HEAVY_TAIL,
    NO_COMPLETE_BLOCK,
    NO_DATA,
    NOT_POSITIVE,
    OK,
    SEASONAL_BLOCKS,
    SHORT_TAIL,
    CautionBits,
)
from xevmiss.core.jit import read_only
from xevmiss.core.messages import suggest_choices
from xevmiss.core.parallel import Cells, apply_to_cells, batch_size, run_in_batches
from xevmiss.model import cautions
from xevmiss.model.cautions import RECORD_CAUTIONS
from xevmiss.model.covariates import covariate_variables, require_present
from xevmiss.model.fit_cells import Fits, fit_cells, fit_cells_by_moments, score_cells
from xevmiss.model.gaps import (
    Completeness,
    exposure_and_weight,
    exposure_at_risk,
    least_exposure,
    measure_completeness,
)
from xevmiss.model.observations import events_per_cell, given_bounds, samples_of
from xevmiss.model.options import ModelOptions
from xevmiss.model.sample import Samples
from xevmiss.model.specification import Model, model_of
from xevmiss.model.workspace import N_GEV_PARAMETERS, XI
from xevmiss.time.calendars import as_dates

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
    "cautions": (CautionBits, ()),
    "exposure": (np.float64, ("block",)),
    "weight": (np.float64, ("block",)),
    "block_caution": (np.int8, ("block",)),
}
# The pass over the record adds these to a table, for the method and for the cautions.
FROM_THE_RECORD = ("from_record",)
FOR_CAUTIONS = ("cautions", "seasonal_exposure")
# A fit uses these names, so a table's coordinates may not.
RESULTS = {*OUTPUTS, "mu", "sigma", "xi", "aic", "parameter", "other_parameter", "return_period"}


def prepare_table(
    table: xr.Dataset, options: ModelOptions, covariates: Mapping[str, xr.DataArray | None]
) -> xr.Dataset:
    """Put the covariates on a table's blocks, and join its members.

    If the table is an earlier fit, that fit's results and prior are dropped.
    """
    already_joined = str(table.attrs.get("members", "")).split()
    members = tuple(name for name in options.members or () if name not in already_joined)
    require_members(members, table)
    variables = covariate_variables(covariates, options.at, table)

    is_refit = "status" in table.data_vars
    observations = [name for name in OPTIONAL_VARIABLES if name not in MADE_BY_FIT]
    kept = [
        *TABLE_VARIABLES,
        *observations,
        *FROM_THE_RECORD,
        *FOR_CAUTIONS,
        *bounds_and_mappings(table),
    ]
    table = table[[name for name in table.variables if name in kept]]
    if not is_refit:
        require_free_names([*table.coords, *table["block_extreme"].dims], RESULTS)
    table = table.drop_vars(["block_start", "block_end"], errors="ignore").assign(variables)
    if members:
        own_thresholds = read_attribute(table, "threshold") in ("field", None)
        table = join_members(table, members, own_thresholds)

    at = []
    for name in covariates:
        value = table.variables[f"at_{name}"]
        is_number = value.ndim == 0 and not value.chunks
        at.append(f"{name}={value.values.item():g}" if is_number else f"{name}=at_{name}")
    attrs = {
        "covariates": " ".join(covariates) or None,
        "at": " ".join(at) or None,
        "history": "\n".join(filter(None, [table.attrs.get("history"), "fitted with xevmiss"])),
    }
    return table.assign_attrs(global_attributes(attrs))


def fit_blocks(table: xr.Dataset, options: ModelOptions) -> xr.Dataset:
    """Fit a prepared table, with any prior that it holds. The result has no return levels yet."""
    fit = table.drop_vars([*FROM_THE_RECORD, "cautions"], errors="ignore")
    fit.attrs = _fit_attrs(table, options)
    model = model_of(fit)
    if model.estimator == "lmoments" and (model.covariates or read_attribute(fit, "observations")):
        raise ValueError(
            "Bounds, peaks, trends and pooling need a likelihood, and estimator='lmoments' has "
            "none. Leave it out, or fit the block extremes alone."
        )
    names = (
        *TABLE_VARIABLES,
        *OPTIONAL_VARIABLES,
        *FROM_THE_RECORD,
        *FOR_CAUTIONS,
        *model.covariate_variables,
    )
    inputs = {name: table.variables[name] for name in names if name in table.data_vars}
    earlier = table.variables.get("cautions", xr.Variable((), 0))
    inputs["cautions"] = earlier.astype(CautionBits) & RECORD_CAUTIONS
    if "year" in table.coords and table.variables["year"].dims == ("block",):
        inputs["year"] = table.variables["year"]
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
    variables = add_cf_attrs(_result_variables(results, model), fit)
    coords = {str(d): parameter_coordinate(str(d), model.parameters, fit) for d in sizes}
    fit.update(variables | coords)  # In place: copies would take a third of a small fit's time.
    return fit[list(dict.fromkeys([*variables, *fit.variables]))]


def _fit_attrs(table: xr.Dataset, options: ModelOptions) -> dict[str, object]:
    """The table's attributes and the model's options.

    Options newer than format 1 are left out at their defaults, so that a plain fit is format 1.
    """
    saved = options.attributes(ModelOptions)
    saved["trend"] = options.trend or ("location" if read_attribute(table, "covariates") else None)
    saved["members"] = saved["members"] or read_attribute(table, "members")  # They stay joined.
    saved["title"] = f"GEV fit to the {table['block_extreme'].attrs['long_name']}"
    saved["observations"] = (
        " ".join(name for name in OPTIONAL_VARIABLES if name in table.data_vars) or None
    )
    defaults = NEWER_OPTIONS | {"regions": None, "observations": None}
    unused = [name for name, value in defaults.items() if name in saved and saved[name] == value]
    return {k: v for k, v in (table.attrs | global_attributes(saved)).items() if k not in unused}


def _part_of_year(table: xr.Dataset, blocks_per_year: float) -> xr.Variable:
    """Each block's month; or, if the blocks have no dates, its turn among those of a year."""
    dates = as_dates(table.get("block_label", table["block"]))
    turn = np.arange(table.sizes["block"]) % blocks_per_year * 12 // blocks_per_year
    return xr.Variable("block", turn if dates is None else np.array([date.month for date in dates]))


def _result_variables(results: Mapping[str, xr.Variable], model: Model) -> dict[str, xr.Variable]:
    """The fit's variables: one for each parameter and its standard error, and the statistics."""
    results = dict(results)
    estimates = results.pop("estimates")
    statistic = results.pop("trend_statistic")
    variables = {name: estimates.isel(parameter=k) for k, name in enumerate(model.parameters)}
    for k, name in enumerate(model.parameters):
        variables[f"{name}_se"] = results["covariance"].isel(parameter=k, other_parameter=k) ** 0.5
    if model.covariates:
        n_slopes = len(model.parameters) - N_GEV_PARAMETERS
        variables["trend_p_value"] = _chi_squared_tail(statistic.clip(min=0), n_slopes)
    if model.estimator == "lmoments":
        del results["log_likelihood"]
    else:
        results["aic"] = 2 * (model.n_free - results["log_likelihood"])
    return variables | results


def _chi_squared_tail(statistic: xr.Variable, degrees: int) -> xr.Variable:
    from scipy.special import chdtrc, erfc

    # The general function would take a sixth of the time of a whole fit with one slope.
    return erfc((statistic / 2) ** 0.5) if degrees == 1 else chdtrc(degrees, statistic)


# The work on the arrays of one chunk


def _fit_chunk(
    model: Model, shared: list[str], labels: np.ndarray | None, cells: Cells, threaded: bool
) -> dict[str, np.ndarray]:
    """The `OUTPUTS` of one chunk of a block table.

    `shared` names the covariates that all cells share. It is an error if one is absent for a block
    in use, and the error names the blocks by their `labels`.
    """
    out = _allocate_outputs(model, cells.size, cells.arrays["block_extreme"].shape[-1])
    work = partial(_fit_batch, cells, model, out)
    run_in_batches(work, cells.size, batch_size(events_per_cell(cells)), threaded=threaded)
    if out["weight"].size:
        for name in shared:
            require_present(name, cells.arrays[f"covariate_{name}"][0], out["weight"], labels)
    return {name: cells.restore(array) for name, array in out.items()}


def _allocate_outputs(model: Model, n_cells: int, n_blocks: int) -> dict[str, np.ndarray]:
    size = len(model.parameters)
    sizes = {"block": n_blocks, "parameter": size, "other_parameter": size}
    return {
        name: np.empty((n_cells, *(sizes[axis] for axis in axes)), dtype)
        for name, (dtype, axes) in OUTPUTS.items()
    }


def _fit_batch(cells: Cells, model: Model, whole: dict[str, np.ndarray], batch: slice) -> None:
    """Fit a batch of cells, and write the results into its rows of `whole`."""
    out = {name: array[batch] for name, array in whole.items()}
    extreme = cells.take("block_extreme", batch)

    # From the counts n_i and n to each block's exposure r and weight w
    completeness = _completeness(cells, model, batch, extreme, out)
    from_record = cells.take("from_record", batch) if "from_record" in cells.arrays else None
    exposure, out["weight"][:] = exposure_and_weight(
        model.method,
        completeness.share,
        completeness.usable,
        from_record,
        "threshold" in cells.arrays,
    )
    out["exposure"][:] = exposure_at_risk(exposure, model.gap_risk)
    samples = samples_of(cells, model, batch, out["exposure"], out["weight"])
    if "block_peaks" in cells.arrays:
        peaks_by_block = np.isfinite(samples.events).sum(axis=2)
        out["n_peaks"][:] = peaks_by_block.sum(axis=1, where=samples.weight > 0)

    # The estimates, in the cells whose data allow the model
    out["status"][:] = OK
    if model.trend == "proportional":
        is_wrong = (extreme <= 0) & (samples.weight > 0)
        if "low_outlier_threshold" in cells.arrays:  # A dry year then counts only as a bound.
            is_wrong &= ~(extreme <= cells.take("low_outlier_threshold", batch)[:, None])
        out["status"][is_wrong.any(axis=1)] = NOT_POSITIVE
    out["status"][~np.isfinite(samples.at).all(axis=1)] = BAD_COVARIATE
    fits = _estimate(model, samples, out)

    # The cautions
    is_suspect = _gaps_matter(cells, model, batch, samples, fits)
    if extreme.shape[1]:
        out["status"][np.isnan(completeness.best_share)] = NO_DATA
    out["cautions"][:] = (
        cells.take("cautions", batch, CautionBits)
        | GAPS_SUSPECT * is_suspect
        | _cautions(completeness, out["estimates"][:, XI])
        | cautions.check_extremes(cells, model, batch, out, _refit)
    )
    if "season" in cells.arrays:
        is_seasonal = cautions.follows_seasons(extreme, samples.weight, cells.arrays["season"][0])
        out["cautions"] |= CautionBits(SEASONAL_BLOCKS) * is_seasonal


def _cautions(completeness: Completeness, xi: np.ndarray) -> np.ndarray:
    """The cautions that follow from each cell's shape and the range of its extremes."""
    return (
        fill_value_caution(completeness.lowest, completeness.highest)
        | SHORT_TAIL * (xi <= -0.5)
        | HEAVY_TAIL * (xi > 0.5)
        | NO_COMPLETE_BLOCK * (completeness.best_share < cautions.WELL_OBSERVED - 1e-12)
    )


def _completeness(
    cells: Cells, model: Model, batch: slice, extreme: np.ndarray, out: dict[str, np.ndarray]
) -> Completeness:
    """Compute n_i / n and which blocks are usable. To save memory, this writes into `out`."""
    if {"block_lower", "block_upper"} & set(cells.arrays):  # A bound stands in for its extreme.
        lower, upper = given_bounds(cells, model, batch)
        bound = model.sign * np.where(np.isfinite(lower), lower, upper)
        extreme = read_only(np.where(np.isnan(extreme), bound, extreme))
    by_cell = np.empty((3, len(extreme)))
    completeness = Completeness(out["exposure"], out["weight"], out["missing_fraction"], *by_cell)
    counts = cells.take("n_observed", batch), cells.take_distinct("n_possible", batch)
    in_record = cells.take_distinct("in_record", batch, np.int8)
    if not measure_completeness(
        extreme, *counts, in_record, float(model.max_missing), completeness
    ):
        raise ValueError(BAD_COUNTS)
    return completeness


def _gaps_matter(
    cells: Cells, model: Model, batch: slice, samples: Samples, fits: Fits
) -> np.ndarray:
    """Whether each cell's gaps seem not to be random, in a way that changes its fit."""
    if model.method != "adjust" or "seasonal_exposure" not in cells.arrays:
        return fits.gap_statistic > cautions.CRITICAL_FOR_TABLE
    seasonal = exposure_at_risk(cells.arrays["seasonal_exposure"][batch], model.gap_risk)
    least = least_exposure("threshold" in cells.arrays)
    is_moved = cautions.is_moved_by_seasons(samples, fits, seasonal, least, partial(_refit, model))
    return is_moved | cautions.fails_gap_check(samples, fits)


def _refit(model: Model, samples: Samples) -> Fits:
    """Fit samples that a check has changed, without a further gap check."""
    out = _allocate_outputs(model, *samples.weight.shape)
    out["status"][:] = OK
    return _estimate(replace(model, method="events", min_blocks=1), samples, out)


def _estimate(model: Model, samples: Samples, out: dict[str, np.ndarray]) -> Fits:
    """Fill in the estimates of the cells whose status is OK so far."""
    for name in ("estimates", "covariance", "log_likelihood", "trend_statistic"):
        out[name].fill(np.nan)
    fits = Fits(
        out["status"],
        out["n_blocks"],
        out["estimates"],
        out["covariance"],
        out["log_likelihood"],
        out["trend_statistic"],
        gap_statistic=np.zeros(len(samples.at)),
    )
    if model.estimator == "lmoments":
        fit_cells_by_moments(model.workspace(samples), samples, model.min_blocks, fits)
    else:
        check_gaps = model.method == "adjust"
        fit_cells(model.workspace(samples), samples, model.min_blocks, check_gaps, fits)
    if model.is_minimum:
        out["estimates"] *= model.signs
        out["covariance"] *= np.outer(model.signs, model.signs)
    return fits


# What later stages read from the cells of a fit


def block_scores(cells: Cells, model: Model, *, threaded: bool) -> dict[str, np.ndarray]:
    """Each block's `score` at a fit's estimates, on (..., parameter, block).

    A score is the gradient of the block's log-likelihood, with log sigma for sigma and no prior.
    """
    scores = cells.blank(len(model.parameters), cells.arrays["weight"].shape[-1])

    def work(batch: slice) -> None:
        samples = samples_of(cells, model, batch)
        score_cells(
            model.workspace(samples), samples, estimates_of(cells, model, batch), scores[batch]
        )
        scores[batch] *= model.signs[:, None]

    run_in_batches(work, cells.size, batch_size(events_per_cell(cells)), threaded=threaded)
    return {"score": cells.restore(scores)}


def estimates_of(cells: Cells, model: Model, batch: slice) -> np.ndarray:
    """The estimates on (cell, parameter) as the kernels take them, with minima negated."""
    return read_only(cells.stack(model.parameters, batch) * model.signs)


# An ensemble's members are further samples of one climate, so their blocks are joined.


def require_members(members: Sequence[Hashable], table: xr.Dataset) -> None:
    dims = [dim for dim in table["block_extreme"].dims if dim not in ("block", "window")]
    for name in members:
        if name not in dims:
            remedy = (
                suggest_choices(name, dims)
                if dims
                else "This has only its blocks: leave members out."
            )
            raise ValueError(
                f"members= names {name!r}, which is no dimension of the cells. {remedy}"
            )


def join_members(
    table: xr.Dataset, members: Sequence[Hashable], own_thresholds: bool
) -> xr.Dataset:
    """Put the blocks of all members on one dimension. They keep their years and labels.

    The new `block` is a plain count, since CF does not allow a coordinate to repeat a value.
    """
    sizes = {dim: table.sizes[dim] for dim in ("block", *members)}
    variables = {}
    for name, variable in table.variables.items():
        along = [dim for dim in members if dim in variable.dims]
        is_label = name in table.coords and set(variable.dims) <= set(sizes) and variable.dims
        if "block" in variable.dims or is_label or (name == "threshold" and own_thresholds):
            variables["block_label" if name == "block" else name] = _stack_blocks(variable, sizes)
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


def _stack_blocks(variable: xr.Variable, sizes: dict[Hashable, int]) -> xr.Variable:
    """Broadcast a variable to the dimensions in `sizes`, and stack those as `block`."""
    whole = variable.to_base_variable().set_dims({**variable.sizes, **sizes})
    if whole.chunks:
        whole = whole.chunk(dict.fromkeys(sizes, -1))
    stacked = whole.stack({"joined_block": list(sizes)})
    dims = (*stacked.dims[:-1], "block")
    attrs = {key: value for key, value in variable.attrs.items() if key != "axis"}
    return xr.Variable(dims, stacked.data, attrs, variable.encoding)


def _any_flags(flags: xr.Variable, dims: list[Hashable]) -> xr.Variable:
    """The bitwise OR of the flags along some dimensions, in a form that stays lazy."""
    bits = xr.Variable("bit", [flag.code for flag in CAUTIONS.values()])
    return (flags & bits).max(dims).sum("bit").astype(CautionBits)
