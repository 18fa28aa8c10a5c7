"""`plot.diagnostics`: the four panels for each point."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xevmiss.inference.diagnostics import diagnostics_of, split_keywords
from xevmiss.inference.points import cells_of, fit_at
from xevmiss.inference.pointwise import asked_climate, with_climate
from xevmiss.model.formats import model_of
from xevmiss.report.plot import canvas, panels


def diagnostics(fit: xr.Dataset, at: Any, ax: Any, keywords: Mapping[str, Any]) -> Any:
    interval, point = split_keywords(fit, keywords)
    cells = cells_of(fit_at(with_climate(fit, at), point))
    each = [diagnostics_of(cell, interval) for cell in cells]
    axes = canvas.panels(ax, len(cells), 4)
    for (pp, qq, levels, density), cell, numbers in zip(axes, cells, each, strict=True):
        panels.draw_probabilities(pp, numbers)
        panels.draw_quantiles(qq, numbers)
        panels.draw_return_levels(levels, numbers, model_of(cell).blocks_per_year)
        panels.draw_histogram(density, numbers)
        title = canvas.wrapped(f"{canvas.heading(cell)}\n{pp.get_title()}", pp)
        pp.set_title(title, parse_math=False, fontsize="medium")
        if model_of(cell).covariates:
            climate = canvas.climate_name(asked_climate(cell))
            title = canvas.wrapped(f"{levels.get_title()}, at {climate}", levels)
            levels.set_title(title, parse_math=False, fontsize="medium")
        canvas.add_notes(levels, [*canvas.flag_notes(numbers), *failed_refits(numbers)])
    return canvas.drawn(axes)


def failed_refits(numbers: xr.Dataset) -> list[str]:
    count = int(numbers.get("n_bootstrap_failed", 0))
    return [f"The band leaves out {count:,} bootstrap refits that failed."] if count else []
