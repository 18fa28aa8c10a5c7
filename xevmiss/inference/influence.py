"""Influence curves of the parameters and the return levels, at chosen points.

The influence of a maximum x says how far one more complete block with that maximum would move the
estimates, times the number of blocks (Simpson and Northrop, 2026, supplement):

    influence(x) = I**-1 score(x)

The score is the gradient of the block's log-density, and I is the expected information of one
block. A return level's influence is its gradient times that of the parameters. The curves are given
against the normal quantile Phi^-1(G(x)), so that different fits can be compared.

The formulas are those of maxima, with the parameters in the order mu, sigma, xi and any slopes.
"""

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from scipy.special import digamma, gamma, log_ndtr, ndtri_exp

from xevmiss.core.cf import OPTIONAL_VARIABLES, cf_attrs, read_attribute
from xevmiss.core.messages import warn
from xevmiss.inference.answers import as_result
from xevmiss.inference.diagnostics import (
    add_block_table,
    adjusted_variate,
    attrs_like,
    block_climates,
    block_exposures,
    block_variates,
    fitted_gev,
    stack_cells,
    variate_or_end,
)
from xevmiss.inference.options import Periods, require_likelihood
from xevmiss.inference.points import Point, cells_of, fit_at, require_fitted
from xevmiss.inference.return_levels import period_coordinate
from xevmiss.model.gev import GEV, standard_level, standard_level_by_xi, variate_of_period
from xevmiss.model.specification import TRENDS, Model, model_of

# The curves reach at least the first of these normal quantiles on each side. They go on as far as
# the second if blocks lie there.
LEAST_REACH, MOST_REACH = 4, 10
STEPS_PER_UNIT = 20
LEAST_XI = -0.5  # At or below this, the expected information is infinite.
# The closed form of the information divides by xi**4. Nearer to 0 than this, it is interpolated
# from shapes on either side.
NEAR_GUMBEL = 0.015
INTERPOLATION_SHAPES = NEAR_GUMBEL * np.array([-4, -3, -2, -1, 1, 2, 3, 4])
NO_INFORMATION = (
    "The expected information does not exist where xi <= -0.5, so the influence there is NaN."
)
BLOCK_QUANTILES = {
    "observed_quantile": "normal quantile of the extreme, were its block complete",
    "adjusted_quantile": "normal quantile of the extreme, given its block's exposure",
}


def influence(fit: xr.Dataset, periods: Periods | None, point: Point) -> xr.Dataset:
    result = influence_at_points(fit_at(fit, point), periods)
    if "comment" in result.attrs:
        warn([NO_INFORMATION, "A shape_prior='geophysical' keeps xi above that."])
    return result


def influence_at_points(points: xr.Dataset, periods: Periods | None) -> xr.Dataset:
    """The influence curves of a result of `fit_at`."""
    require_likelihood(points, "influence()")
    cells = [require_fitted(cell) for cell in cells_of(points)]
    periods = read_attribute(points, "return_periods") if periods is None else periods
    coordinate = period_coordinate(periods, points)
    blocks = stack_cells([_block_quantiles(cell) for cell in cells], points)
    grid = _quantile_grid(blocks["observed_quantile"].values)
    curves = stack_cells(
        [_influence_curves(cell, grid, coordinate.values) for cell in cells], points
    )
    result = add_block_table(as_result(points, {}, {}).assign(curves | blocks), points)
    if (points["xi"] <= LEAST_XI).any():
        result.attrs["comment"] = NO_INFORMATION
    quantiles = ("normal_quantile", grid, attrs_like("normal quantile", "xi", points))
    return result.assign_coords(normal_quantile=quantiles, return_period=coordinate)


def _block_quantiles(cell: xr.Dataset) -> dict[str, xr.Variable]:
    observed = block_variates(cell).events[:, 0]
    variates = observed, adjusted_variate(observed, block_exposures(cell))
    return {
        name: xr.Variable("block", normal_quantile(variate), attrs_like(words, "xi", cell))
        for (name, words), variate in zip(BLOCK_QUANTILES.items(), variates, strict=True)
    }


def _quantile_grid(quantiles: np.ndarray) -> np.ndarray:
    reaches = np.clip([-np.nanmin(quantiles), np.nanmax(quantiles)], LEAST_REACH, MOST_REACH)
    below, above = np.ceil(reaches * STEPS_PER_UNIT)
    return np.arange(-below, above + 1) / STEPS_PER_UNIT


def _influence_curves(
    cell: xr.Dataset, grid: np.ndarray, periods: np.ndarray
) -> dict[str, xr.Variable]:
    model = model_of(cell)
    gev = fitted_gev(cell)
    variates = variate_of_normal_quantile(grid)
    seen = variate_or_end(gev, np.array(model.observable))
    if "threshold" in cell:
        seen[0] = max(seen[0], gev.variate(float(cell["threshold"].mean())))
    if "low_outlier_threshold" in cell and cell["low_outlier_threshold"].notnull():
        seen[0] = max(seen[0], gev.variate(float(cell["low_outlier_threshold"])))
    scores = censored_score(variates, gev.sigma, gev.xi, *seen)
    of_maxima = _inverse_information(cell)[:, :3] @ scores  # At `at`, the slopes score 0.
    level_variates = variate_of_period(periods, model.blocks_per_year)
    levels = level_gradient(level_variates, gev.sigma, gev.xi) @ of_maxima[:3]
    curves = dict(zip(model.parameters, model.signs[:, None] * of_maxima, strict=True))
    curves["return_level"] = model.sign * levels
    return {
        name: xr.Variable(
            ("return_period", "normal_quantile") if name == "return_level" else "normal_quantile",
            curve,
            attrs_like(f"influence on {cf_attrs(name, cell)['long_name']}", name, cell),
        )
        for name, curve in curves.items()
    }


def normal_quantile(variate: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return ndtri_exp(-np.exp(-variate))


def variate_of_normal_quantile(quantile: np.ndarray) -> np.ndarray:
    return -np.log(-log_ndtr(quantile))


# The score


def score(variate: np.ndarray, sigma: float, xi: float) -> np.ndarray:
    """The gradient of a block's log-density, on (parameter, variate)."""
    steepness = (1 + xi - np.exp(-variate)) * np.exp(-xi * variate)
    by_sigma = (steepness * standard_level(variate, xi) - 1) / sigma
    return np.array(
        [steepness / sigma, by_sigma, steepness * standard_level_by_xi(variate, xi) - variate]
    )


def censored_score(
    variate: np.ndarray, sigma: float, xi: float, lowest: float, highest: float
) -> np.ndarray:
    """The score, if a maximum beyond these variates is known only to lie beyond them.

    With peaks or the r largest, it is the mean score of the blocks that have that maximum.
    """
    scores = score(variate, sigma, xi)
    for end, is_beyond in ((lowest, variate <= lowest), (highest, variate >= highest)):
        if is_beyond.any():
            intensity = np.exp(-end)
            of_log_g = (
                -intensity * np.exp(-xi * end) / sigma * level_gradient(np.array([end]), sigma, xi)
            )
            scores[:, is_beyond] = of_log_g.T * (1 if end == lowest else -1 / np.expm1(intensity))
    return scores


def level_gradient(variate: np.ndarray, sigma: float, xi: float) -> np.ndarray:
    """The gradient of the level at each variate, on (variate, parameter)."""
    by_xi = sigma * standard_level_by_xi(variate, xi)
    return np.column_stack([np.ones_like(variate), standard_level(variate, xi), by_xi])


# The information


def _inverse_information(cell: xr.Dataset) -> np.ndarray:
    """The inverse information of one block.

    The expected information is known only for the paper's model of exact maxima. With a fixed
    shape, censoring, peaks or pooling, the observed information stands in for it.
    """
    model = model_of(cell)
    used = cell.isel(block=cell["weight"].values > 0)
    if cell["xi"] <= LEAST_XI:
        return np.full(cell["covariance"].shape, np.nan)
    if (
        model.shape is not None
        or model.floor is not None
        or any(n in cell and cell[n].notnull().any() for n in OPTIONAL_VARIABLES)
    ):
        signs = np.outer(model.signs, model.signs)
        return cell["covariance"].values * signs * used["weight"].values.sum()
    offsets = [used[f"covariate_{name}"] - used[f"at_{name}"] for name in model.covariates]
    information = mean_information(
        model,
        fitted_gev(cell),
        fitted_gev(used, block_climates(used)),
        np.reshape(offsets, (len(offsets), used.sizes["block"])).T,
        used["weight"].values,
    )
    # Invert with a unit diagonal, so that the data's units cannot cost precision.
    diagonal = np.diag(information) ** -0.5
    scale = np.outer(diagonal, diagonal)
    return np.linalg.inv(information * scale) * scale


def mean_information(
    model: Model, gev: GEV, blocks: GEV, offsets: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The information per block, with each block's share of the prior's.

    `blocks` has each used block's own mu and sigma, and `offsets` its covariates less those of
    `gev`, on (block, covariate).
    """
    chain = _parameter_jacobian(model, gev, blocks, offsets)
    total = np.einsum("b,bij,ik,bkl->jl", weight, chain, expected_information(gev.xi), chain)
    total[2, 2] += _prior_information(model.shape_prior, gev.xi)
    return total / weight.sum()


def expected_information(xi: float) -> np.ndarray:
    """The information of one block with sigma = 1 (Prescott and Walden, 1980), or NaN if none."""
    if xi <= LEAST_XI:
        return np.full((3, 3), np.nan)
    if abs(xi) >= NEAR_GUMBEL:
        return _closed_form_information(xi)
    entries = np.array([_closed_form_information(node).ravel() for node in INTERPOLATION_SHAPES]).T
    return np.reshape(
        [
            Polynomial.fit(INTERPOLATION_SHAPES, e, len(INTERPOLATION_SHAPES) - 1)(xi)
            for e in entries
        ],
        (3, 3),
    )


def _closed_form_information(xi: float) -> np.ndarray:
    g, c = gamma(2 + xi), 1 - np.euler_gamma
    p = (1 + xi) ** 2 * gamma(1 + 2 * xi)
    q = g * (digamma(1 + xi) + (1 + xi) / xi)
    mu_sigma = -(p - g) / xi
    mu_xi = -(q - p / xi) / xi
    sigma_sigma = (1 - 2 * g + p) / xi**2
    sigma_xi = -(c + (1 - g) / xi - q + p / xi) / xi**2
    xi_xi = (np.pi**2 / 6 + (c + 1 / xi) ** 2 - 2 * q / xi + p / xi**2) / xi**2
    return np.array(
        [[p, mu_sigma, mu_xi], [mu_sigma, sigma_sigma, sigma_xi], [mu_xi, sigma_xi, xi_xi]]
    )


def _parameter_jacobian(model: Model, gev: GEV, blocks: GEV, offsets: np.ndarray) -> np.ndarray:
    """The derivatives of each block's mu, sigma and xi in the parameters, on (block, 3, parameter).

    Those of mu and sigma are divided by the block's sigma, since the information is for sigma = 1.
    """
    zero, one = np.zeros(len(offsets)), np.ones(len(offsets))
    by_slope = {
        "mu": [one / blocks.sigma, zero, zero],
        "log_sigma": [zero, one, zero],
        "relative": [gev.sign * blocks.mu / blocks.sigma, one, zero],
    }
    by_mu = one / (gev.sigma if model.trend == "proportional" else blocks.sigma)
    columns = np.array([[by_mu, zero, zero], [zero, one / gev.sigma, zero], [zero, zero, one]])
    slopes = [np.array(by_slope[of]) * x for of in TRENDS[model.trend][1] for x in offsets.T]
    return np.array([*columns, *slopes]).T


def _prior_information(prior: str | tuple[float, float] | None, xi: float) -> float:
    """Minus the second derivative of the log prior of xi. The geophysical prior is a Beta(6, 9)."""
    if isinstance(prior, tuple):
        return 1 / prior[1] ** 2
    return 5 / (0.5 - xi) ** 2 + 8 / (0.5 + xi) ** 2 if prior else 0.0
