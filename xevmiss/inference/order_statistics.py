"""The numbers of the PP, QQ, return level and density plots, for one cell."""

import numpy as np
from scipy.special import betaincinv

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


def order_statistics(variate: np.ndarray, gev: GEV, confidence: float) -> dict[str, np.ndarray]:
    """Each adjusted block, beside what is expected at its rank. Unused blocks are NaN."""
    n = np.count_nonzero(~np.isnan(variate))
    rank = np.where(np.isnan(variate), np.nan, np.argsort(np.argsort(variate, kind="stable")) + 1)
    position = rank / (n + 1)
    tails = np.array([[1 - confidence], [1 + confidence]]) / 2
    band = betaincinv(rank, n + 1 - rank, tails)
    lowest, highest = np.sort(gev.level(variate_of_probability(band)), axis=0)
    return {
        "probability": probability_of_variate(variate),
        "adjusted_extreme": gev.level(variate),
        "plotting_position": position,
        "probability_lower": band[0],
        "probability_upper": band[1],
        "model_quantile": gev.level(variate_of_probability(position)),
        "quantile_lower": lowest,
        "quantile_upper": highest,
    }


def curve_variates(n_blocks: int, blocks_per_year: float, longest_period: float) -> np.ndarray:
    """A grid that covers every plotting position, and reaches the longest return period."""
    first = variate_of_probability(0.5 / (n_blocks + 1))
    beyond = variate_of_probability(1 - 1 / (RECORDS_AHEAD * (n_blocks + 1)))
    last = max(beyond, variate_of_period(longest_period, blocks_per_year))
    return np.linspace(first, last, CURVE_POINTS)


def density_values(variate: np.ndarray, gev: GEV) -> np.ndarray:
    """Rising values that cover the adjusted blocks, and lie closest where the density bends."""
    ends = np.array([LEFT_OUT, 1 - (LEFT_OUT_IF_HEAVY if gev.xi > 0 else LEFT_OUT)])
    span = np.append(variate_of_probability(ends), variate)
    return np.sort(gev.level(np.linspace(np.nanmin(span), np.nanmax(span), DENSITY_POINTS)))
