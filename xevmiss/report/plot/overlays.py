"""`plot.return_level` and `plot.density`, which can lay several fits over each other."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from xevmiss.core.declaration import option_names
from xevmiss.core.metadata import describe, read_attribute
from xevmiss.fit_options import FitOptions
from xevmiss.inference.points import Point
from xevmiss.inference.pointwise import asked_climate
from xevmiss.inference.questions import LevelOptions, Periods
from xevmiss.model.formats import model_of, require_fit
from xevmiss.model.model_options import Climate
from xevmiss.report.plot import canvas, captions, level_panel, panels
from xevmiss.report.plot.canvas import Drawn
from xevmiss.report.plot.curves import Curve, band_of, curves_at, periods_or_longest
from xevmiss.report.plot.styling import FACETS, Look, split_points

Fits: TypeAlias = xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]
INCHES = (6.4, 4.6)
OPTIONS = ("return_periods", "compare")
SPREADS = (*FACETS, "hue")
NOT_TELLING = {
    *option_names(LevelOptions),
    "method",
    "at",
    "dim",
    "covariates",
    "min_blocks",
    "step",
}
# These are always named, so that fits drawn in turn on one Axes are told apart too.
ALWAYS_TOLD = ("shape", "threshold", "peaks_per_year", "largest", "pool", "floor")
USUAL = {"estimator": "likelihood", "gap_risk": 1}


class Request(NamedTuple):
    compare: Fits | None
    label: str | None
    periods: Periods | None
    at: Climate | None
    band: Mapping[str, Any]


Layer: TypeAlias = tuple[str, Curve]


def return_level(fit: xr.Dataset, request: Request, keywords: Mapping[str, Any]) -> Drawn:
    options = [*OPTIONS, *request.band]
    look, point = split_points(keywords, fit["status"], facets=SPREADS, options=options)
    rows = _layers(fit, request, look, point, level_panel.reach_of(look))
    axes = canvas.panels(look, len(rows), 1, INCHES)
    for (panel,), layers in zip(axes, rows, strict=True):
        for k, (label, curve) in enumerate(layers):
            level_panel.draw(panel, curve, _style(panel, label, look, k))
        canvas.add_notes(panel, captions.shared_notes((n, c.numbers) for n, c in layers))
        level_panel.finish(panel, look)
    return canvas.finish(axes, level_panel.without_axes(look), *_heading(fit, rows))


def density(fit: xr.Dataset, request: Request, keywords: Mapping[str, Any]) -> Drawn:
    look, point = split_points(keywords, fit["status"], facets=SPREADS, options=OPTIONS)
    rows = _layers(fit, request, look, point)
    axes = canvas.panels(look, len(rows), 1, INCHES)
    for (panel,), layers in zip(axes, rows, strict=True):
        for k, (label, curve) in enumerate(layers):
            line = panels.draw_density(panel, curve.numbers, _style(panel, label, look, k))
            _mark_levels(panel, curve, line.get_color())
        canvas.add_notes(panel, captions.shared_notes((n, c.numbers) for n, c in layers))
        x, y = (captions.with_units(layers[0][1].numbers[n]) for n in ("density_at", "density"))
        canvas.name_axes(panel, x, y)
        canvas.legend(
            panel, [line for line in panel.lines if line.get_gid() in ("fitted", "level")]
        )
    return canvas.finish(axes, look, *_heading(fit, rows))


def _mark_levels(ax: Axes, curve: Curve, colour: ColorType) -> None:
    for k in range(0 if curve.marked is None else curve.marked.sizes["return_period"]):
        level = curve.marked.isel(return_period=k)  # type: ignore[union-attr]
        style = canvas.styled(canvas.line_style(k + 1), {"color": colour}, linewidth=1, gid="level")
        label = captions.level_sentence(level, curve.cell)
        ax.axvline(float(level["return_level"]), label=label, **style)


def _style(ax: Axes, label: str, look: Look, k: int) -> dict[str, Any]:
    """A colour or dashes that the caller gave are for the first fit, so the rest stay distinct."""
    n_drawn = sum(line.get_gid() == "fitted" for line in ax.lines)
    usual = canvas.line_style(n_drawn) | {"label": label}
    return usual | look.artist | (usual if k else {})


def _layers(
    fit: xr.Dataset, request: Request, look: Look, point: Point, reach: float = 0.0
) -> list[list[Layer]]:
    """The curves of each panel."""
    named = [(request.label, fit), *_others(request.compare)]
    fits = [require_fit(each) for _, each in named]
    _require_same_units(fits)
    has_covariates = any(model_of(each).covariates for each in fits)
    reach = max(reach, *(periods_or_longest(each, None)[0] for each in fits))
    columns: list[list[Curve]] = []
    for each in fits:
        at = None if has_covariates and not model_of(each).covariates else request.at
        is_series = bool(columns) and not each["status"].dims  # such as a gauge beside a grid
        band = band_of(each, request.band)
        curves = curves_at(each, {} if is_series else point, at, band, request.periods, reach)
        columns.append(curves * len(columns[0]) if is_series else curves)
    names, rows = [name for name, _ in named], [list(row) for row in zip(*columns, strict=True)]
    if "hue" in look.facets:
        curves = [curve for row in rows for curve in row]
        return [list(zip(_labels(curves, names * len(rows)), curves, strict=True))]
    return [list(zip(_labels(row, names), row, strict=True)) for row in rows]


def _others(compare: Fits | None) -> Iterator[tuple[str | None, Any]]:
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


def _labels(curves: list[Curve], names: list[str | None]) -> list[str]:
    """The names given, or else whatever sets each curve apart."""
    cells = [curve.cell for curve in curves]
    labels = [_label(c, cells) if n is None else str(n) for n, c in zip(names, cells, strict=True)]
    for detail in (captions.name_of, captions.place, captions.subject, _interval):
        pairs = [(label, detail(cell)) for label, cell in zip(labels, cells, strict=True)]
        variants = Counter(label for label, _ in set(pairs))
        labels = [", ".join(filter(None, p)) if variants[p[0]] > 1 else p[0] for p in pairs]
    counts = Counter(labels)
    return [f"{label} ({k + 1})" if counts[label] > 1 else label for k, label in enumerate(labels)]


def _interval(cell: xr.Dataset) -> str:
    return f"interval {read_attribute(cell, 'interval')}"


def _label(cell: xr.Dataset, cells: list[xr.Dataset]) -> str:
    parts = [str(cell.attrs["method"])]
    for name in option_names(FitOptions):
        value = read_attribute(cell, name)
        if name in NOT_TELLING or value is None or value == USUAL.get(name):
            continue
        differs = any(read_attribute(other, name) != value for other in cells)
        if differs or name in (*ALWAYS_TOLD, *USUAL):
            parts.append(f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}")
    return ", ".join(filter(None, [*parts, captions.climate_name(asked_climate(cell))]))


def _heading(fit: xr.Dataset, rows: list[list[Layer]]) -> tuple[str, list[str]]:
    """Only what holds for every curve."""
    cells = [[curve.cell for _, curve in row] for row in rows]
    subject = captions.heading(fit, [row[0] for row in cells])[0]
    for words, shorter in ((captions.subject, captions.quantity(fit)), (captions.quantity, "")):
        if any(len(set(map(words, row))) > 1 for row in cells):
            subject = shorter
    places = [np.unique([captions.place(cell) for cell in row]) for row in cells]
    return subject, [str(own[0]) if len(own) == 1 else "" for own in places]
