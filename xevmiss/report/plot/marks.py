"""The marks on a map, and their legend: failures, cautions, infinite values and stipple."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from xevmiss.core import statuses
from xevmiss.core.statuses import CAUTIONS, STATUSES
from xevmiss.report.plot import canvas
from xevmiss.report.plot.geometry import Geometry, is_projected

FULL_SIZE = 70.0  # square points


class Style(NamedTuple):
    marker: str
    share: float  # of the full size
    fill: str
    edge: str


STYLES = {
    "no data": Style("o", 0.5, "none", canvas.GREY),
    "no fit": Style("X", 1.0, canvas.INK, "white"),
    "caution": Style("s", 1.0, "none", canvas.VERMILION),
    "infinite": Style("^", 0.7, "white", "black"),
    "stipple": Style("o", 0.25, "black", "white"),
}
Mark = tuple[str, np.ndarray, str]  # Its kind, the cells that get it, and its words in the legend


def size_for(geometry: Geometry) -> float:
    """That of a station, or of a mark that fits in a cell of a grid."""
    room = 50_000 / max(geometry.x.shape) ** 2 if geometry.corners else 30_000 / geometry.x.size + 2
    return float(np.clip(room, 0.5, FULL_SIZE))


def find(
    layers: Mapping[str, xr.DataArray], geometry: Geometry, values: np.ndarray
) -> Iterator[Mark]:
    status, cautions = (geometry.arrange(layers[name]) for name in ("status", "cautions"))
    is_empty = status == statuses.NO_DATA
    if not geometry.corners:  # On a grid these are a mask, such as the sea, and stay blank.
        yield "no data", is_empty, f"no data ({is_empty.sum():,})"
    is_failed = (status != statuses.OK) & ~is_empty
    failures = {name: is_failed & (status == flag.code) for name, flag in STATUSES.items()}
    yield "no fit", is_failed, f"no fit: {_counted(failures)}"
    doubts = {name: (cautions & flag.code) != 0 for name, flag in CAUTIONS.items()}
    yield "caution", cautions != 0, f"caution: {_counted(doubts)}"
    yield "infinite", np.isinf(values), f"infinite ({np.isinf(values).sum():,})"
    if "stipple" in layers:
        dots, name = geometry.arrange(layers["stipple"]), layers["stipple"].name
        words = "GEV rejected" if name == "significant" else f"stippled by {name or 'choice'}"
        yield "stipple", dots, f"{words} ({dots.sum():,})"


def _counted(flags: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{name} ({cells.sum():,})" for name, cells in flags.items() if cells.any())


def draw(ax: Axes, geometry: Geometry, marks: Iterable[Mark], where: dict[str, Any]) -> None:
    artists = []
    for kind, cells, words in marks:
        if not cells.any() and kind != "stipple":  # That no cell is stippled is news too.
            continue
        marker, share, fill, edge = STYLES[kind]
        surrounds_station = kind == "caution" and not geometry.corners
        size = size_for(geometry) * share * (1.8 if surrounds_station else 1.0)
        width = np.sqrt(size) / 8 + (0.3 if fill == "none" else 0.0)
        style: Any = {"marker": marker, "facecolors": fill, "edgecolors": edge, "linewidths": width}
        style |= {"gid": kind, "zorder": 3, "label": canvas.wrapped(words, ax)} | where
        artists.append(ax.scatter(geometry.x[cells], geometry.y[cells], size, **style))
    _legend_below(ax, artists)


def _legend_below(ax: Axes, artists: list[Any]) -> None:
    drop = -6 if is_projected(ax) else canvas.BELOW_THE_LABEL
    below = ax.transAxes + ScaledTranslation(0, drop / 72, ax.figure.dpi_scale_trans)
    anchor = {"bbox_to_anchor": (0, 0), "bbox_transform": below, "borderaxespad": 0}
    box = canvas.legend(ax, artists, loc="upper left", frameon=False, **anchor)
    handles: list[Any] = box.legend_handles if box else []
    for handle, artist in zip(handles, artists, strict=True):
        handle.set(sizes=[FULL_SIZE * STYLES[artist.get_gid()].share], linewidths=0.8)
