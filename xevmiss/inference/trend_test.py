"""The test of no trend in every cell, with the false discovery rate held over the grid."""

import xarray as xr

from xevmiss.core.messages import fraction
from xevmiss.inference.false_discoveries import significant
from xevmiss.inference.query import as_result
from xevmiss.model.formats import model_of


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
