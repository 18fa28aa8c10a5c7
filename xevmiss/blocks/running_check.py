"""Notice a running total that has no label, such as WRF's rain, during the first pass.

Only the values suggest it, so nothing is changed: the cells get the caution `running_total`. The
pass has the values at hand, so this reads nothing more, and it looks at only a few of them.
"""

from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xevmiss.blocks.graph import Search
from xevmiss.blocks.series import Reading
from xevmiss.core.flags import CAUTIONS, RUNNING_TOTAL, CautionBits
from xevmiss.core.messages import warn

SAMPLE_VALUES = 4000
USUAL_ROWS = 240  # The sample takes more rows if there are few cells.
FEWEST_RISES = 12
NOISE = 1e-3  # A smaller change, as a share of the value, may be packing's.


def running_search() -> Search:
    return Search(_count_changes, _add_counts)


def _count_changes(reading: Reading) -> np.ndarray:
    """How often, in a sample, a value rises, jumps, stays up, is reset, and falls less far."""
    values = reading.raw.values
    n_outer, n_rows, n_inner = values.shape
    n_cells = n_outer * n_inner
    # An odd stride keeps the cells from lying in one column of a grid.
    cells = np.arange(0, n_cells, n_cells * min(n_rows, USUAL_ROWS) // SAMPLE_VALUES | 1)
    n_taken = max(SAMPLE_VALUES // len(cells), USUAL_ROWS)
    start = max(n_rows - n_taken, 0) // 2
    sample = values[cells // n_inner, start : start + n_taken, cells % n_inner]
    before, after = sample[:, :-1], sample[:, 1:]
    with np.errstate(invalid="ignore", over="ignore"):  # Infinities are gaps.
        gain = after - before
        rises, falls = gain > 0, gain < -NOISE * np.abs(before)
        # A clock, or a steady trend, also only rises. Rain comes in bursts.
        jumps = rises[:, 1:] & (gain[:, 1:] > 3 * np.abs(gain[:, :-1]))
        resets = falls & (after >= 0) & (after < before / 2)
        kinds = rises, jumps, (before > 0) & (after >= before), resets, falls & ~resets
    return np.array([np.count_nonzero(kind) for kind in kinds])


def _add_counts(*counts: np.ndarray) -> np.ndarray:
    return reduce(np.add, counts)


def add_running_caution(table: dict[str, Any], counts: np.ndarray) -> dict[str, Any]:
    """The table's cautions, with one more in each cell with values if the sample runs on."""
    rises, jumps, stays_up, resets, other_falls = counts
    is_running = (
        rises >= FEWEST_RISES
        and jumps >= 0.05 * rises
        and resets <= 0.2 * stays_up
        and other_falls <= 0.2 * resets + 0.01 * rises
    )
    has_caution = is_running & table["n_observed"].any(axis=-1)
    return {"cautions": np.asarray(table["cautions"] | has_caution * CautionBits(RUNNING_TOTAL))}


def warn_of_running_total(table: xr.Dataset) -> xr.Dataset:
    """Give the caution as a warning: now, or else when a lazy table's extremes are computed."""
    extremes = table.variables["block_extreme"]
    cautions = table.variables["cautions"]
    if extremes.chunks is None:
        _warn_if_running(extremes.values, cautions.values)
        return table
    cautions = cautions.set_dims(extremes.dims)
    data = extremes.data.map_blocks(
        _warn_if_running, cautions.data, chunks=extremes.chunks, meta=meta_from_array(extremes.data)
    )
    return table.assign(block_extreme=extremes.copy(data=data))


def _warn_if_running(extremes: np.ndarray, cautions: np.ndarray) -> np.ndarray:
    if np.any(cautions & RUNNING_TOTAL):
        flag = CAUTIONS["running_total"]
        warn([f"In some cells {flag.meaning} (running_total).", flag.remedy])
    return extremes
