"""How kernels are compiled with numba, and kept on the disk."""

import hashlib
import pickle
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Set
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.extending import intrinsic

from xevmiss._version import __version__
from xevmiss.core.interpreter import running
from xevmiss.core.numba_compat import DeferringCompiler

# MERGED: How kernels are compiled, kept apart from what they compute.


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
    variants: dict[Hashable, Variant] = {}
    kernel, lock = cast(FunctionType, function), threading.Lock()

    def call(*arguments: Any) -> Any:
        key = _kind(arguments)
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
    """What numba compiles a variant for: an argument's type, and not its values."""
    if isinstance(argument, np.ndarray | np.generic):
        return type(argument), argument.dtype, argument.ndim, argument.flags.writeable
    if isinstance(argument, tuple):
        return type(argument), *map(_kind, argument)
    return type(argument)


# MERGED: A kernel for one kind of arguments: compiled once, kept on the disk, and loaded from there.


NOTICE = "xevmiss is compiling what this needs, which takes a while. Later runs start at once."


class Variant:
    def __init__(self, function: FunctionType, key: Hashable, options: dict[str, Any]) -> None:
        """Numba names its cache files after the function, so each variant gets a name of its own.

        Then an edit in another file is not missed, and processes that compile at once cannot mix
        up each other's variants.
        """
        parts = _definition((function, key, options, processor(), __version__), set())
        self._digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]
        self._function = FunctionType(function.__code__, function.__globals__, function.__name__)
        self._function.__qualname__ += f"_{self._digest}"
        self._options, self._lock = options, threading.Lock()
        self._dispatcher = numba.njit(**options)(self._function)
        with suppress(RuntimeError, OSError):  # With nowhere to write, each process compiles.
            self._dispatcher.enable_caching()

    @property
    def is_loaded(self) -> bool:
        return bool(self._dispatcher.overloads)

    @property
    def is_on_disk(self) -> bool:
        folder = self._dispatcher.stats.cache_path
        return bool(folder) and any(Path(folder).glob(f"*{self._digest}*.nbc"))

    def loaded(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        with self._lock:
            if not self.is_loaded:
                if not self.is_on_disk:
                    _announce()
                self._load(tuple(numba.typeof(argument) for argument in arguments))
        return self._dispatcher

    def _load(self, signature: tuple[Any, ...]) -> None:
        try:
            self._dispatcher.compile(signature)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The disk is full, or it was when a file was written. The cache only saves time.
            if not self.is_loaded:
                self._dispatcher = numba.njit(**self._options)(self._function)
                self._dispatcher.compile(signature)


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"\r{NOTICE}", file=sys.stderr, flush=True)


def _definition(value: Any, seen: set[FunctionType]) -> Iterator[str]:
    """All that compiling a value depends on, as text.

    For a function, that is its code and the definition of every function and constant that it uses.
    """
    if hasattr(value, "__wrapped__"):  # A kernel or an LLVM instruction
        yield from _definition((getattr(value, "targetoptions", None), value.__wrapped__), seen)
    elif isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen and value.__module__.startswith("xevmiss."):
            seen.add(value)
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            used = _globals_used(value.__code__, value.__globals__)
            yield from _definition((value.__code__, value.__defaults__, enclosed, list(used)), seen)
    elif isinstance(value, CodeType):
        arguments = value.co_varnames[: value.co_argcount]
        yield from _definition((value.co_code, arguments, value.co_names, value.co_consts), seen)
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}"
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple | list | dict | set | frozenset):
        items = value.items() if isinstance(value, dict) else value
        yield f"{type(value).__name__} of {len(value)}"
        for item in sorted(items, key=repr) if isinstance(value, Set) else items:
            yield from _definition(item, seen)
    else:
        yield getattr(value, "__name__", None) or repr(value)


def _globals_used(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that the code names, with those that it takes from a module of ours."""
    for name in code.co_names:
        if name in namespace:
            yield (value := namespace[name])
            if isinstance(value, ModuleType) and value.__name__.startswith("xevmiss."):
                yield [vars(value)[each] for each in code.co_names if each in vars(value)]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant, namespace)


@cache
def processor() -> str:
    """The name and the features of the processor that kernels are compiled for."""
    name, features = vars(numba.config)["CPU_NAME"], vars(numba.config)["CPU_FEATURES"]
    features = binding.get_host_cpu_features().flatten() if features is None else features
    return f"{name or binding.get_host_cpu_name()} {features}"
