"""How kernels are compiled with numba, and kept on the disk.

Python calls only the kernels that are marked `@entry_point`. The other decorators are for the
functions that those call in turn.

Numba's cache notices an edit only in a kernel's own file, and a stale kernel gives wrong numbers.
So each compiled kernel is named by a digest of every function and constant that it uses.
"""

import hashlib
import pickle
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Set
from contextlib import suppress
from functools import cache, partial, update_wrapper
from importlib import import_module
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba.extending import intrinsic

from xevmiss._version import __version__
from xevmiss.core.interpreter import active_interpreter
from xevmiss.core.numba_compat import (
    NO_C_WRAPPER,
    NO_PYTHON_WRAPPER,
    NO_REFERENCE_COUNTS,
    REFERENCE_COUNTS,
    DeferringCompiler,
    compile_options,
    enable_disk_cache,
)

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRY_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # fastmath=True would assume away the NaN and infinity that mark gaps and impossible parameters.
    "fastmath": {"contract"},
    **NO_C_WRAPPER,
}
INNER_OPTIONS: dict[str, Any] = {
    **ENTRY_OPTIONS,
    **NO_PYTHON_WRAPPER,
    **NO_REFERENCE_COUNTS,
    "pipeline_class": DeferringCompiler,
}
NOTICE = "xevmiss is compiling what this needs, which takes a while. Later runs start at once."

# Numba compiles a function anew for each constant that is passed to it, unless wrapped in this.
integer: Any = np.int64


def entry_point(function: Function) -> Function:
    """A kernel that Python calls: compiled on first use, then loaded from the disk."""
    variants: dict[Hashable, Variant] = {}
    kernel = cast(FunctionType, function)
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        types = _argument_type(arguments)
        with lock:
            if types not in variants:
                variants[types] = Variant(kernel, types)
            variant = variants[types]
            interpreter = active_interpreter()
            if interpreter and not (variant.is_loaded or variant.is_on_disk):
                with suppress(NotImplementedError):
                    return interpreter.run(kernel, arguments)
        return variant.load(arguments)(*arguments)

    return cast(Function, update_wrapper(call, function))


def compiled(function: Function) -> Function:
    """A function that only other kernels call, and that makes no arrays."""
    return cast(Function, numba.njit(**INNER_OPTIONS)(function))


def allocating(function: Function) -> Function:
    """A function that only other kernels call, and that makes arrays."""
    options: dict[str, Any] = INNER_OPTIONS | REFERENCE_COUNTS
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A formula that becomes part of its caller's loop, so that the loop can be vectorised."""
    return cast(Function, numba.njit(**INNER_OPTIONS, forceinline=True)(function))


def summing(function: Function) -> Function:
    """An inlined function whose sums may be taken in any order, as a vectorised sum needs."""
    options: dict[str, Any] = INNER_OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}
    return cast(Function, numba.njit(**options, forceinline=True)(function))


def instruction(definition: Callable[..., Any]) -> Any:
    """An LLVM instruction that Python cannot spell. `definition` gives its signature and code."""
    return intrinsic(definition)


def read_only(array: Any, dtype: Any = np.float64) -> np.ndarray:
    """An input in the one form that kernels are compiled for, whatever form it came in."""
    view = np.require(array, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


@cache
def processor() -> str:
    """The name and the features of the processor that kernels are compiled for."""
    config: Any = numba.config  # Its settings are made at run time, out of a type checker's sight.
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return f"{config.CPU_NAME or binding.get_host_cpu_name()} {features}"


# Compiling and loading


class Variant:
    """A kernel for one set of argument types: compiled once, and then loaded from the disk.

    Numba names its cache files after the function, so each variant has its digest added to its
    name. That also keeps processes that compile at once from mixing up each other's variants.
    """

    def __init__(self, function: FunctionType, types: Hashable) -> None:
        self._digest = digest_of(function, types)
        self._function = FunctionType(function.__code__, function.__globals__, function.__name__)
        self._function.__qualname__ += f"_{self._digest}"
        self._lock = threading.Lock()
        self._dispatcher = numba.njit(**ENTRY_OPTIONS)(self._function)
        self._folder = enable_disk_cache(self._dispatcher)  # Without one, each process compiles.

    @property
    def is_loaded(self) -> bool:
        return bool(self._dispatcher.signatures)

    @property
    def is_on_disk(self) -> bool:
        return self._folder is not None and any(self._folder.glob(f"*{self._digest}*.nbc"))

    def load(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """The compiled kernel, from memory, from the disk or from the compiler."""
        with self._lock:
            if not self.is_loaded:
                if not self.is_on_disk:
                    _announce_compiling()
                self._compile(tuple(numba.typeof(argument) for argument in arguments))
        return self._dispatcher

    def _compile(self, signature: tuple[Any, ...]) -> None:
        try:
            self._dispatcher.compile(signature)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The disk is full, or it was when a file was written. The cache only saves time.
            if not self.is_loaded:
                self._dispatcher = numba.njit(**ENTRY_OPTIONS)(self._function)
                self._dispatcher.compile(signature)


def _argument_type(argument: Any) -> Any:
    """What numba compiles a variant for. This is much quicker than `numba.typeof`."""
    if isinstance(argument, np.ndarray | np.generic):
        return type(argument), argument.dtype, argument.ndim, argument.flags.writeable
    if isinstance(argument, tuple):
        return type(argument), *map(_argument_type, argument)
    return type(argument)


@cache
def _announce_compiling() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"\r{NOTICE}", file=sys.stderr, flush=True)


# The digest that names a compiled kernel


def digest_of(function: FunctionType, types: Hashable) -> str:
    """A hash of all that a kernel's machine code depends on."""
    versions = __version__, numba.__version__, llvmlite.__version__, np.__version__
    inputs = function, types, ENTRY_OPTIONS, DeferringCompiler, processor(), versions
    return hashlib.sha256("\n".join(_definition(inputs, {})).encode()).hexdigest()[:16]


def _definition(value: Any, seen: dict[FunctionType, int]) -> Iterator[str]:
    """A value as lines of text, which differ if it would compile to something else.

    Our own functions and classes are followed to all that they use. Those of libraries are only
    named, since the libraries' versions are in the digest. `seen` numbers the functions so far.
    """
    parts: Any = ()
    if hasattr(value, "__wrapped__"):  # A kernel or an LLVM instruction
        parts = compile_options(value), value.__wrapped__
    elif isinstance(value, FunctionType) and _is_ours(value.__module__):
        # The number tells apart functions that share a name, such as two closures.
        yield f"{value.__qualname__} {seen.get(value)}"
        if value not in seen:
            seen[value] = len(seen)
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            used = list(_globals_used(value.__code__, value.__globals__))
            parts = value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used
    elif isinstance(value, CodeType):
        counts = value.co_argcount, value.co_kwonlyargcount
        yield repr((value.co_code, value.co_exceptiontable, value.co_flags, counts))
        parts = value.co_varnames[: sum(counts)], value.co_names, value.co_consts
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}"
        parts = _class_members(value)
    elif isinstance(value, np.ndarray | np.generic):  # Their repr may round, or leave values out.
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple | list | dict | Set):
        yield f"{type(value).__name__}{getattr(value, '_fields', '')} of {len(value)}"
        parts = value.items() if isinstance(value, dict) else value
        parts = sorted(parts, key=repr) if isinstance(value, Set) else parts
    elif isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, MethodType):
        parts = value.__func__, value.__self__
    elif isinstance(value, property):
        parts = (value.fget,)
    elif _is_ours(type(value).__module__) and not hasattr(type(value), "__members__"):
        parts = type(value), vars(value)  # An instance of a class of ours, other than an enum
    elif hasattr(value, "__name__"):  # A module, or a library's function
        yield f"{type(value).__name__} {getattr(value, '__module__', None)} {value.__name__}"
    else:
        yield repr(value)
    for part in parts:
        yield from _definition(part, seen)


def _is_ours(module: str | None) -> bool:
    return str(module).partition(".")[0] == "xevmiss"


def _class_members(cls: Any) -> list[Any]:
    """What compiled code can use of a class. Of a named tuple, that is only its fields."""
    if hasattr(cls, "_fields"):
        return [cls._fields, cls._field_defaults]
    if not _is_ours(cls.__module__):
        return []
    own = [(n, v) for n, v in vars(cls).items() if callable(v) or not n.startswith("_")]
    return [cls.__bases__, [member for member in own if not isinstance(member[1], type)]]


def _globals_used(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that the code names, and all that it may take from a module of ours."""
    values = [namespace[name] for name in code.co_names if name in namespace]
    values += [import_module(name) for name in code.co_names if name.startswith("xevmiss.")]
    modules = set()
    while values:
        value = values.pop(0)
        yield value
        if isinstance(value, ModuleType) and _is_ours(value.__name__) and value not in modules:
            modules.add(value)
            values += [vars(value)[name] for name in code.co_names if name in vars(value)]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant, namespace)
