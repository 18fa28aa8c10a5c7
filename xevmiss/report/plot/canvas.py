"""The axes, colours and words that all plots share. No text is ever read as mathematics."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import CAUTIONS, STATUSES
from xevmiss.inference.points import place_of

# Okabe and Ito's palette, which is safe for the colour-blind.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
INK, GREY, PALE = "#222222", "#777777", "#D9D9D9"
LINE_STYLES = ("-", "--", "-.", ":")
PANEL_INCHES = (4.6, 3.6)
MOST_ROWS = 24
BELOW_THE_LABEL = -38  # points


def panels(ax: Any, n_points: int, n_panels: int, inches: Sequence[float] = PANEL_INCHES) -> Any:
    """Axes on (point, panel): those given, or else those of a new figure."""
    if ax is None:
        return _new_panels(n_points, n_panels, inches)
    given = np.array(ax, object).ravel()
    if given.size != n_points * n_panels or not all(isinstance(a, Axes) for a in given):
        raise ValueError(
            f"ax must hold {n_points * n_panels} Axes, one for each panel, such as those of "
            f"plt.subplots({n_points}, {n_panels}). Or leave it out, for a new figure."
        )
    return given.reshape(n_points, n_panels)


def _new_panels(n_points: int, n_panels: int, inches: Sequence[float]) -> np.ndarray:
    import matplotlib.pyplot as plt

    if n_points > MOST_ROWS:
        raise ValueError(f"{n_points} points are too many for a figure. Give {MOST_ROWS} at most.")
    rows, columns = (2, 2) if (n_points, n_panels) == (1, 4) else (n_points, n_panels)
    size = inches[0] * columns, inches[1] * rows
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    return axes.reshape(n_points, n_panels)


def drawn(axes: np.ndarray) -> Any:
    return axes.item() if axes.size == 1 else axes.squeeze()


def with_units(array: xr.DataArray, words: str | None = None) -> str:
    words = words or str(array.attrs.get("long_name") or array.name or "")
    units = array.attrs.get("units")
    return words if units in (None, "", "1") else f"{words} [{units}]"


def period_name(period: float, fit: xr.Dataset) -> str:
    return f"{period:g}-{'block' if read_attribute(fit, 'blocks_per_year') is None else 'year'}"


def heading(cell: xr.Dataset) -> str:
    """The quantity and the place."""
    parts = cell["block_extreme"].attrs.get("quantity"), place_of(cell["status"])
    return ": ".join(str(part) for part in parts if part)


def climate_name(at: Any) -> str:
    return ", ".join(f"{name} = {float(value):g}" for name, value in at.items())


def wrapped(text: str, ax: Axes, points_a_letter: float = 5.6, *, upright: bool = False) -> str:
    """Broken into lines that fit along the axes. matplotlib's own wrapping would parse a `$`."""
    box = ax.get_window_extent()
    length = (box.height if upright else box.width) * 72 / ax.figure.dpi
    width = max(int(length / points_a_letter), 30)
    return "\n".join(textwrap.fill(line, width) for line in text.splitlines())


def name_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(wrapped(x, ax), parse_math=False)
    ax.set_ylabel(wrapped(y, ax, upright=True), parse_math=False)
    ax.set_title(wrapped(title, ax), parse_math=False, fontsize="medium")


def legend(ax: Axes, artists: Iterable[Artist] | None = None, **style: Any) -> Legend | None:
    """A legend of the artists, by default all that have labels."""
    handles = ax.get_legend_handles_labels()[0] if artists is None else list(artists)
    if not handles:
        return None
    box = ax.legend(handles, ["-"] * len(handles), fontsize="small", **style)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
    return box


def flag_notes(cell: xr.Dataset, whose: str = "") -> list[str]:
    """A line for each of a cell's cautions, and for its status unless that is ok."""
    status, cautions = int(cell.get("status", 0)), int(cell["cautions"])
    failures = [(n, f) for n, f in STATUSES.items() if n != "ok" and f.code == status]
    doubts = [(name, flag) for name, flag in CAUTIONS.items() if cautions & flag.code]
    whose = whose and f" ({whose})"
    return [
        f"{kind} {name}{whose}: {flag.meaning}."
        for kind, flags in (("No fit,", failures), ("Caution", doubts))
        for name, flag in flags
    ]


def add_notes(ax: Axes, notes: Iterable[str]) -> None:
    """Write under the axes, after any notes that are there."""
    text = wrapped("\n".join(notes), ax, 4.8)
    earlier = [note for note in ax.texts if note.get_gid() == "notes"]
    if text and earlier:
        earlier[0].set_text(f"{earlier[0].get_text()}\n{text}")
    elif text:
        drop = BELOW_THE_LABEL - 12 * ax.get_xlabel().count("\n")
        where: Any = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
        style: Any = {"color": VERMILION, "fontsize": "small", "parse_math": False, "gid": "notes"}
        ax.annotate(text, (0, 0), (0, drop), **where, **style)
