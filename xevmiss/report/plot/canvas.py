"""What all plots share: their keywords, their figure and axes, their colours and their text.

A plot's `**keywords` mix three things: options that are declared elsewhere, the point to plot, and
the appearance. This file sorts them, makes the axes, and adds the titles at the end.

Names and units come from users' files and may hold a `$`, so no text is parsed as mathematics.
"""

import math
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from xevmiss.core.coordinates import Data
from xevmiss.core.messages import quote_names, suggest_choices, whole_number
from xevmiss.core.places import named_angle

DrawnAxes: TypeAlias = Axes | np.ndarray

# These keywords mean what they do in xarray's own plots.
FIGURE_KEYWORDS = ("figsize", "size", "aspect", "col_wrap", "subplot_kws", "sharex", "sharey")
AXES_KEYWORDS = tuple(xy + kind for kind in ("scale", "ticks", "lim", "increase") for xy in "xy")
TEXT_KEYWORDS = ("title", "add_legend", "add_labels")
FACET_KEYWORDS = ("row", "col")
SCATTER_KEYWORDS = (
    "s",
    "marker",
)  # `scatter` takes these, though a collection has no such setters.
# Every plot shows these in its signature.
FIGURE_PARAMETERS = (
    ("ax", Axes | Sequence[Axes] | np.ndarray | None, None),
    ("figsize", tuple[float, float] | None, None),
)

# Okabe and Ito's palette, which is safe for the colour-blind.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = PALETTE
INK, GREY, PALE = "#222222", "#777777", "#D9D9D9"
LINE_STYLES = ("-", "--", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))  # Dots are for predictive levels.
PANEL_INCHES = (4.6, 3.6)
TITLE_INCHES = 0.3
MOST_PANEL_ROWS = 24
POINTS_PER_INCH = 72
BELOW_X_LABEL = -38  # From the bottom of the axes, in points
# The mean width of a letter in points, in a figure's title, in a label and in a note.
TITLE_LETTER, LABEL_LETTER, NOTE_LETTER = 7.2, 5.2, 4.4


@dataclass(frozen=True)
class Appearance:
    """The keywords that say how a plot looks, sorted by what they apply to."""

    ax: Any
    figure: dict[str, Any]
    axes: dict[str, Any]
    artist: dict[str, Any]  # For the main line, mesh or dots
    facets: dict[str, Hashable]  # From "row", "col" or "hue" to a dimension
    title: str | None = None
    add_legend: bool = True
    add_labels: bool = True

    @property
    def is_one_axes(self) -> bool:
        return isinstance(self.ax, Axes)


# Keywords


def pop_keywords(keywords: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove those of the names that were given, and return them with their values."""
    return {name: keywords.pop(name) for name in names if name in keywords}


def split_points(
    keywords: Mapping[str, Any],
    cells: Data,
    options: Iterable[str],
    artist: type[Artist] = Line2D,
    facets: Iterable[str] = FACET_KEYWORDS,
) -> tuple[Appearance, dict[str, Any]]:
    """The appearance and the points. A facet makes a point of every label along its dimension."""
    appearance, point = split_appearance(keywords, cells, options, artist, facets)
    if len(appearance.facets) > 1:
        raise ValueError(
            f"This plot spreads one dimension. Give one of {quote_names(appearance.facets)}."
        )
    return appearance, {str(dim): cells[dim].values for dim in appearance.facets.values()} | point


def split_appearance(
    keywords: Mapping[str, Any],
    cells: Data,
    options: Iterable[str],
    artist: type[Artist],
    facets: Iterable[str] = FACET_KEYWORDS,
) -> tuple[Appearance, dict[str, Any]]:
    """The appearance, and the keywords that choose among the cells.

    A keyword that names a coordinate chooses cells, even if it is `size`. `options` are the plot's
    other keywords, which an error suggests in place of a misspelt one.
    """
    coordinates = list(dict.fromkeys([*cells.coords, *cells.dims]))
    given = {name: value for name, value in keywords.items() if value is not None}
    ax = given.pop("ax", None)
    facet_dims = pop_keywords(given, [n for n in facets if _is_facet(n, given.get(n), coordinates)])
    point = pop_keywords(given, [n for n in given if n in coordinates or named_angle(n)])
    figure = pop_keywords(given, FIGURE_KEYWORDS)
    axes = pop_keywords(given, AXES_KEYWORDS)
    text = pop_keywords(given, TEXT_KEYWORDS)
    for name in given:
        is_for_scatter = name in SCATTER_KEYWORDS and artist is not Line2D
        if not (hasattr(artist, f"set_{name}") or is_for_scatter):
            known = [*options, *FIGURE_KEYWORDS, *AXES_KEYWORDS, *TEXT_KEYWORDS, *facets, "color"]
            suggestion = suggest_choices(name, [*coordinates, *known]).partition("Choose from")[0]
            raise ValueError(
                f"There is no coordinate or option {name!r}. {suggestion}"
                f"The coordinates that choose a point are: {quote_names(coordinates)}."
            )
    appearance = Appearance(ax, figure, axes, normalize_kwargs(given, artist), facet_dims, **text)
    _require_consistent(appearance, cells)
    return appearance, point


def _is_facet(name: str, value: object, coordinates: list[Hashable]) -> bool:
    """If a grid has its own coordinate `row`, then `row=3` is a point and `row="model"` a facet."""
    return name not in coordinates or (isinstance(value, str) and value in coordinates)


def _require_consistent(appearance: Appearance, cells: Data) -> None:
    for name, dim in appearance.facets.items():
        if not isinstance(dim, Hashable) or dim not in cells.dims:
            raise ValueError(
                f"{name}={dim!r} is no dimension that this plot can spread. "
                f"Those are: {quote_names(cells.dims)}."
            )
    figure = appearance.figure
    if appearance.ax is not None and figure:
        raise ValueError(
            f"{quote_names(figure)} would shape a new figure, and ax= is on another. Give only one."
        )
    if "figsize" in figure and ("size" in figure or "aspect" in figure):
        raise ValueError("Give figsize for the whole figure, or size and aspect for each panel.")
    if "col_wrap" in figure and list(appearance.facets) != ["col"]:
        raise ValueError("col_wrap goes with col=, and not with row=.")


# The figure and its axes


def panel_axes(
    appearance: Appearance, n_points: int, n_panels: int, inches: Sequence[float] = PANEL_INCHES
) -> np.ndarray:
    """Axes on (point, panel): those that were given, or else those of a new figure."""
    if appearance.ax is None and n_points > MOST_PANEL_ROWS:
        raise ValueError(
            f"{n_points} points are too many for a figure. Give {MOST_PANEL_ROWS} at most."
        )
    if "col" not in appearance.facets:
        rows, columns = (2, 2) if (n_points, n_panels) == (1, 4) else (n_points, n_panels)
        return grid_axes(appearance, rows, columns, inches).reshape(n_points, n_panels)
    if n_panels > 1 and "col_wrap" in appearance.figure:
        raise ValueError("col_wrap is for plots of one panel. Leave it out, or give row=.")
    return grid_axes(appearance, n_panels, n_points, inches).T


def grid_axes(
    appearance: Appearance, rows: int, columns: int, inches: Sequence[float]
) -> np.ndarray:
    """Axes on (row, column). The array keeps that shape even if `col_wrap` folds the figure."""
    if appearance.ax is None:
        return _new_axes(dict(appearance.figure), rows, columns, inches).reshape(rows, columns)
    given = np.array(appearance.ax, object).ravel()
    if given.size != rows * columns or not all(isinstance(ax, Axes) for ax in given):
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
    rows = math.ceil(count / columns)
    height = options.pop("size", inches[1])
    width = height * options.pop("aspect", inches[0] / inches[1])
    options.setdefault("figsize", (width * columns, height * rows + TITLE_INCHES))
    options["subplot_kw"] = options.pop("subplot_kws", None)
    axes = plt.subplots(rows, columns, layout="constrained", squeeze=False, **options)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def finish_plot(
    axes: np.ndarray,
    appearance: Appearance,
    title: str,
    places: Sequence[str],
    y_panel: int | None = None,
) -> DrawnAxes:
    """Add the titles and apply the appearance, to axes on (point, panel).

    If the panels differ in their y axes, `y_panel` is the one that gets `ylim` and the like.
    """
    if appearance.add_labels or appearance.title is not None:
        _add_titles(axes, appearance, title, places)
    x_keywords = {name: value for name, value in appearance.axes.items() if name.startswith("x")}
    for (_, panel), ax in np.ndenumerate(axes):
        set_axes(ax, appearance.axes if y_panel in (None, panel) else x_keywords)
        if not appearance.add_labels:
            ax.set(xlabel="", ylabel="", title="" if appearance.title is None else ax.get_title())
        if not appearance.add_legend and (legend := ax.get_legend()):
            legend.remove()
    return axes.item() if axes.size == 1 else axes.squeeze()


def _add_titles(
    axes: np.ndarray, appearance: Appearance, title: str, places: Sequence[str]
) -> None:
    """Title the figure if it is ours and has several panels, and else each row's first panel."""
    titles_figure = appearance.ax is None and axes.size > 1
    if not titles_figure and "\n" in wrap_to_axes(title, axes.flat[0]):
        title = ":\n".join(title.rsplit(": ", 1))  # It needs two lines, so break at the colon.
    if len(places) == 1:
        title = f"{title}\n{places[0]}".strip()
        places = [""]
    if appearance.title is not None:
        title = str(appearance.title)
    if titles_figure:
        figure = axes.flat[0].figure
        n_letters = figure.get_figwidth() * POINTS_PER_INCH / TITLE_LETTER
        figure.suptitle(_wrap_lines(title, n_letters), parse_math=False)
        title = ""
    for ax, place in zip(axes[:, 0], places, strict=True):
        title_panel(ax, "\n".join(filter(None, [title, place, ax.get_title()])))


def set_axes(ax: Axes, keywords: Mapping[str, Any]) -> None:
    for name, value in keywords.items():
        if name.endswith("increase"):
            axis = ax.xaxis if name == "xincrease" else ax.yaxis
            axis.set_inverted(not value)
        else:
            ax.set(**{name: value})


def merge_styles(*styles: Mapping[str, Any]) -> dict[str, Any]:
    """matplotlib's keywords from several styles. A later one wins, so the user's goes last."""
    return {name: value for style in styles for name, value in style.items()}


def line_style(k: int) -> dict[str, Any]:
    """The style of line number `k`. Lines differ in their dashes too, for print."""
    return {"color": PALETTE[k % len(PALETTE)], "linestyle": LINE_STYLES[k % len(LINE_STYLES)]}


# Text


def label_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(wrap_to_axes(x, ax), parse_math=False)
    ax.set_ylabel(wrap_to_axes(y, ax, vertical=True), parse_math=False)
    title_panel(ax, title)


def title_panel(ax: Axes, title: str) -> None:
    ax.set_title(wrap_to_axes(title, ax), parse_math=False, fontsize="medium")


def add_legend(ax: Axes, artists: Iterable[Artist] | None = None, **style: Any) -> Legend | None:
    """Add a legend of the artists. By default it has one entry for each label on the axes."""
    if artists is None:
        artists = {each.get_label(): each for each in ax.get_legend_handles_labels()[0]}.values()
    handles = list(artists)
    if not handles:
        return None
    # The labels are set afterwards, since matplotlib would drop one that starts with "_".
    legend = ax.legend(handles, ["-"] * len(handles), fontsize="small", **style)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=wrap_to_axes(str(handle.get_label()), ax), parse_math=False)
    return legend


def add_notes(ax: Axes, notes: Iterable[str]) -> None:
    """Write under the axes, after any notes that are there."""
    text = wrap_to_axes("\n".join(notes), ax, NOTE_LETTER)
    if not text:
        return
    if earlier := [note for note in ax.texts if note.get_gid() == "notes"]:
        earlier[0].set_text(f"{earlier[0].get_text()}\n{text}")
        return
    ax.annotate(
        text,
        xy=(0, 0),
        xycoords="axes fraction",
        xytext=(0, BELOW_X_LABEL - 12 * ax.get_xlabel().count("\n")),
        textcoords="offset points",
        va="top",
        color=VERMILION,
        fontsize="small",
        parse_math=False,
        gid="notes",
    )


def wrap_to_axes(
    text: str, ax: Axes, letter_width: float = LABEL_LETTER, *, vertical: bool = False
) -> str:
    """Break text into lines that fit along the axes. matplotlib's own wrapping would parse `$`."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    length = (box.height if vertical else box.width) * POINTS_PER_INCH / ax.figure.dpi
    return _wrap_lines(text, length / letter_width)


def _wrap_lines(text: str, n_letters: float) -> str:
    width = max(int(n_letters), 30)
    return "\n".join(textwrap.fill(line, width) for line in text.splitlines())


def blank_overlaps(positions: np.ndarray, labels: Sequence[str], letter_width: float) -> list[str]:
    """The tick labels, with a blank in place of each that would touch the one before it."""
    kept = []
    last_end = -np.inf
    for position, label in zip(positions, labels, strict=True):
        half_width = letter_width * (len(label) + 1) / 2
        if position - half_width > last_end:
            kept.append(label)
            last_end = position + half_width
        else:
            kept.append("")
    return kept
