"""The numbers of the PP, QQ, return level and density plots, for one cell."""

import numpy as np
from scipy.special import betaincinv

from xevmiss.inference.plotting_positions import plotting_positions
from xevmiss.model.distribution import GEV, probability_of_variate, variate_of_probability
from xevmiss.model.periods import variate_of_period

CURVE_POINTS = 80
DENSITY_POINTS = 300
# The probability that the density may leave out of a tail. A heavy one would fill the plot.
LEFT_OUT, LEFT_OUT_IF_HEAVY = 0.0005, 0.005
RECORDS_AHEAD = 4  # The return level curve reaches at least so many lengths of the record.


def adjusted_variate(variate: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The complete block's variate at the same probability, which is G^r."""
    return variate - np.log(exposure)


def probability_plot(
    probability: np.ndarray, mass: np.ndarray, position: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    """Each value's probability, beside the range of its place among 1 / mass uniform ones."""
    count = 1 / mass + 1
    band = betaincinv(position * count, (1 - position) * count, tails_of(confidence))
    return {
        "probability": probability,
        "plotting_position": position,
        "probability_lower": band[0],
        "probability_upper": band[1],
    }


def quantile_plot(expected: np.ndarray, band: np.ndarray, gev: GEV) -> dict[str, np.ndarray]:
    """From the variates that are expected at each rank, and their limits on (2, value)."""
    lowest, highest = np.sort(gev.level(band), axis=0)
    return {
        "model_quantile": gev.level(expected),
        "quantile_lower": lowest,
        "quantile_upper": highest,
    }


def tails_of(confidence: float) -> np.ndarray:
    return np.array([[1 - confidence], [1 + confidence]]) / 2


def order_statistics(
    variate: np.ndarray, lower: np.ndarray, upper: np.ndarray, gev: GEV, confidence: float
) -> dict[str, np.ndarray]:
    """Each adjusted block, beside what is expected at its rank. All others are NaN.

    Blocks with no variate count in the ranks if they have bounds.
    """
    mass, position = plotting_positions(variate, lower, upper)
    found = probability_plot(probability_of_variate(variate), mass, position, confidence)
    band = np.array([found["probability_lower"], found["probability_upper"]])
    found |= quantile_plot(variate_of_probability(position), variate_of_probability(band), gev)
    inside = np.where(np.isinf(variate), np.nan, variate)
    return found | {"adjusted_extreme": gev.level(inside), "block_mass": mass}


def curve_variates(
    n_blocks: int, least: float, blocks_per_year: float, longest_period: float
) -> np.ndarray:
    """A grid over every plotting position, the least variate and the longest return period."""
    first = np.minimum(variate_of_probability(0.5 / (n_blocks + 1)), least)
    beyond = variate_of_probability(1 - 1 / (RECORDS_AHEAD * (n_blocks + 1)))
    last = max(beyond, variate_of_period(longest_period, blocks_per_year))
    return np.linspace(first, last, CURVE_POINTS)


def density_values(variate: np.ndarray, gev: GEV) -> np.ndarray:
    """Rising values that cover the adjusted blocks, and lie closest where the density bends."""
    ends = np.array([LEFT_OUT, 1 - (LEFT_OUT_IF_HEAVY if gev.xi > 0 else LEFT_OUT)])
    span = np.append(variate_of_probability(ends), variate[np.isfinite(variate)])
    return np.sort(gev.level(np.linspace(span.min(), span.max(), DENSITY_POINTS)))
