"""Weighted sums over each cell's nearest cells, at several sizes of neighbourhood.

A weight depends on distances alone, and falls smoothly to zero. So the order of the cells, ties
between distances, the date line and the poles make no difference.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from xevmiss.core.threads import in_batches
from xevmiss.model.pooling.neighbour_sums import Nearby, Tree, mark_around, set_widths, sum_around

# The total weight of each neighbourhood. About twice as many cells have some of it.
SIZES = np.array([4.0, 30.0, 170.0])
SMALL_NETWORK = 2_000
PATCH_CELLS = 48  # Cells so close together that one search serves them all
BATCH_VALUES = 100_000

Use = Callable[[np.ndarray, np.ndarray], None]


def reach_among(places: np.ndarray) -> float:
    """How far a neighbourhood may go. Only remote cells, or those among masked ones, need more."""
    places = places[np.isfinite(places).all(axis=-1)]
    if len(places) <= SMALL_NETWORK or not places.shape[1]:
        return np.inf
    sample = places[np.lexsort(places.T)[:: len(places) // 200]]
    radii = KDTree(places, 64, balanced_tree=False).query(sample, [2 * int(SIZES[-1])])[0]
    return 2 * float(np.quantile(radii, 0.9)) or np.inf  # A grid's corner needs twice the usual.


class Neighbourhoods:
    """Those of cells at `places`, on (cell, axis). None goes further than `reach`."""

    n_sizes = len(SIZES)

    def __init__(self, places: np.ndarray, reach: float, *, threaded: bool) -> None:
        self._threaded, self._reach = threaded, float(reach)
        self._tree = tree = _tree_of(np.pad(places, [(0, 0), (0, 3 - places.shape[1])]))
        self._patch_of = np.empty(len(places), np.intp)
        self._patch_of[tree.cells] = np.repeat(np.arange(len(tree.radius)), np.diff(tree.starts))

    def around(self, cells: np.ndarray) -> np.ndarray:
        """These cells, and all that their sums need."""
        is_near = np.full(len(self._patch_of), len(cells) == len(self._patch_of))
        if not is_near.all():
            mark_around(self._tree, self._patches_of(cells), self._room(), is_near)
        return np.flatnonzero(is_near)

    def keep_around(self, cells: np.ndarray, n_times: int) -> np.ndarray:
        """Keep only what so many sums in turn need, and number it afresh. Gives the old numbers."""
        for _ in range(n_times):
            cells = self.around(cells)
        numbers = np.full(len(self._patch_of), -1)
        numbers[cells] = np.arange(len(cells))
        self._tree.cells[:], self._patch_of = numbers[self._tree.cells], self._patch_of[cells]
        return cells

    def for_sums(self, values: np.ndarray, cells: np.ndarray, n_sizes: int, use: Use) -> None:
        """Call `use(some_cells, sums)` until all have had it.

        The sums are on (size, cell, column), for the widest sizes. A cell is in its own, fully.
        """
        tree, patches = self._tree, self._patches_of(cells)
        is_wanted = np.zeros(len(values), bool)
        is_wanted[cells] = True

        def work(batch: slice) -> None:
            own = patches[batch]
            some = np.concatenate([tree.cells[tree.starts[k] : tree.starts[k + 1]] for k in own])
            some = some[is_wanted[some]]
            sums = np.zeros((n_sizes, len(some), values.shape[1]))
            sum_around(tree, own, is_wanted, values, self._room(), sums)
            use(some, sums)

        n_patches = max(BATCH_VALUES * len(tree.radius) // (len(tree.cells) * values.shape[1]), 1)
        in_batches(work, len(patches), n_patches, threaded=self._threaded)

    def _patches_of(self, cells: np.ndarray) -> np.ndarray:
        """Their widths are found when they are first needed."""
        tree = self._tree
        patches = np.flatnonzero(np.bincount(self._patch_of[cells]))
        new = patches[np.isnan(tree.radius[patches])]

        def work(batch: slice) -> None:
            set_widths(tree, new[batch], SIZES, self._reach, self._room())

        in_batches(work, len(new), 256, threaded=self._threaded)
        return patches

    def _room(self) -> Nearby:
        n = len(self._tree.cells) + 1
        cells, chosen = np.empty((2, n), np.intp)
        return Nearby(cells, np.empty((3, n)), np.empty(n), chosen, np.empty(n))


class WholeRegion:
    """The neighbourhood of cells that have no places: all of them, alike."""

    n_sizes = 1

    def __init__(self, n_cells: int) -> None:
        self._n_cells = n_cells

    def around(self, cells: np.ndarray) -> np.ndarray:
        return np.arange(self._n_cells)

    def keep_around(self, cells: np.ndarray, n_times: int) -> np.ndarray:
        return self.around(cells)

    def for_sums(self, values: np.ndarray, cells: np.ndarray, n_sizes: int, use: Use) -> None:
        total = values.sum(axis=0)
        n_batches = min(1 + len(cells) * len(total) // BATCH_VALUES, len(cells))
        for some in np.array_split(cells, n_batches) if n_batches else ():
            use(some, np.tile(total, (n_sizes, len(some), 1)))


def neighbourhoods_of(
    places: np.ndarray, reach: float, *, threaded: bool
) -> Neighbourhoods | WholeRegion:
    if places.shape[1]:
        return Neighbourhoods(places, reach, threaded=threaded)
    return WholeRegion(len(places))


def _tree_of(places: np.ndarray) -> Tree:
    """Halve each group of cells across its longest side, until the groups are small."""
    cells, starts, boxes = np.arange(len(places)), np.array([0, len(places)]), [np.zeros((1, 2, 3))]
    while True:
        ends = [end.reduceat(places, starts[:-1]) for end in (np.minimum, np.maximum)]
        boxes.append(np.stack(ends, axis=1))
        if np.diff(starts).max() <= PATCH_CELLS:
            break
        groups = zip(starts[:-1], starts[1:], (ends[1] - ends[0]).argmax(axis=1), strict=True)
        order = np.concatenate(
            [a + places[a:b, axis].argpartition((b - a) // 2) for a, b, axis in groups]
        )
        cells, places = cells[order], places.take(order, axis=0)
        starts = np.sort(np.r_[starts, starts[:-1] + np.diff(starts) // 2])
    unknown = np.zeros((len(cells), len(SIZES))), np.full(len(starts) - 1, np.nan)
    return Tree(cells, np.ascontiguousarray(places), starts, np.concatenate(boxes), *unknown)
