"""The marks on a map, and their legend: failures, cautions, infinite values and stipple."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D, ScaledTranslation

from xevmiss.core import statuses
from xevmiss.core.statuses import CAUTIONS, STATUSES
from xevmiss.report.plot import canvas
from xevmiss.report.plot.geometry import Geometry, is_projected
from xevmiss.report.plot.map_fields import Layers

FULL_SIZE = 70.0  # square points
MOST_ACROSS = 40  # A finer grid with many marks gets one for each patch of cells.
FEW = 60  # So many marks bury nothing, even if they are larger than their cells.
PATCH_SHARE = 0.3  # A mark that stands for a whole patch is at least this large.
MOST_VECTORS = 2000
MAGENTA = "#E000B0"  # It is in none of the usual colour maps.


class Style(NamedTuple):
    marker: Any
    share: float  # of the full size
    fill: str
    edge: str


# A caution sits at the corner of its cell or station, and leaves the colour in sight.
BADGE = MarkerStyle("D", transform=Affine2D().translate(0.9, 0.9))
STYLES = {
    "no data": Style("o", 0.5, "none", canvas.GREY),
    "no fit": Style("X", 0.8, canvas.INK, "white"),
    "caution": Style(BADGE, 0.22, MAGENTA, "white"),
    "infinite": Style("^", 0.5, "white", "black"),
    "stipple": Style("o", 0.25, "black", "white"),
}
Mark = tuple[str, np.ndarray, str]  # Its kind, the cells that get it, and its words in the legend


def size_for(geometry: Geometry) -> float:
    """That of a station, or of a mark that fits in a cell or a patch of a grid."""
    if geometry.corners:
        return min(50_000 / min(max(geometry.x.shape), MOST_ACROSS) ** 2, FULL_SIZE)
    return min(25_000 / geometry.x.size + 2, FULL_SIZE)


def find(layers: Layers, geometry: Geometry, *, flags: bool) -> Iterator[Mark]:
    if flags:
        yield from _flags(layers, geometry)
    if "stipple" in layers.data:
        dots = geometry.arrange(layers.data["stipple"])
        yield "stipple", dots, f"{layers.stipple_words} ({dots.sum():,})"


def _flags(layers: Layers, geometry: Geometry) -> Iterator[Mark]:
    values, status, cautions = (
        geometry.arrange(layers.data[name]) for name in ("field", "status", "cautions")
    )
    is_empty, is_fitted = status == statuses.NO_DATA, status == statuses.OK
    if not geometry.corners:  # On a grid these are a mask, such as the sea, and stay blank.
        yield "no data", is_empty, f"no data ({is_empty.sum():,})"
    is_failed = ~is_fitted & ~is_empty
    failures = {name: is_failed & (status == flag.code) for name, flag in STATUSES.items()}
    yield "no fit", is_failed, f"no fit: {_counted(failures)}"
    doubts = {name: (cautions & flag.code) != 0 for name, flag in CAUTIONS.items()}
    # Marks on every cell would say nothing that a line cannot, and would hide the rarer ones.
    general = {n: c for n, c in doubts.items() if is_fitted.sum() > 1 and c[is_fitted].all()}
    doubts = {name: cells for name, cells in doubts.items() if name not in general}
    yield "caution", np.any([is_empty & False, *doubts.values()], 0), f"caution: {_counted(doubts)}"
    if general:
        yield "everywhere", is_fitted, f"Caution in every fitted cell: {_counted(general)}."
    yield "infinite", np.isinf(values), f"infinite ({np.isinf(values).sum():,})"


def _counted(flags: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{name} ({cells.sum():,})" for name, cells in flags.items() if cells.any())


def draw(ax: Axes, geometry: Geometry, marks: Iterable[Mark], where: dict[str, Any]) -> None:
    artists = []
    for kind, cells, words in marks:
        if kind == "everywhere":
            artists.append(ax.scatter([], [], 0, gid=kind, label=words))
        elif cells.any() or kind == "stipple":  # That no cell is stippled is news too.
            artists.append(_scatter(ax, geometry, (kind, cells, words), where))
    _legend_below(ax, artists)


def _scatter(ax: Axes, geometry: Geometry, mark: Mark, where: dict[str, Any]) -> PathCollection:
    kind, cells, words = mark
    marker, share, fill, edge = STYLES[kind]
    size, shares = size_for(geometry) * share, np.ones(1)
    if geometry.corners and max(cells.shape) > MOST_ACROSS:
        marker = "D" if marker is BADGE else marker  # A corner is another cell.
        size = size_for(geometry) * max(share, PATCH_SHARE)
        if cells.sum() > FEW:
            cells, shares = _in_patches(cells)
            shares = np.sqrt(shares)  # So that a lone cell's mark can be seen
            words += "; sized by density"
    width = np.sqrt(size * shares) / 10 + (0.3 if fill == "none" else 0.0)
    style: Any = {"marker": marker, "facecolors": fill, "edgecolors": edge, "linewidths": width}
    style |= {"gid": kind, "zorder": 3, "label": words} | where
    style["rasterized"] = cells.sum() > MOST_VECTORS
    return ax.scatter(geometry.x[cells], geometry.y[cells], size * shares, **style)


def _in_patches(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each patch, the marked cell nearest to its middle, and the share that is marked."""
    side = -(-max(cells.shape) // MOST_ACROSS)
    places = np.argwhere(cells)
    places = places[np.argsort(np.abs(places % side - (side - 1) / 2).sum(1), kind="stable")]
    patch = np.ravel_multi_index(tuple((places // side).T), cells.shape)
    first, counts = np.unique(patch, return_index=True, return_counts=True)[1:]
    shares = np.zeros(cells.shape)
    shares[tuple(places[first].T)] = counts / side**2
    return shares > 0, shares[shares > 0]


def _legend_below(ax: Axes, artists: list[Any]) -> None:
    drop = -6 if is_projected(ax) else canvas.BELOW_THE_LABEL
    below = ax.transAxes + ScaledTranslation(0, drop / 72, ax.figure.dpi_scale_trans)
    anchor = {"bbox_to_anchor": (0, 0), "bbox_transform": below, "borderaxespad": 0}
    box = canvas.legend(ax, artists, loc="upper left", frameon=False, **anchor)
    handles: list[Any] = box.legend_handles if box else []
    for handle, artist in zip(handles, artists, strict=True):
        if style := STYLES.get(artist.get_gid()):
            plain = MarkerStyle("D" if style.marker is BADGE else style.marker)
            handle.set_paths([plain.get_path().transformed(plain.get_transform())])
            handle.set(sizes=[FULL_SIZE * max(style.share, 0.3)], linewidths=0.8)
