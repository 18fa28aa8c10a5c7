"""Where the cells lie, and which chunks lie near enough to lend to each other."""

import math
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xevmiss.core.messages import choices, warn
from xevmiss.core.places import cell_places
from xevmiss.model.covariates import on_cells
from xevmiss.model.pooling.evidence import prior_type
from xevmiss.model.pooling.neighbourhoods import neighbourhoods_of, reach_among
from xevmiss.model.pooling.prior import N_PASSES, priors_from
from xevmiss.model.specification import Model, model_of

TASK_CELLS = (
    10_000  # Smaller chunks are joined, or most of the work would be on their surroundings.
)
NO_PLACES = (
    "pool='neighbours' needs to know where the cells are. Give them the coordinates lat and lon, "
    "or x and y, with .assign_coords or .set_coords; or give regions=, a DataArray of labels, "
    "to pool each region as a whole."
)


class Territory(NamedTuple):
    dims: tuple[Hashable, ...]  # Along these, cells may borrow. The others are kept apart.
    places: np.ndarray  # On those and a last axis, which is empty if there are no places
    regions: xr.Variable  # Numbers. A cell with NaN is left alone.


class Chunk(NamedTuple):
    """A chunk, with the dimensions that are kept apart first."""

    evidence: np.ndarray
    regions: np.ndarray
    places: np.ndarray


def territory_of(table: xr.Dataset, regions: xr.DataArray | str | None) -> Territory:
    labels = xr.Variable((), 0.0) if regions is None else _numbered(regions, table)
    places = cell_places(table["block_extreme"])
    if places is None and not labels.dims:
        raise ValueError(NO_PLACES)
    if places is None or (places.ndim == 1 and labels.dims):
        return Territory(labels.dims, np.empty((*labels.shape, 0)), labels)
    if math.prod(places.shape[:-1]) == 1:
        warn(["There is only one place, so pool='neighbours' has nothing to borrow from."])
    return Territory(places.dims[:-1], places.values, labels)


def _numbered(regions: xr.DataArray | str, table: xr.Dataset) -> xr.Variable:
    cell_dims = [dim for dim in table["block_extreme"].dims if dim != "block"]
    if isinstance(regions, str):
        known = [name for name, c in table.coords.items() if set(c.dims) <= set(cell_dims)]
        if regions not in known:
            raise ValueError(f"regions={regions!r} labels no cells. {choices(regions, known)}")
        regions = table[regions]
    labels = on_cells(regions, "regions", table).variable.to_base_variable()
    for dim in set(labels.dims) - set(cell_dims):
        if labels.sizes[dim] > 1:
            raise ValueError(
                f"regions has the dimension {dim!r}, which the fit's cells have not. Give one "
                f"label to a cell: select one {dim!r}, or rename it to match the record."
            )
        labels = labels.squeeze(dim)
    if labels.dtype.kind in "bf":
        return labels.astype(np.float64)
    codes = pd.factorize(np.ravel(labels.values))[0].reshape(labels.shape)
    return xr.Variable(labels.dims, np.where(codes < 0, np.nan, codes))


def neighbour_priors(evidence: xr.Variable, territory: Territory, fit: xr.Dataset) -> xr.Variable:
    model, reach = model_of(fit), reach_among(territory.places)
    evidence = evidence.transpose(..., *territory.dims)
    regions = territory.regions.set_dims(evidence.sizes).transpose(*evidence.dims)
    if evidence.chunks is None:
        whole = Chunk(evidence.values, regions.values, territory.places)
        return xr.Variable(evidence.dims, _chunk_priors(model, reach, whole, threaded=True))
    n_apart = evidence.ndim - len(territory.dims)
    chunks = (*evidence.chunks[:n_apart], *_joined(evidence.chunks[n_apart:]))
    arrays = evidence.data.rechunk(chunks), dask.array.asarray(regions.data).rechunk(chunks)
    priors = _lazy_priors(model, reach, *arrays, territory.places)
    return xr.Variable(evidence.dims, priors.rechunk(evidence.chunks))


def _joined(chunks: tuple[tuple[int, ...], ...]) -> list[tuple[int, ...]]:
    """Join chunks in pairs, along the shortest side first, until they are large enough."""
    joined = list(chunks)
    while math.prod(map(max, joined)) < TASK_CELLS and any(len(sizes) > 1 for sizes in joined):
        _, axis = min((max(sizes), k) for k, sizes in enumerate(joined) if len(sizes) > 1)
        sizes = joined[axis]
        joined[axis] = tuple(sum(sizes[k : k + 2]) for k in range(0, len(sizes), 2))
    return joined


def _lazy_priors(
    model: Model, reach: float, evidence: Any, regions: Any, places: np.ndarray
) -> Any:
    n_apart = evidence.ndim - (places.ndim - 1)
    chunked = dask.array.from_array(places, (*evidence.chunks[n_apart:], places.shape[-1:]))
    lenders = dict(_chunks_near(places, evidence.chunks[n_apart:], N_PASSES * reach))
    name = f"pooled-prior-{tokenize(model, reach, evidence, regions, chunked)}"
    task, layer = partial(_task, model, reach), {}
    for index in np.ndindex(evidence.numblocks):
        apart, own = index[:n_apart], index[n_apart:]
        layer[name, *index] = (
            task,
            [
                [(evidence.name, *apart, *k), (regions.name, *apart, *k), (chunked.name, *k, 0)]
                for k in (own, *lenders[own])
            ],
        )
    graph = HighLevelGraph.from_collections(name, layer, [evidence, regions, chunked])  # type: ignore[arg-type]
    meta = np.empty((0,) * evidence.ndim, prior_type(len(model.parameters)))
    return dask.array.Array(graph, name, evidence.chunks, meta=meta)


def _chunks_near(
    places: np.ndarray, chunks: tuple[tuple[int, ...], ...], distance: float
) -> Iterator[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
    """Each chunk's index, and those of the others that come within this distance of it."""
    indexes = list(np.ndindex(*map(len, chunks)))
    boxes = np.array([_box(places[part]) for part in dask.array.core.slices_from_chunks(chunks)])
    for own, box in zip(indexes, boxes, strict=True):
        near = np.flatnonzero(_gap(box, boxes[:, 0], boxes[:, 1]) <= distance)
        yield own, [indexes[k] for k in near if indexes[k] != own]


def _box(places: np.ndarray) -> np.ndarray:
    axes = tuple(range(places.ndim - 1))
    return np.array([end.reduce(places, axes, initial=np.nan) for end in (np.fmin, np.fmax)])


def _gap(box: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.maximum(np.maximum(box[0] - highest, lowest - box[1]), 0), axis=-1)


def _task(model: Model, reach: float, pieces: list[list[np.ndarray]]) -> np.ndarray:
    return _chunk_priors(model, reach, *(Chunk(*piece) for piece in pieces), threaded=False)


def _chunk_priors(
    model: Model, reach: float, own: Chunk, *others: Chunk, threaded: bool
) -> np.ndarray:
    """One slice of the dimensions that are kept apart after another."""
    priors = np.zeros(own.evidence.shape, prior_type(len(model.parameters)))
    box, pieces = _box(own.places), (own, *others)
    places = np.concatenate([p.places.reshape(_n_places(p), p.places.shape[-1]) for p in pieces])
    is_near = _gap(box, places, places) <= N_PASSES * reach
    for apart in np.ndindex(own.evidence.shape[: own.evidence.ndim - own.places.ndim + 1]):
        evidence = [piece.evidence[*apart, ...].reshape(-1) for piece in pieces]
        regions = np.concatenate([piece.regions[*apart, ...].ravel() for piece in pieces])
        is_used = is_near & np.concatenate([part["count"] > 0 for part in evidence])
        labels, found = pd.Series(np.where(is_used, regions, np.nan)), priors[*apart, ...].ravel()
        for members in labels.groupby(labels).indices.values():
            cells = np.flatnonzero(members < len(found))  # First, so they keep their numbers
            if len(cells) and len(members) > 1:
                near = neighbourhoods_of(places[members], reach, threaded=threaded)
                needed = _gathered(evidence, members[near.keep_around(cells, N_PASSES)])
                found[members[cells]] = priors_from(needed, near, cells, model)
    return priors


def _n_places(piece: Chunk) -> int:
    return math.prod(piece.places.shape[:-1])


def _gathered(parts: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Some rows, in order, of the parts laid end to end. They are too large to copy twice."""
    if len(parts) == 1 and len(rows) == len(parts[0]):
        return parts[0]
    gathered, start = np.empty(len(rows), parts[0].dtype), 0
    for part in parts:
        own = slice(*np.searchsorted(rows, [start, start + len(part)]))
        part.take(rows[own] - start, out=gathered[own], mode="clip")
        start += len(part)
    return gathered
