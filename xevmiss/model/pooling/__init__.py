"""Let cells borrow from each other: fit each, learn a prior for it from the others, fit again.

The fit keeps each cell's prior, so that any one cell answers alone afterwards.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import described
from xevmiss.model.options import ModelOptions
from xevmiss.model.pooling.evidence import evidence_of, field_of, with_prior
from xevmiss.model.pooling.graph import neighbour_priors, territory_of
from xevmiss.model.pooling.windows import (
    has_order,
    ordering_priors,
    require_windows,
    shared_shape_priors,
)


def pooled_fit(
    table: xr.Dataset, options: ModelOptions, fit_table: Callable[[xr.Dataset], xr.Dataset]
) -> xr.Dataset:
    """The fit without levels. `fit_table` fits a table, with any prior that it holds."""
    _require_compatible(options)
    if options.pool == "windows":
        require_windows(table)
        alone = fit_table(table)
        priors = shared_shape_priors(table, alone, fit_table)
        if has_order(table):
            priors = ordering_priors(fit_table(with_prior(table, priors, alone)), priors)
    else:
        territory = territory_of(table, options.regions)
        alone = fit_table(table)
        priors = neighbour_priors(evidence_of(alone), territory, alone)
    fit = fit_table(with_prior(table, priors, alone))
    is_fitted = fit.variables["status"] == flags.OK
    cautions = (
        fit.variables["cautions"]
        | np.int16(flags.MOSTLY_BORROWED) * (is_fitted & (alone.variables["status"] != flags.OK))
        | np.int16(flags.UNLIKE_NEIGHBOURS) * (is_fitted & field_of(priors, "is_unlike"))
    )
    fit.update(described({"borrowed": _borrowed(fit), "cautions": cautions}, fit))
    return fit


def _require_compatible(options: ModelOptions) -> None:
    if options.shape_prior is not None:
        raise ValueError(
            "pool= learns a prior on xi from the data, and shape_prior= would be counted again in "
            "every cell that lends to it. Give only one of them."
        )
    if options.pool == "windows" and options.shape is not None:
        raise ValueError("shape= already gives every window one shape. Leave out pool='windows'.")


def _borrowed(fit: xr.Dataset) -> xr.Variable:
    """How far xi would follow a change in the prior's mean of it."""
    xi = {"parameter": list(fit["parameter"].values).index("xi")}
    terms = fit.variables["covariance"].isel(xi) * fit.variables["prior_precision"].isel(xi)
    is_sigma = xr.Variable("other_parameter", fit["other_parameter"].values == "sigma")
    terms = terms.where(~is_sigma, terms / fit.variables["sigma"])
    return terms.sum("other_parameter", skipna=False).clip(0, 1)
