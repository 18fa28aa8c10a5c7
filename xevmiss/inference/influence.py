"""Influence curves of the parameters and the return levels, at chosen points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.messages import warn
from xevmiss.core.metadata import describe, read_attribute
from xevmiss.inference import information as formulas
from xevmiss.inference.levels import period_coordinate
from xevmiss.inference.order_statistics import adjusted_variate
from xevmiss.inference.points import cells_of, fit_at, require_fitted
from xevmiss.inference.pointwise import (
    block_climates,
    block_exposures,
    block_variates,
    distribution,
    labels,
    stacked,
    with_table,
)
from xevmiss.inference.query import as_result
from xevmiss.model.formats import model_of
from xevmiss.model.periods import variate_of_period

# The curves span the first of these either way, and up to the second if blocks lie there.
LEAST_REACH, MOST_REACH = 4, 10
STEPS_PER_UNIT = 20
NO_INFORMATION = (
    "The expected information does not exist where xi <= -0.5, so the influence there is NaN."
)
ON_BLOCK = {
    "observed_quantile": "normal quantile of the extreme, were its block complete",
    "adjusted_quantile": "normal quantile of the extreme, given its block's exposure",
}


def influence(fit: xr.Dataset, periods: Any, point: Mapping[str, Any]) -> xr.Dataset:
    result = influence_of(fit_at(fit, point), periods)
    if "comment" in result.attrs:
        warn([NO_INFORMATION, "A shape_prior='geophysical' keeps xi above that."])
    return result


def influence_of(points: xr.Dataset, periods: Any) -> xr.Dataset:
    """For a fit that is already in memory, at one point or along one dimension."""
    cells = [require_fitted(cell) for cell in cells_of(points)]
    periods = read_attribute(points, "return_periods") if periods is None else periods
    coordinate = period_coordinate(periods, points)
    blocks = stacked([_block_quantiles(cell) for cell in cells], points)
    grid = _grid(blocks["observed_quantile"].values)
    curves = stacked([_curves(cell, grid, coordinate.values) for cell in cells], points)
    result = with_table(as_result(points, {}, {}).assign(curves | blocks), points)
    if (points["xi"] <= formulas.LEAST_XI).any():
        result.attrs["comment"] = NO_INFORMATION
    quantiles = ("normal_quantile", grid, labels("normal quantile", "xi", points))
    return result.assign_coords(normal_quantile=quantiles, return_period=coordinate)


def _block_quantiles(cell: xr.Dataset) -> dict[str, xr.Variable]:
    observed = block_variates(cell)
    variates = observed, adjusted_variate(observed, block_exposures(cell))
    return {
        name: xr.Variable("block", formulas.normal_quantile(variate), labels(words, "xi", cell))
        for (name, words), variate in zip(ON_BLOCK.items(), variates, strict=True)
    }


def _grid(quantiles: np.ndarray) -> np.ndarray:
    reaches = np.clip([-np.nanmin(quantiles), np.nanmax(quantiles)], LEAST_REACH, MOST_REACH)
    below, above = np.ceil(reaches * STEPS_PER_UNIT)
    return np.arange(-below, above + 1) / STEPS_PER_UNIT


def _curves(cell: xr.Dataset, grid: np.ndarray, periods: np.ndarray) -> dict[str, xr.Variable]:
    model, gev = model_of(cell), distribution(cell)
    variates = formulas.variate_of_normal_quantile(grid)
    of_maxima = formulas.parameter_influence(variates, gev, _information(cell))
    level_variates = variate_of_period(periods, model.blocks_per_year)
    levels = formulas.level_gradient(level_variates, gev.sigma, gev.xi) @ of_maxima[:3]
    curves = dict(zip(model.parameters, model.signs[:, None] * of_maxima, strict=True))
    curves["return_level"] = model.sign * levels
    return {
        name: xr.Variable(
            ("return_period", "normal_quantile")[-curve.ndim :],
            curve,
            labels(f"influence on {describe(name, cell)['long_name']}", name, cell),
        )
        for name, curve in curves.items()
    }


def _information(cell: xr.Dataset) -> np.ndarray:
    model, used = model_of(cell), cell.isel(block=cell["weight"].values > 0)
    offsets = [used[f"covariate_{name}"] - used[f"at_{name}"] for name in model.covariates]
    return formulas.mean_information(
        model,
        distribution(cell),
        distribution(used, block_climates(used)),
        np.reshape(offsets, (len(offsets), used.sizes["block"])).T,
        used["weight"].values,
    )
