"""Pooling lets cells borrow from each other, by two fits with a prior between them.

Each cell is first fitted alone, and evidence.py sums up what that fit says. A normal prior for each
cell is then learnt from the others: from its neighbours (neighbours.py and prior.py), or from its
other windows (windows.py). The second fit uses that prior and keeps it, so that any one cell of the
fit can answer alone afterwards.
"""

from collections.abc import Callable

import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import REGION_LABEL, add_cf_attrs
from xevmiss.core.flags import CautionBits
from xevmiss.model.covariates import align_to_cells
from xevmiss.model.options import ModelOptions
from xevmiss.model.pooling.evidence import assign_prior, field_of
from xevmiss.model.pooling.neighbours import geography_of, neighbour_priors
from xevmiss.model.pooling.windows import (
    has_order,
    ordering_priors,
    require_windows,
    shared_shape_priors,
)


def pooled_fit(
    table: xr.Dataset, options: ModelOptions, fit_table: Callable[[xr.Dataset], xr.Dataset]
) -> tuple[xr.Dataset, xr.Dataset]:
    """The pooled fit, without levels. `fit_table` fits a table with any prior that it holds.

    The table is returned too, for any further fit. A large one has then waited on disk.
    """
    _require_compatible(options)
    if options.pool == "windows":
        require_windows(table)
        alone = fit_table(table)
        priors = shared_shape_priors(table, alone, fit_table)
        if has_order(table):
            priors = ordering_priors(fit_table(assign_prior(table, priors, alone)), priors)
    else:
        geography = geography_of(table, options.regions)
        if isinstance(options.regions, xr.DataArray):
            table = table.assign({REGION_LABEL: _saved_regions(options.regions, table)})
        alone = fit_table(table)
        waiting = {**table.data_vars.variables, "status": alone.variables["status"]}
        priors, waiting = neighbour_priors(alone, geography, waiting)
        alone = alone.assign(status=waiting.pop("status"))
        table = table.assign(waiting)
    fit = fit_table(assign_prior(table, priors, alone))
    is_fitted = fit.variables["status"] == flags.OK
    cautions = (
        fit.variables["cautions"]
        | CautionBits(flags.MOSTLY_BORROWED) * (is_fitted & (alone.variables["status"] != flags.OK))
        | CautionBits(flags.UNLIKE_NEIGHBOURS) * (is_fitted & field_of(priors, "is_unlike"))
    )
    fit.update(add_cf_attrs({"borrowed": _borrowed_share(fit), "cautions": cautions}, fit))
    return fit, table


def _saved_regions(regions: xr.DataArray, table: xr.Dataset) -> xr.Variable:
    """The labels in a form that a file can hold. `interpolate()` needs them, and their name."""
    labels = align_to_cells(regions, "regions", table).variable.to_base_variable()
    labels = labels.squeeze(set(labels.dims) - set(table["block_extreme"].dims))
    if labels.dtype.kind == "O":
        labels = labels.compute().fillna("").astype(str)
    attrs = {"long_name": "region of the cell", "given_as": str(regions.name or "region")}
    return xr.Variable(labels.dims, labels.data, attrs)


def _require_compatible(options: ModelOptions) -> None:
    if options.shape_prior is not None:
        raise ValueError(
            "pool= learns a prior on xi from the data, and shape_prior= would be counted again in "
            "every cell that lends to it. Give only one of them."
        )
    if options.pool == "windows" and options.shape is not None:
        raise ValueError("shape= already gives every window one shape. Leave out pool='windows'.")


def _borrowed_share(fit: xr.Dataset) -> xr.Variable:
    """The share of xi that is borrowed: how far it would follow a change in its prior mean."""
    xi = {"parameter": list(fit["parameter"].values).index("xi")}
    terms = fit.variables["covariance"].isel(xi) * fit.variables["prior_precision"].isel(xi)
    is_sigma = xr.Variable("other_parameter", fit["other_parameter"].values == "sigma")
    terms = terms.where(~is_sigma, terms / fit.variables["sigma"])
    return terms.sum("other_parameter", skipna=False).clip(0, 1)
