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

# Python's arithmetic is not quite numba's: for example, NumPy's booleans add as `or`. So only the
# kernels of a plain fit are interpreted, and tests hold them to their compiled results.
TRUSTED = {
    *("reduce_segments", "reduce_stretches", "survey_sampling", "measure_completeness"),
    *("seasonal_exposures", "fit_cells", "delta_cells", "profile_cells"),
}
# A job is too large to interpret after this much processor time, or with an array of this size.
SECONDS = 2.5
MOST_VALUES = 300_000
# These give NaN or infinity, as compiled code does, where Python's own would raise.
NON_RAISING = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
MATH = SimpleNamespace(**vars(math) | NON_RAISING)

_active: "Interpreter | None" = None


class Interpreter:
    """Runs kernels as Python until the job's time is used up."""

    def __init__(self) -> None:
        self._seconds_left = SECONDS
        self._deadline = math.inf
        self._modules: dict[str, dict[str, Any]] = {}

    def run(self, kernel: FunctionType, arguments: tuple[Any, ...]) -> Any:
        """The kernel's result.

        If it must be compiled after all, this restores the arrays among the arguments and raises
        NotImplementedError.
        """
        arrays = list(_arrays_in(arguments))
        if kernel.__name__ not in TRUSTED or self._seconds_left <= 0:
            raise NotImplementedError
        if any(array.size > MOST_VALUES for array in arrays):
            raise NotImplementedError
        before = [(array, array.copy()) for array in arrays if array.flags.writeable]
        self._deadline = time.process_time() + self._seconds_left
        try:
            with np.errstate(all="ignore"):
                return self._as_python(kernel)(*map(_records_as_objects, arguments))
        except (TimeoutError, ArithmeticError, ValueError) as error:
            for array, values in before:
                array[...] = values
            raise NotImplementedError from error
        finally:
            self._seconds_left = self._deadline - time.process_time()

    def _as_python(self, function: FunctionType) -> FunctionType:
        """A copy of the function that calls the Python versions of the other kernels."""
        if function.__module__ not in self._modules:
            names = self._modules[function.__module__] = dict(function.__globals__)
            names.update({name: self._stand_in(value) for name, value in names.items()})
        return FunctionType(function.__code__, self._modules[function.__module__])

    def _stand_in(self, value: Any) -> Any:
        """What takes the place of one of a kernel's globals."""
        from xevmiss.core.numba_compat import compile_options  # The command starts without numba.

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
            if time.process_time() > self._deadline:
                raise TimeoutError
            return function(*arguments)

        return call


@contextmanager
def interpreting_small_jobs() -> Iterator[None]:
    """Within this, kernels are interpreted unless they are already compiled on the disk."""
    global _active
    _active = Interpreter()
    try:
        yield
    finally:
        _active = None


def active_interpreter() -> Interpreter | None:
    return _active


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
