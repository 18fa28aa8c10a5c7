"""`plot.return_level` and `plot.density`, which can lay several fits over each other."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.axes import Axes

from xevmiss.core.metadata import describe, read_attribute
from xevmiss.inference.diagnostics import diagnostics_of, split_keywords
from xevmiss.inference.points import cells_of, fit_at
from xevmiss.inference.pointwise import asked_climate, with_climate
from xevmiss.model.formats import model_of, require_fit
from xevmiss.report.plot import canvas, panels
from xevmiss.report.plot.diagnostic_plots import failed_refits

TELLING_OPTIONS = ("max_missing", "shape_prior", "trend", "block", "season")


class Layer(NamedTuple):
    label: str
    cell: xr.Dataset
    numbers: xr.Dataset


def return_level(
    fit: xr.Dataset, compare: Any, label: str | None, at: Any, ax: Any, keywords: Mapping[str, Any]
) -> Any:
    rows = _layers(fit, compare, label, at, keywords)
    axes = canvas.panels(ax, len(rows), 1, (6.4, 4.6))
    for (panel,), layers in zip(axes, rows, strict=True):
        for layer in layers:
            style, per_year = _next_style(panel), model_of(layer.cell).blocks_per_year
            panels.draw_return_levels(
                panel, layer.numbers, per_year, style["color"], label=layer.label, **style
            )
        _finish(panel, layers, panel.get_xlabel(), panel.get_ylabel())
    return canvas.drawn(axes)


def density(
    fit: xr.Dataset, compare: Any, label: str | None, at: Any, ax: Any, point: Mapping[str, Any]
) -> Any:
    rows = _layers(fit, compare, label, at, {**point, "interval": None})
    axes = canvas.panels(ax, len(rows), 1, (6.4, 4.6))
    for (panel,), layers in zip(axes, rows, strict=True):
        for layer in layers:
            panels.draw_density(panel, layer.numbers, label=layer.label, **_next_style(panel))
        x, y = (canvas.with_units(layers[0].numbers[n]) for n in ("density_at", "density"))
        _finish(panel, layers, x, y)
    return canvas.drawn(axes)


def _layers(
    fit: xr.Dataset, compare: Any, label: str | None, at: Any, keywords: Mapping[str, Any]
) -> list[tuple[Layer, ...]]:
    """On (point, fit)."""
    named = [(label, fit), *_others(compare)]
    fits = [require_fit(each) for _, each in named]
    _require_same_units(fits)
    has_covariates = any(model_of(each).covariates for each in fits)
    columns = []
    for name, each in named:
        interval, point = split_keywords(each, keywords)
        own_at = None if has_covariates and not model_of(each).covariates else at
        cells = cells_of(fit_at(with_climate(each, own_at), point))
        names = [_label(cell, fits) if name is None else str(name) for cell in cells]
        columns.append(map(Layer, names, cells, [diagnostics_of(cell, interval) for cell in cells]))
    return list(zip(*columns, strict=True))


def _others(compare: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(compare, list | tuple):
        yield from ((None, fit) for fit in compare)
    elif isinstance(compare, Mapping) and not isinstance(compare, xr.Dataset):
        yield from compare.items()
    elif compare is not None:
        yield None, compare


def _require_same_units(fits: list[xr.Dataset]) -> None:
    for name in ("return_level", "return_period"):
        units = sorted({describe(name, fit).get("units", "") for fit in fits} - {""})
        if len(units) > 1:
            raise ValueError(
                f"The fits have their {name} in {units[0]!r} and in {units[1]!r}, so they cannot "
                "share an axis. Convert a record, and fit it again."
            )


def _label(cell: xr.Dataset, fits: list[xr.Dataset]) -> str:
    parts = [str(cell.attrs["method"])]
    for name in TELLING_OPTIONS:
        value = read_attribute(cell, name)
        if value is not None and any(read_attribute(fit, name) != value for fit in fits):
            parts.append(f"{name} {value}")
    return ", ".join(filter(None, [*parts, canvas.climate_name(asked_climate(cell))]))


def _next_style(ax: Axes) -> dict[str, Any]:
    n = sum(line.get_gid() == "fitted" for line in ax.lines)
    colours, dashes = canvas.PALETTE, canvas.LINE_STYLES
    return {"color": colours[n % len(colours)], "linestyle": dashes[n % len(dashes)]}


def _finish(ax: Axes, layers: tuple[Layer, ...], x: str, y: str) -> None:
    canvas.name_axes(ax, x, y, canvas.heading(layers[0].cell))
    canvas.legend(ax, [line for line in ax.lines if line.get_gid() == "fitted"])
    for label, _, numbers in layers:
        canvas.add_notes(ax, [*canvas.flag_notes(numbers, label), *failed_refits(numbers)])
