"""How kernels are compiled and cached, kept apart from what they compute."""

import hashlib
import re
import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.extending import intrinsic

from xevmiss.core.deferred import DeferringCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

IMPORT = re.compile(r"^from (xevmiss[\w.]*) import (.*)", re.MULTILINE)
# Not fastmath=True: that assumes away the NaN and infinity that mark gaps and dead ends.
_EXACT: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
# Inner functions allocate nothing, so they can do without reference counts and Python wrappers.
_INNER = {**_EXACT, "_nrt": False, "no_cpython_wrapper": True, "pipeline_class": DeferringCompiler}

# Numba compiles a function anew for each constant that is passed to it, unless wrapped in this.
integer: Any = np.int64


def compiled(function: Function) -> Function:
    """A function that only other kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def allocating(function: Function) -> Function:
    """A function that only other kernels call, and that makes arrays."""
    return cast(Function, numba.njit(**{**_INNER, "_nrt": True})(function))


def inlined(function: Function) -> Function:
    """A formula that becomes part of its caller's loop, so that the loop can be vectorised."""
    return cast(Function, numba.njit(**_INNER, forceinline=True)(function))


def summing(function: Function) -> Function:
    """Inlined too, and its sums may be taken in any order, as a vectorised sum needs."""
    options = {**_INNER, "fastmath": {"contract", "reassoc", "nsz"}, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def instruction(definition: Callable[..., Any]) -> Any:
    """An LLVM instruction that Python cannot spell. `definition` gives its signature and code."""
    return intrinsic(definition)


def entry_point(function: Function) -> Function:
    """A kernel that Python calls: compiled on first use, then loaded from the disk."""
    variants: dict[str, Callable[..., Any]] = {}
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        key = repr([_kind(argument) for argument in arguments])
        with lock:
            if key not in variants:
                variants[key] = _cached(cast(FunctionType, function), key)
        return variants[key](*arguments)

    return cast(Function, update_wrapper(call, function))


def read_only(array: Any, dtype: Any = np.float64) -> np.ndarray:
    """An input in the one form that kernels are compiled for, whatever form it came in."""
    view = np.require(array, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def _kind(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.dtype.str, argument.ndim, argument.flags.writeable
    if isinstance(argument, tuple):
        return [_kind(item) for item in argument]
    return type(argument).__name__


def _cached(function: FunctionType, key: str) -> Callable[..., Any]:
    """Compile under a name that is unique to these sources, argument types and processor.

    Numba names its cache files after the function. With one variant to a name, an edit in another
    file is not missed, and processes that compile at once cannot mix up each other's variants.
    """
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ += (
        "_" + hashlib.sha256((_build(function.__module__) + key).encode()).hexdigest()[:16]
    )
    dispatcher = numba.njit(**_EXACT)(copy)
    try:
        dispatcher.enable_caching()
    except (RuntimeError, OSError):
        return dispatcher  # Nowhere to write: each process compiles for itself.
    return dispatcher


@cache
def _build(module: str) -> str:
    """A digest of a module's source, that of all ours which it imports, and the processor."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        path = Path(__file__).parents[2] / f"{name.replace('.', '/')}.py"
        if name not in sources and path.is_file():
            sources[name] = path.read_text("utf-8")
            for home, names in IMPORT.findall(sources[name]):
                waiting += [home, *(f"{home}.{each}" for each in re.findall(r"\w+", names))]
    sources.pop("xevmiss.core.statuses", None)  # Kernels use only its numbers, which never change.
    digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
    return f"{digest} {processor()}"


def processor() -> str:
    """The name and the features of the processor that kernels are compiled for."""
    name, features = vars(numba.config)["CPU_NAME"], vars(numba.config)["CPU_FEATURES"]
    features = binding.get_host_cpu_features().flatten() if features is None else features
    return f"{name or binding.get_host_cpu_name()} {features}"
