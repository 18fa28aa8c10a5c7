"""The options that say how a record is cut into blocks."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr

from xevmiss.blocks.peak_options import PeakOptions
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.seasons import season_months
from xevmiss.blocks.spans import Span, parse_span
from xevmiss.core.declaration import Option, concatenated
from xevmiss.core.messages import whole_number
from xevmiss.io.plain_values import in_units
from xevmiss.io.record import TimeAxis

YEAR = Span(months=12)
Extreme = Literal["max", "min"]


def _codes_in(text: str) -> list[float | str]:
    """Codes that are no numbers stay text, for the reader of a text file."""
    codes: list[float | str] = []
    for part in text.split(","):
        try:
            codes += [float(word) for word in part.split()]
        except ValueError:
            codes.append(part.strip())
    return codes


def _missing_codes(name: str, given: Any) -> tuple[float, ...]:
    given = in_units(given, "1", name)
    codes = np.ravel(list(given) if isinstance(given, set | frozenset) else given)
    if codes.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a number or a list of numbers, not {given!r}. Give a code that is "
            "text to xevmiss.open_record or read_table, as they read the file."
        )
    return tuple(float(code) for code in codes if np.isfinite(code))


def _is_count(given: Any) -> bool:
    return isinstance(given, numbers.Real) and not isinstance(given, np.timedelta64)


def _stored_block(block: Any) -> str | int:
    if isinstance(block, xr.DataArray):
        return "labels"
    return int(block) if _is_count(block) else str(block)


def _stored_season(season: Any) -> str | tuple[int, ...] | None:
    if season is None:
        return None
    return season.upper() if isinstance(season, str) else season_months(season)


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockOptions(PeakOptions):
    dim: Annotated[
        Hashable | None,
        Option("The time dimension. By default, the one that holds dates.", "NAME"),
    ] = None
    block: Annotated[
        str | int | timedelta | xr.DataArray,
        Option(
            "A pandas offset (YS, YS-OCT, 2YS, MS), a number of steps, or a variable of labels.",
            "BLOCK",
            lambda text: int(text) if text.lstrip("-").isdecimal() else text,
            store=_stored_block,
        ),
    ] = "YS"
    season: Annotated[
        str | int | Sequence[int] | None,
        Option(
            "One block a year, of consecutive months: DJF, or 11,12,1,2,3.",
            "DJF|11,12,1",
            lambda text: text if text.isalpha() else list(map(int, text.replace(",", " ").split())),
            store=_stored_season,
        ),
    ] = None
    extreme: Annotated[Extreme, Option("Fit the highest values, or the lowest.")] = "max"
    step: Annotated[
        str | timedelta | None,
        Option("The step that is counted, such as D. By default, the commonest spacing.", "STEP"),
    ] = None
    window: Annotated[
        int,
        Option(
            "Take extremes of a running statistic over so many steps.",
            "N",
            int,
            partial(whole_number, least=1),
        ),
    ] = 1
    statistic: Annotated[Literal["sum", "mean"] | None, Option("That of the window.")] = None
    missing_values: Annotated[
        float | Sequence[float] | None,
        Option(
            "Codes that mean missing, such as -9999.",
            "CODE,...",
            _codes_in,
            _missing_codes,
            gather=concatenated,
        ),
    ] = None
    edges: Annotated[
        Literal["drop", "keep"],
        Option("Drop a part block at either end of a record, or keep it, with the rest missing."),
    ] = "drop"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window > 1 and self.statistic is None:
            raise ValueError(
                f"window={self.window} needs its statistic: statistic='sum' for a total, such as "
                "5-day rain, or statistic='mean', such as a 7-day low flow."
            )
        if self.months and self.block_span != YEAR:
            raise ValueError("A season is one block a year, so give season or block, not both.")
        if self.step_span and self.window > 1:
            raise ValueError(
                "A window cannot be used with step=, which may put several values in a step. "
                "Resample the record to that step first, and then give the window."
            )

    @property
    def block_span(self) -> Span | None:
        """None for a number of steps or for labels."""
        if isinstance(self.block, xr.DataArray) or self.block_length:
            return None
        examples = "'YS', 'YS-OCT', '2YS', 'MS', a number of steps, or a DataArray of labels"
        return parse_span("block", self.block, examples)

    @property
    def block_length(self) -> int | None:
        return whole_number("block", self.block, 1) if _is_count(self.block) else None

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
        return TimeAxis(self.dim, labels, needs_dates=bool(self.block_span or self.step_span))

    @property
    def recipe(self) -> Recipe:
        codes = tuple(np.ravel(self.missing_values or ()).tolist())
        return Recipe(self.extreme == "min", self.window, self.statistic == "mean", codes)
