"""How raw values become the series whose extremes are wanted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    is_minimum: bool = False
    window: int = 1
    is_mean: bool = False
    missing_values: tuple[float, ...] = ()

    @property
    def makes_copies(self) -> bool:
        return self.window > 1 or bool(self.missing_values)
