"""The options that say how a record is cut into blocks, and what is taken from each.

The functions before each class parse an option's flag, check its value, or give its attribute.
"""

import math
import numbers
import os
import reprlib
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.compat import wrapped_array
from xevmiss.core.messages import whole_number
from xevmiss.core.options import Option, Options, gather_lists
from xevmiss.io.masking import convert_quantity
from xevmiss.io.record import TimeAxis
from xevmiss.time.seasons import season_months
from xevmiss.time.steps import Span, parse_span

PEAK_CHOICES = ("threshold", "peaks_per_year", "largest")
DEFAULT_SEPARATION = "2D"
MAX_LARGEST = 1000
MAX_WINDOWS = 100
YEAR = Span(months=12)

Extreme = Literal["max", "min"]
Statistic = Literal["sum", "mean"]
Length = int | str | timedelta | np.timedelta64


def _is_number(given: Any) -> bool:
    """Whether it is a number and not a duration. NumPy's durations pass for integers."""
    return isinstance(given, numbers.Real) and not isinstance(given, np.timedelta64)


def _parse_steps_or_text(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


# More than one extreme from a block


def _is_finite_number(given: Any) -> bool:
    return _is_number(given) and not isinstance(given, bool) and math.isfinite(given)


def _parse_number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _check_threshold(name: str, given: Any) -> float | xr.DataArray:
    if isinstance(given, np.ndarray) and not given.ndim:
        given = given.item()
    if _is_finite_number(given):
        return float(given)
    is_field = isinstance(given, xr.DataArray) and given.dtype.kind in "iuf"
    if is_field and not hasattr(wrapped_array(given.variable), "magnitude"):
        return given
    raise ValueError(
        f"{name} must be a plain number in the record's units, or a DataArray of them on the "
        f"record's cells, not {reprlib.repr(given)}. To have it chosen, give peaks_per_year=."
    )


def _check_rate(name: str, given: Any) -> float:
    if not (_is_finite_number(given) and given > 0):
        raise ValueError(f"{name} must be a positive number, such as 4, not {given!r}.")
    return float(given)


def _check_separation(name: str, given: Any) -> str | int:
    """A number of steps, or a length of time in its usual spelling."""
    if _is_number(given):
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
    """The options that take several events from a block. Without them it gives its one extreme."""

    threshold: Annotated[
        float | xr.DataArray | None,
        Option(
            "Fit the peaks over this value, or under it for minima: a number or a field.",
            "VALUE|NAME|FILE",
            _parse_number_or_name,
            _check_threshold,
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
            _check_rate,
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
            f"of steps. {DEFAULT_SEPARATION} by default. With 0, each is its own.",
            "2D|STEPS",
            _parse_steps_or_text,
            _check_separation,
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
        if (self.largest or 0) > MAX_LARGEST:
            raise ValueError(
                f"largest={self.largest} is over the limit of {MAX_LARGEST}. Only a block's few "
                "largest events are extremes: try 3 to 10."
            )

    @property
    def has_peaks(self) -> bool:
        """Whether a block gives several events, and not just its extreme."""
        return any(getattr(self, name) is not None for name in PEAK_CHOICES)

    @property
    def separation_span(self) -> Span | None:
        """The separation as a length of time, or None if it is a number of steps."""
        given = DEFAULT_SEPARATION if self.separation is None else self.separation
        return parse_span("separation", given, "") if isinstance(given, str) else None


# Blocks, steps and windows


def _parse_codes(text: str) -> list[float | str]:
    """Codes that are not numbers stay as text, for the reader of a text file."""
    codes: list[float | str] = []
    for part in text.split(","):
        try:
            codes += [float(word) for word in part.split()]
        except ValueError:
            codes.append(part.strip())
    return codes


def _check_codes(name: str, given: Any) -> tuple[float, ...]:
    given = convert_quantity(given, "1", name)
    codes = np.ravel(list(given) if isinstance(given, set | frozenset) else given)
    if codes.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a number or a list of numbers, not {given!r}. Give a code that is "
            "text to xevmiss.open_record or read_table, as they read the file."
        )
    return tuple(float(code) for code in codes if np.isfinite(code))


def _parse_lengths(text: str) -> list[int | str]:
    return [_parse_steps_or_text(part.strip()) for part in text.split(",")]


def _gather_lengths(name: str, lists: list[list[int | str]]) -> int | str | list[int | str]:
    """Join the lengths of a flag that is repeated. A single length is not a list."""
    lengths = list(dict.fromkeys(gather_lists(name, lists)))
    return lengths if len(lengths) > 1 else lengths[0]


def _check_window(name: str, given: Any) -> int | str | tuple[int | str, ...]:
    """Numbers of steps, and durations as text."""
    if isinstance(given, xr.DataArray | np.ndarray):
        given = np.asarray(given)[()]
    if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray | pd.Index):
        return _check_length(name, given)
    if not 0 < len(given) <= MAX_WINDOWS:
        raise ValueError(f"{name} lists {len(given):,} lengths. Give from 1 to {MAX_WINDOWS}.")
    return tuple(_check_length(name, length) for length in given)


def _check_length(name: str, given: Any) -> int | str:
    if _is_number(given):
        return whole_number(name, given, least=1)
    if isinstance(given, str):
        given = str(given)  # One of NumPy's strings would show as np.str_(...) in an error.
    span = parse_span(name, given, "'6h', '5D', a whole number of steps, or a list of those")
    return given if isinstance(given, str) else str(span)  # An error repeats what was typed.


def _check_exclusions(name: str, given: Any) -> pd.DataFrame:
    from xevmiss.io.exclusions import as_exclusions  # The readers of text are slow to import.

    return as_exclusions(given)


def _block_attribute(block: Any) -> str | int:
    if isinstance(block, xr.DataArray):
        return "labels"
    return int(block) if _is_number(block) else str(block)


def _season_attribute(season: Any) -> str | tuple[int, ...] | None:
    if season is None:
        return None
    return season.upper() if isinstance(season, str) else season_months(season)


def _check_folder(name: str, given: Any) -> Path:
    """The folder's full path, since a worker may have another working folder."""
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise ValueError(f"{name} must be the path of a folder, such as 'kept', not {given!r}.")
    if "://" in os.fspath(given):
        raise ValueError(f"{name} cannot be a URL. Give a folder on a disk that all workers see.")
    return Path(given).expanduser().resolve()


# `screen()` takes these two as well.
TIME_DIMENSION = Option("The time dimension. By default, the one that holds dates.", "NAME")
MISSING_VALUES = Option(
    "Codes that mean missing, such as -9999.",
    "CODE,...",
    _parse_codes,
    _check_codes,
    gather=gather_lists,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockOptions(PeakOptions):
    dim: Annotated[Hashable | None, TIME_DIMENSION] = None
    block: Annotated[
        str | int | timedelta | xr.DataArray,
        Option(
            "The stretch of time that gives one extreme: YS for calendar years, YS-OCT for years "
            "from October, another pandas offset (2YS, MS), a number of steps, or a variable of "
            "labels.",
            "BLOCK",
            _parse_steps_or_text,
            store=_block_attribute,
        ),
    ] = "YS"
    season: Annotated[
        str | int | Sequence[int] | None,
        Option(
            "One block a year, of consecutive months: DJF, or 11,12,1,2,3.",
            "DJF|11,12,1",
            lambda text: text if text.isalpha() else list(map(int, text.replace(",", " ").split())),
            store=_season_attribute,
        ),
    ] = None
    extreme: Annotated[
        Extreme,
        Option(
            "Which end of the record is fitted.",
            meanings={"max": "the highest values", "min": "the lowest, as for cold or low flows"},
        ),
    ] = "max"
    step: Annotated[
        str | timedelta | None,
        Option(
            "The step that is counted, such as D. By default, the commonest spacing. With a "
            "statistic, each step gives the sum or mean of its values.",
            "STEP",
        ),
    ] = None
    window: Annotated[
        Length | Sequence[Length],
        Option(
            "Take extremes of a running statistic over so many steps, or over a duration such as "
            "6h. A list of them adds the dimension window.",
            "N|6h,...",
            _parse_lengths,
            _check_window,
            store=None,  # The plan saves it, in steps.
            gather=_gather_lengths,
        ),
    ] = 1
    statistic: Annotated[
        Statistic | None,
        Option(
            "What is taken of the values in each window, or in each step.",
            meanings={"sum": "their total, as for 5-day rain", "mean": "as for a 7-day low flow"},
        ),
    ] = None
    min_periods: Annotated[
        int | None,
        Option(
            "The fewest values with which a window, or a step's statistic, counts. By default, "
            "all of them.",
            "N",
            int,
            partial(whole_number, least=1),
        ),
    ] = None
    missing_values: Annotated[float | Sequence[float] | None, MISSING_VALUES] = None
    exclude: Annotated[
        pd.DataFrame | str | os.PathLike[str] | None,
        Option(
            "Make gaps of these rows: the table of screen(), or your own with the cell's labels, "
            "start and end, or a CSV or Excel file of either.",
            "FILE",
            check=_check_exclusions,
            store=None,  # The rows are saved once they have been matched to the record.
            flag_help="Make gaps of the rows of this CSV or Excel file: that of xevmiss screen, or "
            "your own with the cell's labels, start and end.",
        ),
    ] = None
    edges: Annotated[
        Literal["drop", "keep"],
        Option(
            "What to do with a block in which the record starts or ends.",
            meanings={"drop": "leave it out", "keep": "use it, and count the rest as missing"},
        ),
    ] = "drop"
    checkpoint: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "Keep in this folder what each piece of the record reduces to. A job that was stopped, "
            "or that has one more file, then reads only the rest.",
            "FOLDER",
            check=_check_folder,
            store=None,
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        has_window = self.windows != (1,)
        if has_window and self.statistic is None:
            raise ValueError(
                f"{self.as_given('window')} needs its statistic: statistic='sum' for a total, such "
                "as 5-day rain, or statistic='mean', such as a 7-day low flow."
            )
        if self.months and self.block_span != YEAR:
            raise ValueError(
                "A season is one block a year, so give season or block, not both. Drop block=."
            )
        is_windowed = has_window or "window" in self.given() or self.step_span
        if self.min_periods and not (self.statistic and is_windowed):
            raise ValueError(
                "min_periods= counts the values of a window, or of a step with a statistic. Give "
                "one of those too. To leave out blocks with few values, give max_missing=."
            )

    def changed(self, **changes: object) -> Self:
        """A copy with these values, unchecked, that still knows which options the user gave."""
        other = copy(self)
        for name, value in changes.items():
            object.__setattr__(other, name, value)  # The class is frozen.
        return other

    @property
    def exclusions(self) -> pd.DataFrame:
        """The rows of `exclude`, which its check has read."""
        return self.exclude if isinstance(self.exclude, pd.DataFrame) else pd.DataFrame()

    @property
    def has_window_list(self) -> bool:
        return isinstance(self.window, tuple)

    @property
    def windows(self) -> tuple[int | Span, ...]:
        given = self.window if isinstance(self.window, tuple) else (self.window,)
        return tuple(w if isinstance(w, int) else parse_span("window", w, "") for w in given)

    @property
    def turning_months(self) -> tuple[int, ...]:
        """The months in which a block may begin or end, with 0 for January."""
        span = self.block_span
        if self.months:
            return tuple(sorted({self.months[0] - 1, self.months[-1] % 12}))
        if span is None or not span.months:
            return ()
        every = math.gcd(span.months, span.cycle)
        return tuple(range(span.first_month % every, 12, every))

    @property
    def block_span(self) -> Span | None:
        """The block as a length of time, or None if it is a number of steps or labels."""
        if isinstance(self.block, xr.DataArray) or self.block_length:
            return None
        examples = (
            "'YS' for calendar years, 'YS-OCT' for years from October, 'MS' for months, a number "
            "of steps, or a DataArray of labels"
        )
        return parse_span("block", self.block, examples)

    @property
    def block_length(self) -> int | None:
        return whole_number("block", self.block, 1) if _is_number(self.block) else None

    @property
    def step_span(self) -> Span | None:
        return (
            None if self.step is None else parse_span("step", self.step, "'h', '3h', 'D' or 'MS'")
        )

    @property
    def months(self) -> tuple[int, ...]:
        return () if self.season is None else season_months(self.season)

    @property
    def time_axis(self) -> TimeAxis:
        labels = self.block.dims if isinstance(self.block, xr.DataArray) else ()
        spans = (self.block_span, self.step_span, *self.windows)
        needs_dates = any(isinstance(span, Span) for span in spans)
        is_summed = self.statistic == "sum" and self.step_span is not None
        return TimeAxis(self.dim, labels, needs_dates, is_summed=is_summed)
