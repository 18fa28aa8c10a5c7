"""Every private name of xarray, dask and cfgrib that xevmiss uses, each with its reason.

`tests/core/test_compat.py` fails, and names the one, when a library changes it.
"""

from typing import Any

import xarray as xr


def is_in_memory(variable: xr.Variable) -> bool:
    """False for a variable that is still in its file, which no public attribute tells apart."""
    return variable._in_memory


def wrapped_array(variable: xr.Variable) -> Any:
    """The array inside a variable. The public `.data` would read a whole file to give it."""
    return variable._data
