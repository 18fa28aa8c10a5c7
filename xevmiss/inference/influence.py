"""Influence curves of the parameters and the return levels, at chosen points."""

import numpy as np
import xarray as xr

from xevmiss.core.messages import warn
from xevmiss.core.metadata import OPTIONAL, describe, read_attribute
from xevmiss.inference import information as formulas
from xevmiss.inference.levels import period_coordinate
from xevmiss.inference.order_statistics import adjusted_variate
from xevmiss.inference.points import Point, cells_of, fit_at, require_fitted
from xevmiss.inference.pointwise import (
    block_climates,
    block_exposures,
    block_variates,
    distribution,
    labels,
    stacked,
    variate_or_end,
    with_table,
)
from xevmiss.inference.query import as_result
from xevmiss.inference.questions import Periods, require_likelihood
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


def influence(fit: xr.Dataset, periods: Periods | None, point: Point) -> xr.Dataset:
    result = influence_of(fit_at(fit, point), periods)
    if "comment" in result.attrs:
        warn([NO_INFORMATION, "A shape_prior='geophysical' keeps xi above that."])
    return result


def influence_of(points: xr.Dataset, periods: Periods | None) -> xr.Dataset:
    """For a fit that is already in memory, at one point or along one dimension."""
    require_likelihood(points, "influence()")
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
    observed = block_variates(cell).events[:, 0]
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
    seen = variate_or_end(gev, np.array(model.observable))
    if "threshold" in cell:
        seen[0] = max(seen[0], gev.variate(float(cell["threshold"].mean())))
    scores = formulas.censored_score(variates, gev.sigma, gev.xi, *seen)
    of_maxima = _inverse_information(cell)[:, :3] @ scores  # At `at`, the slopes score 0.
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


def _inverse_information(cell: xr.Dataset) -> np.ndarray:
    """For one block: the expected information of the paper's model, and else the observed."""
    model, used = model_of(cell), cell.isel(block=cell["weight"].values > 0)
    if cell["xi"] <= formulas.LEAST_XI:
        return np.full(cell["covariance"].shape, np.nan)
    if model.shape is not None or model.floor is not None or any(n in cell for n in OPTIONAL):
        signs = np.outer(model.signs, model.signs)
        return cell["covariance"].values * signs * used["weight"].values.sum()
    offsets = [used[f"covariate_{name}"] - used[f"at_{name}"] for name in model.covariates]
    information = formulas.mean_information(
        model,
        distribution(cell),
        distribution(used, block_climates(used)),
        np.reshape(offsets, (len(offsets), used.sizes["block"])).T,
        used["weight"].values,
    )
    scale = np.outer(*[np.diag(information) ** -0.5] * 2)  # So that units cannot upset the inverse
    return np.linalg.inv(information * scale) * scale
