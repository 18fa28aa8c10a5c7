"""The one way in for values: plain numbers, NaN where missing, and units as an attribute."""

from operator import methodcaller
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from xevmiss.io.cf_missing import cf_masked

Data = TypeVar("Data", bound=xr.Dataset | xr.DataArray)
MOST_DENSE_BYTES = 2**30


def as_plain(array: xr.DataArray) -> xr.DataArray:
    """Unpacked, and NaN wherever CF or netCDF says missing. It stays lazy if it is."""
    array = without_quantities(array)
    variable = cf_masked(_dense(array), called(array))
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
    raise TypeError(f"{called(array)} holds {array.dtype} values, not numbers. {remedy}")


def called(data: xr.Dataset | xr.DataArray) -> str:
    return repr(data.name) if isinstance(data, xr.DataArray) and data.name else "The data"


def is_quantity(given: object) -> bool:
    """Whether this is a pint quantity, or a DataArray of one. pint itself is never imported."""
    given = given.variable if isinstance(given, xr.DataArray) else given
    given = given._data if isinstance(given, xr.Variable) else given
    return hasattr(type(given), "m_as")


def in_units(given: Any, units: str | None, what: str) -> Any:
    """A pint quantity as numbers in these units. Anything else is returned as it is."""
    if isinstance(given, list | tuple) and any(map(is_quantity, given)):
        return [in_units(item, units, what) for item in given]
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
    return without_quantities(given.copy(data=numbers)).assign_attrs(units=units or "1")


def without_quantities(data: Data) -> Data:
    """The data and its coordinates with any pint units moved to the attribute `units`."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    plain = {name: _magnitude(v) for name, v in variables.items() if is_quantity(v)}
    if coords := {name: v for name, v in plain.items() if name in data.coords}:
        data = cast(Data, data.drop_vars(coords).assign_coords(coords))
    if isinstance(data, xr.Dataset):
        others = {name: v for name, v in plain.items() if name not in coords}
        return data.assign(others) if others else data
    if not is_quantity(data):
        return data
    return data.copy(data=data.data.magnitude).assign_attrs(_magnitude(data.variable).attrs)


def _magnitude(variable: xr.Variable) -> xr.Variable:
    quantity: Any = variable._data
    units = "1" if quantity.unitless and not f"{quantity.units:~}" else f"{quantity.units:D}"
    return xr.Variable(variable.dims, quantity.magnitude, variable.attrs | {"units": units})


def _dense(array: xr.DataArray) -> xr.Variable:
    """Of a nullable column of pandas, or a sparse array, whose fill value is a value like any."""
    variable = array.variable
    if not isinstance(array.dtype, np.dtype):
        return variable.copy(data=array.data.to_numpy(np.float64, na_value=np.nan))
    if not hasattr(getattr(variable._data, "_meta", variable._data), "todense"):
        return variable
    if variable.chunks:
        meta = np.empty((0,) * array.ndim, array.dtype)
        return variable.copy(data=array.data.map_blocks(methodcaller("todense"), meta=meta))
    if (n_bytes := array.size * array.dtype.itemsize) > MOST_DENSE_BYTES:
        raise ValueError(
            f"{called(array)} is a sparse array of {n_bytes / 1e9:,.1f} GB in full. Give it chunks "
            "with .chunk('auto'), so that it is filled in a part at a time."
        )
    return variable.copy(data=array.data.todense())
