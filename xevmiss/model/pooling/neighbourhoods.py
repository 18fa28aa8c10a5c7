"""Weighted sums over each cell's nearest cells, at several sizes of neighbourhood.

A weight depends on distances alone, and falls smoothly to zero. So the order of the cells, ties
between distances, the date line and the poles make no difference.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xevmiss.core.threads import in_batches

SIZES = (8, 48, 280)  # How many other cells are in each neighbourhood
WIDENING = 1.1  # The kernel ends this far out, so that the last of those cells still has a weight.
PATCH_CELLS = 80  # Cells so close together that one product of matrices serves them all
BATCH_VALUES = 100_000
SMALL_NETWORK = 2_000

Sums = Callable[[np.ndarray, np.ndarray], None]


def reach_among(places: np.ndarray) -> float:
    """How far a neighbourhood may go. Only remote cells, or those among masked ones, need more."""
    places = places[np.isfinite(places).all(axis=-1)]
    if len(places) <= SMALL_NETWORK or not places.shape[1]:
        return np.inf
    sample = places[np.lexsort(places.T)[:: len(places) // 200]]
    widest = KDTree(places, balanced_tree=False).query(sample, [SIZES[-1] + 1])[0]
    return 2 * WIDENING * float(np.quantile(widest, 0.9))  # A grid's corner needs twice the usual.


class Patch(NamedTuple):
    """The kernel 1 - (distance / radius)^2 is the product of `left` and `right`."""

    cells: np.ndarray
    others: np.ndarray  # All that are in any of the cells' neighbourhoods, the smallest's first
    counts: np.ndarray  # How many of them each size needs
    left: np.ndarray  # On (size, cell, term)
    right: np.ndarray  # On (term, other)


class Neighbourhoods:
    """Those of cells at `places`, on (cell, axis). None goes further than `reach`."""

    n_sizes = len(SIZES)

    def __init__(self, places: np.ndarray, reach: float, *, threaded: bool) -> None:
        self._places, self._reach, self._threaded = places, reach, threaded
        self._tree = KDTree(places)
        self._members = list(_compact_groups(places, np.arange(len(places))))
        self._patch_of = np.empty(len(places), np.intp)
        for k, cells in enumerate(self._members):
            self._patch_of[cells] = k
        self._patches: dict[int, Patch] = {}

    def around(self, cells: np.ndarray) -> np.ndarray:
        """These cells, and all that their sums need."""
        is_needed = np.zeros(len(self._places), bool)
        for patch in self._patches_of(cells):
            is_needed[patch.others] = True
        return np.flatnonzero(is_needed)

    def for_sums(self, values: np.ndarray, cells: np.ndarray, use: Sums) -> None:
        """Call `use(some_cells, sums)`, with sums on (size, cell, column), until all have had it.

        A cell counts in its own sums, with a weight of 1.
        """
        patches = self._patches_of(cells)
        is_wanted = np.zeros(len(values), bool)
        is_wanted[cells] = True

        def work(batch: slice) -> None:
            members = np.concatenate([patch.cells for patch in patches[batch]])
            sums, start = np.empty((len(SIZES), len(members), values.shape[1])), 0
            for patch in patches[batch]:
                near, rows = values[patch.others], slice(start, start + len(patch.cells))
                for size, count in enumerate(patch.counts):
                    weights = patch.left[size] @ patch.right[:, :count]
                    np.matmul(np.maximum(weights, 0, out=weights), near[:count], sums[size, rows])
                start = rows.stop
            keep = is_wanted[members]
            use(*((members, sums) if keep.all() else (members[keep], sums[:, keep])))

        n_patches = max(BATCH_VALUES // (values.shape[1] * PATCH_CELLS), 1)
        in_batches(work, len(patches), n_patches, threaded=self._threaded)

    def _patches_of(self, cells: np.ndarray) -> list[Patch]:
        wanted = np.unique(self._patch_of[cells]).tolist()
        new = [k for k in wanted if k not in self._patches]

        def work(batch: slice) -> None:
            self._patches.update({k: self._patch(self._members[k]) for k in new[batch]})

        in_batches(work, len(new), 64, threaded=self._threaded)
        return [self._patches[k] for k in wanted]

    def _patch(self, cells: np.ndarray) -> Patch:
        centre = self._places[cells].mean(axis=0)
        own = self._places[cells] - centre  # Differences keep their precision so.
        extent = np.linalg.norm(own, axis=1).max()
        furthest = self._tree.query(centre, [SIZES[-1] + 1])[0][0]
        bound = min(WIDENING * (furthest + extent), self._reach) + extent
        others = np.array(self._tree.query_ball_point(centre, bound * (1 + 1e-9)))
        offsets = self._places[others] - centre
        right = np.vstack([-2 * offsets.T, (offsets**2).sum(axis=1), np.ones(len(others))])
        left = np.column_stack([own, np.ones(len(cells)), (own**2).sum(axis=1)])
        squared = left @ right

        radii, nearest = np.full((len(SIZES), len(cells)), self._reach**2), squared.copy()
        for size, count in reversed(list(enumerate(SIZES))):
            if count < len(others):
                nearest.partition(count, axis=1)
                radii[size] = np.minimum(WIDENING**2 * nearest[:, count], radii[size])
                nearest = nearest[:, :count]
        radii = np.maximum(radii, 1e-6 * extent**2 + 1e-100)  # Many cells may share one place.
        is_inside = np.array([(squared < radius[:, None]).any(axis=0) for radius in radii])
        counts = is_inside.sum(axis=1)
        order = np.argsort(-is_inside.sum(axis=0), kind="stable")[: counts[-1]]
        left = -left / radii[..., None]
        left[..., -1] += 1
        return Patch(cells, others[order], counts, left, right[:, order])


class WholeRegion:
    """The neighbourhood of cells that have no places: all of them, alike."""

    n_sizes = 1

    def __init__(self, n_cells: int) -> None:
        self._n_cells = n_cells

    def around(self, cells: np.ndarray) -> np.ndarray:
        return np.arange(self._n_cells)

    def for_sums(self, values: np.ndarray, cells: np.ndarray, use: Sums) -> None:
        total = values.sum(axis=0)
        for some in np.array_split(cells, 1 + len(cells) * len(total) // BATCH_VALUES):
            use(some, np.tile(total, (1, len(some), 1)))


def _compact_groups(places: np.ndarray, cells: np.ndarray) -> Iterator[np.ndarray]:
    if len(cells) <= PATCH_CELLS:
        yield cells
        return
    own = places[cells]
    order = np.argpartition(own[:, own.var(axis=0).argmax()], len(cells) // 2)
    for half in np.split(cells[order], [len(cells) // 2]):
        yield from _compact_groups(places, half)
