"""The numbers of the PP, QQ and return level plots of peaks, or of the r largest, for one cell.

On the scale of the Gumbel variate y, a block's events are a Poisson process of rate r exp(-y).
"""

import numpy as np
from scipy.special import gammaincinv

from xevmiss.inference.order_statistics import probability_plot, quantile_plot, tails_of
from xevmiss.inference.plotting_positions import plotting_positions
from xevmiss.model.distribution import GEV


def peak_statistics(
    events: np.ndarray, threshold: np.ndarray, exposure: np.ndarray, gev: GEV, confidence: float
) -> dict[str, np.ndarray]:
    """From variates on (block, rank). A block with no threshold is known down to its last event."""
    has_threshold = ~np.isnan(threshold)
    known_from = np.where(has_threshold, threshold, np.fmin.reduce(events, axis=1))
    is_last = np.arange(1, events.shape[1] + 1) == (~np.isnan(events)).sum(axis=1, keepdims=True)
    excess = np.where(
        is_last & ~has_threshold[:, None], np.nan, events - known_from[:, None]
    ).ravel()
    mass, position = plotting_positions(excess, *np.full((2, excess.size), np.nan))
    found = probability_plot(-np.expm1(-excess), mass, position, confidence)
    rate, count = _observed_rate(events.ravel(), known_from, exposure)
    band = -np.log(rate / count * gammaincinv(count, tails_of(confidence)))
    found |= quantile_plot(-np.log(rate), band, gev) | {"variate": -np.log(rate)}
    found = {f"peak_{name}": array.reshape(events.shape) for name, array in found.items()}
    return found | {"adjusted_peak": gev.level(events)}


def _observed_rate(
    events: np.ndarray, known_from: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Nelson and Aalen's rate of events as extreme as each, and how many that is worth.

    An event counts for one over the exposure of the blocks in which it would have been kept.
    """
    blocks, order = np.argsort(known_from), np.argsort(-events, kind="stable")
    watching = np.searchsorted(known_from[blocks], events[order], "right") - 1
    each = np.where(np.isnan(events[order]), np.nan, 1 / np.cumsum(exposure[blocks])[watching])
    rate, back = np.cumsum(each), np.argsort(order)
    return rate[back], (rate**2 / np.cumsum(each**2))[back]
