"""The options that say how a text file is read."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from xevmiss.core.declaration import Option, Options, by_name

Code = str | float


def _condition(text: str) -> tuple[str, list[str]]:
    name, values = text.split("=", 1)
    return name.strip(), [value.strip() for value in values.split(",")]


def as_codes(name: str, given: Any) -> list[Code]:
    """One number or text, or several, as a list."""
    several = isinstance(given, Iterable) and getattr(given, "ndim", None) != 0
    codes = list(given) if several and not isinstance(given, str | bytes | Mapping) else [given]
    if not all(isinstance(code, str | numbers.Real) for code in codes):
        raise ValueError(f"{name} takes a number, a text or a list of them, not {given!r}.")
    # Through its text, so that a float32 of -99.9 is -99.9.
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
            _condition,
            as_conditions,
            gather=by_name,
        ),
    ] = None
