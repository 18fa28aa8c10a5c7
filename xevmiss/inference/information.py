"""Influence functions: the inverse expected information times the score of one complete block.

Everything here is of maxima, in the order mu, sigma, xi and then any slopes.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import digamma, gamma, log_ndtr, ndtri_exp

from xevmiss.model.distribution import GEV, standard_level, standard_level_by_xi
from xevmiss.model.specification import TRENDS, Model

LEAST_XI = -0.5  # At or below this, the expected information is infinite.
# The closed form divides by xi^4. Nearer to 0 than this, it is interpolated from either side.
NEAR_GUMBEL = 0.015
NODES = NEAR_GUMBEL * np.array([-4, -3, -2, -1, 1, 2, 3, 4])


def normal_quantile(variate: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return ndtri_exp(-np.exp(-variate))


def variate_of_normal_quantile(quantile: np.ndarray) -> np.ndarray:
    return -np.log(-log_ndtr(quantile))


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
    """The score if a maximum beyond these variates is known only to be so.

    With peaks or the r largest it is the mean score of the blocks that have that maximum.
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
    """On (variate, parameter)."""
    by_xi = sigma * standard_level_by_xi(variate, xi)
    return np.column_stack([np.ones_like(variate), standard_level(variate, xi), by_xi])


def expected_information(xi: float) -> np.ndarray:
    """That of one block with sigma = 1 (Prescott and Walden 1980), or NaN where there is none."""
    if xi <= LEAST_XI:
        return np.full((3, 3), np.nan)
    if abs(xi) >= NEAR_GUMBEL:
        return _closed_form(xi)
    entries = np.array([_closed_form(node).ravel() for node in NODES]).T
    return np.reshape([Polynomial.fit(NODES, e, len(NODES) - 1)(xi) for e in entries], (3, 3))


def _closed_form(xi: float) -> np.ndarray:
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


def mean_information(
    model: Model, gev: GEV, blocks: GEV, offsets: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The information per block, with each block's share of the prior's.

    `blocks` has each used block's own mu and sigma, and `offsets` its covariates less those of
    `gev`, on (block, covariate).
    """
    chain = _chain(model, gev, blocks, offsets)
    total = np.einsum("b,bij,ik,bkl->jl", weight, chain, expected_information(gev.xi), chain)
    total[2, 2] += _prior_information(model.shape_prior, gev.xi)
    return total / weight.sum()


def _chain(model: Model, gev: GEV, blocks: GEV, offsets: np.ndarray) -> np.ndarray:
    """The derivatives of each block's mu and sigma, over its sigma, and of xi: (block, 3, all)."""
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
    if isinstance(prior, tuple):
        return 1 / prior[1] ** 2
    return 5 / (0.5 - xi) ** 2 + 8 / (0.5 + xi) ** 2 if prior else 0.0
