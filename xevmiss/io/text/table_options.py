"""The options that say how a text file is read."""

from dataclasses import dataclass
from typing import Annotated

from xevmiss.core.declaration import Option, Options


@dataclass(frozen=True, kw_only=True, eq=False)
class TableOptions(Options):
    wide: Annotated[bool, Option("Each column is a station.")] = False
    station_column: Annotated[
        str | None, Option("The column of station ids in a long table.", "NAME")
    ] = None
    time_column: Annotated[
        str | None, Option("The column of dates, or several: year,month,day.", "NAME")
    ] = None
    date_format: Annotated[str | None, Option("A strptime format, such as %d/%m/%Y.", "FORMAT")] = (
        None
    )
