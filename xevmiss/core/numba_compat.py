"""Optimise an inner function only as part of the kernel that Python calls.

Numba optimises and emits machine code for every function, together with all that it calls. A kernel
that is six calls deep thus has its innermost loops compiled six times, which doubles the wait for a
first fit. No option turns that off, so this reaches into numba, in the versions that it was tested
with. Any other version compiles in the ordinary way, to the same results.
"""

from functools import partial
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.compiler import Compiler

TESTED_VERSIONS = ((0, 68),)


class DeferringCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        if library is None and tuple(numba.version_info.short) in TESTED_VERSIONS:
            library = target.codegen().create_library("inner")
            library.enable_object_caching()
            library._optimize_final_module = partial(_pass_on, library)
        super().__init__(typing, target, library, *others)


def _pass_on(library: Any) -> None:
    """Offer the functions to their callers, and emit no code for them here."""
    library._shared_module = library._final_module.clone()
    for module, linkage in (
        (library._shared_module, Linkage.linkonce_odr),
        (library._final_module, Linkage.available_externally),
    ):
        for function in module.functions:
            if not function.is_declaration and function.linkage != Linkage.internal:
                function.linkage = linkage
