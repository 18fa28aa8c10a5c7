"""What the diagnostics and the influence curves share: a cell's distributions, and labels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.apply import OWN_DIMS
from xevmiss.core.cells import Cells
from xevmiss.core.metadata import describe
from xevmiss.inference.query import Climate, ask, climate
from xevmiss.inference.questions import Interval
from xevmiss.model.distribution import GEV
from xevmiss.model.formats import fitted_variables, model_of
from xevmiss.model.kernels import codes
from xevmiss.model.observations import samples_of

# The part of the block table that goes with results on `block`.
TABLE: tuple[str, ...] = ("block_extreme", "n_observed", "n_possible", "exposure", "weight")
TABLE += ("block_peaks", "threshold", "block_lower", "block_upper")


def with_climate(fit: xr.Dataset, at: object) -> xr.Dataset:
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


class Variates(NamedTuple):
    """What is known of each block, as Gumbel variates of a complete block at its own covariates.

    They are as in `Samples`, and NaN for blocks that are not in use.
    """

    events: np.ndarray  # on (block, rank)
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_censored(self) -> np.ndarray:
        return np.isnan(self.events[:, 0]) & ~np.isnan(self.upper)


def block_variates(cell: xr.Dataset) -> Variates:
    model, variables = model_of(cell), fitted_variables(cell, with_blocks=True)
    arrays = {n: v.transpose(*(d for d in OWN_DIMS if d in v.dims)) for n, v in variables.items()}
    cells = Cells(dict(arrays), {name: array.ndim for name, array in arrays.items()})
    samples, gev = samples_of(cells, model, slice(0, 1)), distribution(cell, block_climates(cell))
    ends = [a[0] if a.size else np.nan for a in (samples.lower, samples.upper)]
    events, lower, upper = (
        variate_or_end(gev, np.where(samples.weight[0] > 0, values, np.nan))
        for values in (samples.events[0].T, *ends)
    )
    return Variates(events.T, lower, upper)


def variate_or_end(gev: GEV, maxima: np.ndarray) -> np.ndarray:
    """Of maxima or negated minima, which may be the infinite ends of a bound."""
    is_end = np.isinf(maxima)
    return np.where(is_end, maxima, gev.variate(gev.sign * np.where(is_end, 0.0, maxima)))


def block_exposures(cell: xr.Dataset) -> np.ndarray:
    return cell["exposure"].where(cell["weight"] > 0).values


def labels(long_name: str, like: str, fit: xr.Dataset) -> dict[str, Any]:
    """Attributes with the units of another variable."""
    return describe(like, fit) | {"long_name": long_name}


def stacked(
    each: Sequence[Mapping[str, xr.Variable]], points: xr.Dataset
) -> dict[str, xr.Variable]:
    """The variables of each cell, along the points' dimension if there is one."""
    if not points["status"].dims:
        return dict(each[0])
    dim = str(points["status"].dims[0])
    return {name: xr.Variable.concat([own[name] for own in each], dim) for name in each[0]}


def with_table(result: xr.Dataset, points: xr.Dataset) -> xr.Dataset:
    names = [name for name in (*TABLE, "cautions") if name in points and name not in result]
    table = points[names].transpose(..., "block", "rank", missing_dims="ignore")
    return result.assign({name: table[name] for name in names})
