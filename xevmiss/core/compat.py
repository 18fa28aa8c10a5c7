"""Every private or undocumented name of xarray, dask and cfgrib that xevmiss uses, and why.

`tests/core/test_compat.py` fails, and names the one, when a library changes it. Numba's are in
`core/numba_compat.py`. Dask is slow to import and cfgrib is optional, so each is imported on use.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, CachingFileManager, locks
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.coding.common import lazy_elemwise_func
from xarray.core import indexing

# An integer, a slice or an array of integers for each axis.
ArrayKey: TypeAlias = tuple[int | slice | np.ndarray, ...]


# xarray

# xarray holds this lock while it calls the HDF5 library, which is not safe on several threads.
HDF5_LOCK = locks.HDF5_LOCK
# It holds this one, of which that is a part, while it calls netCDF-C.
NETCDF_LOCK = NETCDF4_PYTHON_LOCK


def is_in_memory(variable: xr.Variable) -> bool:
    """False for a variable that is still in its file, which no public attribute tells apart."""
    return variable._in_memory


def wrapped_array(variable: xr.Variable) -> Any:
    """The array inside a variable. The public `.data` would read a whole file to give it."""
    return variable._data


def map_lazily(
    function: Callable[[np.ndarray], np.ndarray], variable: xr.Variable, dtype: np.dtype
) -> Any:
    """Data that applies an elementwise function to each part of a variable as that is read.

    The public `xr.apply_ufunc` is lazy only with dask, and would read an unchunked file whole.
    """
    return lazy_elemwise_func(variable._data, function, dtype)


def read_lazily(
    read: Callable[[ArrayKey], np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    *,
    takes_arrays: bool,
) -> Any:
    """Data for a variable, of which `read` is asked for only the parts that are used.

    Unless `takes_arrays`, its keys hold only integers and slices. This follows xarray's guide to
    writing a backend, whose tools lie in the private `xarray.core`.
    """
    support = indexing.IndexingSupport.OUTER if takes_arrays else indexing.IndexingSupport.BASIC
    return indexing.LazilyIndexedArray(_ReaderArray(read, shape, dtype, support))


class _ReaderArray(BackendArray):
    def __init__(self, read: Any, shape: tuple[int, ...], dtype: np.dtype, support: Any) -> None:
        self.read = read
        self.shape = shape
        self.dtype = dtype
        self.support = support

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, self.support, self.read)


def is_backend_array(value: Any) -> bool:
    """Whether this is the object through which one of xarray's backends reads a variable."""
    return isinstance(value, BackendArray)


def backend_source(array: Any) -> tuple[Any, str]:
    """The path or the Zarr array that a backend's array reads, or None; and its name in the file.

    The public `encoding["source"]` is lost in arithmetic, and in joining files.
    """
    if type(array).__name__ == "ZarrArrayWrapper":
        return array.get_array(), ""
    store: Any = getattr(array, "datastore", None)
    manager: Any = getattr(store, "_manager", None)
    if not isinstance(manager, CachingFileManager) or not isinstance(manager._args[0], str):
        return None, ""
    return manager._args[0], f"{getattr(store, '_group', None)}/{array.variable_name}"


def backend_manager(array: Any) -> CachingFileManager:
    """What holds the open file of an array whose `backend_source` is a path."""
    return array.datastore._manager


# dask


def is_sparse(variable: xr.Variable) -> bool:
    """Whether a variable holds a sparse array, or chunks of one. `_meta` is an empty chunk."""
    array = wrapped_array(variable)
    return hasattr(getattr(array, "_meta", array), "todense")


def cpu_count() -> int:
    """The number of cores that dask uses. Unlike `os.cpu_count`, it heeds a container's limits."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


def chosen_scheduler() -> Callable[..., Any] | None:
    """The function that runs graphs, if the user has opened a cluster or set a scheduler."""
    from dask.base import get_scheduler

    return get_scheduler()


def chunk_slices(chunks: tuple[tuple[int, ...], ...]) -> list[tuple[slice, ...]]:
    """Where each chunk lies in its array, in the order of `chunk_keys`."""
    from dask.array.core import slices_from_chunks

    return slices_from_chunks(chunks)


# Dask has no public way to look inside a graph, or to run part of one within a task. The second
# pass over a record needs both, so that it reads a chunk again only if the first pass asks for it.


def chunk_keys(array: Any) -> list[Any]:
    """The key of each chunk of a dask array, with the last axis changing fastest."""
    from dask.core import flatten

    return list(flatten(array.__dask_keys__()))


def fused_tasks(array: Any) -> dict[Any, Any]:
    """The tasks that make an array's chunks, with each run of elementwise steps as one task."""
    from dask.blockwise import optimize_blockwise

    keys = set(chunk_keys(array))
    return dict(optimize_blockwise(array.dask, keys=keys).cull(keys))


def unfused_tasks(array: Any) -> dict[Any, Any]:
    """The tasks that make an array's chunks. Unlike fused ones, none has keys inside it."""
    return dict(array.dask.cull(set(chunk_keys(array))))


def task_nodes(*graphs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The graphs as one, with every task in the form that `task_contents` reads."""
    from dask._task_spec import convert_legacy_graph

    return convert_legacy_graph({key: task for graph in graphs for key, task in graph.items()})


def task_contents(value: Any) -> tuple[bool, Any] | None:
    """Whether part of a task refers to another, and then its key; or else what it holds.

    It is None for any value that is not one of dask's own parts of a task.
    """
    if type(value).__module__ != "dask._task_spec":
        return None
    spec = sys.modules["dask._task_spec"]
    if isinstance(value, spec.TaskRef):
        return True, value.key
    if isinstance(value, spec.Alias):
        return True, next(iter(value.dependencies))
    if isinstance(value, spec.DataNode):
        return False, ("data", value.value)
    if isinstance(value, spec.Task):
        return False, ("call", type(value), value.func, value.args, value.kwargs)
    return None


def task_dependencies(graph: Mapping[Any, Any], key: Any) -> set[Any]:
    from dask.core import get_dependencies

    return get_dependencies(graph, key)


def is_task(value: Any) -> bool:
    """Whether a value of a graph is something to run, and not plain data."""
    from dask.core import istask

    return istask(value)


def copy_key(key: Any, seed: str) -> Any:
    """A new key for a copy of a task, so that the scheduler runs it apart from the original."""
    from dask.base import clone_key

    return clone_key(key, seed)


def run_tasks(graph: Mapping[Any, Any], keys: list[Any], known: dict[Any, Any]) -> Any:
    """The values of some keys, given those that are `known`. No scheduler or progress bar hears."""
    from dask.core import get

    return get(graph, keys, known)


def count_cluster_tasks(client_id: str, dask_scheduler: Any = None) -> dict[str, tuple[int, int]]:
    """For each group of tasks that a client waits on, how many are done and how many there are.

    It runs on the scheduler. Dask's own bar draws itself, and gives no counts and no time left.
    """
    waiting = {task.group for task in dask_scheduler.clients[client_id].wants_what}
    counts: dict[str, tuple[int, int]] = {}
    while waiting:
        group = waiting.pop()
        done = sum(group.states[state] for state in ("memory", "released", "forgotten"))
        counts[group.name] = done, sum(group.states.values())
        waiting |= {other for other in group.dependencies if other.name not in counts}
    return counts


# cfgrib has no public way to read one message as it would in a whole file. These are its own steps.


def grib_times(message: Any) -> tuple[int, int, int]:
    """When a field's forecast starts, and when the field begins and ends, in seconds since 1970."""
    from cfgrib.cfmessage import from_grib_date_time, from_grib_step

    start = from_grib_date_time(message)
    begin, end = (from_grib_step(message, f"{key}:int") for key in ("startStep", "endStep"))
    return start, start + round(3600 * begin), start + round(3600 * end)


def grib_values(message: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A field's values on its grid, even if alternate rows are stored in opposite directions."""
    from cfgrib.dataset import get_values_in_order

    return np.reshape(get_values_in_order(message, shape), shape)


def eccodes_lock() -> AbstractContextManager[Any]:
    """The lock that cfgrib holds while it calls ecCodes, which is not safe on several threads."""
    from cfgrib.xarray_plugin import ECCODES_LOCK

    return ECCODES_LOCK
