"""What a chapter goes through: maps of the whole fit, and then each cell shown in detail."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from xevmiss.core.statuses import OK
from xevmiss.report.fit_words import cell_sizes, naming, place
from xevmiss.report.page.markup import Part, heading
from xevmiss.report.page.pictures import picture
from xevmiss.report.page.scope import Scope
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.plot.geometry import map_dims


def maps(scope: Scope, name: str, caption: str) -> Iterator[Part]:
    """One map, if the fit has this variable and its cells have places."""
    fit = scope.fit
    try:
        spread = map_dims(fit["status"])
    except ValueError:
        return
    if name not in fit or "window" in spread or not fit[name].notnull().any():
        return
    # Along other dimensions, such as models, it is that of the last cell in detail.
    cell, names = scope.cells[-1], dict(zip(cell_sizes(fit), naming(fit), strict=True))
    point: dict[str, Any] = {
        str(n): cell[n].values[()] for d, n in names.items() if d not in spread
    }
    style: dict[str, Any] = {} if name == "return_level" else {"marks": False, "robust": True}
    yield picture(caption, DatasetPlots(fit).map, name, **point, **style)


def place_heading(scope: Scope) -> Iterator[Part]:
    if len(scope.cells) == 1:
        yield heading(f"At {place(scope.cells[0])}")
    else:
        yield heading(f"At {place(scope.place)}" if scope.is_example else "In detail")


def cell_headings(
    scope: Scope, *, fitted_only: bool = False, once: bool = False
) -> Iterator[tuple[list[Part], xr.Dataset]]:
    """Each cell in detail, after its heading. `once` is for a lone cell that has had its own."""
    cells = scope.cells
    for cell in cells:
        if cell["status"] == OK or not fitted_only:
            is_named = scope.is_series or (once and len(cells) == 1)
            yield [] if is_named else [heading(f"At {place(cell)}")], cell
