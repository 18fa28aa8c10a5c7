"""Low outliers: the years in which a river hardly flows, which say nothing of its floods.

A GEV distribution can pile up its smallest values against zero only with a very heavy tail. So a
few maxima of 0, 0.1 and 0.3 among floods of hundreds give a shape of 2, and absurd levels. As in
the United States' guidelines for floods (Bulletin 17C), such a year then counts only as "below the
threshold". It still shows how often floods occur.

A cell's threshold is a fixed share of a large flood of its own. Censoring is never wrong, and costs
little where it was not needed. It applies only to maxima that are never negative.
"""

import numpy as np
import xarray as xr

from xevmiss.core.cf import add_cf_attrs
from xevmiss.model.options import ONE_MAXIMUM_NEEDED

# These are part of the meaning of preset="design", so they never change.
LARGE_FLOOD = 0.9  # This quantile of the cell's maxima
SHARE = 0.1  # A maximum is a low outlier if it is at most this share of the large flood.
LEAST_EXACT = 5  # So many of the largest maxima stay as they are, unless they are 0.


def add_low_outlier_threshold(table: xr.Dataset) -> xr.Dataset:
    """The table with each cell's `low_outlier_threshold`: NaN if it has no low outliers."""
    if table["block_extreme"].attrs["extreme"] == "min" or "block_peaks" in table:
        raise ValueError(ONE_MAXIMUM_NEEDED)
    threshold = xr.apply_ufunc(
        _find_threshold,
        table.variables["block_extreme"],
        table.variables["in_record"],
        input_core_dims=[["block"], ["block"]],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={"allow_rechunk": True, "meta": np.empty(0)},
    )
    return table.assign(add_cf_attrs({"low_outlier_threshold": threshold}, table))


def _find_threshold(maxima: np.ndarray, in_record: np.ndarray) -> np.ndarray:
    maxima = np.where((in_record == 1) & np.isfinite(maxima), maxima, np.nan).astype(np.float64)
    if not maxima.shape[-1]:
        return np.full(maxima.shape[:-1], np.nan)
    ordered = np.sort(maxima, axis=-1)  # NaN goes last.
    n = np.isfinite(ordered).sum(axis=-1)

    def take(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.maximum(rank, 0)[..., None], axis=-1)[..., 0]

    large = take(np.ceil(LARGE_FLOOD * n - 1e-9).astype(np.intp) - 1)
    # The margin makes a maximum of just that share count as low, in any units.
    threshold = SHARE * large * (1 + 1e-6)
    threshold = np.minimum(threshold, take(n - LEAST_EXACT) * (1 - 1e-6))
    smallest, largest = ordered[..., 0], take(n - 1)
    has_low = (smallest >= 0) & (smallest <= threshold) & (largest > 0)
    return np.where(has_low, threshold, np.nan)
