"""Task graphs that read a record chunk by chunk, and never rechunk it.

A record is some 365 times the size of its table, so it must never be in memory whole. A *pass*
gives each piece of the time axis a task, which reduces it to a small result, and merges those
results in a tree. Several *searches* share a pass, so that each chunk is read once. The same graph
serves dask arrays, files and arrays in memory. `tiles.py` changes how a pass is made, for a large
grid or a checkpoint.

A *place* is the index of a chunk of cells. A *stage* is the name of a set of tasks, one for each
place.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import getitem, itemgetter
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xevmiss.blocks.layout import Layout
from xevmiss.blocks.series import Piece, Reading, Recipe, cut_pieces
from xevmiss.blocks.subgraphs import RecordTasks, Tasks
from xevmiss.core.compat import chosen_scheduler, is_in_memory
from xevmiss.core.parallel import n_threads, run_locally
from xevmiss.core.progress import follow_graphs
from xevmiss.io.files import reading_chunks

FAN_IN = 4  # So many partial results are merged at a time, so about as many wait in memory.
BYTES_PER_THREAD = 8 * 2**20  # A smaller slab is not worth a thread of its own.


class Search(NamedTuple):
    """Something to look for in a pass over the record."""

    find: Callable[..., Any]  # Takes a `Reading`, and the result of the stage `given` if any
    merge: Callable[..., Any]  # Takes the results of consecutive pieces, in order of time
    given: str | None = None


@dataclass(frozen=True)
class Slabs:
    """An array outside dask, in memory or in a file, and the chunks in which to read it."""

    read: Callable[[tuple[slice, ...]], np.ndarray]
    chunks: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    is_in_memory: bool


class Sweep:
    """Builds the graph for one record, whose last axis is time.

    Dask takes tasks of one name to be the same task. So `settings` must hold everything that the
    tasks depend on besides the record, the layout and the recipe.
    """

    def __init__(
        self,
        record: dask.array.Array | Slabs,
        layout: Layout,
        recipe: Recipe,
        settings: Any,
        cell_chunks: tuple[tuple[int, ...], ...] | None = None,  # By default, the record's
    ) -> None:
        self.record, self.recipe = record, recipe
        self.pieces = cut_pieces(layout, record.chunks[-1], recipe.window)
        self.cell_chunks = cell_chunks or record.chunks[:-1]
        self.places = list(product(*(range(len(sizes)) for sizes in self.cell_chunks)))
        self.edges = [np.cumsum([0, *sizes]) for sizes in (*self.cell_chunks, record.chunks[-1])]
        self.tasks: Tasks = {}
        self.sources: list[dask.array.Array] = []  # The arrays whose chunks the tasks use
        self.token = ""
        self.n_passes = 0
        if isinstance(record, dask.array.Array):
            self.sources.append(record)
            self.token = tokenize(record.name, layout, recipe, settings)

    def read(self, searches: Mapping[str, Search]) -> dict[str, str]:
        """Add a pass. For each search, return the stage with what it finds in the whole record."""
        self.n_passes += 1
        stage, in_order = self._stage(f"pass_{self.n_passes}"), list(searches.values())
        given = [search.given for search in in_order if search.given]
        loads = self._loads(stage, given)
        merge = partial(merge_results, [search.merge for search in in_order])
        for place in self.places:
            keys = [(f"read-{stage}", *place, k) for k in range(len(self.pieces))]
            for key, piece in zip(keys, self.pieces, strict=True):
                load, *inputs = loads[key]
                search = partial(_load_and_search, in_order, piece, self.recipe, load, len(inputs))
                self.tasks[key] = (search, *inputs, *((name, *place) for name in given))
            level = 0
            while len(keys) > FAN_IN:
                groups = [keys[k : k + FAN_IN] for k in range(0, len(keys), FAN_IN)]
                keys = [(f"merge-{stage}", level, *place, k) for k in range(len(groups))]
                self.tasks.update({k: (merge, *g) for k, g in zip(keys, groups, strict=True)})
                level += 1
            self.tasks[stage, *place] = (merge, *keys)
        return self._separate(stage, searches)

    def recall(self, stage: str) -> str:
        """A stage of the first pass, for use after the second. Here it waits in memory."""
        return stage

    def then(self, name: str, function: Callable[..., Any], *stages: str) -> str:
        """Add a stage that calls the function, at each place, on the results of other stages."""
        stage = self._stage(name)
        for place in self.places:
            self.tasks[stage, *place] = (function, *((given, *place) for given in stages))
        return stage

    def across(
        self, name: str, function: Callable[..., Any], given: str, axes: Sequence[int]
    ) -> str:
        """Like `then`, but the places along these axes share one call, on all their results."""
        stage, groups = self._stage(name), defaultdict(list)
        for place in self.places:
            groups[tuple(k for axis, k in enumerate(place) if axis not in axes)].append(place)
        for first, *others in groups.values():
            self.tasks[stage, *first] = (function, *((given, *p) for p in (first, *others)))
            self.tasks.update({(stage, *place): (stage, *first) for place in others})
        return stage

    def split(self, name: str, field: np.ndarray | dask.array.Array) -> str:
        """Add a stage that holds the chunks of an array on the record's cells."""
        if isinstance(field, dask.array.Array) and isinstance(self.record, dask.array.Array):
            self.sources.append(field.rechunk(self.cell_chunks))
            return self.sources[-1].name
        stage, values = self._stage(name), np.asarray(field)
        for place in self.places:
            self.tasks[stage, *place] = (partial(np.asarray, values[self._cells(place)]),)
        return stage

    def collect(self, stage: str, fields: dict[str, tuple[Any, tuple[int, ...]]]) -> dict[str, Any]:
        """Join a stage's dictionaries of arrays into whole arrays, which are lazy if the record is.

        `fields` gives each array's dtype, and its shape after the axes of the cells.
        """
        if isinstance(self.record, dask.array.Array):
            graph = HighLevelGraph.from_collections(stage, self.tasks, self.sources)  # type: ignore[arg-type]
            return {name: self._lazy_array(graph, stage, name, *fields[name]) for name in fields}
        run = run_locally if self.record.is_in_memory else chosen_scheduler() or run_locally
        with follow_graphs("Reading"):
            parts = run(self.tasks, [(stage, *place) for place in self.places])
        if len(parts) == 1:
            return {name: parts[0][name] for name in fields}
        cells = tuple(edges[-1] for edges in self.edges[:-1])
        arrays = {name: np.empty(cells + shape, dtype) for name, (dtype, shape) in fields.items()}
        for place, part in zip(self.places, parts, strict=True):
            for name, array in arrays.items():
                array[self._cells(place)] = part[name]
        return arrays

    def _stage(self, name: str) -> str:
        return f"{name}-{self.token}"

    def _separate(self, stage: str, names: Iterable[str]) -> dict[str, str]:
        """A stage for each search of a pass."""
        return {
            name: self.then(f"{name}_of_pass_{self.n_passes}", itemgetter(k), stage)
            for k, name in enumerate(names)
        }

    def _cells(self, place: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(e[k], e[k + 1]) for e, k in zip(self.edges, place, strict=False))

    def _loads(self, stage: str, given: Sequence[str]) -> Tasks:
        """For the key of each piece's task, a function that gives its values, and its inputs."""
        record = self.record
        loads: Tasks = {}
        tails: Tasks = {}
        for place, (k, piece) in product(self.places, enumerate(self.pieces)):
            key = (f"read-{stage}", *place, k)
            if isinstance(record, Slabs):
                loads[key] = (partial(record.read, (*self._cells(place), piece.rows)),)
            else:
                loads[key] = self._load_from_chunks(stage, (record.name, *place), piece.rows, tails)
        # With one piece, a place's whole record is in memory anyway, so the passes can share it.
        if isinstance(record, Slabs) or self.n_passes == 1 or len(self.pieces) == 1:
            self.tasks |= tails
            return loads
        # Otherwise every chunk would wait in memory between them, so the second reads its own. A
        # piece is then not read at all if the first pass leaves nothing to look for there.
        first_pass = [(name, *place) for name in given for place in self.places]
        first_pass_over = f"wait-{stage}"
        owners = {key: key for key in loads}
        subgraphs, shared = RecordTasks(record, loads, tails).divide(owners, stage, first_pass_over)
        self.tasks |= shared | {first_pass_over: (do_nothing, *first_pass)}
        return {
            key: (partial(own.compute, key), *inputs) for key, (own, inputs) in subgraphs.items()
        }

    def _load_from_chunks(
        self, stage: str, prefix: tuple[Any, ...], rows: slice, tails: Tasks
    ) -> tuple[Any, ...]:
        """A task that cuts these rows out of the chunks whose keys begin with the prefix.

        A window reaches back into the end of an earlier chunk. A task in `tails` copies that end,
        so that the rest of the chunk can be let go.
        """
        edges, keys, cuts = self.edges[-1], [], []
        first = int(np.searchsorted(edges, rows.start, side="right")) - 1
        for k in range(first, np.searchsorted(edges, rows.stop)):
            key, start = (*prefix, k), int(max(rows.start - edges[k], 0))
            if start > 0:
                tail = (f"tail-{stage}", *key[1:], start)
                tails[tail] = (partial(_copy_tail, start), key)
                key = tail
            keys.append(key)
            cuts.append(slice(int(rows.stop - edges[k]) - start))
        return (partial(_join_chunks, cuts), *keys)

    def _lazy_array(
        self, graph: HighLevelGraph, stage: str, field: str, dtype: Any, shape: tuple[int, ...]
    ) -> dask.array.Array:
        name, zeros = self._stage(f"{field}-of"), (0,) * len(shape)
        layer: Tasks = {(name, *p, *zeros): (getitem, (stage, *p), field) for p in self.places}
        graph = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {stage}})
        chunks = (*self.cell_chunks, *((size,) for size in shape))
        return dask.array.Array(graph, name, chunks, dtype=dtype)


def _load_and_search(
    searches: list[Search],
    piece: Piece,
    recipe: Recipe,
    load: Callable[..., np.ndarray],
    n_inputs: int,
    *arguments: Any,
) -> list[Any]:
    """The arguments are the inputs of `load`, and then whatever the searches are given."""
    reading = Reading(partial(load, *arguments[:n_inputs]), piece, recipe)
    return search_piece(searches, reading, arguments[n_inputs:])


def search_piece(searches: list[Search], reading: Reading, arguments: Iterable[Any]) -> list[Any]:
    """What each search finds. The arguments go, in order, to those that are given something."""
    given = iter(arguments)
    return [s.find(reading, next(given)) if s.given else s.find(reading) for s in searches]


def merge_results(merges: list[Callable[..., Any]], *results: list[Any]) -> list[Any]:
    return [merge(*each) for merge, *each in zip(merges, *results, strict=True)]


def _join_chunks(cuts: list[slice], *chunks: np.ndarray) -> np.ndarray:
    parts = [np.ma.filled(c, np.nan)[..., cut] for c, cut in zip(chunks, cuts, strict=True)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _copy_tail(start: int, chunk: np.ndarray) -> np.ndarray:
    return chunk[..., start:].copy(order="K")


def do_nothing(*results: Any) -> None:
    pass


# Arrays that dask does not hold


def as_slabs(variable: xr.Variable, dim: Hashable, makes_copies: bool) -> Slabs:
    """The variable with time last, to be read a slab at a time.

    Slabs are small, to bound the memory that copies take. But if the kernels can read the array
    where it lies, it is cut into one slab for each thread.
    """
    in_memory, sizes = is_in_memory(variable), reading_chunks(variable, dim)
    is_native_float = variable.dtype.char in "fd" and variable.dtype.isnative
    if in_memory and is_native_float and not makes_copies:
        strides = np.where(np.array(variable.shape) > 1, np.abs(variable.values.strides), 0)
        if variable.values.transpose(np.argsort(-strides)).flags.c_contiguous:
            slowest = variable.dims[strides.argmax()]
            n_slabs = min(n_threads(), variable.nbytes // BYTES_PER_THREAD + 1)
            sizes = {**variable.sizes, slowest: -(-variable.sizes[slowest] // n_slabs)}
    dims = (*(d for d in variable.dims if d != dim), dim)
    chunks = tuple(chunk_sizes(variable.sizes[d], sizes[d]) for d in dims)
    return Slabs(partial(_read_slab, variable, dims), chunks, variable.dtype, in_memory)


def chunk_sizes(length: int, size: int) -> tuple[int, ...]:
    return tuple(min(size, length - start) for start in range(0, length, size))


def _read_slab(
    variable: xr.Variable, dims: tuple[Hashable, ...], index: tuple[slice, ...]
) -> np.ndarray:
    slab = variable.isel(dict(zip(dims, index, strict=True)))
    return slab.values.transpose(slab.get_axis_num(dims))
