"""Every private or undocumented name of numba that xevmiss uses, each with its reason.

`tests/core/test_compat.py` fails, and names the one, when numba changes it. These are kept apart
from `core/compat.py` because importing numba is slow.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import cgutils
from numba.core.compiler import Compiler

# Options of `numba.njit`. Each leaves out code that is never run, but takes time to compile.
NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_PYTHON_WRAPPER = {"no_cpython_wrapper": True}
# A function that makes no arrays need not count references to those that it is given.
NO_REFERENCE_COUNTS = {"_nrt": False}
REFERENCE_COUNTS = {"_nrt": True}

# Helpers for writing a loop in LLVM's own terms. `numba.extending` has none.
alloca_once_value = cgutils.alloca_once_value
for_range_slice = cgutils.for_range_slice
voidptr_t = cgutils.voidptr_t


def compile_options(kernel: Any) -> dict[str, Any] | None:
    """The options that a kernel was decorated with. None for anything that is not a kernel."""
    return getattr(kernel, "targetoptions", None)


def enable_disk_cache(kernel: Any) -> Path | None:
    """Keep a kernel on the disk, and give its folder. None if no folder can be written.

    The public `cache=True` raises an error in that case, and does not tell the folder.
    """
    try:
        kernel.enable_caching()
    except (RuntimeError, OSError):
        return None
    return Path(kernel.stats.cache_path)


TESTED_VERSIONS = ((0, 68),)


class DeferringCompiler(Compiler):
    """Optimises an inner function only as part of the kernel that Python calls.

    Numba optimises and emits machine code for every function, together with all that it calls. A
    kernel that is six calls deep thus has its innermost loops compiled six times, which doubles the
    wait for a first fit. No option turns that off, so this reaches into numba, in the versions that
    it was tested with. Any other version compiles in the ordinary way, to the same results.
    """

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        if library is None and tuple(numba.version_info.short) in TESTED_VERSIONS:
            library = target.codegen().create_library("inner")
            library.enable_object_caching()
            library._optimize_final_module = partial(_defer_to_callers, library)
        super().__init__(typing, target, library, *others)


def _defer_to_callers(library: Any) -> None:
    """Offer the functions to their callers, and emit no code for them here."""
    library._shared_module = library._final_module.clone()
    for module, linkage in (
        (library._shared_module, Linkage.linkonce_odr),
        (library._final_module, Linkage.available_externally),
    ):
        for function in module.functions:
            if not function.is_declaration and function.linkage != Linkage.internal:
                function.linkage = linkage
