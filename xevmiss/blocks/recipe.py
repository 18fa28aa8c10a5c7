"""How raw values become the series whose extremes are wanted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    is_minimum: bool = False
    window: int = 1
    is_mean: bool = False
    missing_values: tuple[float, ...] = ()
