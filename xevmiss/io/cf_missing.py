"""What CF and netCDF call missing, and xarray leaves in: invalid and never-written values."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.coding.common import lazy_elemwise_func

from xevmiss.core.messages import warn

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("valid_range", "valid_min", "valid_max")
# What netCDF leaves where nothing was written. Bytes have no value to spare for that.
DEFAULT_FILLS = {
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
}
MOST_CODES = 5  # More kinds of invalid value than this look like measurements.
IF_STALE = (
    "If the range is wrong, as after a change of units, correct or delete the attributes "
    "valid_range, valid_min and valid_max."
)

Interval = tuple[float, float]


@dataclass(frozen=True)
class Packing:
    """How the values were stored."""

    dtype: np.dtype
    scale: float
    offset: float
    is_unsigned: bool

    @classmethod
    def of(cls, variable: xr.Variable) -> "Packing":
        stored = variable.encoding
        return cls(
            np.dtype(stored.get("dtype", variable.dtype)),
            float(np.ravel(stored.get("scale_factor", 1))[0]),
            float(np.ravel(stored.get("add_offset", 0))[0]),
            str(stored.get("_Unsigned")).lower() == "true",
        )

    def around(self, value: float) -> Interval:
        """The unpacked values that rounding could have made of this one."""
        is_rounded = self.dtype.kind in "iu" and (self.scale, self.offset) != (1, 0)
        margin = abs(self.scale) / 2 if is_rounded else 0.0
        if self.dtype == np.float32:
            margin = 2e-7 * (abs(value) + abs(self.offset))
        return value - margin, value + margin

    def unpacked(self, value: float) -> float:
        if self.is_unsigned and value < 0:
            value = int(value) + 256**self.dtype.itemsize
        return float(value) * self.scale + self.offset


def cf_masked(variable: xr.Variable, name: str) -> xr.Variable:
    """The variable unpacked, with NaN for all that is missing. It stays lazy if it is."""
    variable = _decoded(variable)
    packing = Packing.of(variable)
    valid, codes = _valid_interval(variable, packing), _codes(variable, packing)
    if valid is None and not codes:
        return variable
    dtype = np.promote_types(variable.dtype, np.float32)
    mask = partial(_masked, name, valid, codes, dtype, "dtype" in variable.encoding)
    if variable._in_memory:
        data = mask(variable.values)
    else:
        data = lazy_elemwise_func(variable._data, mask, dtype)
    attrs = {key: value for key, value in variable.attrs.items() if key not in VALIDITY}
    encoding = {k: v for k, v in variable.encoding.items() if k not in (*PACKING, "dtype")}
    return xr.Variable(variable.dims, data, attrs, encoding)


def _decoded(variable: xr.Variable) -> xr.Variable:
    if not any(key in variable.attrs for key in PACKING):
        return variable
    bare = variable.copy(deep=False)
    bare.attrs = dict(variable.attrs)
    bare.encoding = {key: v for key, v in variable.encoding.items() if key not in variable.attrs}
    dataset = xr.decode_cf(
        xr.Dataset({"values": bare}),
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
    )
    decoded = dataset.variables["values"]
    return decoded.load() if variable._in_memory else decoded


def _valid_interval(variable: xr.Variable, packing: Packing) -> Interval | None:
    both, least, most = (_numbers(variable.attrs.get(key)) for key in VALIDITY)
    limits = (both[:1], both[1:]) if len(both) == 2 else (least[:1], most[:1])
    if not any(map(len, limits)):
        return None
    ends = [-np.inf, np.inf]
    for side, limit in enumerate(limits):
        if not len(limit) or not np.isfinite(limit[0]):
            continue
        # CF wants the limits packed. Files that give them unpacked say so by a wider type.
        if limit.dtype.kind == "f" and packing.dtype.kind in "iu":
            ends[side] = packing.around(float(limit[0]))[side]
        else:
            side = 1 - side if packing.scale < 0 else side
            ends[side] = packing.around(packing.unpacked(limit[0]))[side]
    return ends[0], ends[1]


def _numbers(attribute: Any) -> np.ndarray:
    if isinstance(attribute, str):
        attribute = attribute.strip("[]() ").replace(",", " ").split()
    values = np.ravel(() if attribute is None else attribute)
    try:
        return values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)


def _codes(variable: xr.Variable, packing: Packing) -> list[Interval]:
    stored = variable.encoding
    codes: list[float] = []
    if "dtype" in stored and stored.get("_FillValue") is None and not packing.is_unsigned:
        codes += filter(None, [DEFAULT_FILLS.get(packing.dtype.str[1:])])
    # xarray compares exactly, so a code in double precision misses values in single.
    named = _numbers(stored.get("missing_value"))
    if packing.dtype == np.float32 and named.dtype == np.float64:
        codes += named[np.isfinite(named)].tolist()
    return [packing.around(packing.unpacked(code)) for code in codes]


def _masked(
    name: str,
    valid: Interval | None,
    codes: list[Interval],
    dtype: np.dtype,
    is_as_stored: bool,
    values: np.ndarray,
) -> np.ndarray:
    values = np.ma.filled(values.astype(dtype, copy=False), np.nan)
    least, most = (f.reduce(values, axis=None, initial=np.nan) for f in (np.fmin, np.fmax))
    with np.errstate(over="ignore"):  # A limit may lie beyond single precision.
        for low, high in codes:
            if least <= high and most >= low:
                values = np.where((values >= low) & (values <= high), np.nan, values)
        if valid is None or not (least < valid[0] or most > valid[1]):
            return values
        is_invalid = (values < valid[0]) | (values > valid[1])
    invalid = values[is_invalid]
    if len(np.unique(invalid[:: len(invalid) // 10_000 + 1])) > MOST_CODES:
        outside = f"outside its valid range, {valid[0]:.6g} to {valid[1]:.6g}"
        # Arithmetic keeps attributes, so a range in kelvin outlives a change to degrees Celsius.
        if not is_as_stored and 2 * len(invalid) > np.count_nonzero(np.abs(values) > 0):
            warn([f"{name} lies mostly {outside}, so that range is not used. {IF_STALE}"])
            return values
        warn([f"{name} has many different values {outside}, which count as missing. {IF_STALE}"])
    return np.where(is_invalid, np.nan, values)
