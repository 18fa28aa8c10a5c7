"""How the scale follows the location among neighbours: sigma = a + b mu.

Among rivers a is near 0, and among temperatures b may be. Unlike the ratio sigma / mu, the line
says the same in any units, whatever their zero.
"""

from typing import NamedTuple

import numpy as np

SLOPE_SD = 0.5  # What is known of b beforehand. It matters only if the locations hardly differ.
N_MOMENTS = 7


class ScaleLaw(NamedTuple):
    intercept: np.ndarray
    slope: np.ndarray
    slope_variance: np.ndarray
    centre: np.ndarray  # The location at which the line is best known

    def scale(self, location: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * location


def moments(location: np.ndarray, scale: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each cell's terms of a least-squares fit whose errors are in proportion to `unit`."""
    one, x, y = 1 / unit, location / unit, scale / unit
    return np.column_stack([one * one, one * x, x * x, one * y, x * y, y * y, np.ones_like(x)])


def fitted_law(sums: np.ndarray, count: np.ndarray) -> ScaleLaw:
    """From sums of `moments`, each weighted by its cell's count of extremes."""
    one, x, xx, y, xy, yy, weight = sums.T
    centre = x / one
    spread, product = np.maximum(xx - centre * x, 0), xy - centre * y
    slope = product / (spread + SLOPE_SD**-2)
    squares = yy - y * y / one - slope * (2 * product - slope * spread)
    scatter = np.maximum(squares / weight * count, 1.0)  # Sampling error alone gives about 1.
    information = spread / scatter + SLOPE_SD**-2
    slope = product / scatter / information
    return ScaleLaw(y / one - slope * centre, slope, 1 / information, centre)
