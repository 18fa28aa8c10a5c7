"""Values as plain numbers, with NaN for all that CF and netCDF call missing.

Every array enters through `as_plain`. xarray masks `_FillValue` and `missing_value`, but leaves in
values outside the valid range, and netCDF's default fill where nothing was written. Any of those
would be taken for a block's extreme.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from xevmiss.core.compat import is_in_memory, is_sparse, map_lazily, wrapped_array
from xevmiss.core.messages import warn
from xevmiss.io.zarr_fill import ZEROS_WERE_MASKED, masks_default_fill

XarrayObject = TypeVar("XarrayObject", bound=xr.Dataset | xr.DataArray)
MOST_DENSE_BYTES = 2**30

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("valid_range", "valid_min", "valid_max")
# What netCDF leaves where nothing was written. Bytes have no value to spare for that.
DEFAULT_FILLS = {
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
}
# What becomes of the fill of short integers, if a server unpacks tenths and forgets it. No value in
# these units comes near.
SCALED_FILLS = (-3276.7, -3276.8)
SMALL_UNITS = re.compile(r"(mm|kg[ /]m\W*2)([ /].*)?|K|deg(rees?)?_?[CF]|Celsius|m[ /]s\W*1?|%")
MOST_CODES = 5  # More kinds of invalid value than this look like measurements.
IF_STALE = (
    "If the range is wrong, as after a change of units, correct or delete the attributes "
    "valid_range, valid_min and valid_max."
)

ValueRange = tuple[float, float]


def as_plain(array: xr.DataArray) -> xr.DataArray:
    """The array unpacked, with NaN where missing and units as an attribute. It stays lazy."""
    array = strip_quantities(array)
    variable = _mask_variable(_as_dense(array), display_name(array))
    if variable is array.variable:
        return array
    plain = xr.DataArray(variable, array.coords, name=array.name)
    plain.encoding = variable.encoding
    return plain


def require_numbers(array: xr.DataArray) -> None:
    if array.dtype.kind in "iuf":
        return
    remedy = "Convert it with .astype(float), or choose a numeric variable."
    if array.dtype.kind == "m":
        remedy = "Open the file with decode_timedelta=False."
    raise TypeError(f"{display_name(array)} holds {array.dtype} values, not numbers. {remedy}")


def display_name(data: xr.Dataset | xr.DataArray) -> str:
    """What to call the data at the start of a message."""
    return repr(data.name) if isinstance(data, xr.DataArray) and data.name else "The data"


def _as_dense(array: xr.DataArray) -> xr.Variable:
    """A nullable or sparse array as an ordinary one. A sparse fill value is not a gap."""
    variable = array.variable
    if not isinstance(array.dtype, np.dtype):
        return variable.copy(data=array.data.to_numpy(np.float64, na_value=np.nan))
    if not is_sparse(variable):
        return variable
    if variable.chunks:
        meta = np.empty((0,) * array.ndim, array.dtype)
        return variable.copy(data=array.data.map_blocks(methodcaller("todense"), meta=meta))
    if (n_bytes := array.size * array.dtype.itemsize) > MOST_DENSE_BYTES:
        raise ValueError(
            f"{display_name(array)} is a sparse array of {n_bytes / 1e9:,.1f} GB in full. "
            "Give it chunks with .chunk('auto'), so that it is filled in a part at a time."
        )
    return variable.copy(data=array.data.todense())


# pint's quantities


def is_quantity(given: object) -> bool:
    """Whether this is a pint quantity, or a DataArray of one. pint itself is never imported."""
    given = given.variable if isinstance(given, xr.DataArray) else given
    given = wrapped_array(given) if isinstance(given, xr.Variable) else given
    return hasattr(type(given), "m_as")


def convert_quantity(given: Any, units: str | None, what: str) -> Any:
    """A pint quantity as numbers in these units. Anything else is returned as it is."""
    if isinstance(given, list | tuple) and any(map(is_quantity, given)):
        return [convert_quantity(item, units, what) for item in given]
    if not is_quantity(given):
        return given
    quantity = given.data if isinstance(given, xr.DataArray) else given
    try:
        numbers = quantity.m_as("dimensionless" if units in (None, "1") else units)
    except Exception as error:  # pint's parser raises errors of many classes.
        wanted = "the data state no units" if units is None else f"it is needed in {units!r}"
        raise ValueError(
            f"{what} is a quantity in {quantity.units:D}, and {wanted}. Give it as plain "
            "numbers, in the units of the values that it goes with."
        ) from error
    if not isinstance(given, xr.DataArray):
        return numbers
    return strip_quantities(given.copy(data=numbers)).assign_attrs(units=units or "1")


def strip_quantities(data: XarrayObject) -> XarrayObject:
    """The data and its coordinates with any pint units moved to the attribute `units`."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    plain = {name: _magnitude(v) for name, v in variables.items() if is_quantity(v)}
    if coords := {name: v for name, v in plain.items() if name in data.coords}:
        data = cast(XarrayObject, data.drop_vars(coords).assign_coords(coords))
    if isinstance(data, xr.Dataset):
        others = {name: v for name, v in plain.items() if name not in coords}
        return data.assign(others) if others else data
    if not is_quantity(data):
        return data
    return data.copy(data=data.data.magnitude).assign_attrs(_magnitude(data.variable).attrs)


def _magnitude(variable: xr.Variable) -> xr.Variable:
    quantity = wrapped_array(variable)
    units = "1" if quantity.unitless and not f"{quantity.units:~}" else f"{quantity.units:D}"
    return xr.Variable(variable.dims, quantity.magnitude, variable.attrs | {"units": units})


# What CF and netCDF call missing, and xarray leaves in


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

    def rounding_range(self, value: float) -> ValueRange:
        """The unpacked values that rounding could have made of this one."""
        is_rounded = self.dtype.kind in "iu" and (self.scale, self.offset) != (1, 0)
        margin = abs(self.scale) / 2 if is_rounded else 0.0
        if self.dtype == np.float32:
            margin = 2e-7 * (abs(value) + abs(self.offset))
        return value - margin, value + margin

    def unpack(self, value: float) -> float:
        if self.is_unsigned and value < 0:
            value = int(value) + 256**self.dtype.itemsize
        return float(value) * self.scale + self.offset


def _mask_variable(variable: xr.Variable, name: str) -> xr.Variable:
    """The variable unpacked, with NaN for all that is missing. It stays lazy if it is."""
    variable = _decode(variable)
    packing = Packing.of(variable)
    valid, codes = _valid_range(variable, packing), _missing_codes(variable, packing)
    doubts_gaps = masks_default_fill(variable)
    if valid is None and not codes and not doubts_gaps:
        return variable
    dtype = np.promote_types(variable.dtype, np.float32)
    mask = partial(_mask_values, name, valid, codes, dtype, "dtype" in variable.encoding)
    if doubts_gaps:
        mask = partial(_warn_of_gaps, f"{name} {ZEROS_WERE_MASKED}", mask)
    data = mask(variable.values) if is_in_memory(variable) else map_lazily(mask, variable, dtype)
    attrs = {key: value for key, value in variable.attrs.items() if key not in VALIDITY}
    encoding = {k: v for k, v in variable.encoding.items() if k not in (*PACKING, "dtype")}
    return xr.Variable(variable.dims, data, attrs, encoding)


def _warn_of_gaps(
    note: str, mask: Callable[[np.ndarray], np.ndarray], values: np.ndarray
) -> np.ndarray:
    if np.isnan(values).any():
        warn([note])
    return mask(values)


def _decode(variable: xr.Variable) -> xr.Variable:
    """The variable unpacked and masked by xarray, if it was opened without that."""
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
    return decoded.load() if is_in_memory(variable) else decoded


def _valid_range(variable: xr.Variable, packing: Packing) -> ValueRange | None:
    """The valid range in unpacked values, or None if the variable states none."""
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
            ends[side] = packing.rounding_range(float(limit[0]))[side]
        else:
            side = 1 - side if packing.scale < 0 else side
            ends[side] = packing.rounding_range(packing.unpack(limit[0]))[side]
    return ends[0], ends[1]


def _numbers(attribute: Any) -> np.ndarray:
    """The numbers in an attribute, even if it holds them as text. Empty if it has none."""
    if isinstance(attribute, str):
        attribute = attribute.strip("[]() ").replace(",", " ").split()
    values = np.ravel(() if attribute is None else attribute)
    try:
        return values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)


def _missing_codes(variable: xr.Variable, packing: Packing) -> list[ValueRange]:
    """The ranges of unpacked values that mean missing, and that xarray has not masked."""
    stored = variable.encoding
    codes: list[float] = []
    default_fill = DEFAULT_FILLS.get(packing.dtype.str[1:])
    has_no_fill = "dtype" in stored and stored.get("_FillValue") is None
    if has_no_fill and default_fill is not None:
        codes.append(default_fill)
        if packing.dtype.kind == "f" and SMALL_UNITS.fullmatch(str(variable.attrs.get("units"))):
            codes += SCALED_FILLS
    # xarray compares exactly, so a code in double precision misses values in single.
    named = _numbers(stored.get("missing_value"))
    if packing.dtype == np.float32 and named.dtype == np.float64:
        codes += named[np.isfinite(named)].tolist()
    # xarray misses this one if it is not the `_FillValue` too.
    if packing.is_unsigned and named.dtype.kind == "i":
        codes += named.tolist()
    unpacked = [packing.unpack(code) for code in codes]
    # CF wants the codes packed. One that the stored type cannot hold must be unpacked.
    if packing.dtype.kind in "iu" and named.dtype.kind == "f":
        limits = np.iinfo(packing.dtype)
        cannot_be_stored = (named % 1 > 0) | (named < limits.min) | (named > limits.max)
        unpacked += named[cannot_be_stored & np.isfinite(named)].tolist()
    return [packing.rounding_range(code) for code in unpacked]


def _mask_values(
    name: str,
    valid: ValueRange | None,
    codes: list[ValueRange],
    dtype: np.dtype,
    is_as_stored: bool,
    values: np.ndarray,
) -> np.ndarray:
    """The values with NaN for the codes, and for all that is outside the valid range.

    `is_as_stored` says that they come straight from a file, with no arithmetic since.
    """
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
