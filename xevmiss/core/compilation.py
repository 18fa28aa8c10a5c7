"""How kernels are compiled, kept apart from what they compute."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from xevmiss.core.deferred import DeferringCompiler
from xevmiss.core.interpreter import running
from xevmiss.core.kernel_cache import Variant

Function = TypeVar("Function", bound=Callable[..., Any])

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
    variants: dict[str, Variant] = {}
    kernel, lock = cast(FunctionType, function), threading.Lock()

    def call(*arguments: Any) -> Any:
        key = repr([_kind(argument) for argument in arguments])
        with lock:
            if key not in variants:
                variants[key] = Variant(kernel, key, _EXACT)
            variant, interpreter = variants[key], running()
            if interpreter and not (variant.is_loaded or variant.is_on_disk):
                with suppress(NotImplementedError):
                    return interpreter.run(kernel, arguments)
        return variant.loaded(arguments)(*arguments)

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
