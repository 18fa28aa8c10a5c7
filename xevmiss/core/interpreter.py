"""Run a small job's kernels as plain Python, which takes far less time than compiling them.

Only the command does so. The last digits can differ from the compiled code's, and a long-lived
process must give the same answer each time that it is asked.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

# The kernels of a plain fit, which tests hold to their compiled results. Python's arithmetic is not
# numba's: NumPy's booleans add as `or`, for one. So others are not trusted to it.
TRUSTED = {
    *("reduce_segments", "reduce_stretches", "survey_sampling", "screen_blocks"),
    *("seasonal_exposures", "fit_cells", "delta_cells", "profile_cells"),
}
SECONDS = 2.5  # of the processor's time, after which a job proves not to be small
MOST_VALUES = 300_000
# These give NaN or infinity, as compiled code does, where Python's own would raise.
QUIET = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
MATH = SimpleNamespace(**vars(math) | QUIET)

_running: "Interpreter | None" = None


class Interpreter:
    def __init__(self) -> None:
        self._left, self._deadline = SECONDS, math.inf
        self._modules: dict[str, dict[str, Any]] = {}

    def run(self, kernel: FunctionType, arguments: tuple[Any, ...]) -> Any:
        """Raises NotImplementedError, with the arguments as they were, if it must be compiled."""
        arrays = list(_arrays(arguments))
        if kernel.__name__ not in TRUSTED or self._left <= 0:
            raise NotImplementedError
        if any(array.size > MOST_VALUES for array in arrays):
            raise NotImplementedError
        before = [(array, array.copy()) for array in arrays if array.flags.writeable]
        self._deadline = time.process_time() + self._left
        try:
            with np.errstate(all="ignore"):
                return self._plain(kernel)(*map(_with_objects, arguments))
        except (TimeoutError, ArithmeticError, ValueError) as error:
            for array, values in before:
                array[...] = values
            raise NotImplementedError from error
        finally:
            self._left = self._deadline - time.process_time()

    def _plain(self, function: FunctionType) -> FunctionType:
        """A copy, among whose globals the other kernels are plain too."""
        if function.__module__ not in self._modules:
            names = self._modules[function.__module__] = dict(function.__globals__)
            names.update({name: self._stand_in(value) for name, value in names.items()})
        return FunctionType(function.__code__, self._modules[function.__module__])

    def _stand_in(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return MATH if value is math else value
        if hasattr(value, "in_python"):
            return value.in_python
        if not hasattr(value, "py_func"):
            return value
        plain = self._plain(value.py_func)
        return plain if value.targetoptions.get("forceinline") else self._watched(plain)

    def _watched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if time.process_time() > self._deadline:
                raise TimeoutError
            return function(*arguments)

        return call


@contextmanager
def interpreting_small_jobs() -> Iterator[None]:
    """Kernels that were compiled before are still loaded."""
    global _running
    _running = Interpreter()
    try:
        yield
    finally:
        _running = None


def running() -> Interpreter | None:
    return _running


def _arrays(argument: Any) -> Iterator[np.ndarray]:
    if isinstance(argument, np.ndarray):
        yield argument
    for item in argument if isinstance(argument, tuple) else ():
        yield from _arrays(item)


def _with_objects(argument: Any) -> Any:
    """Records become objects, since Python gives a record no attributes."""
    if isinstance(argument, np.void):
        return SimpleNamespace(
            **{n: _with_objects(argument[n]) for n in argument.dtype.names or ()}
        )
    if isinstance(argument, np.ndarray) and argument.dtype.names:
        return [_with_objects(record) for record in argument]
    if isinstance(argument, tuple) and hasattr(argument, "_fields"):
        return type(argument)(*map(_with_objects, argument))
    return argument
