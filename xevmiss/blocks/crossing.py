"""Whether the return levels of a fit's windows contradict each other."""

import numpy as np
import xarray as xr

from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import CURVES_CROSS

TOLERANCE = 1e-6


def crossing_caution(fit: xr.Dataset) -> xr.Variable:
    """`curves_cross` in the windows that cross another at any return period, and 0 elsewhere.

    It is on the fit's cells, and lazy if the fit is.
    """
    if fit.sizes.get("window", 0) < 2 or read_attribute(fit, "statistic") is None:
        return xr.Variable((), np.int16(0))
    lengths = fit["window_hours" if "window_hours" in fit.coords else "window"].values
    levels = fit.variables["return_level"]
    means = levels / xr.Variable("window", lengths) if fit.attrs["statistic"] == "sum" else levels
    sign = -1 if read_attribute(fit, "extreme") == "min" else 1
    return xr.apply_ufunc(
        _crossing,
        means.chunk({"window": -1, "return_period": -1}) if means.chunks else means,
        kwargs={"lengths": lengths.astype(float), "sign": sign},
        input_core_dims=[["return_period", "window"]],
        output_core_dims=[["window"]],
        dask="parallelized",
        output_dtypes=[np.int16],
        keep_attrs=False,
    )


def _crossing(means: np.ndarray, lengths: np.ndarray, sign: int) -> np.ndarray:
    order = np.argsort(lengths)
    means = means[..., order]
    totals = np.where(means > 0, means * lengths[order], np.nan)  # Only amounts must add up.
    crosses = (_fails_to_rise(totals) | _fails_to_rise(-sign * means)).any(axis=-2)
    return crosses[..., np.argsort(order)] * np.int16(CURVES_CROSS)


def _fails_to_rise(values: np.ndarray) -> np.ndarray:
    margin = TOLERANCE * np.abs(values)
    highest_before = np.fmax.accumulate(values, axis=-1)
    lowest_after = np.fmin.accumulate(values[..., ::-1], axis=-1)[..., ::-1]
    return (values < highest_before - margin) | (values > lowest_after + margin)
