"""Task graphs that read a record chunk by chunk, and never rechunk it.

A *stage* is the name of a set of tasks, one for each chunk of cells.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from operator import getitem
from typing import Any

import dask.array
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.graph_manipulation import bind
from dask.highlevelgraph import HighLevelGraph

from xevmiss.blocks.deferred_chunks import DeferredChunk, deferred_chunks
from xevmiss.blocks.series import Piece
from xevmiss.core.threads import run_here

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
