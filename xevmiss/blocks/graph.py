"""Task graphs that read a record chunk by chunk, and never rechunk it.

A *stage* is the name of a set of tasks, one for each chunk of cells.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product
from operator import getitem, itemgetter
from typing import Any, NamedTuple

import dask.array
import dask.core
import numpy as np
import xarray as xr
from dask.base import get_scheduler, tokenize
from dask.graph_manipulation import bind
from dask.highlevelgraph import HighLevelGraph

from xevmiss.blocks.layout import Layout
from xevmiss.blocks.options import Recipe
from xevmiss.blocks.series import Folded, Piece, one_value_a_step
from xevmiss.core.parallel import n_threads, run_here
from xevmiss.io.files import reading_chunks

# MERGED: Chunks of a dask array that are made inside the task which uses them, and only if it asks.
#
# A graph is fixed before it runs, but only the first pass can tell if a second needs the record.


@dataclass(frozen=True, eq=False)
class DeferredChunk:
    key: Any
    tasks: dict[Any, Any]
    inputs: list[Any]  # The keys of plain data, such as an open file, which stay in the outer graph

    def load(self, *inputs: Any) -> np.ndarray:
        known = dict(zip(self.inputs, inputs, strict=True))
        return dask.core.get(self.tasks, [self.key], known)[0]


def deferred_chunks(array: dask.array.Array) -> dict[Hashable, DeferredChunk] | None:
    """By key. None if chunks share a task, which each would repeat, or are plain data already."""
    keys = list(dask.core.flatten(array.__dask_keys__()))
    graph, chunks = dict(array.dask.cull(set(keys))), {}
    taken: set[Any] = set()
    for key in keys:
        tasks, inputs, waiting = {}, set(), [key]
        while waiting:
            name = waiting.pop()
            if name not in graph or name in (needs := dask.core.get_dependencies(graph, name)):
                return None  # It lies on a cluster.
            if not (needs or dask.core.istask(graph[name])):
                inputs.add(name)
            elif name not in tasks:
                tasks[name] = graph[name]
                waiting += needs
        if not tasks or not taken.isdisjoint(tasks):
            return None
        taken.update(tasks)
        chunks[key] = DeferredChunk(key, tasks, sorted(inputs, key=str))
    return chunks


# MERGED: Task graphs that read a record chunk by chunk, and never rechunk it.
#
# A *stage* is the name of a set of tasks, one for each chunk of cells.


Chunks = tuple[tuple[int, ...], ...]
Load = Callable[[], np.ndarray]
FAN_IN = 4  # Partial results merged at a time, and so about the number that wait in memory.


@dataclass(frozen=True)
class Slabs:
    """An array outside dask, in memory or in a file, and the chunks in which to read it."""

    read: Callable[[tuple[slice, ...]], np.ndarray]
    chunks: Chunks
    dtype: np.dtype
    is_in_memory: bool


class Sweep:
    """Builds the graph for one record, whose last axis is time.

    Tasks are named after the record and the `settings`, which must hold all else that they use.
    """

    def __init__(
        self, record: dask.array.Array | Slabs, pieces: Sequence[Piece], settings: Any
    ) -> None:
        self.record, self.pieces = record, pieces
        self.cell_chunks = record.chunks[:-1]
        self.places = list(product(*(range(len(sizes)) for sizes in self.cell_chunks)))
        self.edges = [np.cumsum([0, *sizes]) for sizes in record.chunks]
        self.tasks: dict[Any, Any] = {}
        self.sources: list[dask.array.Array] = []
        self.token = tokenize(record.name, settings) if isinstance(record, dask.array.Array) else ""
        self.n_passes = 0

    def over_time(
        self,
        name: str,
        work: Sequence[Callable[..., Any]],
        merge: Callable[..., Any],
        given: Sequence[str] = (),
    ) -> str:
        """Call `work[k](load)` on piece k and merge the results, in order of time.

        `load()` gives the piece's values. The results of the `given` stages are further arguments.
        """
        stage, deferred = self._stage(name), self._deferred()
        source = self.record if deferred else self._source(given)
        for place in self.places:
            extra = [(each, *place) for each in given]
            keys = [(f"read-{stage}", *place, k) for k in range(len(self.pieces))]
            for key, piece, function in zip(keys, self.pieces, work, strict=True):
                self.tasks[key] = (
                    *self._reading(function, source, place, piece.rows, deferred),
                    *extra,
                )
            level = 0
            while len(keys) > FAN_IN:
                groups = [keys[k : k + FAN_IN] for k in range(0, len(keys), FAN_IN)]
                keys = [(f"merge-{stage}", level, *place, k) for k in range(len(groups))]
                self.tasks.update({k: (merge, *g) for k, g in zip(keys, groups, strict=True)})
                level += 1
            self.tasks[stage, *place] = (merge, *keys)
        self.n_passes += 1
        return stage

    def then(self, name: str, function: Callable[..., Any], *stages: str) -> str:
        stage = self._stage(name)
        for place in self.places:
            self.tasks[stage, *place] = (function, *((given, *place) for given in stages))
        return stage

    def across(
        self, name: str, function: Callable[..., Any], given: str, axes: Sequence[int]
    ) -> str:
        """As `then`, but the function gets the results of all the chunks along these axes."""
        stage, groups = self._stage(name), defaultdict(list)
        for place in self.places:
            groups[tuple(k for axis, k in enumerate(place) if axis not in axes)].append(place)
        for first, *others in groups.values():
            self.tasks[stage, *first] = (function, *((given, *p) for p in (first, *others)))
            self.tasks.update({(stage, *place): (stage, *first) for place in others})
        return stage

    def split(self, name: str, field: np.ndarray | dask.array.Array) -> str:
        """A stage that holds the chunks of an array on the record's cells."""
        if isinstance(field, dask.array.Array) and isinstance(self.record, dask.array.Array):
            self.sources.append(field.rechunk(self.cell_chunks))
            return self.sources[-1].name
        stage, values = self._stage(name), np.asarray(field)
        for place in self.places:
            self.tasks[stage, *place] = (partial(np.asarray, values[self._cells(place)]),)
        return stage

    def collect(self, stage: str, fields: dict[str, tuple[Any, tuple[int, ...]]]) -> dict[str, Any]:
        """The arrays in a stage's dictionaries, given each one's dtype and trailing shape.

        They are lazy if the record is.
        """
        if isinstance(self.record, dask.array.Array):
            graph = HighLevelGraph.from_collections(stage, self.tasks, self.sources)  # type: ignore[arg-type]
            return {name: self._lazy(graph, stage, name, *fields[name]) for name in fields}
        run = run_here if self.record.is_in_memory else get_scheduler() or run_here
        parts = run(self.tasks, [(stage, *place) for place in self.places])
        if len(parts) == 1:
            return {name: parts[0][name] for name in fields}
        shape = tuple(edges[-1] for edges in self.edges[:-1])
        arrays = {name: np.empty(shape + tail, dtype) for name, (dtype, tail) in fields.items()}
        for place, part in zip(self.places, parts, strict=True):
            for name, array in arrays.items():
                array[self._cells(place)] = part[name]
        return arrays

    def _stage(self, name: str) -> str:
        return f"{name}-{self.token}"

    def _cells(self, place: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(e[k], e[k + 1]) for e, k in zip(self.edges, place, strict=False))

    def _deferred(self) -> dict[Hashable, DeferredChunk] | None:
        """For a second pass in which each piece is one chunk, so that it need not be read."""
        if not self.n_passes or len(self.pieces) == 1 or isinstance(self.record, Slabs):
            return None
        rows = [(piece.rows.start, piece.rows.stop) for piece in self.pieces]
        return deferred_chunks(self.record) if rows == list(pairwise(self.edges[-1])) else None

    def _source(self, given: Sequence[str]) -> dask.array.Array | Slabs:
        source = self.record
        if isinstance(source, Slabs):
            return source
        if self.n_passes and len(self.pieces) > 1:
            # Sharing the chunks with the first pass would hold all of them in memory meanwhile.
            graph = HighLevelGraph.from_collections(given[0], dict(self.tasks), self.sources)  # type: ignore[arg-type]
            ones = tuple((1,) * len(sizes) for sizes in self.cell_chunks)
            source = bind(
                source, dask.array.Array(graph, given[0], ones, dtype=object), seed=self.token
            )
        self.sources.append(source)
        return source

    def _reading(
        self,
        function: Callable[..., Any],
        source: dask.array.Array | Slabs,
        place: tuple[int, ...],
        rows: slice,
        deferred: dict[Hashable, DeferredChunk] | None,
    ) -> tuple[Any, ...]:
        if isinstance(source, Slabs):
            return (partial(_on_slab, function, source.read, (*self._cells(place), rows)),)
        edges, parts = self.edges[-1], []
        first = np.searchsorted(edges, rows.start, side="right") - 1
        if deferred:
            chunk = deferred[source.name, *place, int(first)]
            return (partial(_on_deferred, function, chunk), *chunk.inputs)
        for k in range(first, np.searchsorted(edges, rows.stop)):
            key = (source.name, *place, k)
            wanted = slice(int(max(rows.start - edges[k], 0)), int(rows.stop - edges[k]))
            if wanted.start > 0:  # Keep just the tail, so that the earlier chunk can be let go.
                tail = (f"tail-{self.token}-{source.name}", *place, k, wanted.start)
                self.tasks[tail] = (partial(_tail, wanted.start), key)
                key, wanted = tail, slice(wanted.stop - wanted.start)
            parts.append((key, wanted))
        keys, cuts = zip(*parts, strict=True)
        return (partial(_on_chunks, function, cuts), *keys)

    def _lazy(
        self, graph: HighLevelGraph, stage: str, field: str, dtype: Any, tail: tuple[int, ...]
    ) -> dask.array.Array:
        name, zeros = self._stage(f"{field}-of"), (0,) * len(tail)
        layer: dict[Any, Any] = {
            (name, *p, *zeros): (getitem, (stage, *p), field) for p in self.places
        }
        graph = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {stage}})
        chunks = (*self.cell_chunks, *((size,) for size in tail))
        return dask.array.Array(graph, name, chunks, dtype=dtype)


def _on_slab(function: Callable[..., Any], read: Any, index: Any, *extra: Any) -> Any:
    return function(partial(read, index), *extra)


def _on_deferred(function: Callable[..., Any], chunk: DeferredChunk, *arguments: Any) -> Any:
    n = len(chunk.inputs)
    return function(lambda: np.ma.filled(chunk.load(*arguments[:n]), np.nan), *arguments[n:])


def _on_chunks(function: Callable[..., Any], cuts: tuple[slice, ...], *arguments: Any) -> Any:
    return function(partial(_joined, cuts, arguments), *arguments[len(cuts) :])


def _joined(cuts: tuple[slice, ...], chunks: Sequence[np.ndarray]) -> np.ndarray:
    parts = [np.ma.filled(c, np.nan)[..., cut] for c, cut in zip(chunks, cuts, strict=False)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _tail(start: int, chunk: np.ndarray) -> np.ndarray:
    return chunk[..., start:].copy(order="K")


# MERGED: One pass over a record, which several searches share: each chunk is read and prepared once.


@dataclass(frozen=True, eq=False)
class PieceInBlocks:
    """A piece of the time axis, with the block (or -1) and the part of each of its own steps."""

    piece: Piece
    block: np.ndarray
    part: np.ndarray
    first_row: int  # among the steps that the whole time axis holds


@dataclass(frozen=True, eq=False)
class Reading:
    """A piece's values, which are not read unless a search asks for them."""

    load: Load
    span: PieceInBlocks
    recipe: Recipe

    @cached_property
    def raw(self) -> Folded:
        return Folded.of(self.load(), self.recipe.missing_values)

    @cached_property
    def series(self) -> np.ndarray:
        """One value a step, on (outer, step, inner)."""
        return one_value_a_step(self.raw.values, self.span.piece, self.recipe)

    @cached_property
    def by_cell(self) -> np.ndarray:
        """The series on (cell, step), with the cells numbered in C order."""
        return self.raw.unfold(self.series).reshape(-1, self.series.shape[1])


class Search(NamedTuple):
    find: Callable[..., Any]  # From a `Reading`, and then the result of the stage that is given
    merge: Callable[..., Any]  # Of consecutive findings, in order of time
    given: str | None = None


def in_blocks(pieces: list[Piece], layout: Layout) -> list[PieceInBlocks]:
    block = layout.row_block
    part = np.where(block < 0, 0, layout.row_position * PARTS // layout.n_possible[block])
    first_rows = np.cumsum([0, *(len(piece.last_rows) for piece in pieces)])
    return [
        PieceInBlocks(piece, block[piece.last_rows], part[piece.last_rows].astype(np.uint8), first)
        for piece, first in zip(pieces, first_rows.tolist(), strict=False)
    ]


def run_pass(
    sweep: Sweep, spans: list[PieceInBlocks], recipe: Recipe, searches: Mapping[str, Search]
) -> dict[str, str]:
    """For each search, the stage that holds what it found in the whole record."""
    if not searches:
        return {}
    plain = list(searches.values())
    work = [partial(_find, plain, span, recipe) for span in spans]
    given = [search.given for search in plain if search.given]
    merge = partial(_merge, [search.merge for search in plain])
    stage = sweep.over_time(f"pass_{sweep.n_passes + 1}", work, merge, given)
    return {
        name: sweep.then(f"{name}_of_pass_{sweep.n_passes}", itemgetter(k), stage)
        for k, name in enumerate(searches)
    }


def _find(
    searches: list[Search], span: PieceInBlocks, recipe: Recipe, load: Load, *given: Any
) -> list[Any]:
    reading, arguments = Reading(load, span, recipe), iter(given)
    return [s.find(reading, next(arguments)) if s.given else s.find(reading) for s in searches]


def _merge(merges: list[Callable[..., Any]], *findings: list[Any]) -> list[Any]:
    return [merge(*each) for merge, *each in zip(merges, *findings, strict=True)]


# MERGED: An array that dask does not hold, cut into slabs for the sweep.


WORTH_A_THREAD = 8 * 2**20


def as_slabs(variable: xr.Variable, dim: Hashable, makes_copies: bool) -> Slabs:
    """The variable with time last, to be read a slab at a time."""
    is_in_memory = getattr(variable, "_in_memory", False)
    sizes = reading_chunks(variable, dim)
    if (
        is_in_memory
        and not makes_copies
        and variable.dtype.char in "fd"
        and variable.dtype.isnative
    ):
        strides = np.abs(variable.values.strides) * (np.array(variable.shape) > 1)
        if variable.values.transpose(np.argsort(-strides)).flags.c_contiguous:
            slowest = variable.dims[strides.argmax()]
            n_slabs = min(n_threads(), variable.nbytes // WORTH_A_THREAD + 1)
            sizes = {**variable.sizes, slowest: -(-variable.sizes[slowest] // n_slabs)}
    dims = (*(d for d in variable.dims if d != dim), dim)
    chunks = tuple(_split(variable.sizes[d], sizes[d]) for d in dims)
    return Slabs(partial(_read, variable, dims), chunks, variable.dtype, is_in_memory)


def _split(length: int, size: int) -> tuple[int, ...]:
    return tuple(min(size, length - start) for start in range(0, length, size))


def _read(
    variable: xr.Variable, dims: tuple[Hashable, ...], index: tuple[slice, ...]
) -> np.ndarray:
    slab = variable.isel(dict(zip(dims, index, strict=True)))
    return slab.values.transpose(slab.get_axis_num(dims))


PARTS = 8  # Each block is cut into so many.
