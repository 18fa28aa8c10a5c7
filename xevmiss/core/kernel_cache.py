"""A kernel for one kind of arguments: compiled once, kept on the disk, and loaded from there."""

import hashlib
import pickle
import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding

IMPORT = re.compile(r"^from (xevmiss[\w.]*) import (.*)", re.MULTILINE)
NOTICE = "xevmiss is compiling what this needs, which takes a while. Later runs start at once."


class Variant:
    def __init__(self, function: FunctionType, key: str, options: dict[str, Any]) -> None:
        """Numba names its cache files after the function, so each variant gets a name of its own.

        Then an edit in another file is not missed, and processes that compile at once cannot mix
        up each other's variants.
        """
        self._digest = hashlib.sha256((_build(function.__module__) + key).encode()).hexdigest()[:16]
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
    for name in ("statuses", "kernel_cache", "interpreter"):  # No edit there changes a kernel.
        sources.pop(f"xevmiss.core.{name}", None)
    digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
    return f"{digest} {processor()}"


def processor() -> str:
    """The name and the features of the processor that kernels are compiled for."""
    name, features = vars(numba.config)["CPU_NAME"], vars(numba.config)["CPU_FEATURES"]
    features = binding.get_host_cpu_features().flatten() if features is None else features
    return f"{name or binding.get_host_cpu_name()} {features}"
