"""Extreme value analysis of records with gaps, for xarray.

Importing the package registers ``.evmiss`` on every Dataset and DataArray.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from xevmiss._version import __version__
from xevmiss.core.interrupts import exit_at_once_if_command, is_command
from xevmiss.core.messages import EvmissWarning

exit_at_once_if_command()
if is_command():
    # Imports leave no garbage, and looking for it slows them. `cli.main` turns this back on.
    gc.disable()

import_module("xevmiss.accessor")  # This registers `.evmiss`. It is the first slow import.

if TYPE_CHECKING:
    from xevmiss import study, tutorial
    from xevmiss.attribution.study import attribute
    from xevmiss.attribution.synthesis import synthesis
    from xevmiss.blocks.from_blocks import from_blocks
    from xevmiss.editors import fit
    from xevmiss.io.open import open_record
    from xevmiss.io.text import TableError, read_table

__all__ = [
    "EvmissWarning",
    "TableError",
    "__version__",
    "attribute",
    "fit",
    "from_blocks",
    "open_record",
    "read_table",
    "study",
    "synthesis",
    "tutorial",
]

# The module of each name that is imported on first use, to keep `import xevmiss` quick.
_LAZY_MODULES = {
    "fit": "record_calls",
    "open_record": "io.open",
    "from_blocks": "blocks.from_blocks",
    "read_table": "io.text",
    "TableError": "io.text",
    "attribute": "attribution.study",
    "synthesis": "attribution.synthesis",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return getattr(import_module(f"xevmiss.{_LAZY_MODULES[name]}"), name)
    if name in __all__:
        return import_module(f"xevmiss.{name}")
    raise AttributeError(f"module 'xevmiss' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
