"""Means over stretches of the last axis, lazily if the array is lazy."""

from typing import TypeAlias

import dask.array
import numpy as np

MaybeLazy: TypeAlias = np.ndarray | dask.array.Array


def segment_means(values: MaybeLazy, edges: np.ndarray) -> MaybeLazy:
    """The mean of the finite values from each edge to the next. Edges rise from 0 to the end."""
    if not isinstance(values, dask.array.Array):
        return _means(values, edges)
    cuts = np.unique(np.searchsorted(edges, np.cumsum([0, *values.chunks[-1]])))
    whole = values.rechunk({values.ndim - 1: tuple(np.diff(edges[cuts]).tolist())})
    chunks = (*whole.chunks[:-1], tuple(np.diff(cuts).tolist()))
    meta = np.empty((0,) * values.ndim)
    return whole.map_blocks(_chunk_means, edges=edges, cuts=cuts, chunks=chunks, meta=meta)


def _chunk_means(
    values: np.ndarray, edges: np.ndarray, cuts: np.ndarray, block_id: tuple[int, ...]
) -> np.ndarray:
    own = edges[cuts[block_id[-1]] : cuts[block_id[-1] + 1] + 1]
    return _means(values, own - own[0])


def _means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(values)
    count = np.add.reduceat(is_finite, edges[:-1], axis=-1, dtype=np.int32)
    total = np.add.reduceat(np.where(is_finite, values, 0), edges[:-1], axis=-1, dtype=np.float64)
    return total / np.where(count, count, np.nan)
