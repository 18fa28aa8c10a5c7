"""Name a chunk of a lazy record by what it is made from, without reading it.

Dask's own names will not do. They describe a whole array, so one more file changes them all, and
they miss a Zarr store that was rewritten. Here a chunk's name is a hash of the tasks that make it:
their functions, their arguments, and the state of the files that they read.

Whatever is not understood is refused, since a name that missed a change would serve old values.
"""

import dis
import glob
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import netCDF4
import numpy as np

from xevmiss.core.compat import backend_manager, backend_source, is_backend_array, task_contents
from xevmiss.io.files import identify_content
from xevmiss.io.handles import holds_text

# What these packages compute depends only on its arguments, unless its name is like `READERS`.
KNOWN_PACKAGES = {
    *("builtins", "collections", "copyreg", "datetime", "functools", "math", "_operator"),
    *("operator", "numpy", "scipy", "pandas", "cftime", "dask", "xarray", "toolz", "cytoolz"),
    *("bottleneck", "numbagg", "flox", "xevmiss"),
}
READERS = re.compile(
    r"(open|load|read)(_\w+|txt|mat)?|from_?(file|zarr|npy_stack)|genfromtxt|memmap"
)
REMOTE_PROTOCOLS = {"http", "https", "s3", "gs", "gcs"}
PLAIN = {type(None), bool, int, float, complex, str, bytes, slice, range, type(...)}


class Identities:
    """The names of the results of a graph's tasks, and of other values. Each is found once."""

    def __init__(self) -> None:
        self.graph: Mapping[Any, Any] = {}  # in the form that `compat.task_nodes` gives
        self.by_key: dict[Any, str] = {}
        self._by_object: dict[int, tuple[Any, str]] = {}  # It keeps each, so no id is used again.

    def of_key(self, key: Any) -> str:
        if key not in self.by_key:
            if key not in self.graph:
                _refuse("its chunks are held by a cluster, or its tasks have been fused")
            # A chunk that is only handed on, as in a join, keeps its name.
            is_alias, inside = task_contents(self.graph[key]) or (False, self.graph[key])
            self.by_key[key] = self.of_key(inside) if is_alias else self.of(inside)
        return self.by_key[key]

    def of(self, value: Any) -> str:
        return hashlib.sha256(self._describe(value).encode()).hexdigest()[:40]

    def _describe(self, value: Any) -> str:
        if type(value) in PLAIN:
            return repr(value)
        if type(value) in (tuple, list):
            return f"{type(value).__name__}({','.join(map(self._describe, value))})"
        if type(value) is dict:
            return f"dict({','.join(map(self._describe, value.items()))})"
        if type(value) in (set, frozenset):
            return f"set({','.join(sorted(map(self._describe, value)))})"
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            digest = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return f"array({value.dtype.descr},{value.shape},{digest.hexdigest()})"
        if (contents := task_contents(value)) is not None:
            is_reference, inside = contents
            return self.of_key(inside) if is_reference else self._describe(inside)
        if id(value) not in self._by_object:
            self._by_object[id(value)] = value, "itself"  # For a function that calls itself
            self._by_object[id(value)] = value, self.of(_parts_of(value))
        return self._by_object[id(value)][1]


def _parts_of(value: Any) -> Any:
    """Simpler values that together say what this one is."""
    if isinstance(value, ModuleType):
        return _known_name(value.__name__, "")
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames
    if isinstance(value, FunctionType):
        return _parts_of_function(value)
    if isinstance(value, MethodType):
        return value.__self__, value.__func__
    if isinstance(value, np.ufunc) and hasattr(value, "types") and "(" not in value.__name__:
        return "ufunc", value.__name__
    if isinstance(value, type):
        return _known_name(value.__module__, value.__qualname__)
    if isinstance(value, BuiltinFunctionType):
        owner = value.__self__
        return owner, _known_name("builtins", value.__name__)
    return _parts_of_object(value)


def _parts_of_object(value: Any) -> Any:
    """One of our own readers must have a method `identify`, or else its local file's `path`."""
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if package == "xevmiss" and hasattr(value, "identify"):
        return kind, value.identify()
    if package == "xevmiss" and hasattr(value, "path"):
        return kind, identify_content(value.path), vars(value) | {"path": "", "given_path": ""}
    if kind.__name__.lower().endswith("lock"):
        return "lock"
    if package == "zarr" and hasattr(value, "store_path"):
        return _parts_of_zarr_array(value)
    if is_backend_array(value) and package != "xevmiss":
        return _parts_of_backend_array(value)
    _known_name(kind.__module__, kind.__qualname__)
    if is_dataclass(value):  # Its cached properties are no part of it.
        return kind, [getattr(value, field.name) for field in fields(value)]
    try:
        reduced = value.__reduce_ex__(4)
    except (TypeError, NotImplementedError):
        _refuse(f"it depends on a {kind.__name__}")
    if isinstance(reduced, str):  # The name of one of a module's own objects
        return _known_name(getattr(value, "__module__", kind.__module__), reduced)
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _parts_of_function(function: FunctionType) -> Any:
    """A library's function goes by its name. A user's goes by its code, and all that it uses."""
    code, module = function.__code__, function.__globals__.get("__name__", "")
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    own = function.__defaults__, function.__kwdefaults__, closure
    if module.partition(".")[0] in KNOWN_PACKAGES:
        name = _known_name(module, function.__name__)
        return (name, code, own) if "<" in code.co_qualname else (name, code.co_qualname)
    used = {}
    for step in _instructions(code):
        is_named = step.opname in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD")
        if step.opname == "IMPORT_NAME" or (is_named and READERS.fullmatch(step.argval)):
            _refuse(f"the function {function.__name__!r} uses {step.argval!r}")
        if step.opname == "LOAD_GLOBAL":
            used[step.argval] = function.__globals__.get(step.argval)
    return code, own, used


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function, and of the functions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _parts_of_backend_array(array: Any) -> Any:
    """The source of a variable that the user opened with xarray."""
    source, name = backend_source(array)
    if source is not None and not isinstance(source, str):
        return source
    if source is None or not Path(source).is_file():
        _refuse(f"it is read by a {type(array).__name__}, and not from a local NetCDF file")
    # A handle that was opened before the file changed would give old values under the new name. So
    # it is closed, and opens again when it is read. With text that can crash (`io/handles.py`).
    manager = backend_manager(array)
    with manager.acquire_context() as file:
        may_crash = isinstance(file, netCDF4.Dataset) and holds_text(file)
    if not may_crash:
        manager.close()
    elif _is_replaced_while_open(source):
        _refuse(f"{source} has been replaced since xarray opened it")
    return identify_content(source), name


def _is_replaced_while_open(path: str) -> bool:
    """Whether this process has an earlier file of this name open. Only Linux says so."""
    old = f"{os.path.realpath(path)} (deleted)"
    return any(os.path.realpath(link) == old for link in glob.glob("/proc/self/fd/*"))


def _parts_of_zarr_array(array: Any) -> Any:
    store, name = array.store_path.store, array.store_path.path
    if type(store).__name__ == "LocalStore":
        return identify_content(Path(store.root) / name)
    if type(store).__name__ == "FsspecStore":
        system = getattr(store.fs, "sync_fs", store.fs)
        protocols = set(np.ravel(system.protocol).tolist())
        if "file" in protocols:
            return identify_content(Path(store.path) / name)
        if protocols & REMOTE_PROTOCOLS:
            settings = system.storage_options
            endpoints = [
                s.get("endpoint_url") for s in (settings, settings.get("client_kwargs") or {})
            ]
            return sorted(protocols), endpoints, store.path, name, repr(array.metadata.to_dict())
    _refuse(f"it is read from a {type(store).__name__}")


def _known_name(module: str, name: str) -> str:
    package = module.partition(".")[0]
    if package not in KNOWN_PACKAGES or (package != "xevmiss" and READERS.fullmatch(name)):
        _refuse(f"it depends on {'.'.join(filter(None, [module, name]))}")
    return f"{module}.{name}"


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"checkpoint= could not tell if this record changed: {reason}. Open the files with "
        "xevmiss.open_record, and change the values only with xarray's own methods. Or save the "
        "record and open that, or leave out checkpoint=."
    )
