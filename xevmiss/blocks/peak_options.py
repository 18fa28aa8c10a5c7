"""The options that take more than one extreme from a block."""

import math
import numbers
import reprlib
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr

from xevmiss.blocks.spans import Span, parse_span
from xevmiss.core.declaration import Option, Options
from xevmiss.core.messages import whole_number

PEAK_CHOICES = ("threshold", "peaks_per_year", "largest")
USUAL_SEPARATION = "2D"
MOST_LARGEST = 1000


def _is_number(given: Any) -> bool:
    is_real = isinstance(given, numbers.Real) and not isinstance(given, bool | np.timedelta64)
    return is_real and math.isfinite(given)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _threshold(name: str, given: Any) -> float | xr.DataArray:
    if isinstance(given, np.ndarray) and not given.ndim:
        given = given.item()
    if _is_number(given):
        return float(given)
    is_field = isinstance(given, xr.DataArray) and given.dtype.kind in "iuf"
    if is_field and not hasattr(given.variable._data, "magnitude"):
        return given
    raise ValueError(
        f"{name} must be a plain number in the record's units, or a DataArray of them on the "
        f"record's cells, not {reprlib.repr(given)}. To have it chosen, give peaks_per_year=."
    )


def _rate(name: str, given: Any) -> float:
    if not (_is_number(given) and given > 0):
        raise ValueError(f"{name} must be a positive number, such as 4, not {given!r}.")
    return float(given)


def _separation(name: str, given: Any) -> str | int:
    """A number of steps, or a length of time in its usual spelling."""
    if isinstance(given, numbers.Real) and not isinstance(given, np.timedelta64):
        return whole_number(name, given, least=0)
    is_duration = isinstance(given, timedelta | np.timedelta64)
    if (is_duration and not given) or (isinstance(given, str) and given.rstrip("Ddhmins") == "0"):
        return 0
    span = parse_span(name, given, "'2D', '12h', or a number of steps")
    if span.months:
        raise ValueError(f"{name}={given!r} has no fixed length. Give it in days, such as '30D'.")
    return str(span)


@dataclass(frozen=True, kw_only=True, eq=False)
class PeakOptions(Options):
    """With none of them, a block gives its one extreme."""

    threshold: Annotated[
        float | xr.DataArray | None,
        Option(
            "Fit the peaks over this value, or under it for minima: a number or a field.",
            "VALUE|NAME|FILE",
            _number_or_name,
            _threshold,
            store=lambda value: "field" if isinstance(value, xr.DataArray) else value,
            flag_help="Fit the peaks over this value, or under it for minima: a number, a "
            "variable of the input, a NetCDF or Zarr file, or NAME=FILE.",
        ),
    ] = None
    peaks_per_year: Annotated[
        float | None,
        Option(
            "Fit the peaks over the threshold that gives so many in a fully observed year.",
            "RATE",
            float,
            _rate,
        ),
    ] = None
    largest: Annotated[
        int | None,
        Option(
            "Fit the so many most extreme events of each block.",
            "N",
            int,
            partial(whole_number, least=1),
        ),
    ] = None
    separation: Annotated[
        str | int | timedelta | None,
        Option(
            "Exceedances no further apart than this are one event: a length of time, or a number "
            f"of steps. {USUAL_SEPARATION} by default. With 0, each is its own.",
            "2D|STEPS",
            lambda text: int(text) if text.lstrip("-").isdecimal() else text,
            _separation,
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        chosen = [f"{name}=" for name in PEAK_CHOICES if getattr(self, name) is not None]
        if len(chosen) > 1:
            raise ValueError(
                f"{' and '.join(chosen)} each say which events are fitted. Give one of them."
            )
        if self.separation is not None and not chosen:
            raise ValueError(
                "separation= tells one event from the next, and a block's one extreme has no need "
                "of that. Leave it out, or give threshold=, peaks_per_year= or largest= too."
            )
        if (self.largest or 0) > MOST_LARGEST:
            raise ValueError(
                f"largest={self.largest} is over the limit of {MOST_LARGEST}. Only a block's few "
                "largest events are extremes: try 3 to 10."
            )

    @property
    def has_peaks(self) -> bool:
        """Whether a block gives several events, and not just its extreme."""
        return any(getattr(self, name) is not None for name in PEAK_CHOICES)

    @property
    def separation_span(self) -> Span | None:
        """None for a number of steps."""
        given = USUAL_SEPARATION if self.separation is None else self.separation
        return parse_span("separation", given, "") if isinstance(given, str) else None
