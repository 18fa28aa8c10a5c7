"""McVittie and Murphy's second weight, F(m_i)^(n - n_i).

F is the empirical distribution of the cell's raw values. That of the block maxima, which the text
of Simpson and Northrop (2026) names, does not give their Table 1.
"""

from functools import partial
from typing import Any

import numpy as np

from xevmiss.blocks.high_values import as_maxima, high_values
from xevmiss.blocks.kernels.exceedance_lists import count_above
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.passes import Reading, Search
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.sweep import Sweep
from xevmiss.core.compilation import read_only


def weight2_search(sweep: Sweep, table: str, layout: Layout, recipe: Recipe) -> Search:
    levels = sweep.then("levels", partial(_levels, layout.n_possible, recipe), table)
    return Search(_count, _total, levels)


def _levels(n_possible: np.ndarray, recipe: Recipe, table: dict[str, Any]) -> np.ndarray:
    """The extremes whose F is needed: a complete block has weight 1 whatever its F."""
    is_wanted = (table["n_observed"] < n_possible) & (table["in_record"] == 1)
    levels = np.where(is_wanted, as_maxima(table["block_extreme"], recipe), np.nan)
    return levels.reshape(-1, len(n_possible))


def _count(reading: Reading, levels: np.ndarray) -> np.ndarray:
    floor, above = np.fmin.reduce(levels, axis=-1), np.zeros(levels.shape, np.int32)
    if not np.isnan(floor).all():
        high, _ = high_values(reading, floor)
        count_above(high.cells, read_only(high.values), read_only(levels), above)
    return above


def _total(*counts: np.ndarray) -> np.ndarray:
    return sum(counts[1:], counts[0])


def weights(layout: Layout, table: dict[str, Any], above: np.ndarray) -> np.ndarray:
    """On (..., block)."""
    n_observed, n_possible = table["n_observed"], layout.n_possible
    n_values = np.maximum(n_observed.sum(axis=-1, keepdims=True), 1)
    return (1.0 - above.reshape(n_observed.shape) / n_values) ** (n_possible - n_observed)
