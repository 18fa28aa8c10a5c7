"""Chunks of a dask array that are made inside the task which uses them, and only if it asks.

A graph is fixed before it runs, but only the first pass can tell if a second needs the record.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array
import dask.core
import numpy as np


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
