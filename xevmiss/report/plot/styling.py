"""Sort a plot's keywords into those that choose its points, and those that set its look."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from xevmiss.core.messages import choices, listed
from xevmiss.core.places import GEOGRAPHIC, Data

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
