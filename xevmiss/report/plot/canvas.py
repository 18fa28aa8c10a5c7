"""The figure, axes and colours that all plots share. No text is ever read as mathematics."""

import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from xevmiss.core.messages import choices, listed, whole_number
from xevmiss.core.places import GEOGRAPHIC, Data

# MERGED: Sort a plot's keywords into those that choose its points, and those that set its look.


# These mean what they do in xarray's own plots.
FIGURE = ("figsize", "size", "aspect", "col_wrap", "subplot_kws", "sharex", "sharey")
AXES = tuple(axis + kind for kind in ("scale", "ticks", "lim", "increase") for axis in "xy")
WORDS = ("title", "add_legend", "add_labels")
DOTS = ("s", "marker")  # These have no setter in a collection.
FACETS = ("row", "col")
PLACES = tuple(name for names, _ in GEOGRAPHIC.values() for name in names)


@dataclass(frozen=True)
class Look:
    ax: Any = None
    figure: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, Any] = field(default_factory=dict)
    artist: dict[str, Any] = field(default_factory=dict)  # for the main line, mesh or dots
    facets: dict[str, Hashable] = field(default_factory=dict)
    title: str | None = None
    add_legend: bool = True
    add_labels: bool = True

    @property
    def is_one_axes(self) -> bool:
        return isinstance(self.ax, Axes)


def split_look(
    keywords: Mapping[str, Any],
    cells: Data,
    artist: type[Artist] = Line2D,
    facets: Iterable[str] = FACETS,
    options: Iterable[str] = (),
) -> tuple[Look, dict[str, Any]]:
    """The look and the point. A coordinate of the cells keeps its name, even if that is `size`.

    `options` are the plot's other keywords, to suggest in place of a misspelt one.
    """
    names = list(dict.fromkeys([*cells.coords, *cells.dims]))
    given = {name: value for name, value in keywords.items() if value is not None}
    ax = given.pop("ax", None)
    spread = {n: given.pop(n) for n in facets if n in given and _is_facet(n, given[n], names)}
    point = {n: given.pop(n) for n in list(given) if n in names or n in PLACES}
    figure, axes, words = (
        {name: given.pop(name) for name in group if name in given}
        for group in (FIGURE, AXES, WORDS)
    )
    for name in given:
        if not hasattr(artist, f"set_{name}") and not (name in DOTS and artist is not Line2D):
            raise ValueError(_unknown(name, names, [*options, *FIGURE, *AXES, *WORDS, *facets]))
    look = Look(ax, figure, axes, normalize_kwargs(given, artist), spread, **words)
    _require_sense(look, cells)
    return look, point


def split_points(
    keywords: Mapping[str, Any],
    cells: Data,
    artist: type[Artist] = Line2D,
    facets: Iterable[str] = FACETS,
    options: Iterable[str] = (),
) -> tuple[Look, dict[str, Any]]:
    """For the plots at points, where a facet makes a point of every label along its dimension."""
    look, point = split_look(keywords, cells, artist, facets, options)
    if len(look.facets) > 1:
        raise ValueError(f"This plot spreads one dimension. Give one of {listed(look.facets)}.")
    return look, {str(dim): cells[dim].values for dim in look.facets.values()} | point


def _is_facet(name: str, value: object, names: list[Hashable]) -> bool:
    return name not in names or (isinstance(value, str) and value in names)


def _unknown(name: str, coordinates: list[Hashable], options: list[str]) -> str:
    suggestion = choices(name, [*coordinates, *options, "color"]).partition("Choose from")[0]
    return (
        f"There is no coordinate or option {name!r}. {suggestion}"
        f"The coordinates that choose a point are: {listed(coordinates)}."
    )


def _require_sense(look: Look, cells: Data) -> None:
    for name, dim in look.facets.items():
        if not isinstance(dim, Hashable) or dim not in cells.dims:
            raise ValueError(
                f"{name}={dim!r} is no dimension that this plot can spread. "
                f"Those are: {listed(cells.dims)}."
            )
    if look.ax is not None and look.figure:
        raise ValueError(
            f"{listed(look.figure)} would shape a new figure, and ax= is on another. Give only one."
        )
    if "figsize" in look.figure and look.figure.keys() & {"size", "aspect"}:
        raise ValueError("Give figsize for the whole figure, or size and aspect for each panel.")
    if "col_wrap" in look.figure and list(look.facets) != ["col"]:
        raise ValueError("col_wrap goes with col=, and not with row=.")


# MERGED: The figure, axes and colours that all plots share. No text is ever read as mathematics.


Drawn: TypeAlias = Axes | np.ndarray
OnAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
Inches: TypeAlias = tuple[float, float] | None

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
LINE_STYLES = ("-", "--", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))  # Dots are for predictive levels.
PANEL_INCHES = (4.6, 3.6)
TITLE_INCHES = 0.3
MOST_ROWS = 24
BELOW_THE_LABEL = -38  # points


def panels(
    look: Look, n_points: int, n_panels: int, inches: Sequence[float] = PANEL_INCHES
) -> np.ndarray:
    """Axes on (point, panel): those given, or else those of a new figure."""
    if look.ax is None and n_points > MOST_ROWS:
        raise ValueError(f"{n_points} points are too many for a figure. Give {MOST_ROWS} at most.")
    if "col" not in look.facets:
        rows, columns = (2, 2) if (n_points, n_panels) == (1, 4) else (n_points, n_panels)
        return grid(look, rows, columns, inches).reshape(n_points, n_panels)
    if n_panels > 1 and "col_wrap" in look.figure:
        raise ValueError("col_wrap is for plots of one panel. Leave it out, or give row=.")
    return grid(look, n_panels, n_points, inches).T


def grid(look: Look, rows: int, columns: int, inches: Sequence[float]) -> np.ndarray:
    """Axes on (row, column), even if `col_wrap` folds their one row on the page."""
    if look.ax is None:
        return _new_axes(dict(look.figure), rows, columns, inches).reshape(rows, columns)
    given = np.array(look.ax, object).ravel()
    if given.size != rows * columns or not all(isinstance(a, Axes) for a in given):
        raise ValueError(
            f"ax must hold {rows * columns} Axes, one for each panel, such as those of "
            f"plt.subplots({rows}, {columns}). Or leave it out, for a new figure."
        )
    return given.reshape(rows, columns)


def _new_axes(
    options: dict[str, Any], rows: int, columns: int, inches: Sequence[float]
) -> np.ndarray:
    import matplotlib.pyplot as plt

    count = rows * columns
    columns = min(whole_number("col_wrap", options.pop("col_wrap", columns), 1), columns)
    rows = -(-count // columns)
    height = options.pop("size", inches[1])
    width = height * options.pop("aspect", inches[0] / inches[1])
    options.setdefault("figsize", (width * columns, height * rows + TITLE_INCHES))
    options["subplot_kw"] = options.pop("subplot_kws", None)
    axes = plt.subplots(rows, columns, layout="constrained", squeeze=False, **options)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def finish(
    axes: np.ndarray, look: Look, subject: str, places: Sequence[str], main: int | None = None
) -> Drawn:
    """Title the plot, and apply the look. `axes` is on (point, panel).

    The keywords for y go to the `main` panel alone, if there is one.
    """
    if look.add_labels or look.title is not None:
        _add_titles(axes, look, subject, places)
    for (_, panel), ax in np.ndenumerate(axes):
        is_main = main is None or panel == main
        set_axes(ax, {k: v for k, v in look.axes.items() if is_main or k.startswith("x")})
        if not look.add_labels:
            ax.set(xlabel="", ylabel="", title="" if look.title is None else ax.get_title())
        if not look.add_legend and (box := ax.get_legend()):
            box.remove()
    return axes.item() if axes.size == 1 else axes.squeeze()


def _add_titles(axes: np.ndarray, look: Look, subject: str, places: Sequence[str]) -> None:
    """A figure that is the caller's keeps its own title, and ours goes over the first panel."""
    is_whole = look.ax is None and axes.size > 1
    if not is_whole and "\n" in wrapped(subject, axes.flat[0]):
        subject = ":\n".join(subject.rsplit(": ", 1))
    if len(places) == 1:
        subject, places = f"{subject}\n{places[0]}".strip(), [""]
    title = subject if look.title is None else str(look.title)
    if is_whole:
        figure = axes.flat[0].figure
        lines = _filled(title, figure.get_figwidth() * 72 / 7.2)
        figure.suptitle(lines, parse_math=False)
        title = ""
    for ax, place in zip(axes[:, 0], places, strict=True):
        name_panel(ax, "\n".join(filter(None, [title, place, ax.get_title()])))


def set_axes(ax: Axes, keywords: Mapping[str, Any]) -> None:
    for name, value in keywords.items():
        if name.endswith("increase"):
            getattr(ax, f"{name[0]}axis").set_inverted(not value)
        else:
            ax.set(**{name: value})


def styled(*styles: Mapping[str, Any], **usual: Any) -> dict[str, Any]:
    """matplotlib's keywords: the usual ones, unless one of the styles has its own."""
    return usual | {name: value for style in styles for name, value in style.items()}


def line_style(k: int) -> dict[str, Any]:
    """Lines differ in their dashes too, for print."""
    return {"color": PALETTE[k % len(PALETTE)], "linestyle": LINE_STYLES[k % len(LINE_STYLES)]}


def wrapped(text: str, ax: Axes, points_a_letter: float = 5.2, *, upright: bool = False) -> str:
    """Broken into lines that fit along the axes. matplotlib's own wrapping would parse a `$`."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    length = (box.height if upright else box.width) * 72 / ax.figure.dpi
    return _filled(text, length / points_a_letter)


def _filled(text: str, letters: float) -> str:
    width = max(int(letters), 30)
    return "\n".join(textwrap.fill(line, width) for line in text.splitlines())


def spaced(places: np.ndarray, labels: Sequence[str], letter: float) -> list[str]:
    """Tick labels, blank where they would touch the one before. `letter` is a letter's width."""
    kept, free_from = [], -np.inf
    for place, label in zip(places, labels, strict=True):
        half = letter * (len(label) + 1) / 2
        kept.append(label if place - half > free_from else "")
        free_from = place + half if kept[-1] else free_from
    return kept


def name_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(wrapped(x, ax), parse_math=False)
    ax.set_ylabel(wrapped(y, ax, upright=True), parse_math=False)
    name_panel(ax, title)


def name_panel(ax: Axes, title: str) -> None:
    ax.set_title(wrapped(title, ax), parse_math=False, fontsize="medium")


def legend(ax: Axes, artists: Iterable[Artist] | None = None, **style: Any) -> Legend | None:
    """A legend of the artists, by default all that have labels."""
    labelled = {handle.get_label(): handle for handle in ax.get_legend_handles_labels()[0]}
    handles = list(labelled.values() if artists is None else artists)
    if not handles:
        return None
    box = ax.legend(handles, ["-"] * len(handles), fontsize="small", **style)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=wrapped(str(handle.get_label()), ax), parse_math=False)
    return box


def add_notes(ax: Axes, notes: Iterable[str]) -> None:
    """Write under the axes, after any notes that are there."""
    text = wrapped("\n".join(notes), ax, 4.4)
    earlier = [note for note in ax.texts if note.get_gid() == "notes"]
    if text and earlier:
        earlier[0].set_text(f"{earlier[0].get_text()}\n{text}")
    elif text:
        drop = BELOW_THE_LABEL - 12 * ax.get_xlabel().count("\n")
        where: Any = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
        style: Any = {"color": VERMILION, "fontsize": "small", "parse_math": False, "gid": "notes"}
        ax.annotate(text, (0, 0), (0, drop), **where, **style)
