"""Weighted sums over each cell's nearest cells, at several sizes of neighbourhood.

A cell at the distance d has the weight max(1 - narrowness d^2, 0). Each neighbourhood's narrowness,
which is one over its squared radius, is chosen so that its weights add up to its size.

A weight depends on distances alone, and falls smoothly to zero. So the order of the cells, ties
between distances, the date line and the poles make no difference.

A k-d tree divides the cells into *patches* of close cells, and one search serves a whole patch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xevmiss.core.jit import compiled, entry_point, integer, summing
from xevmiss.core.parallel import run_in_batches

# The total weight of each neighbourhood. About twice as many cells have some weight in it.
SIZES = np.array([4.0, 30.0, 170.0])
SMALL_NETWORK = 2_000  # With no more cells than this, a neighbourhood may reach any distance.
PATCH_CELLS = 48  # The most cells in a patch
BATCH_VALUES = 100_000  # About this many sums are handed on at a time.
NARROWEST = 1e200  # The narrowness if more cells lie at one place than a neighbourhood holds

UseSums = Callable[[np.ndarray, np.ndarray], None]


class Tree(NamedTuple):
    """Node k has the children 2k and 2k + 1. The last half of the nodes are patches of cells."""

    cells: np.ndarray  # Patch after patch
    places: np.ndarray  # On (cell, 3), in that order
    starts: np.ndarray  # Of each patch, and the end of the last
    boxes: np.ndarray  # On (node, lowest or highest, 3)
    narrowness: np.ndarray  # On (cell, size), in that order
    radius: np.ndarray  # The widest in each patch


class Nearby(NamedTuple):
    """Working space for the cells around one patch."""

    cells: np.ndarray
    places: np.ndarray  # On (3, cell)
    squared: np.ndarray  # Distances from one cell
    chosen: np.ndarray
    weights: np.ndarray


def reach_among(places: np.ndarray) -> float:
    """The greatest radius that a neighbourhood may have.

    It limits only remote cells, and those among masked ones. It lets a chunk ignore distant chunks.
    """
    places = places[np.isfinite(places).all(axis=-1)]
    if len(places) <= SMALL_NETWORK or not places.shape[1]:
        return np.inf
    sample = places[np.lexsort(places.T)[:: len(places) // 200]]
    radii = KDTree(places, 64, balanced_tree=False).query(sample, [2 * int(SIZES[-1])])[0]
    return 2 * float(np.quantile(radii, 0.9)) or np.inf  # A grid's corner needs twice the usual.


class Neighbourhoods:
    """The neighbourhoods of cells at `places`, on (cell, axis). No radius exceeds `reach`."""

    n_sizes = len(SIZES)

    def __init__(self, places: np.ndarray, reach: float, *, threaded: bool) -> None:
        self._threaded, self._reach = threaded, float(reach)
        self._tree = tree = _tree_of(np.pad(places, [(0, 0), (0, 3 - places.shape[1])]))
        self._patch_of = np.empty(len(places), np.intp)
        self._patch_of[tree.cells] = np.repeat(np.arange(len(tree.radius)), np.diff(tree.starts))

    def around(self, cells: np.ndarray) -> np.ndarray:
        """These cells, and all the cells that their sums need."""
        is_near = np.full(len(self._patch_of), len(cells) == len(self._patch_of))
        if not is_near.all():
            mark_around(self._tree, self._patches_of(cells), self._new_buffers(), is_near)
        return np.flatnonzero(is_near)

    def keep_around(self, cells: np.ndarray, n_times: int) -> np.ndarray:
        """Keep only the cells within `n_times` neighbourhoods of these, and number them afresh.

        Returns the old numbers of the cells that are kept.
        """
        for _ in range(n_times):
            cells = self.around(cells)
        numbers = np.full(len(self._patch_of), -1)
        numbers[cells] = np.arange(len(cells))
        self._tree.cells[:], self._patch_of = numbers[self._tree.cells], self._patch_of[cells]
        return cells

    def for_sums(self, values: np.ndarray, cells: np.ndarray, n_sizes: int, use: UseSums) -> None:
        """Sum `values` around each of the cells, and call `use(some_cells, sums)` on each batch.

        The sums are on (size, cell, column), for the widest `n_sizes` sizes. They include the cell
        itself, with a weight of 1.
        """
        tree, patches = self._tree, self._patches_of(cells)
        is_wanted = np.zeros(len(values), bool)
        is_wanted[cells] = True

        def work(batch: slice) -> None:
            own = patches[batch]
            some = np.concatenate([tree.cells[tree.starts[k] : tree.starts[k + 1]] for k in own])
            some = some[is_wanted[some]]
            sums = np.zeros((n_sizes, len(some), values.shape[1]))
            sum_around(tree, own, is_wanted, values, self._new_buffers(), sums)
            use(some, sums)

        n_patches = max(BATCH_VALUES * len(tree.radius) // (len(tree.cells) * values.shape[1]), 1)
        run_in_batches(work, len(patches), n_patches, threaded=self._threaded)

    def _patches_of(self, cells: np.ndarray) -> np.ndarray:
        """The patches that hold these cells. A patch's widths are found when it is first needed."""
        tree = self._tree
        patches = np.flatnonzero(np.bincount(self._patch_of[cells]))
        new = patches[np.isnan(tree.radius[patches])]

        def work(batch: slice) -> None:
            set_widths(tree, new[batch], SIZES, self._reach, self._new_buffers())

        run_in_batches(work, len(new), 256, threaded=self._threaded)
        return patches

    def _new_buffers(self) -> Nearby:
        n = len(self._tree.cells) + 1
        cells, chosen = np.empty((2, n), np.intp)
        return Nearby(cells, np.empty((3, n)), np.empty(n), chosen, np.empty(n))


class WholeRegion:
    """Stands in for `Neighbourhoods` if cells have no places. Each has all the others alike."""

    n_sizes = 1

    def __init__(self, n_cells: int) -> None:
        self._n_cells = n_cells

    def around(self, cells: np.ndarray) -> np.ndarray:
        return np.arange(self._n_cells)

    def keep_around(self, cells: np.ndarray, n_times: int) -> np.ndarray:
        return self.around(cells)

    def for_sums(self, values: np.ndarray, cells: np.ndarray, n_sizes: int, use: UseSums) -> None:
        if not len(cells):
            return
        total = values.sum(axis=0)
        n_batches = min(1 + len(cells) * len(total) // BATCH_VALUES, len(cells))
        for some in np.array_split(cells, n_batches):
            use(some, np.tile(total, (n_sizes, len(some), 1)))


def neighbourhoods_of(
    places: np.ndarray, reach: float, *, threaded: bool
) -> Neighbourhoods | WholeRegion:
    if places.shape[1]:
        return Neighbourhoods(places, reach, threaded=threaded)
    return WholeRegion(len(places))


def _tree_of(places: np.ndarray) -> Tree:
    """Halve each group of cells across its longest side, until the groups are small."""
    cells = np.arange(len(places))
    starts = np.array([0, len(places)])
    boxes = [np.zeros((1, 2, 3))]  # The root is node 1, so node 0 is never used.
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
    narrowness = np.zeros((len(cells), len(SIZES)))
    radius = np.full(len(starts) - 1, np.nan)  # Until `set_widths` finds it
    places = np.ascontiguousarray(places)
    return Tree(cells, places, starts, np.concatenate(boxes), narrowness, radius)


# The kernels


@entry_point
def set_widths(
    tree: Tree, patches: np.ndarray, sizes: np.ndarray, reach: float, nearby: Nearby
) -> None:
    """Give each neighbourhood the width at which its weights add up to its size."""
    for patch in patches:
        first, stop = tree.starts[patch], tree.starts[patch + 1]
        box = tree.boxes[len(tree.radius) + patch]
        diagonal = math.sqrt(_squared_distance(box[1], box[0], box[1], box[0]))
        # Guess how far to search, and search again further out if the widest radius exceeds that.
        bound = min(max(diagonal * math.sqrt(0.5 * sizes[-1] / (stop - first)), 1e-12), reach)
        while True:
            n = _gather(tree, patch, bound, nearby)
            least = NARROWEST
            for i in range(first, stop):
                _set_distances(tree.places[i], nearby, n)
                for k in range(len(sizes)):
                    guess = tree.narrowness[i - 1, k] if i > first else 0.0
                    found = _narrowness(nearby.squared, n, sizes[k], guess)
                    tree.narrowness[i, k] = max(found, 1.0 / (reach * reach))
                least = min(least, tree.narrowness[i, -1])
            tree.radius[patch] = 1.0 / math.sqrt(least)
            if tree.radius[patch] <= bound or bound >= reach or n == len(tree.cells):
                break
            bound = min(tree.radius[patch] * (1 + 1e-9), 4.0 * bound, reach)


@entry_point
def mark_around(tree: Tree, patches: np.ndarray, nearby: Nearby, is_near: np.ndarray) -> None:
    """Set `is_near` for every cell that may lie in a neighbourhood of these patches."""
    for patch in patches:
        for j in range(_gather(tree, patch, tree.radius[patch], nearby)):
            is_near[nearby.cells[j]] = True


@entry_point
def sum_around(
    tree: Tree,
    patches: np.ndarray,
    is_wanted: np.ndarray,
    values: np.ndarray,
    nearby: Nearby,
    sums: np.ndarray,
) -> None:
    """Add to `sums`, on (size, wanted cell, column), for as many of the widest sizes as it has."""
    row = 0
    for patch in patches:
        n = _gather(tree, patch, tree.radius[patch], nearby)
        for i in range(tree.starts[patch], tree.starts[patch + 1]):
            if not is_wanted[tree.cells[i]]:
                continue
            _set_distances(tree.places[i], nearby, n)
            cells, count = nearby.cells, n
            for k in range(1, len(sums) + 1):
                count = _choose(cells, count, tree.narrowness[i, -k], nearby)
                cells = nearby.chosen
                _add_rows(values, cells, nearby.weights, count, sums[-k, row])
            row += 1


@compiled
def _gather(tree: Tree, patch: int, distance: float, nearby: Nearby) -> int:
    """List the cells within a distance of a patch's box, and count them."""
    n_patches = len(tree.radius)
    low, high = tree.boxes[n_patches + patch, 0], tree.boxes[n_patches + patch, 1]
    limit = distance * distance
    n = 0
    node = 1
    while True:
        is_near = _squared_distance(low, high, tree.boxes[node, 0], tree.boxes[node, 1]) <= limit
        if is_near and node < n_patches:
            node *= 2
            continue
        if is_near:
            for i in range(tree.starts[node - n_patches], tree.starts[node - n_patches + 1]):
                nearby.cells[n] = tree.cells[i]
                for axis in range(3):
                    nearby.places[axis, n] = tree.places[i, axis]
                n += _squared_distance(low, high, tree.places[i], tree.places[i]) <= limit
        while node % 2:  # Go up from right-hand children, and then on to the next sibling.
            node //= 2
        if node == 0:
            return n
        node += 1


@summing
def _squared_distance(
    low: np.ndarray, high: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> float:
    """The squared distance between two boxes, each given by its lowest and highest corners."""
    total = 0.0
    for axis in range(3):
        total += max(low[axis] - upper[axis], lower[axis] - high[axis], 0.0) ** 2
    return total


@compiled
def _set_distances(place: np.ndarray, nearby: Nearby, n: int) -> None:
    x, y, z, out = nearby.places[0], nearby.places[1], nearby.places[2], nearby.squared
    x0, y0, z0 = place[0], place[1], place[2]
    for j in range(n):
        out[j] = (x[j] - x0) ** 2 + (y[j] - y0) ** 2 + (z[j] - z0) ** 2


@summing
def _narrowness(squared: np.ndarray, n: int, size: float, narrowness: float) -> float:
    """The narrowness at which the weights add up to `size`, starting from a guess.

    The total weight is convex and piecewise linear in it, so Newton's method ends exactly.
    """
    last = -1.0
    for _ in range(100):
        count, total = 0.0, 0.0
        for j in range(n):
            is_inside = 1.0 if narrowness * squared[j] < 1.0 else 0.0
            count += is_inside
            total += is_inside * squared[j]
        if count == last:
            break
        last = count
        narrowness = min((count - size) / total, NARROWEST) if count > size else 0.0
    return narrowness


@compiled
def _choose(cells: np.ndarray, n: int, narrowness: float, nearby: Nearby) -> int:
    """Keep the cells that have a weight, with their distances and weights, and count them.

    Every cell is written and only the count is conditional, so that the loop has no branch.
    """
    squared, chosen, weights = nearby.squared, nearby.chosen, nearby.weights
    count = np.uint64(0)
    for j in range(n):
        distance = squared[j]
        chosen[count], squared[count] = cells[j], distance
        count += np.uint64(narrowness * distance < 1.0)
    for j in range(count):
        weights[j] = 1.0 - narrowness * squared[j]
    return integer(count)


@summing
def _add_rows(
    values: np.ndarray, rows: np.ndarray, weights: np.ndarray, n: int, out: np.ndarray
) -> None:
    """Add weighted rows of `values` to `out`, four at a time so that it is stored less often."""
    for j in range(0, n - 3, 4):
        a, b, c, d = values[rows[j]], values[rows[j + 1]], values[rows[j + 2]], values[rows[j + 3]]
        wa, wb, wc, wd = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for k in range(len(out)):
            out[k] += wa * a[k] + wb * b[k] + wc * c[k] + wd * d[k]
    for j in range(n - n % 4, n):
        a, wa = values[rows[j]], weights[j]
        for k in range(len(out)):
            out[k] += wa * a[k]
