"""Write xevmiss/editors.pyi, which shows the options of `xevmiss.fit` to an editor.

An editor reads source and runs nothing, so it cannot see a signature that is put together from the
declared options. Run this after changing one of them. A test fails until that is done.
"""

import inspect
import subprocess
import sys
import types
from pathlib import Path
from typing import Literal, Union, get_args, get_origin

import xevmiss

STUB = Path(__file__).parents[1] / "xevmiss" / "editors.pyi"
PREFIXES = {"numpy": "np.", "pandas": "pd.", "xarray": "xr."}
HEAD = '''# Written by .ci/editor_stub.py from the declared options. Do not edit it.

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.accessor import DatasetAccessor

class Fit(xr.Dataset):
    """A plain Dataset. Only editors know this class, which tells them of its accessor."""

    @property
    def evmiss(self) -> DatasetAccessor: ...

'''


def type_text(kind: object) -> str:
    """A type as source, in words that are the same for every version of Python and pandas."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return f"Literal[{', '.join(map(repr, parts))}]"
    if origin in (Union, types.UnionType):
        return " | ".join(sorted(map(type_text, parts), key=lambda text: (text == "None", text)))
    if origin is not None:
        return f"{type_text(origin)}[{', '.join(map(type_text, parts))}]"
    if kind is type(None):
        return "None"
    return PREFIXES.get(kind.__module__.partition(".")[0], "") + kind.__name__


def stub_text() -> str:
    data, *options = inspect.signature(xevmiss.fit).parameters.values()
    lines = [f"{data.name}: {type_text(data.annotation)}", "/"]
    for option in options:
        if option.kind is option.KEYWORD_ONLY and "*" not in lines:
            lines.append("*")
        lines.append(f"{option.name}: {type_text(option.annotation)} = {option.default!r}")
    text = inspect.getdoc(xevmiss.fit).replace("\n", "\n    ").replace("\n    \n", "\n\n")
    return f'{HEAD}def fit({", ".join(lines)},) -> Fit:\n    """{text}\n    """\n'


if __name__ == "__main__":
    STUB.write_text(stub_text(), encoding="utf-8")
    subprocess.run([sys.executable, "-m", "ruff", "format", "--quiet", STUB], check=True)
