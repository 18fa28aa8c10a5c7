"""The numbers behind the four diagnostic plots, at chosen points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.declaration import option_names
from xevmiss.core.metadata import describe, read_attribute
from xevmiss.inference.order_statistics import (
    adjusted_variate,
    curve_variates,
    density_values,
    order_statistics,
)
from xevmiss.inference.points import cells_of, fit_at, require_fitted
from xevmiss.inference.pointwise import (
    asked_climate,
    block_exposures,
    block_variates,
    distribution,
    labels,
    stacked,
    with_climate,
    with_table,
)
from xevmiss.inference.query import Climate, as_result, ask, with_limits
from xevmiss.inference.questions import Interval, IntervalQuestion, as_periods
from xevmiss.model.formats import model_of
from xevmiss.model.kernels import codes
from xevmiss.model.periods import period_of_variate

# Each variable's long name, and a variable that has its units.
ON_BLOCK = {
    "probability": ("probability of a less extreme value in the block", "xi"),
    "adjusted_extreme": ("extreme of a complete block at the same probability", "mu"),
    "plotting_position": ("rank of the probability, over the number of blocks plus one", "xi"),
    "probability_lower": ("lower limit of the probability at this rank", "xi"),
    "probability_upper": ("upper limit of the probability at this rank", "xi"),
    "model_quantile": ("fitted quantile at the plotting position", "mu"),
    "quantile_lower": ("lower limit of the adjusted extreme at this rank", "mu"),
    "quantile_upper": ("upper limit of the adjusted extreme at this rank", "mu"),
}


def diagnostics(fit: xr.Dataset, at: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    interval, point = split_keywords(fit, keywords)
    return diagnostics_of(fit_at(with_climate(fit, at), point), interval)


def split_keywords(fit: xr.Dataset, keywords: Mapping[str, Any]) -> tuple[Interval, dict[str, Any]]:
    """The interval, which is the profile unless one is named, and the point."""
    options = {
        name: value for name, value in keywords.items() if name in option_names(IntervalQuestion)
    }
    point = {name: value for name, value in keywords.items() if name not in options}
    options.setdefault("interval", "profile")
    return IntervalQuestion(**options).interval_for(fit), point


def diagnostics_of(points: xr.Dataset, interval: Interval) -> xr.Dataset:
    """For a fit with its climate, already in memory, at one point or along one dimension."""
    cells = [require_fitted(cell) for cell in cells_of(points)]
    per_year = model_of(points).blocks_per_year
    longest = as_periods(read_attribute(points, "return_periods")).max()
    variates = curve_variates(points.sizes["block"], per_year, longest)
    result = as_result(points, {}, interval, [asked_climate(points)])
    each = [_of_cell(cell, asked_climate(cell), variates, interval) for cell in cells]
    periods = period_of_variate(variates, per_year)
    curve = {
        "variate": ("variate", variates, labels("Gumbel variate of a block", "xi", points)),
        "return_period": ("variate", periods, describe("return_period", points)),
    }
    return with_table(result.assign(stacked(each, points)), points).assign_coords(curve)


def _of_cell(
    cell: xr.Dataset, at: Climate, variates: np.ndarray, interval: Interval
) -> dict[str, xr.Variable]:
    gev = distribution(cell, at)
    adjusted = adjusted_variate(block_variates(cell), block_exposures(cell))
    ranked = order_statistics(adjusted, gev, float(np.max(interval.confidence)))
    values = density_values(adjusted, gev)
    return {
        **{n: xr.Variable("block", ranked[n], labels(*ON_BLOCK[n], cell)) for n in ON_BLOCK},
        **_curve(cell, at, variates, interval),
        "density_at": xr.Variable("abscissa", values, describe("block_extreme", cell)),
        "density": xr.Variable("abscissa", gev.density(values), _density_labels(cell)),
    }


def _curve(
    cell: xr.Dataset, at: Climate, variates: np.ndarray, interval: Interval
) -> dict[str, xr.Variable]:
    answer = ask(cell, [codes.LEVEL] * len(variates), xr.Variable("target", variates), interval, at)
    levels = {"return_level": answer["value"]} | with_limits("return_level", answer, interval)
    return {
        name: xr.Variable(["variate"][: level.ndim], level.values, describe(name, cell))
        for name, level in levels.items()
    }


def _density_labels(cell: xr.Dataset) -> dict[str, str]:
    units = cell["block_extreme"].attrs.get("units")
    return {"long_name": "fitted density"} | ({"units": f"1/({units})"} if units else {})
