"""Run a small job's kernels as plain Python, which takes far less time than compiling them.

The solver takes numba some ten seconds, and Python fits a series in a fraction of one. So a kernel
that is not on the disk is interpreted if its arrays are small. Once a process has met a large job,
or has spent a few seconds in this way, it compiles instead.

Python's arithmetic is not quite numba's: for example, NumPy's booleans add as `or`. So a test runs
every kernel both ways. The results agree but for their last digits.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from xevmiss.core.messages import is_on_worker
from xevmiss.core.numba_compat import compile_options

SECONDS = 4.0  # Of processor time, for all the jobs of a process
# The most values in any input of a small job. The solver goes over its own many times.
MOST_VALUES = 100_000
MOST_VALUES_TO_SOLVE = 1_000
# These kernels are always compiled. They do hundreds of draws for each cell, so even one cell would
# be slow as plain Python.
NEVER_SMALL = {"posterior_cells", "bootstrap_cells", "anderson_darling_cells"}
# These give NaN or infinity, as compiled code does, where Python's own would raise.
NON_RAISING = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
MATH = SimpleNamespace(**vars(math) | NON_RAISING)


class Interpreter:
    """Runs kernels as Python until its time is used up."""

    def __init__(self) -> None:
        self._seconds_left = SECONDS
        self._deadline = math.inf
        self._modules: dict[str, dict[str, Any]] = {}
        self._lock = threading.Lock()

    def stop(self) -> None:
        """From now on, leave every kernel to the compiler."""
        self._seconds_left = 0.0

    def run(self, kernel: FunctionType, arguments: tuple[Any, ...]) -> Any:
        """The kernel's result.

        If it must be compiled after all, this restores the arrays among the arguments and raises
        NotImplementedError.
        """
        arrays = list(_arrays_in(arguments))
        is_solver = any(array.dtype.names for array in arrays)  # Its workspace is a record.
        with self._lock:
            if (
                _is_large(arrays, MOST_VALUES_TO_SOLVE if is_solver else MOST_VALUES)
                or is_on_worker()
            ):
                self.stop()
            if kernel.__name__ in NEVER_SMALL or self._seconds_left <= 0:
                raise NotImplementedError
            before = [(array, array.copy()) for array in arrays if array.flags.writeable]
            self._deadline = time.thread_time() + self._seconds_left
            try:
                # NumPy's small integers overflow where numba's are widened. The solver has none.
                with np.errstate(all="ignore", over="ignore" if is_solver else "raise"):
                    return self._as_python(kernel)(*map(_records_as_objects, arguments))
            except Exception as error:  # Time is up, or Python cannot do as the compiled code does.
                for array, values in before:
                    array[...] = values
                raise NotImplementedError from error
            finally:
                self._seconds_left = self._deadline - time.thread_time()

    def _as_python(self, function: FunctionType) -> FunctionType:
        """A copy of the function that calls the Python versions of the other kernels."""
        if function.__module__ not in self._modules:
            names = self._modules[function.__module__] = dict(function.__globals__)
            names.update({name: self._stand_in(value) for name, value in names.items()})
        constants = tuple(map(self._stand_in, function.__code__.co_consts))
        code = function.__code__.replace(co_consts=constants)
        return FunctionType(code, self._modules[function.__module__])

    def _stand_in(self, value: Any) -> Any:
        """What takes the place of one of a kernel's globals or constants."""
        if isinstance(value, float):  # As in numba, it widens a float32 and may be divided by 0.
            return np.float64(value)
        if isinstance(value, ModuleType):
            return MATH if value is math else value
        if hasattr(value, "in_python"):
            return value.in_python
        options = compile_options(value)
        if options is None or not hasattr(value, "py_func"):
            return value
        plain = self._as_python(value.py_func)
        # An inlined formula is called too often to look at the clock each time.
        return plain if options.get("forceinline") else self._with_deadline(plain)

    def _with_deadline(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if time.thread_time() > self._deadline:
                raise TimeoutError
            return function(*arguments)

        return call


INTERPRETER = Interpreter()


def _is_large(arrays: list[np.ndarray], most_values: int) -> bool:
    """Whether an input has more values than that. The inputs are the read-only arrays."""
    return any(array.size > most_values for array in arrays if not array.flags.writeable)


def _arrays_in(argument: Any) -> Iterator[np.ndarray]:
    if isinstance(argument, np.ndarray):
        yield argument
    for item in argument if isinstance(argument, tuple) else ():
        yield from _arrays_in(item)


def _records_as_objects(argument: Any) -> Any:
    """Records become objects, since Python gives a record no attributes."""
    if isinstance(argument, np.void):
        return SimpleNamespace(
            **{n: _records_as_objects(argument[n]) for n in argument.dtype.names or ()}
        )
    if isinstance(argument, np.ndarray) and argument.dtype.names:
        return [_records_as_objects(record) for record in argument]
    if isinstance(argument, tuple) and hasattr(argument, "_fields"):
        return type(argument)(*map(_records_as_objects, argument))
    return argument
