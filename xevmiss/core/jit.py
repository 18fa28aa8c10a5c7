"""How kernels are compiled with numba, and kept on the disk.

Python calls only the kernels that are marked `@entry_point`. The other decorators are for the
functions that those call in turn.

Numba's cache notices an edit only in a kernel's own file, and a stale kernel gives wrong numbers.
So each compiled kernel is named by a digest of every function and constant that it uses.
"""

import gc
import hashlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Set
from contextlib import contextmanager, suppress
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
from xevmiss.core.interpreter import INTERPRETER
from xevmiss.core.kernel_cache import KernelFile
from xevmiss.core.numba_compat import (
    NO_C_WRAPPER,
    NO_PYTHON_WRAPPER,
    NO_REFERENCE_COUNTS,
    REFERENCE_COUNTS,
    KernelCompiler,
    compile_function,
    compile_options,
    from_bytes,
    to_bytes,
)
from xevmiss.core.progress import COMPILING, Stage

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRY_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # fastmath=True would assume away the NaN and infinity that mark gaps and impossible parameters.
    "fastmath": {"contract"},
    "pipeline_class": KernelCompiler,
    **NO_C_WRAPPER,
}
INNER_OPTIONS: dict[str, Any] = {
    **ENTRY_OPTIONS,
    **NO_PYTHON_WRAPPER,
    **NO_REFERENCE_COUNTS,
    # If this is not set, a function inherits it from its first caller. The whole solver may then be
    # copied into each place that calls it, which takes LLVM a minute.
    "forceinline": False,
}
# Each is called once, with the name of the next kernel that has to be compiled.
AT_NEXT_COMPILATION: list[Callable[[str], None]] = []

# Numba compiles a function anew for each constant that is passed to it, unless wrapped in this.
integer: Any = np.int64


def entry_point(function: Function) -> Function:
    """A kernel that Python calls: compiled for the first large job, then loaded from the disk."""
    variants: dict[Hashable, Variant] = {}
    kernel = cast(FunctionType, function)
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        types = _argument_type(arguments)
        with lock:
            if types not in variants:
                variants[types] = Variant(kernel, types)
            variant = variants[types]
        if not variant.is_ready():
            with suppress(NotImplementedError):
                return INTERPRETER.run(kernel, arguments)
            variant.compile(arguments)
        return variant(*arguments)

    return cast(Function, update_wrapper(call, function))


def compiled(function: Function) -> Function:
    """A function that only other kernels call, and that makes no arrays."""
    return _inner(function)


def allocating(function: Function) -> Function:
    """A function that only other kernels call, and that makes arrays."""
    return _inner(function, **REFERENCE_COUNTS)


def inlined(function: Function) -> Function:
    """A formula that becomes part of its caller's loop, so that the loop can be vectorised."""
    return _inner(function, forceinline=True)


def summing(function: Function) -> Function:
    """An inlined function whose sums may be taken in any order, as a vectorised sum needs."""
    return _inner(function, forceinline=True, fastmath={"contract", "reassoc", "nsz"})


def _inner(function: Function, **changes: Any) -> Function:
    return cast(Function, numba.njit(**INNER_OPTIONS | changes)(function))


def layout_test(function: Function) -> Function:
    """An inlined test of a record's layout. A branch that it rules out is not compiled at all."""
    kernel: Any = inlined(function)
    kernel.test_layout = lambda dtype: bool(function(np.zeros(1, dtype).view(np.recarray)[0]))
    return cast(Function, kernel)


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
    """A kernel for one set of argument types: compiled once, and then loaded from the disk."""

    def __init__(self, function: FunctionType, types: Hashable) -> None:
        name = f"{function.__name__}_{digest_of(function, types)}"
        self.function = FunctionType(function.__code__, function.__globals__, function.__name__)
        self.function.__qualname__ = name  # This names its machine code.
        self._file = KernelFile(name)
        self._lock = threading.Lock()
        self._compiled: Any = None

    def is_ready(self) -> bool:
        """Load the kernel if it is on the disk, and say whether it can now be called."""
        with self._lock:
            return self._load()

    def compile(self, arguments: tuple[Any, ...]) -> None:
        """Compile the kernel, or wait for the thread or process that is doing so already."""
        with suppress(IndexError):
            AT_NEXT_COMPILATION.pop()(self.function.__name__)
        with Stage(COMPILING), self._lock, self._file.locked():
            if not self._load():
                signature = tuple(numba.typeof(argument) for argument in arguments)
                kernel = numba.njit(**ENTRY_OPTIONS)(self.function)
                with _garbage_collection_paused():
                    self._compiled = compile_function(kernel, signature)
                    self._file.write(to_bytes(self._compiled))

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled.entry_point(*arguments)

    def _load(self) -> bool:
        if self._compiled is None and (content := self._file.read()):
            with _garbage_collection_paused():
                self._compiled = from_bytes(content)
        return self._compiled is not None


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Numba makes millions of objects that last, and searching them takes a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():  # This moves them to the oldest generation, unsearched.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def _argument_type(argument: Any) -> Any:
    """What numba compiles a variant for. This is much quicker than `numba.typeof`."""
    if isinstance(argument, np.bool_ | np.int64 | np.float64):  # To numba, these are Python's own.
        return type(argument.item())
    if isinstance(argument, np.ndarray | np.generic):
        flags = argument.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "any"
        kind = np.ndarray if argument.ndim else type(argument)  # It may be mapped from a file.
        return kind, argument.dtype, argument.ndim, layout, flags.writeable
    if isinstance(argument, tuple):
        return type(argument), *map(_argument_type, argument)
    return type(argument)


# The digest that names a compiled kernel


def digest_of(function: FunctionType, types: Hashable) -> str:
    """A hash of all that a kernel's machine code depends on."""
    versions = __version__, numba.__version__, llvmlite.__version__, np.__version__
    platform = sys.implementation.cache_tag, binding.get_process_triple(), processor()
    settings = [str(getattr(numba.config, name)) for name in ("BOUNDSCHECK", "ENABLE_AVX", "OPT")]
    inputs = function, types, ENTRY_OPTIONS, platform, settings, versions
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
