"""Extremes that the nearest stations make incredible, high or low.

Each station's extremes are measured from their median, in units of their range from 10% to 90%. A
block's *excess* is how far it then lies above the mean of the nearest stations in the same block.
What excess is usual differs widely: stations share their heatwaves, but not their thunderstorms. So
the yardstick is the largest excess that each of the neighbours has itself had.

Only networks are checked. The cells of a grid come from one model or one interpolation, so they are
no independent witnesses, and comparing them would tie each chunk of a lazy fit to those around it.
"""

from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.flags import CautionBits
from xevmiss.core.parallel import Cells, apply_to_cells
from xevmiss.core.places import SMALLEST_CODE, Places, degrees_per_unit, find_places, unit_vectors
from xevmiss.model.outliers import LEAST_EXPOSURE, rough_exposure, sort_extremes
from xevmiss.model.specification import Model, model_of

N_NEIGHBOURS = 8
FEWEST_WITNESSES = 3  # So many of the neighbours must have observed a block.
FEWEST_BLOCKS = 20  # With fewer, a station's standard units are too rough.
MOST_STATIONS = 20_000  # More places than this are a model's mesh.
# An excess is incredible if it is so many times the usual largest one, and no neighbour comes near.
HIGH_MARGIN = 1.8
LOW_MARGIN = 4.0
LEAST_USUAL = 0.35  # For stations that are near copies of each other
# The largest standard value of a temperature is about 1. A longer tail needs a wider margin, by
# this much for each unit more.
SHORT_TAIL_REACH = 1.0
TAIL_MARGIN = 2.5
ROUGHNESS = 12.0  # The margins widen by this over the number of blocks, from 1 at 100 blocks.
# Only a station's outer twentieth is judged. Other values hardly move its fit.
OUTER_SHARE = 0.05

INPUTS = ("block_extreme", "n_observed", "n_possible", "exposure", "weight", "seasonal_exposure")
OUTPUTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "block_caution": (np.int8, ("block",)),
    "cautions": (CautionBits, ()),
}


def check_neighbours(fit: xr.Dataset) -> None:
    """Add to a network's `block_caution` and `cautions`, in place. A lazy fit stays lazy."""
    places = _network_places(fit)
    if places is None:
        return
    (dim,) = fit.variables[places.north].dims
    inputs = {name: fit.variables[name] for name in (*OUTPUTS, *INPUTS) if name in fit.variables}
    # The first input sets the order of the cells and their chunks.
    marks = inputs["block_caution"].transpose(..., dim, "block")
    is_lazy = marks.chunks is not None
    inputs["block_caution"] = marks.chunk({dim: -1}) if is_lazy else marks
    is_angle = places.kind != "projected"
    for key, name in {"north": places.north, "east": places.east}.items():
        own = fit.variables[name]
        factor = degrees_per_unit(xr.DataArray(name=name, attrs=own.attrs)) if is_angle else 1.0
        inputs[key] = xr.Variable(dim, factor * (own.data if is_lazy else own.values))
    check = partial(_check_chunk, model_of(fit), is_angle)
    for name, result in apply_to_cells(check, inputs, OUTPUTS).items():
        variable = fit.variables[name]
        result = result.transpose(*variable.dims)
        variable.data = result.chunk(variable.chunksizes).data if is_lazy else result.data


def _network_places(fit: xr.Dataset) -> Places | None:
    """The coordinates that place the cells, if those are a network that can be checked."""
    status = fit.variables["status"]
    if status.size <= FEWEST_WITNESSES or fit.sizes["block"] < FEWEST_BLOCKS:
        return None
    places = find_places(fit)
    if places is None or not places.is_whole:
        return None
    north, east = fit.variables[places.north], fit.variables[places.east]
    is_list = north.ndim == 1 and north.dims == east.dims and north.dims[0] in status.dims
    return places if is_list and FEWEST_WITNESSES < north.size <= MOST_STATIONS else None


def _as_points(north: np.ndarray, east: np.ndarray, is_angle: bool) -> np.ndarray:
    """The places on (station, axis). A fit needs none, so an impossible one is only NaN."""
    if not is_angle:
        return np.column_stack([north, east]).astype(np.float64)
    is_possible = (abs(north) <= 90) & (abs(east) < SMALLEST_CODE)
    return unit_vectors(*(np.where(is_possible, angle, np.nan) for angle in (north, east)))


def _check_chunk(
    model: Model, is_angle: bool, cells: Cells, threaded: bool
) -> dict[str, np.ndarray]:
    """Check each network of a chunk. There is one for each window, say, or each model."""
    marks, cautions = np.array(cells.arrays["block_caution"]), np.array(cells.arrays["cautions"])
    n_stations = cells.shape[-1]
    places = _as_points(
        cells.arrays["north"][:n_stations], cells.arrays["east"][:n_stations], is_angle
    )
    for start in range(0, cells.size, n_stations):
        network = slice(start, start + n_stations)
        maxima = cells.take("block_extreme", network, sign=model.sign)
        lowest, highest = model.observable
        is_used = (cells.arrays["weight"][network] > 0) & (marks[network] == 0)
        is_used &= (maxima > lowest) & (maxima < highest)
        exposure = rough_exposure(cells, model, network, cells.arrays["exposure"][network])
        is_whole = is_used & (exposure >= LEAST_EXPOSURE)
        station, block, side = _find_incredible(maxima, is_used, is_whole, places)
        is_above = model.sign * side > 0
        marks[start + station, block] = np.where(
            is_above, flags.ABOVE_NEIGHBOURS, flags.BELOW_NEIGHBOURS
        )
        cautions[start + station] |= flags.FAR_OUTSIDE
    return {"block_caution": cells.restore(marks), "cautions": cells.restore(cautions)}


def _find_incredible(
    maxima: np.ndarray, is_used: np.ndarray, is_whole: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The station, the block and the side (1 or -1) of each incredible maximum.

    A block with deep gaps can be too high, but it cannot be too low, nor a witness.
    """
    ordered = sort_extremes(maxima, is_whole)
    spread = ordered.quantile(0.9) - ordered.quantile(0.1)
    is_known = (ordered.n_blocks >= FEWEST_BLOCKS) & (spread > 0) & np.isfinite(places).all(axis=1)
    stations = np.flatnonzero(is_known)
    if len(stations) <= FEWEST_WITNESSES:
        return stations[:0], stations[:0], stations[:0]
    neighbours = _nearest_others(places[stations])
    maxima, is_used, is_whole = maxima[stations], is_used[stations], is_whole[stations]
    z = (maxima - ordered.quantile(0.5)[stations, None]) / spread[stations, None]
    z = np.where(is_used, z.clip(-1e6, 1e6, out=z).astype(np.float32), 0)  # Single is quicker.
    witnessed, is_witness = z * is_whole, is_whole.view(np.int8)
    count = sum(is_witness.take(nearby, axis=0) for nearby in neighbours.T)
    excess = z - sum(witnessed.take(nearby, axis=0) for nearby in neighbours.T) / np.maximum(
        count, 1
    )
    excess *= count >= FEWEST_WITNESSES

    def usual_of(values: np.ndarray) -> np.ndarray:
        """The median, over each station's neighbours, of their largest values."""
        return np.sort(values.max(axis=1)[neighbours], axis=1)[:, neighbours.shape[1] // 2]

    long_tail = np.maximum(usual_of(z) - SHORT_TAIL_REACH, 0)
    roughness = 1 + ROUGHNESS / ordered.n_blocks[stations] - ROUGHNESS / 100
    found = []
    for side, own, margin in (
        (1, excess * is_used, HIGH_MARGIN + TAIL_MARGIN * long_tail),
        (-1, -excess * is_whole, LOW_MARGIN),
    ):
        usual = np.maximum(usual_of(own), LEAST_USUAL)
        is_far = own > (margin * roughness * usual)[:, None]
        row, block = np.divmod(np.flatnonzero(is_far), is_far.shape[1])
        outer = ordered.quantile(0.5 + side * (0.5 - OUTER_SHARE))[stations[row]]
        around = neighbours[row], block[:, None]
        is_shared = is_used[around] & (side * (z[row, block, None] - z[around]) < usual[row, None])
        is_wrong = (side * (maxima[row, block] - outer) > 0) & ~is_shared.any(axis=1)
        found.append((stations[row[is_wrong]], block[is_wrong], np.full(is_wrong.sum(), side)))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _nearest_others(places: np.ndarray) -> np.ndarray:
    """The positions of each place's nearest others, on (place, neighbour)."""
    from scipy.spatial import KDTree  # It is slow to import.

    n = min(N_NEIGHBOURS, len(places) - 1)
    nearest = np.asarray(KDTree(places, 16, balanced_tree=False).query(places, n + 1)[1])
    # Among several stations at one place, a station need not come first in its own list.
    return np.where(nearest == np.arange(len(places))[:, None], nearest[:, :1], nearest)[:, 1:]
