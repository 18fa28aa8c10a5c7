"""The options by which cells borrow from each other."""

from dataclasses import dataclass
from typing import Annotated, Literal

import xarray as xr

from xevmiss.core.declaration import Option, Options


def _labels(name: str, given: object) -> xr.DataArray | str:
    if not isinstance(given, xr.DataArray | str):
        raise TypeError(
            f"{name} is a {type(given).__name__}, which does not say which cell has which label. "
            "Give a DataArray on the record's cells, or the name of one of its variables."
        )
    return given


@dataclass(frozen=True, kw_only=True, eq=False)
class PoolOptions(Options):
    """With none of them, each cell is fitted alone."""

    pool: Annotated[
        Literal["neighbours", "neighbors", "windows"] | None,
        Option(
            "Let each cell borrow from its neighbours, or give a cell's windows one shape.",
            check=lambda name, given: "neighbours" if given == "neighbors" else given,
        ),
    ] = None
    regions: Annotated[
        xr.DataArray | str | None,
        Option(
            "Labels, such as land and sea: a DataArray, or the name of a variable. A cell "
            "borrows only from those with its own label.",
            "NAME|FILE",
            check=_labels,
            store=lambda given: "field" if isinstance(given, xr.DataArray) else given,
            flag_help="Labels, such as land and sea: a variable of the input, a NetCDF or Zarr "
            "file, or NAME=FILE. A cell borrows only from those with its own label.",
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regions is not None and self.pool != "neighbours":
            raise ValueError(
                "regions= says which cells may borrow from each other, so it needs "
                "pool='neighbours'. Give that too, or leave regions= out."
            )
