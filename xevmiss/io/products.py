"""What a variable's labels say that it is: a total, and if so, of which of ECMWF's products.

The labels outlive the format. GRIB's keys become `GRIB_` attributes in NetCDF and Zarr, and the
Climate Data Store's older files and the public archives keep at least ECMWF's names. Nothing here
reads a value.

The periods are those of ECMWF's conversion table for accumulated variables: an ERA5 total covers
the hour up to its time, one of ERA5's ensemble covers three, and one of ERA5-Land runs from 00:00.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from xevmiss.time.calendars import HOUR

Product = Literal["ERA5", "ERA5's ensemble", "ERA5-Land"]

# ECMWF's accumulated parameters: the short name, and words of the long name. Some only ever grow.
GROWING = {
    **dict.fromkeys(["tp", "cp", "lsp"], "precipitation"),
    **dict.fromkeys(["sf", "csf", "lsf"], "snowfall"),
    **dict.fromkeys(["ro", "sro", "ssro"], "runoff"),
    **dict.fromkeys(["ssrd", "ssr", "ssrdc", "ssrc", "fdir", "cdir", "uvb"], "radiation"),
    **dict.fromkeys(["tisr", "tsr", "tsrc", "strd", "strdc"], "radiation"),
    "smlt": "snowmelt",
    "sund": "sunshine",
}
SIGNED = {
    **dict.fromkeys(["e", "es", "pev", "evabs", "evaow", "evatc", "evavt"], "evaporation"),
    **dict.fromkeys(["str", "strc", "ttr", "ttrc"], "radiation"),
    **dict.fromkeys(["sshf", "slhf"], "heat flux"),
    **dict.fromkeys(["ewss", "nsss"], "stress"),
}
ACCUMULATED = GROWING | SIGNED
# The commonest of those, by number, for a variable that was renamed.
PARAMETER_IDS = {228: "tp", 143: "cp", 142: "lsp", 144: "sf", 205: "ro", 169: "ssrd", 182: "e"}
# ECMWF's long names for its extremes and means over a step.
OVER_A_STEP = re.compile(r".*since previous post-processing|(mean|time-mean) .* (rate|flux)", re.I)

PARAMETER = "ecmwf_parameter"  # The attribute that stands in for labels that were lost

CLASSES: dict[str, Product] = {"ea": "ERA5", "l5": "ERA5-Land"}  # In ECMWF's archive
GRID_DEGREES: dict[float, Product] = {0.1: "ERA5-Land", 0.25: "ERA5"}


def ecmwf_total(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """The short name of the accumulated parameter of ECMWF's that this is, if it is one."""
    if PARAMETER in attrs:
        return str(attrs[PARAMETER])
    number = attrs.get("GRIB_paramId")
    if isinstance(number, int | np.integer) and number in PARAMETER_IDS:
        return PARAMETER_IDS[int(number)]
    short = str(attrs.get("GRIB_shortName", attrs.get("short_name", name))).lower()
    long_name = str(attrs.get("long_name")).lower()
    is_named = short in ACCUMULATED and ACCUMULATED[short] in long_name
    is_rate = re.search(r"\bW\b|(s|h|day)\W*-1|/ *[shd]", str(attrs.get("units")))
    return short if is_named and not is_rate else None


def restore_label(array: xr.DataArray) -> xr.DataArray:
    """The array, labelled again if it is a total of ECMWF's that lost its attributes or name.

    Arithmetic may drop the attributes. What is left counts only beside ECMWF's own coordinates.
    """
    is_rain = array.attrs.get("long_name") == "Total precipitation"
    short = "tp" if is_rain else array.name
    is_lost = "GRIB_stepType" not in array.attrs and not is_total(array.name, array.variable)
    if is_lost and short in PARAMETER_IDS.values() and _has_download_coordinates(array):
        return array.assign_attrs({PARAMETER: short})
    return array


def _has_download_coordinates(array: xr.DataArray) -> bool:
    """Whether it has cfgrib's coordinates, or the hours of the store's new or old files."""
    coords = array.coords.variables
    if {"step", "valid_time", "surface"} <= set(coords):
        return True
    for time in (c for c in coords.values() if c.dtype.kind == "M" and c.ndim == 1 and c.size > 1):
        is_new = "expver" in coords and coords["expver"].dims == time.dims
        is_old = str(time.encoding.get("units")).startswith("hours since 1900-01-01")
        if is_new or (is_old and time.encoding.get("dtype") == np.int32):
            return bool(np.abs(np.diff(time.values)).min() == np.timedelta64(1, "h"))
    return False


def is_total(name: Hashable, variable: xr.Variable) -> bool:
    """Whether the labels call each value an accumulation. They may not say from when."""
    step_type = variable.attrs.get("GRIB_stepType", "instant")
    if step_type != "instant":
        return bool(step_type == "accum")
    # GRIB 1 has ECMWF's forecast totals as instants.
    return ecmwf_total(name, variable.attrs) is not None


def is_statistic(variable: xr.Variable) -> bool:
    """Whether the labels call each value the extreme or the mean of a stretch up to its time."""
    if variable.attrs.get("GRIB_stepType") in ("max", "min", "avg"):
        return True
    return bool(OVER_A_STEP.fullmatch(str(variable.attrs.get("long_name"))))


def is_sum(variable: xr.Variable) -> bool:
    """Whether CF's `cell_methods` call each value a sum over time."""
    return bool(re.search(r"time: *sum", str(variable.attrs.get("cell_methods")), re.IGNORECASE))


def is_monthly_forecast(variable: xr.Variable) -> bool:
    """Whether this is a seasonal forecast's statistic of each month, valid at the month's end."""
    return variable.attrs.get("GRIB_dataType") in ("fcmean", "fcmax", "fcmin", "hcmean")


def is_era5_schedule(starts: np.ndarray, leads: np.ndarray) -> bool:
    """ERA5's short forecasts start at 06:00 and 18:00. Unlike others' totals, theirs are steps."""
    return bool(np.all(starts % (12 * HOUR) == 6 * HOUR) and leads.max() <= 18 * HOUR)


def is_ensemble(variable: xr.Variable) -> bool:
    """Whether these are an ensemble's members, or its mean or spread."""
    has_members = variable.sizes.get("number", 1) > 1
    return has_members or variable.attrs.get("GRIB_dataType") in ("em", "es")


def wrf_bucket(dataset: xr.Dataset, name: Hashable) -> float:
    """How much WRF takes out of a total of rain whenever it has that much, or 0."""
    is_rain = name in ("RAINC", "RAINNC")
    return max(float(dataset.attrs.get("BUCKET_MM", 0)), 0.0) if is_rain else 0.0


def find_product(dataset: xr.Dataset, name: Hashable) -> Product | None:
    """The product, by its class in the archive or else by its grid.

    A download may be on any grid that was asked for, so this is only the likeliest one.
    """
    attrs = dataset.variables[name].attrs
    if str(attrs.get("GRIB_centre", dataset.attrs.get("GRIB_centre", "ecmf"))) != "ecmf":
        return None
    if "GRIB_marsClass" in attrs:
        return CLASSES.get(attrs["GRIB_marsClass"])
    if is_ensemble(dataset.variables[name]):
        return "ERA5's ensemble"
    degrees = attrs.get("GRIB_iDirectionIncrementInDegrees", _grid_spacing(dataset))
    if not isinstance(degrees, int | float | np.number):
        return None
    return GRID_DEGREES.get(round(float(degrees), 3))


def _grid_spacing(dataset: xr.Dataset) -> float | None:
    for name in ("longitude", "latitude", "lon", "lat"):
        if name in dataset.xindexes and dataset[name].size > 1 and dataset[name].dtype.kind == "f":
            return float(abs(np.diff(dataset[name].values[:2])[0]))
    return None


def has_file_times(time: xr.Variable) -> bool:
    """Whether the times are a file's. Resampling or shifting them drops their encoding."""
    return "units" in time.encoding


def is_as_downloaded(dataset: xr.Dataset, time: xr.Variable) -> bool:
    """Whether each row is one that the Climate Data Store sent, and no sum of several.

    A user's sums keep the attributes. They lose `expver`, which runs along time in today's files,
    and the older files' times of type int32.
    """
    if not has_file_times(time):
        return False
    if "expver" in dataset.variables and dataset.variables["expver"].dims == time.dims:
        return True
    last_step = str(dataset.attrs.get("history")).splitlines()[:1]
    return "by grib_to_netcdf" in "".join(last_step) and time.encoding.get("dtype") == np.int32
