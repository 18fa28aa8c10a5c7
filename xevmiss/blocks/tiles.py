"""Passes whose results wait on disk: for a grid too large for one table, and for `checkpoint=`.

An archive often has a chunk for each step of the whole globe, but a fit needs all the years of a
few cells. So a chunk's cells are cut into *tiles*, and its pieces are put into *groups* of about a
block. One task reads a group's pieces in turn, and writes a file with a part for each tile. Once
all are written, one task for each tile merges its part of every file.

The tiles are the places of all later stages. A checkpoint is these same files, under lasting names.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.base import tokenize

from xevmiss.blocks.checkpoint import Checkpoint, Entry, describe_piece, identify_code
from xevmiss.blocks.graph import (
    FAN_IN,
    Search,
    Slabs,
    Sweep,
    chunk_sizes,
    do_nothing,
    merge_results,
    search_piece,
)
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.series import Piece, Reading, Recipe
from xevmiss.blocks.subgraphs import RecordTasks, Subgraph, SubgraphRun, Tasks
from xevmiss.core.compat import chunk_slices, task_nodes, unfused_tasks
from xevmiss.core.interrupts import STOPPING
from xevmiss.core.messages import warn
from xevmiss.core.scratch import PartsFile, new_scratch_file, shared_folder, write_parts
from xevmiss.io.identity import Identities

# The cells in a tile, with yearly blocks. It must not depend on the number of years, or one more
# could change every file of a checkpoint.
TILE_CELLS = 2**15
MOST_TABLE_VALUES = 2**22  # If one chunk's cells have more blocks than this, they are tiled.
GROUP_ROWS = 2500  # A group ends after so many rows, so that a killed job loses little.
MOST_SHARED_CHUNKS = 8  # Chunks that other cells need too all wait in memory for their group.

Index = tuple[int, ...]


def make_sweep(
    record: dask.array.Array | Slabs,
    layout: Layout,
    recipe: Recipe,
    settings: Any,
    *,
    blocks_per_year: float | None,
    checkpoint: Path | None,
) -> Sweep:
    """The sweep that suits a record. With a checkpoint, the record must be a dask array."""
    if isinstance(record, dask.array.Array):
        widest = tuple(map(max, record.chunks[:-1]))
        tile = _choose_tile(widest, TILE_CELLS // max(round(blocks_per_year or 1), 1))
        is_large = math.prod(widest) * len(layout.n_possible) > MOST_TABLE_VALUES
        if checkpoint or (is_large and tile != widest and record.numblocks[-1] > 1):
            return TiledSweep(record, layout, recipe, settings, tile, checkpoint)
    return Sweep(record, layout, recipe, settings)


def _choose_tile(chunk: Index, n_cells: int) -> Index:
    """The shape of a chunk's tiles. They are near to squares, whose cells have few neighbours."""
    if math.prod(chunk) <= 2 * n_cells:  # Cutting it would cost a copy, and save little.
        return chunk
    tile, counts = list(chunk), [1] * len(chunk)
    while math.prod(tile) > max(n_cells, 1):
        axis = tile.index(max(tile))
        counts[axis] += 1
        tile[axis] = -(-chunk[axis] // counts[axis])
    return tuple(tile)


def read_together(passes: Sequence[tuple[Sweep, Mapping[str, Search]]]) -> list[dict[str, str]]:
    """Add the first pass of each of a list of windows, so that a chunk is read once for all."""
    tiled = [(sweep, searches) for sweep, searches in passes if isinstance(sweep, TiledSweep)]
    if len(tiled) < len(passes) or not all(sweep.has_rows_of(tiled[0][0]) for sweep, _ in tiled):
        return [sweep.read(searches) for sweep, searches in passes]
    return TiledPass(tiled).add()


class TiledSweep(Sweep):
    """A sweep whose places are tiles of the record's chunks."""

    record: dask.array.Array

    def __init__(
        self,
        record: dask.array.Array,
        layout: Layout,
        recipe: Recipe,
        settings: Any,
        tile: Index,
        checkpoint: Path | None,
    ) -> None:
        cuts = [
            [chunk_sizes(length, size) for length in lengths]
            for lengths, size in zip(record.chunks[:-1], tile, strict=True)
        ]
        self.scratch = shared_folder()
        super().__init__(
            record,
            layout,
            recipe,
            (settings, tile, checkpoint, self.scratch),
            tuple(sum(axis, ()) for axis in cuts),
        )
        self.layout = layout
        self.checkpoint = checkpoint and Checkpoint(checkpoint)
        self.identities = Identities()
        # For each of the record's chunks of cells: its places, and where each lies within it
        self.tiles: dict[Index, dict[Index, tuple[slice, ...]]] = {}
        firsts = [np.cumsum([0, *map(len, axis)]).tolist() for axis in cuts]
        for chunk in product(*map(range, record.numblocks[:-1])):
            places = product(*(range(f[k], f[k + 1]) for f, k in zip(firsts, chunk, strict=True)))
            within = chunk_slices(tuple(axis[k] for axis, k in zip(cuts, chunk, strict=True)))
            self.tiles[chunk] = dict(zip(places, within, strict=True))
        self._calls: dict[str, tuple[Any, ...]] = {}  # How each stage was made, for `recall`
        self._gathers: dict[str, tuple[str, Callable[..., Any]]] = {}  # The same for a pass

    def read(self, searches: Mapping[str, Search]) -> dict[str, str]:
        return TiledPass([(self, searches)]).add()[0]

    def then(self, name: str, function: Callable[..., Any], *stages: str) -> str:
        self._calls[self._stage(name)] = (name, function, stages)
        return super().then(name, function, *stages)

    def recall(self, stage: str) -> str:
        """The stage made anew from the files, so that it is not in memory during the last pass."""
        if stage in self._gathers:
            last_files, _ = list(self._gathers.values())[-1]
            return self._add_gather(f"again-{stage}", *self._gathers[stage], last_files)
        name, function, stages = self._calls[stage]
        return self.then(f"{name}_again", function, *map(self.recall, stages))

    def has_rows_of(self, other: "TiledSweep") -> bool:
        """Whether two windows read the same rows. Their stand-ins for absent steps may differ."""
        is_same = self.record.name == other.record.name and self.cell_chunks == other.cell_chunks
        return is_same and np.array_equal(self.layout.row_step, other.layout.row_step)

    def list_loads(self, stage: str) -> tuple[Tasks, Tasks]:
        """The task that gives each piece of each chunk of cells, and the tails that those take."""
        tails: Tasks = {}
        loads = {
            (f"load-{stage}", *chunk, k): self._load_from_chunks(
                stage, (self.record.name, *chunk), piece.rows, tails
            )
            for chunk in self.tiles
            for k, piece in enumerate(self.pieces)
        }
        return loads, tails

    def gather(
        self, files: str, gather: Callable[..., Any], names: Sequence[str]
    ) -> dict[str, str]:
        """End a pass. `files` names a task for each chunk of cells, which lists its files."""
        self.n_passes += 1
        stage = self._stage(f"pass_{self.n_passes}")
        self._gathers[stage] = files, gather
        return self._separate(self._add_gather(stage, files, gather), names)

    def _add_gather(self, stage: str, files: str, gather: Callable[..., Any], *after: str) -> str:
        for chunk, tiles in self.tiles.items():
            for k, place in enumerate(tiles):
                keys = ((name, *chunk) for name in (files, *after))
                self.tasks[stage, *place] = (partial(gather, k), *keys)
        return stage


class Group(NamedTuple):
    """Consecutive pieces of one chunk of cells."""

    chunk: Index
    pieces: range
    name: str  # in the checkpoint, if there is one
    is_kept: bool  # Whether the checkpoint holds it already


class TiledPass:
    """Builds one pass, for one window or for several that have the same rows."""

    def __init__(self, passes: Sequence[tuple[TiledSweep, Mapping[str, Search]]]) -> None:
        self.passes = [(sweep, list(searches.values())) for sweep, searches in passes]
        self.search_names = [list(searches) for _, searches in passes]
        sweeps = [sweep for sweep, _ in passes]
        # The pieces of the longest window reach furthest back, so they hold those of the others.
        self.lead = lead = max(sweeps, key=lambda sweep: sweep.recipe.window)
        self.stage = f"pass_{lead.n_passes + 1}-{tokenize([sweep.token for sweep in sweeps])}"
        self.given = [s.given for _, searches in self.passes for s in searches if s.given]
        self.sources = list({a.name: a for sweep in sweeps for a in sweep.sources}.values())
        self.tasks = {key: task for sweep in sweeps for key, task in sweep.tasks.items()}
        self.loads, tails = lead.list_loads(self.stage)
        self.record_tasks = RecordTasks(lead.record, self.loads, tails)
        self.identities = lead.identities
        if lead.checkpoint:
            graphs = [self.tasks | self.loads | tails, *map(unfused_tasks, self.sources)]
            self.identities.graph = task_nodes(*graphs)

    def add(self) -> list[dict[str, str]]:
        """Add the tasks to every sweep, and return each one's stage for each search."""
        stage, lead = self.stage, self.lead
        groups = list(self._cut_groups())
        keys = [self._key_of(group) for group in groups]
        owners = {
            self._load_key(group.chunk, k): key
            for key, group in zip(keys, groups, strict=True)
            if not group.is_kept
            for k in group.pieces
        }
        all_given = f"wait-{stage}"
        self.tasks[all_given] = (do_nothing, *((n, *p) for n in self.given for p in lead.places))
        wait_for = all_given if lead.n_passes else None
        subgraphs, shared = self.record_tasks.divide(owners, stage, wait_for)
        self.tasks |= shared
        by_chunk = defaultdict(list)
        for key, group in zip(keys, groups, strict=True):
            self.tasks[key] = self._task_of(group, *subgraphs.get(key, (None, [])))
            by_chunk[group.chunk].append((key, group.name))
        files = f"files-{stage}"
        for chunk, own in by_chunk.items():
            # Nothing needs this chain's results. It makes dask read the groups in order of time.
            chain: list[Any] = []
            for k, (key, _) in enumerate(own):
                self.tasks[f"order-{stage}", *chunk, k] = (do_nothing, key, *chain)
                chain = [(f"order-{stage}", *chunk, k)]
            self.tasks[files, *chunk] = (_list_files, *chain, *(key for key, _ in own))
        found = []
        for k, (sweep, searches) in enumerate(self.passes):
            sweep.tasks, sweep.sources = dict(self.tasks), list(self.sources)
            # A second pass is named by what it is given, and so by all that the first has read.
            for chunk, own in by_chunk.items():
                sweep.identities.by_key[files, *chunk] = tokenize([name for _, name in own])
            merge = partial(merge_results, [search.merge for search in searches])
            gather = partial(_gather_tile, merge, k, len(self.passes))
            found.append(sweep.gather(files, gather, self.search_names[k]))
        return found

    def _key_of(self, group: Group) -> tuple[Any, ...]:
        verb = "kept" if group.is_kept else "read"
        return (f"{verb}-{self.stage}", *group.chunk, group.pieces.start)

    def _load_key(self, chunk: Index, k: int) -> tuple[Any, ...]:
        return (f"load-{self.stage}", *chunk, k)

    def _given_keys(self, chunk: Index) -> list[tuple[Any, ...]]:
        return [(name, *place) for place in self.lead.tiles[chunk] for name in self.given]

    def _cut_groups(self) -> Iterator[Group]:
        """A group ends with its block, or sooner if it is long or the checkpoint holds it so far.

        That last rule finds the short group with which a record ended before it grew.
        """
        lead, checkpoint = self.lead, self.lead.checkpoint
        pieces = lead.pieces
        latest_block = np.maximum.accumulate(lead.layout.row_block)
        blocks = [*latest_block[[piece.last_rows[0] for piece in pieces]].tolist(), None]
        crowding: Mapping[Any, set[Any]] = {}
        if len(lead.tiles) > 1:
            crowding = self.record_tasks.find_shared_inputs({k: k[1:-1] for k in self.loads})
        piece_names = list(map(self._name_piece, range(len(pieces)))) if checkpoint else []
        for chunk in lead.tiles:
            origin = self._name_searches(chunk) if checkpoint else ""
            first, name, shared = 0, origin, set()
            for k, piece in enumerate(pieces):
                load, is_kept = self._load_key(chunk, k), False
                shared |= crowding.get(load, set())
                if checkpoint:
                    name = self.identities.of((name, piece_names[k], self.identities.of_key(load)))
                    is_kept = checkpoint.holds(name)
                is_long = piece.rows.stop - pieces[first].last_rows[0] >= GROUP_ROWS
                is_crowded = len(shared) >= MOST_SHARED_CHUNKS
                if is_kept or is_long or is_crowded or blocks[k + 1] != blocks[first]:
                    yield Group(chunk, range(first, k + 1), name, is_kept)
                    first, name, shared = k + 1, origin, set()

    def _name_piece(self, k: int) -> str:
        return self.identities.of([describe_piece(s.pieces[k], s.recipe) for s, _ in self.passes])

    def _name_searches(self, chunk: Index) -> str:
        """The part of a group's name that is the same all along the time axis."""
        functions = [[(s.find, s.merge) for s in searches] for _, searches in self.passes]
        given = list(map(self.identities.of_key, self._given_keys(chunk)))
        tiles = list(self.lead.tiles[chunk].values())
        return self.identities.of((identify_code(), functions, given, tiles))

    def _task_of(self, group: Group, subgraph: Subgraph | None, inputs: list[Any]) -> Any:
        lead, own = self.lead, slice(group.pieces.start, group.pieces.stop)
        entry = lead.checkpoint.entry(group.name) if lead.checkpoint else None
        if subgraph is None:
            assert entry  # Only a group that is kept has no tasks to run.
            return (partial(_reuse, entry),)
        reader = GroupReader(
            subgraph,
            {self._load_key(group.chunk, k): lead.pieces[k].rows.start for k in group.pieces},
            list(lead.tiles[group.chunk].values()),
            [WindowSearches(s.pieces[own], s.recipe, searches) for s, searches in self.passes],
        )
        write = partial(_keep, entry) if entry else partial(_write_scratch, lead.scratch)
        return (partial(write, reader), *inputs, *self._given_keys(group.chunk))


# What the tasks do


class WindowSearches(NamedTuple):
    """What one window looks for in a group's pieces."""

    pieces: list[Piece]
    recipe: Recipe
    searches: list[Search]


@dataclass(frozen=True, eq=False)
class GroupReader:
    subgraph: Subgraph
    loads: dict[Any, int]  # The key of each piece's values, and the row at which they begin
    tiles: list[tuple[slice, ...]]
    windows: list[WindowSearches]

    def reduce(self, *arguments: Any) -> Iterator[Any]:
        """What each window finds in each tile, and last the warnings that reading gave.

        The arguments are the subgraph's inputs, and then all that the searches are given.
        """
        run = SubgraphRun(self.subgraph, arguments)
        parts = list(product(self.tiles, self.windows))
        rest = iter(arguments[len(self.subgraph.inputs) :])
        given = [[next(rest) for s in window.searches if s.given] for _, window in parts]
        so_far: dict[int, list[Any]] = {}
        for k, (key, first_row) in enumerate(self.loads.items()):
            if STOPPING.is_set():
                raise RuntimeError("The job was interrupted.")
            load = cache(partial(run.compute, key))
            for n, (tile, (pieces, recipe, searches)) in enumerate(parts):
                index = (*tile, slice(pieces[k].rows.start - first_row, None))
                reading = Reading(partial(_cut, load, index), pieces[k], recipe)
                found = search_piece(searches, reading, given[n])
                if k:
                    found = merge_results([s.merge for s in searches], so_far.pop(n), found)
                if k + 1 < len(self.loads):
                    so_far[n] = found
                else:
                    yield found
            load.cache_clear()
        yield list(dict.fromkeys(run.notes))


def _cut(load: Callable[[], np.ndarray], index: tuple[slice, ...]) -> np.ndarray:
    return load()[index]


def _write_scratch(folder: Path | None, reader: GroupReader, *arguments: Any) -> PartsFile:
    return write_parts(new_scratch_file(folder), reader.reduce(*arguments))


def _keep(entry: Entry, reader: GroupReader, *arguments: Any) -> PartsFile:
    if entry.file.is_whole():  # The same lazy fit was computed before, or another job wrote it.
        return _reuse(entry)
    try:
        write_parts(entry.file, reader.reduce(*arguments))
    except OSError:
        if not entry.file.is_whole():  # Or else another job finished first, and cleared up ours.
            raise
    entry.remove_leftovers()
    return entry.file


def _reuse(entry: Entry) -> PartsFile:
    """A file that is there already. The warnings that its reading gave still hold."""
    for note in entry.file.read(-1):
        warn([note])
    return entry.file


def _list_files(waited_for: None, *files: PartsFile) -> list[PartsFile]:
    return list(files)


def _gather_tile(
    merge: Callable[..., Any],
    window: int,
    n_windows: int,
    tile: int,
    files: list[PartsFile],
    *waited_for: Any,
) -> list[Any]:
    """Merge one part of every file, in a tree so that few are in memory."""

    def gather(files: list[PartsFile]) -> list[Any]:
        if len(files) == 1:
            return files[0].read(tile * n_windows + window)
        size = -(-len(files) // FAN_IN)
        return merge(*(gather(files[k : k + size]) for k in range(0, len(files), size)))

    return merge(gather(files))
