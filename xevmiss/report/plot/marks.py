"""The marks on a map, and their legend: failures, cautions, infinite values and stipple.

A doubtful cell must not pass for a sound one, but the marks must not bury the colours either. So a
fine grid gets one mark for each patch of cells, and a caution that every cell has becomes a line of
the legend.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D, ScaledTranslation

from xevmiss.core.flags import CAUTIONS, IMPOSSIBLE_EVENT, NO_DATA, OK, STATUSES, CautionBits
from xevmiss.report.plot import canvas
from xevmiss.report.plot.geometry import MapGeometry, is_projected

FULL_AREA = 70.0  # Of a mark, in square points
MOST_MARKS_ACROSS = 40  # A finer grid is marked by patches of cells.
FEW_MARKS = 60  # Up to this many marks bury nothing, even if they are larger than their cells.
LEAST_PATCH_SHARE = 0.3  # A mark for a whole patch has at least this share of the full area.
MOST_VECTOR_DOTS = 2000  # More than this are saved as a bitmap, to keep a PDF small.
MAGENTA = "#E000B0"  # It is in none of the usual colour maps.
# A caution sits at the corner of its cell or station, and leaves the colour in sight.
CORNER_DIAMOND = MarkerStyle("D", transform=Affine2D().translate(0.9, 0.9))


class MarkStyle(NamedTuple):
    marker: Any
    share: float  # Of the full area
    fill: str
    edge: str


MARK_STYLES = {
    "no data": MarkStyle("o", 0.5, "none", canvas.GREY),
    "no fit": MarkStyle("X", 0.8, canvas.INK, "white"),
    "caution": MarkStyle(CORNER_DIAMOND, 0.22, MAGENTA, "white"),
    "infinite": MarkStyle("^", 0.5, "white", "black"),
    "stipple": MarkStyle("o", 0.25, "black", "white"),
}


class MapMark(NamedTuple):
    kind: str  # A key of MARK_STYLES, or "everywhere" for a line of the legend alone
    is_marked: np.ndarray
    label: str


def draw_marks(
    ax: Axes,
    layers: xr.Dataset,
    result: Hashable,
    geometry: MapGeometry,
    transform: dict[str, Any],
    *,
    with_flags: bool,
) -> None:
    """Mark the cells by the layers `field`, `status`, `cautions` and, if it is there, `stipple`."""
    marks = list(_flag_marks(layers, result, geometry)) if with_flags else []
    marks = [mark for mark in marks if mark.is_marked.any()]
    if "stipple" in layers:  # This is in the legend even with no cell, since that is news too.
        is_stippled = geometry.arrange(layers["stipple"])
        count = f"{is_stippled.sum():,}" if is_stippled.any() else "none"
        label = f"{layers['stipple'].attrs['long_name']} ({count})"
        marks.append(MapMark("stipple", is_stippled, label))
    _add_legend_below(ax, [_draw_mark(ax, geometry, mark, transform) for mark in marks])


def dot_area(geometry: MapGeometry) -> float:
    """The area of a station's dot, or of a mark that fits in a cell or a patch of a grid."""
    if geometry.corners:
        return min(50_000 / min(max(geometry.x.shape), MOST_MARKS_ACROSS) ** 2, FULL_AREA)
    return min(25_000 / geometry.x.size + 2, FULL_AREA)


def _flag_marks(layers: xr.Dataset, result: Hashable, geometry: MapGeometry) -> Iterator[MapMark]:
    status = geometry.arrange(layers["status"].fillna(NO_DATA))  # `where` masks the flags too.
    is_empty, is_fitted = status == NO_DATA, status == OK
    if not geometry.corners:  # On a grid these are a mask, such as the sea, and stay blank.
        yield MapMark("no data", is_empty, f"no data ({is_empty.sum():,})")
    is_failed = ~is_fitted & ~is_empty
    failures = {name: is_failed & (status == flag.code) for name, flag in STATUSES.items()}
    yield MapMark("no fit", is_failed, f"no fit: {_count_flags(failures)}")

    # Marks on every cell would say nothing that a line cannot, and would hide the rarer ones.
    cautions = geometry.arrange(layers["cautions"].fillna(0)).astype(CautionBits)
    values = geometry.arrange(layers["field"])
    is_infinite = np.isinf(values)
    cautions[is_infinite] &= ~IMPOSSIBLE_EVENT  # These have a mark of their own.
    in_some, in_all = {}, {}
    for name, flag in CAUTIONS.items():
        has_caution = (cautions & flag.code) != 0
        if is_fitted.sum() > 1 and has_caution[is_fitted].all():
            in_all[name] = has_caution
        else:
            in_some[name] = has_caution
    if in_some:
        is_cautioned = np.any(list(in_some.values()), axis=0)
        yield MapMark("caution", is_cautioned, f"caution: {_count_flags(in_some)}")
    if in_all:
        label = f"Caution in every fitted cell: {_count_flags(in_all)}."
        yield MapMark("everywhere", is_fitted, label)
    yield MapMark("infinite", is_infinite, f"infinite ({is_infinite.sum():,})")
    if result in ("period", "reference_period", "ratio", "risk"):
        is_impossible = is_infinite | (values == 0) | (cautions & IMPOSSIBLE_EVENT > 0)
        label = f"For an impossible event, map predictive_{result}, from interval='posterior'."
        yield MapMark("everywhere", is_impossible, label)


def _count_flags(flags: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{name} ({cells.sum():,})" for name, cells in flags.items() if cells.any())


def _draw_mark(
    ax: Axes, geometry: MapGeometry, mark: MapMark, transform: dict[str, Any]
) -> PathCollection:
    kind, is_marked, label = mark
    if kind == "everywhere":
        return ax.scatter([], [], 0, gid=kind, label=label)
    marker, share, fill, edge = MARK_STYLES[kind]
    scale = np.ones(1)
    if geometry.corners and max(is_marked.shape) > MOST_MARKS_ACROSS:
        if marker is CORNER_DIAMOND:  # On a fine grid, the mark's corner lies over another cell.
            marker = "D"
        share = max(share, LEAST_PATCH_SHARE)
        if is_marked.sum() > FEW_MARKS:
            is_marked, density = _one_cell_per_patch(is_marked)
            scale = np.sqrt(density)  # The root keeps the mark of a lone cell visible.
            label += "; sized by density"
    area = dot_area(geometry) * share * scale
    edge_widths: Any = np.sqrt(area) / 10 + (0.3 if fill == "none" else 0.0)
    return ax.scatter(
        geometry.x[is_marked],
        geometry.y[is_marked],
        area,
        marker=marker,
        facecolors=fill,
        edgecolors=edge,
        linewidths=edge_widths,
        gid=kind,
        zorder=3,
        label=label,
        rasterized=is_marked.sum() > MOST_VECTOR_DOTS,
        **transform,
    )


def _one_cell_per_patch(is_marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each square patch, the marked cell nearest to its middle, and the share that is marked."""
    side = math.ceil(max(is_marked.shape) / MOST_MARKS_ACROSS)
    cells = np.argwhere(is_marked)
    from_middle = np.abs(cells % side - (side - 1) / 2).sum(axis=1)
    cells = cells[np.argsort(from_middle, kind="stable")]
    patch = np.ravel_multi_index(tuple((cells // side).T), is_marked.shape)
    _, nearest, counts = np.unique(patch, return_index=True, return_counts=True)
    density = np.zeros(is_marked.shape)
    density[tuple(cells[nearest].T)] = counts / side**2
    return density > 0, density[density > 0]


def _add_legend_below(ax: Axes, artists: list[Any]) -> None:
    points = -6 if is_projected(ax) else canvas.BELOW_X_LABEL  # cartopy's axes have no labels.
    shift = ScaledTranslation(0, points / canvas.POINTS_PER_INCH, ax.figure.dpi_scale_trans)
    anchor = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes + shift, "borderaxespad": 0}
    legend = canvas.add_legend(ax, artists, loc="upper left", frameon=False, **anchor)
    handles: list[Any] = legend.legend_handles if legend else []
    # However small the marks are on the map, the legend shows them centred and at full size.
    for handle, artist in zip(handles, artists, strict=True):
        if style := MARK_STYLES.get(artist.get_gid()):
            marker = MarkerStyle("D" if style.marker is CORNER_DIAMOND else style.marker)
            handle.set_paths([marker.get_path().transformed(marker.get_transform())])
            handle.set(sizes=[FULL_AREA * max(style.share, 0.3)], linewidths=0.8)
