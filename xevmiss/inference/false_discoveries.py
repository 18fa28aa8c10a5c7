"""Which of a grid's tests are significant, with the false discovery rate held over all of them."""

from functools import partial

import numpy as np
import xarray as xr


def significant(p_value: xr.Variable, rate: float) -> xr.Variable:
    return xr.apply_ufunc(
        partial(discoveries, rate=rate),
        p_value.chunk(-1) if p_value.chunks else p_value,
        dask="parallelized",
        output_dtypes=[bool],
    )


def discoveries(p_values: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's procedure, over the cells that have a p-value."""
    from scipy.stats import false_discovery_control

    p_values = np.asarray(p_values)
    is_tested, found = ~np.isnan(p_values), np.zeros(p_values.shape, bool)
    if is_tested.any():
        found[is_tested] = false_discovery_control(p_values[is_tested]) <= rate
    return found
