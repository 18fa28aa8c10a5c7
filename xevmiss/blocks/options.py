"""The options that say how a record is cut into blocks."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.seasons import season_months
from xevmiss.blocks.spans import Span, parse_span
from xevmiss.messages import require_choice, whole_number
from xevmiss.stats.series import Recipe

YEAR = Span(months=12)


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockOptions:
    dim: Hashable | None = None
    block: Any = "YS"
    season: Any = None
    extreme: str = "max"
    step: Any = None
    window: int = 1
    statistic: str | None = None
    missing_values: Any = None
    edges: str = "drop"

    def __post_init__(self) -> None:
        require_choice("extreme", self.extreme, ("max", "min"))
        require_choice("edges", self.edges, ("drop", "keep"))
        if self.statistic is not None:
            require_choice("statistic", self.statistic, ("sum", "mean"))
        if self.recipe.window > 1 and self.statistic is None:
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
        is_number = isinstance(self.block, numbers.Real) and not isinstance(
            self.block, np.timedelta64
        )
        return whole_number("block", self.block, 1) if is_number else None

    @property
    def step_span(self) -> Span | None:
        return (
            None if self.step is None else parse_span("step", self.step, "'h', '3h', 'D' or 'MS'")
        )

    @property
    def months(self) -> tuple[int, ...]:
        return () if self.season is None else season_months(self.season)

    @property
    def recipe(self) -> Recipe:
        window = whole_number("window", self.window, 1)
        return Recipe(self.extreme == "min", window, self.statistic == "mean", self._codes())

    def _codes(self) -> tuple[float, ...]:
        if self.missing_values is None:
            return ()
        given = self.missing_values
        codes = np.ravel(list(given) if isinstance(given, set | frozenset) else given)
        if codes.dtype.kind not in "iuf":
            raise ValueError(
                f"missing_values must be a number or a list of numbers, not {given!r}."
            )
        return tuple(float(code) for code in codes if np.isfinite(code))

    def as_attributes(self) -> dict[str, Any]:
        is_labelled = isinstance(self.block, xr.DataArray)
        return {
            "block": "labels" if is_labelled else self.block_length or str(self.block),
            "season": self.season.upper() if isinstance(self.season, str) else self.months,
            "extreme": self.extreme,
            "window": self.recipe.window,
            "statistic": self.statistic,
            "missing_values": self.recipe.missing_values,
            "edges": self.edges,
        }
