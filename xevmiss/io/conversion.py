"""Make gaps of the user's missing codes, and then apply their scale and units."""

import math
import re
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.messages import warn
from xevmiss.io.request import RecordOptions

# Wide enough for a code that has been through float32 or a scale factor.
CODE_TOLERANCE = 3e-7
# No measurement is near a huge code, and people round those: 9.97e36 for 9.96921e36.
HUGE_CODE, HUGE_CODE_TOLERANCE = 1e19, 2e-3
# What a file says of its values as they were stored.
OUTDATED = ("valid_range", "valid_min", "valid_max", "actual_range", "units")
FACTOR_AND_UNITS = re.compile(r"(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([^\d\s./].*)")


def is_code(values: np.ndarray, code: float) -> np.ndarray:
    margin = abs(code) * (HUGE_CODE_TOLERANCE if abs(code) > HUGE_CODE else CODE_TOLERANCE)
    with np.errstate(over="ignore"):
        return (values >= code - margin) & (values <= code + margin)


def converted(
    name: Hashable, variable: xr.Variable, codes: Sequence[float], options: RecordOptions
) -> xr.Variable:
    scale = 1.0 if options.scale is None else options.scale
    variable, units = variable.copy(deep=False), _units(name, variable, scale, options.units)
    if codes or scale != 1:
        convert = partial(_convert, tuple(codes), scale)
        data = variable.data
        variable.data = data.map_blocks(convert) if variable.chunks else convert(data)
        variable.encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"}
    if scale != 1:
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in OUTDATED}
    if units is not None:
        variable.attrs["units"] = units
    return variable


def plain_units(units: object) -> str:
    """One spelling for 'm/s', 'm s**-1' and 'm s^-1'."""
    words = re.sub(r"\*\*|\^", "", str(units))
    words = re.sub(r"\s*/\s*([A-Za-z]+)(\d*)", lambda m: f" {m[1]}-{m[2] or 1}", words)
    return " ".join(words.split())


def _convert(codes: tuple[float, ...], scale: float, values: np.ndarray) -> np.ndarray:
    result = values.astype(np.float32 if values.dtype == np.float32 else np.float64)
    for code in codes:
        result[is_code(result, code)] = np.nan
    divisor = round(1 / scale, 6)
    # 3 / 10 is the number that is written 0.3, and 3 * 0.1 is not. A threshold can tell.
    if abs(divisor) > 1 and divisor.is_integer() and 1 / divisor == scale:
        return np.divide(result, divisor, out=result)
    return np.multiply(result, scale, out=result)


def _units(name: Hashable, variable: xr.Variable, scale: float, given: str | None) -> str | None:
    stated = str(variable.attrs.get("units", "")).strip()
    if not stated:
        return given
    if scale == 1:
        if given is not None and plain_units(given) != plain_units(stated):
            warn(
                [
                    f"{name!r} is in {stated!r}, and is now labelled {given!r}. No value was "
                    "changed: if the units differ in size, give scale= too."
                ]
            )
        return given
    parts = FACTOR_AND_UNITS.fullmatch(stated)
    if given is None and parts and math.isclose(float(parts[1]), scale):
        return parts[2]
    if given is None:
        warn([f"Once scaled, {name!r} is no longer in {stated!r}. Say what it is in with units=."])
    return given
