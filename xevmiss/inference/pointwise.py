"""What the diagnostics and the influence curves share: a cell's distributions, and labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.metadata import describe
from xevmiss.inference.query import Climate, ask, climate
from xevmiss.inference.questions import Interval
from xevmiss.model.distribution import GEV
from xevmiss.model.formats import model_of
from xevmiss.model.kernels import codes

# The part of the block table that goes with results on `block`.
TABLE = ("block_extreme", "n_observed", "n_possible", "exposure", "weight")


def with_climate(fit: xr.Dataset, at: Any) -> xr.Dataset:
    """The fit with the covariates that were asked for, so that they go with it to its points."""
    values = climate(fit, at)
    for name, value in values.items():
        if not set(value.dims) <= set(fit["status"].dims):
            raise ValueError(f"at[{name!r}] must be one value here. Call this once for each.")
    return fit.assign({f"asked_{name}": value.variable for name, value in values.items()})


def asked_climate(points: xr.Dataset) -> Climate:
    names = model_of(points).covariates
    return {name: xr.DataArray(points.variables[f"asked_{name}"]) for name in names}


def distribution(cell: xr.Dataset, at: Climate | None = None) -> GEV:
    """The GEV of a complete block at some covariates: by default, the fit's own."""
    targets = [codes.LEVEL, codes.SIGMA], xr.Variable("target", np.zeros(2))
    mu, sigma = ask(cell, *targets, Interval(None), at)["value"].transpose("target", ...).values
    return GEV(mu, sigma, float(cell["xi"]), model_of(cell).sign)


def block_climates(cell: xr.Dataset) -> Climate:
    """Each block's covariates, along a dimension that a query keeps apart from the sample's."""
    names = model_of(cell).covariates
    return {n: xr.DataArray(cell[f"covariate_{n}"].values, dims="each_block") for n in names}


def block_variates(cell: xr.Dataset) -> np.ndarray:
    """Each used block's Gumbel variate, under the complete-block GEV at its own covariates."""
    used = cell["block_extreme"].where(cell["weight"] > 0).values
    return distribution(cell, block_climates(cell)).variate(used)


def block_exposures(cell: xr.Dataset) -> np.ndarray:
    return cell["exposure"].where(cell["weight"] > 0).values


def labels(long_name: str, like: str, fit: xr.Dataset) -> dict[str, Any]:
    """Attributes with the units of another variable."""
    return describe(like, fit) | {"long_name": long_name}


def stacked(each: Sequence[Mapping[str, xr.Variable]], points: xr.Dataset) -> dict[str, Any]:
    """The variables of each cell, along the points' dimension if there is one."""
    if not points["status"].dims:
        return dict(each[0])
    dim = str(points["status"].dims[0])
    return {name: xr.Variable.concat([own[name] for own in each], dim) for name in each[0]}


def with_table(result: xr.Dataset, points: xr.Dataset) -> xr.Dataset:
    names = [name for name in (*TABLE, "cautions") if name in points and name not in result]
    table = points[names].transpose(..., "block")
    return result.assign({name: table[name] for name in names})
