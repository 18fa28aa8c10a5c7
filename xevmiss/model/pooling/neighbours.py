"""pool="neighbours": which cells may borrow from each other, and how the work is cut into tasks.

Cells borrow only within their own region, and only along the dimensions that have places. A prior
depends on cells up to N_PASSES neighbourhoods away. So for a lazy fit, the task for each chunk also
reads the chunks within that distance, and the result does not depend on the chunks. prior.py has
the statistics.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xevmiss.core.compat import chunk_slices
from xevmiss.core.messages import suggest_choices, warn
from xevmiss.core.places import cell_places
from xevmiss.core.scratch import ParkedVariables, PartsFile
from xevmiss.model.covariates import align_to_cells
from xevmiss.model.pooling.evidence import evidence_of, field_of, prior_type
from xevmiss.model.pooling.neighbourhoods import neighbourhoods_of, reach_among
from xevmiss.model.pooling.prior import N_PASSES, priors_from
from xevmiss.model.specification import Model, model_of

# Smaller chunks than this are joined, or most of the work would be on the cells around them.
TASK_CELLS = 10_000
MOST_EVIDENCE_BYTES = 2**28  # More than this waits on disk.
NO_PLACES = (
    "pool='neighbours' needs to know where the cells are. Give them the coordinates lat and lon, "
    "or x and y, with .assign_coords or .set_coords; or give regions=, a DataArray of labels, "
    "to pool each region as a whole."
)


class Geography(NamedTuple):
    """Where the cells are, and which region each belongs to."""

    dims: tuple[Hashable, ...]  # Cells borrow along these dimensions. The others are kept apart.
    places: np.ndarray  # On those and an axis of coordinates, which is empty if there are none
    regions: xr.Variable  # Each region has a number. A cell with NaN is fitted alone.


class EvidenceChunk(NamedTuple):
    """One chunk of cells. The dimensions that are kept apart come first."""

    evidence: np.ndarray | PartsFile  # A file holds it as its first part.
    regions: np.ndarray  # NaN for a cell that has no evidence
    places: np.ndarray


def geography_of(table: xr.Dataset, regions: xr.DataArray | str | None) -> Geography:
    labels = xr.Variable((), 0.0) if regions is None else _region_numbers(regions, table)
    places = cell_places(table["block_extreme"])
    if places is None and not labels.dims:
        raise ValueError(NO_PLACES)
    if places is None or (places.ndim == 1 and labels.dims):
        return Geography(labels.dims, np.empty((*labels.shape, 0)), labels)
    if math.prod(places.shape[:-1]) == 1:
        warn(["There is only one place, so pool='neighbours' has nothing to borrow from."])
    return Geography(places.dims[:-1], places.values, labels)


def _region_numbers(regions: xr.DataArray | str, table: xr.Dataset) -> xr.Variable:
    """The regions' labels as numbers on the cells, with NaN for a cell that has no label."""
    cell_dims = [dim for dim in table["block_extreme"].dims if dim != "block"]
    if isinstance(regions, str):
        known = [name for name, c in table.coords.items() if set(c.dims) <= set(cell_dims)]
        if regions not in known:
            raise ValueError(
                f"regions={regions!r} labels no cells. {suggest_choices(regions, known)}"
            )
        regions = table[regions]
    labels = align_to_cells(regions, "regions", table).variable.to_base_variable()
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


def neighbour_priors(
    alone: xr.Dataset, geography: Geography, waiting: Mapping[Hashable, xr.Variable]
) -> tuple[xr.Variable, dict[Hashable, xr.Variable]]:
    """Each cell's prior, from its neighbours' fits `alone`. It is lazy if those are.

    `waiting` has the variables that are needed again once the priors are known, and they are
    returned too. In a large fit they wait on disk with the evidence. Otherwise all the chunks along
    the edge of what has been fitted would wait in memory for their neighbours.
    """
    model = model_of(alone)
    reach = reach_among(geography.places)
    evidence = evidence_of(alone).transpose(..., *geography.dims)
    regions = geography.regions.set_dims(evidence.sizes).transpose(*evidence.dims)
    regions = regions.where(field_of(evidence, "count") > 0)
    if evidence.chunks is None:
        whole = EvidenceChunk(evidence.values, regions.values, geography.places)
        priors = _chunk_priors(model, reach, whole, threaded=True)
        return xr.Variable(evidence.dims, priors), dict(waiting)
    n_apart = evidence.ndim - len(geography.dims)
    chunks = (*evidence.chunks[:n_apart], *_join_small_chunks(evidence.chunks[n_apart:]))
    labels = dask.array.asarray(regions.data).rechunk(chunks)
    if evidence.nbytes <= MOST_EVIDENCE_BYTES:
        lazy = _lazy_priors(model, reach, evidence.data.rechunk(chunks), labels, geography.places)
        return xr.Variable(evidence.dims, lazy.rechunk(evidence.chunks)), dict(waiting)
    large = {n: v for n, v in waiting.items() if v.chunks and set(evidence.dims) <= set(v.dims)}
    parked = ParkedVariables(
        {None: evidence} | large, dict(zip(evidence.dims, chunks, strict=True))
    )
    lazy = _lazy_priors(model, reach, parked.files, labels, geography.places)
    fetched = {name: parked.fetch(name, after=lazy) for name in large}
    return xr.Variable(evidence.dims, lazy), {**waiting, **fetched}


def _join_small_chunks(chunks: tuple[tuple[int, ...], ...]) -> list[tuple[int, ...]]:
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
    """A dask array of priors, with a task for each chunk that also reads the chunks near it."""
    n_apart = evidence.ndim - (places.ndim - 1)
    chunked = dask.array.from_array(places, (*evidence.chunks[n_apart:], places.shape[-1:]))
    nearby_chunks = dict(_chunks_near(places, evidence.chunks[n_apart:], N_PASSES * reach))
    name = f"pooled-prior-{tokenize(model, reach, evidence, regions, chunked)}"
    task = partial(_task, model, reach)
    layer = {}
    for index in np.ndindex(evidence.numblocks):
        apart, own = index[:n_apart], index[n_apart:]
        layer[name, *index] = (
            task,
            [
                [(evidence.name, *apart, *k), (regions.name, *apart, *k), (chunked.name, *k, 0)]
                for k in (own, *nearby_chunks[own])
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
    boxes = np.array([_box(places[part]) for part in chunk_slices(chunks)])
    for own, box in zip(indexes, boxes, strict=True):
        near = np.flatnonzero(_distance_to_boxes(box, boxes[:, 0], boxes[:, 1]) <= distance)
        yield own, [indexes[k] for k in near if indexes[k] != own]


def _box(places: np.ndarray) -> np.ndarray:
    """The lowest and the highest of each coordinate, which are NaN if there are no places."""
    axes = tuple(range(places.ndim - 1))
    return np.array([end.reduce(places, axes, initial=np.nan) for end in (np.fmin, np.fmax)])


def _distance_to_boxes(box: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """The distance from a box to each of the boxes with these corners, or 0 if they overlap."""
    return np.linalg.norm(np.maximum(np.maximum(box[0] - highest, lowest - box[1]), 0), axis=-1)


def _task(model: Model, reach: float, pieces: list[list[np.ndarray]]) -> np.ndarray:
    return _chunk_priors(model, reach, *(EvidenceChunk(*piece) for piece in pieces), threaded=False)


def _chunk_priors(
    model: Model, reach: float, own: EvidenceChunk, *others: EvidenceChunk, threaded: bool
) -> np.ndarray:
    """The priors of a chunk's own cells, from those cells and the cells of the chunks near it.

    Each region is pooled by itself, and so is each slice of the dimensions that are kept apart.
    """
    priors = np.zeros(own.regions.shape, prior_type(len(model.parameters)))
    pieces = (own, *others)
    places = np.concatenate([p.places.reshape(_n_places(p), p.places.shape[-1]) for p in pieces])
    is_near = _distance_to_boxes(_box(own.places), places, places) <= N_PASSES * reach
    for apart in np.ndindex(own.regions.shape[: own.regions.ndim - own.places.ndim + 1]):
        regions = np.concatenate([piece.regions[*apart, ...].ravel() for piece in pieces])
        labels = pd.Series(np.where(is_near, regions, np.nan))
        found = priors[*apart, ...].ravel()  # A view, through which `priors` is filled
        pools = []
        for members in labels.groupby(labels).indices.values():
            # The chunk's own cells come first, so `keep_around` does not change their numbers.
            cells = np.flatnonzero(members < len(found))
            if len(cells) and len(members) > 1:
                near = neighbourhoods_of(places[members], reach, threaded=threaded)
                pools.append((near, cells, members[near.keep_around(cells, N_PASSES)]))
        if not pools:
            continue
        rows = np.sort(np.concatenate([needed for *_, needed in pools]))
        evidence = _take_evidence(pieces, apart, rows)
        for near, cells, needed in pools:
            part = evidence if len(pools) == 1 else evidence[np.searchsorted(rows, needed)]
            found[needed[cells]] = priors_from(part, near, cells, model)
    return priors


def _n_places(piece: EvidenceChunk) -> int:
    return math.prod(piece.places.shape[:-1])


def _take_evidence(
    pieces: tuple[EvidenceChunk, ...], apart: tuple[int, ...], rows: np.ndarray
) -> np.ndarray:
    """These rising rows of all the chunks' evidence. Only one chunk at a time is read from disk."""
    gathered, start = None, 0
    for piece in pieces:
        own = slice(*np.searchsorted(rows, [start, start + _n_places(piece)]))
        if own.stop > own.start:
            whole: Any = piece.evidence
            part = (whole.read(0) if isinstance(whole, PartsFile) else whole)[*apart, ...].ravel()
            if own.stop - own.start == len(part) == len(rows):
                return part
            gathered = np.empty(len(rows), part.dtype) if gathered is None else gathered
            part.take(rows[own] - start, out=gathered[own], mode="clip")
        start += _n_places(piece)
    assert gathered is not None  # There are rows.
    return gathered
