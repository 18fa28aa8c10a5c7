"""What to take from the files."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import xarray as xr

from xevmiss.core.declaration import Option, Options
from xevmiss.io.record import TimeAxis


def _factor(name: str, given: Any) -> float:
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (is_number and math.isfinite(given) and given != 0):
        raise ValueError(f"{name}= must be a number other than 0, such as 0.1, not {given!r}.")
    return float(given)


def _words(name: str, given: object) -> str:
    if not (isinstance(given, str) and given.strip()):
        raise ValueError(f"{name}= must be some text, not {given!r}.")
    return given.strip()


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordOptions(Options):
    """The options of opening that are not for text alone."""

    group: Annotated[
        str | None,
        Option("The NetCDF or Zarr group, if several hold a record.", "PATH", str, _words),
    ] = None
    scale: Annotated[
        float | None, Option("Multiply the values by this: 0.1 for tenths.", "X", float, _factor)
    ] = None
    units: Annotated[
        str | None, Option("The units, after any scale. It converts nothing.", "TEXT", str, _words)
    ] = None


@dataclass(frozen=True)
class Request:
    variable: str | None = None
    options: RecordOptions = field(default_factory=RecordOptions)
    table_options: Mapping[str, Any] = field(default_factory=dict)  # Those given, for read_table
    missing_values: Sequence[float | str] = ()
    beside: Sequence[str] = ()  # Variables that serve as covariates, labels or fields
    time_axis: TimeAxis = field(default_factory=TimeAxis)

    @property
    def numeric_codes(self) -> list[float]:
        return [code for code in self.missing_values if not isinstance(code, str)]

    @property
    def text_codes(self) -> list[str]:
        return [code for code in self.missing_values if isinstance(code, str)]


class Opened(NamedTuple):
    """A file's contents, of which only the coordinates need have been read."""

    dataset: xr.Dataset
    variable: Hashable | None  # The name that the wanted variable has there
