"""Fit a block table."""

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.apply import apply_to_cells
from xevmiss.core.cells import Cells
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.metadata import (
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
from xevmiss.io.calendars import as_dates
from xevmiss.model.cautions import OF_THE_RECORD
from xevmiss.model.covariates import covariate_variables, require_present
from xevmiss.model.estimation import OUTPUTS, fit_table
from xevmiss.model.formats import model_of
from xevmiss.model.members import joined_members, require_members
from xevmiss.model.model_options import ModelOptions
from xevmiss.model.specification import Model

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
