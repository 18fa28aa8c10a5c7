"""Goodness of fit in every cell, with the false discovery rate held over the grid."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.apply import apply_to_cells
from xevmiss.core.messages import fraction, whole_number
from xevmiss.inference.intervals import anderson_darling
from xevmiss.inference.query import as_result, fitted_variables
from xevmiss.model.formats import model_of

OUTPUTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "statistic": (np.float64, ()),
    "p_value": (np.float64, ()),
    "n_failed": (np.int32, ()),
}


def goodness_of_fit(
    fit: xr.Dataset, false_discovery_rate: Any, n_bootstrap: Any, seed: Any
) -> xr.Dataset:
    rate = fraction("false_discovery_rate", false_discovery_rate, 0.05)
    n_bootstrap, seed = whole_number("n_bootstrap", n_bootstrap, 2), whole_number("seed", seed, 0)
    work = partial(anderson_darling, model=model_of(fit), n_bootstrap=n_bootstrap, seed=seed)
    found = apply_to_cells(work, fitted_variables(fit, with_blocks=True), OUTPUTS)
    p_value, n_failed = found["p_value"], found.pop("n_failed")
    found["significant"] = xr.apply_ufunc(
        partial(discoveries, rate=rate),
        p_value.chunk(-1) if p_value.chunks else p_value,
        dask="parallelized",
        output_dtypes=[bool],
    )
    options = {"false_discovery_rate": rate, "n_bootstrap": n_bootstrap, "seed": seed}
    return as_result(fit, found | {"n_bootstrap_failed": n_failed}, options)


def discoveries(p_values: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's procedure, over the cells that have a p-value."""
    from scipy.stats import false_discovery_control

    p_values = np.asarray(p_values)
    is_tested, found = ~np.isnan(p_values), np.zeros(p_values.shape, bool)
    if is_tested.any():
        found[is_tested] = false_discovery_control(p_values[is_tested]) <= rate
    return found
