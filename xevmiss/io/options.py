"""What to take from the files, and the conversion of values that the user asks for.

The options of `open_record` and `read_table` are declared here. `convert_variable` applies three of
them: it makes gaps of the missing codes, then multiplies by the scale, then sets the units.
"""

import json
import math
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.messages import is_number, warn
from xevmiss.core.options import Option, Options, gather_by_name
from xevmiss.io.record import TimeAxis
from xevmiss.io.select import Selection, check_selection, parse_selection

Code = str | float  # A value that means missing, or that marks the rows to keep

# A relative tolerance, wide enough for a code that has been through float32 or a scale factor.
CODE_TOLERANCE = 3e-7
# No measurement is near a huge code, and people round those: 9.97e36 for 9.96921e36.
HUGE_CODE = 1e19
HUGE_CODE_TOLERANCE = 2e-3
# Attributes that no longer hold once the values are scaled.
UNSCALED_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range", "units")
# Units such as "0.1 mm".
FACTOR_AND_UNITS = re.compile(r"(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([^\d\s./].*)")
# Storage options whose value is text, even if it is all digits.
CREDENTIAL = re.compile("key|secret|token|password|user|profile")


# Options


def _check_scale(name: str, given: Any) -> float:
    if not (is_number(given) and math.isfinite(given) and given != 0):
        raise ValueError(f"{name}= must be a number other than 0, such as 0.1, not {given!r}.")
    return float(given)


def _check_text(name: str, given: object) -> str:
    if not (isinstance(given, str) and given.strip()):
        raise ValueError(f"{name}= must be some text, not {given!r}.")
    return given.strip()


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordOptions(Options):
    """The options of opening that are not for text alone."""

    group: Annotated[
        str | None,
        Option("The NetCDF or Zarr group, if several hold a record.", "PATH", str, _check_text),
    ] = None
    select: Annotated[
        Selection | None,
        Option(
            "Read only this part, by labels: a range in either order, a list, or one.",
            "NAME=FIRST:LAST",
            parse_selection,
            check_selection,
            gather=gather_by_name,
            flag_help="Read only this part, as in latitude=35:70, time=1991:2020 or station=A,B.",
        ),
    ] = None
    scale: Annotated[
        float | None,
        Option("Multiply the values by this: 0.1 for tenths.", "X", float, _check_scale),
    ] = None
    units: Annotated[
        str | None,
        Option("The units, after any scale. It converts nothing.", "TEXT", str, _check_text),
    ] = None
    accumulation: Annotated[
        Literal["step", "running"] | None,
        Option(
            "What totals mean, where the file does not say or says wrongly.",
            meanings={
                "step": "each is the amount of its own step",
                "running": "they run on between resets, and are differenced",
            },
        ),
    ] = None


def _gather_settings(option: str, texts: list[str]) -> dict[str, Any]:
    """From NAME=VALUE, where a value may be JSON. No error repeats what may be secret."""
    settings: list[tuple[str, Any]] = []
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (equals and name.isidentifier()):
            raise ValueError(f"{option}= takes a name, an equals sign and a value: anon=true.")
        parsed = {"true": True, "false": False, "none": None}.get(value.lower(), value)
        if value.startswith(("{", "[")) or not CREDENTIAL.search(name):
            with suppress(ValueError):
                parsed = json.loads(value)
        settings.append((name, parsed))
    return gather_by_name(option, settings)


def _check_settings(name: str, given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{name}= takes a dict, not {type(given).__name__}.")
    return dict(given)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RemoteOptions(Options):
    """These may be secret, so they go no further than the finding of the files."""

    storage_options: Annotated[
        Mapping[str, Any] | None,
        Option(
            "An option of fsspec's for the input's URL, such as profile=work or anon=true.",
            "NAME=VALUE",
            check=_check_settings,
            store=None,
            gather=_gather_settings,
        ),
    ] = None


def _parse_condition(text: str) -> tuple[str, list[str]]:
    name, values = text.split("=", 1)
    return name.strip(), [value.strip() for value in values.split(",")]


def as_codes(name: str, given: Any) -> list[Code]:
    """One number or text, or several, as a list."""
    several = isinstance(given, Iterable) and getattr(given, "ndim", None) != 0
    codes = list(given) if several and not isinstance(given, str | bytes | Mapping) else [given]
    if not all(isinstance(code, str | numbers.Real) for code in codes):
        raise ValueError(f"{name} takes a number, a text or a list of them, not {given!r}.")
    # A number is converted by way of its text, so that a float32 of -99.9 becomes exactly -99.9.
    return [
        str(code).strip() if isinstance(code, str | bool) else float(str(code)) for code in codes
    ]


def as_conditions(name: str, given: object) -> dict[str, list[Code]]:
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{name} takes the values to keep for each column, such as {{'Quality': ['Y', 'G']}}, "
            f"not {given!r}."
        )
    return {str(column): as_codes(name, values) for column, values in given.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class TableOptions(Options):
    """The options that say how a text file is read."""

    wide: Annotated[bool, Option("Each column is a station.")] = False
    ranked: Annotated[bool, Option("The columns are each block's largest values, in order.")] = (
        False
    )
    station_column: Annotated[
        str | None, Option("The column of station ids in a long table.", "NAME")
    ] = None
    time_column: Annotated[
        str | None, Option("The column of dates, or several: year,month,day.", "NAME")
    ] = None
    date_format: Annotated[str | None, Option("A strptime format, such as %d/%m/%Y.", "FORMAT")] = (
        None
    )
    where: Annotated[
        Mapping[str, Code | Iterable[Code]] | None,
        Option(
            "Keep the rows with these values in a column, and make gaps of the others.",
            "NAME=A,B",
            _parse_condition,
            as_conditions,
            gather=gather_by_name,
        ),
    ] = None


@dataclass(frozen=True)
class OpenRequest:
    """All that the caller wants from the files."""

    variable: str | None = None
    options: RecordOptions = field(default_factory=RecordOptions)
    table_options: Mapping[str, Any] = field(default_factory=dict)  # Those given, for read_table
    missing_values: Sequence[float | str] = ()
    beside: Sequence[str] = ()  # Other variables to keep, as covariates, labels or fields
    time_axis: TimeAxis = field(default_factory=TimeAxis)
    keeps_starts: bool = False  # Whether GRIB's forecasts stay a cube, as the files overlap

    @property
    def numeric_codes(self) -> list[float]:
        return [code for code in self.missing_values if not isinstance(code, str)]

    @property
    def text_codes(self) -> list[str]:
        return [code for code in self.missing_values if isinstance(code, str)]


class OpenedFile(NamedTuple):
    """A file's contents, of which only the coordinates need have been read."""

    dataset: xr.Dataset
    variable: Hashable | None  # The name that the wanted variable has there


class Volume(NamedTuple):
    """How much a lazy record has to read, in bytes before compression."""

    selected: int
    stored: int  # In the files' own chunks, which are read whole
    is_remote: bool


# Missing codes, scale and units


def is_code(values: np.ndarray, code: float) -> np.ndarray:
    """Which values are this code for missing data, to within rounding."""
    margin = abs(code) * (HUGE_CODE_TOLERANCE if abs(code) > HUGE_CODE else CODE_TOLERANCE)
    with np.errstate(over="ignore"):
        return (values >= code - margin) & (values <= code + margin)


def convert_variable(
    name: Hashable, variable: xr.Variable, codes: Sequence[float], options: RecordOptions
) -> xr.Variable:
    """The variable with NaN for the codes, then scaled and labelled. It stays lazy if it is."""
    scale = 1.0 if options.scale is None else options.scale
    units = _scaled_units(name, variable, scale, options.units)
    variable = variable.copy(deep=False)
    if codes or scale != 1:
        convert = partial(_convert, tuple(codes), scale)
        data = variable.data
        variable.data = data.map_blocks(convert) if variable.chunks else convert(data)
        variable.encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"}
    if scale != 1:
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in UNSCALED_ATTRS}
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
    # Divide where possible: 3 / 10 equals 0.3 and 3 * 0.1 does not, which matters at a threshold.
    if abs(divisor) > 1 and divisor.is_integer() and 1 / divisor == scale:
        return np.divide(result, divisor, out=result)
    return np.multiply(result, scale, out=result)


def _scaled_units(
    name: Hashable, variable: xr.Variable, scale: float, given: str | None
) -> str | None:
    """The units after scaling, or None if there are no new ones. It warns if they are in doubt."""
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
