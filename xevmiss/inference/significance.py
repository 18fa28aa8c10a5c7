"""Tests of fit and of trend in every cell, with the false discovery rate held over the grid."""

from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.messages import fraction, whole_number
from xevmiss.core.parallel import apply_to_cells
from xevmiss.inference.bootstrap import anderson_darling
from xevmiss.inference.intervals import as_result
from xevmiss.inference.options import as_refits
from xevmiss.model.specification import fitted_variables, model_of

# MERGED: Goodness of fit in every cell, with the false discovery rate held over the grid.


OUTPUTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "statistic": (np.float64, ()),
    "p_value": (np.float64, ()),
    "n_failed": (np.int32, ()),
}


def goodness_of_fit(
    fit: xr.Dataset, false_discovery_rate: float, n_bootstrap: int, seed: int
) -> xr.Dataset:
    rate = fraction("false_discovery_rate", false_discovery_rate, 0.05)
    n_bootstrap, seed = as_refits("n_bootstrap", n_bootstrap), whole_number("seed", seed, 0)
    if any(name in fit for name in ("block_lower", "block_upper")):
        raise ValueError(
            "A fit with bounds cannot be tested, as its bootstrap cannot know which blocks would "
            "have had them. Test a fit to the fully gauged years, or look at plot.diagnostics()."
        )
    work = partial(anderson_darling, model=model_of(fit), n_bootstrap=n_bootstrap, seed=seed)
    found = apply_to_cells(work, fitted_variables(fit, with_blocks=True), OUTPUTS)
    n_failed = found.pop("n_failed")
    found["significant"] = significant(found["p_value"], rate)
    options = {"false_discovery_rate": rate, "n_bootstrap": n_bootstrap, "seed": seed}
    return as_result(fit, found | {"n_bootstrap_failed": n_failed}, options)


# MERGED: The test of no trend in every cell, with the false discovery rate held over the grid.


def trend_test(fit: xr.Dataset, false_discovery_rate: float) -> xr.Dataset:
    rate = fraction("false_discovery_rate", false_discovery_rate, 0.05)
    if not model_of(fit).covariates:
        raise ValueError("This fit has no trend. Fit with covariates, such as covariates='year'.")
    if "trend_p_value" not in fit:
        raise ValueError("This fit has lost its variable 'trend_p_value'. Use the whole fit.")
    p_value = fit.variables["trend_p_value"]
    options = {name: fit.attrs[name] for name in ("covariates", "trend")}
    result = as_result(
        fit,
        {"p_value": p_value, "significant": significant(p_value, rate)},
        {"false_discovery_rate": rate, **options},
    )
    result["p_value"].attrs["long_name"] = p_value.attrs["long_name"]
    result["significant"].attrs["long_name"] = (
        "whether there is a trend, at the false discovery rate"
    )
    return result


# MERGED: Which of a grid's tests are significant, with the false discovery rate held over all of them.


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
