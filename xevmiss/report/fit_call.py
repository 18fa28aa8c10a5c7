"""The call that made a fit, rebuilt from its attributes."""

from typing import Any

import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.core.declaration import declared
from xevmiss.core.metadata import read_attribute
from xevmiss.model.formats import model_of
from xevmiss.refitting import saved_options


def unusual_options(fit: xr.Dataset) -> dict[str, Any]:
    """Those that the fit saved with another value than the default."""
    blocks = {
        field.name: read_attribute(fit, field.name)
        for field in declared(BlockOptions)
        if read_attribute(fit, field.name) not in (None, field.default)
    }
    return blocks | saved_options(fit)


def call_of(fit: xr.Dataset) -> str:
    """In Python. A bare name stands for an array that was given."""
    options = unusual_options(fit)
    if str(options.get("season")).endswith("(inferred)"):
        del options["season"]
    if "members" in options:
        options["members"] = options["members"].split()
    if "window" in fit.coords and fit["window"].dtype.kind == "m":
        offsets = [to_offset(pd.Timedelta(w)).freqstr for w in fit["window"].values.ravel()]
        options["window"] = [text if text[0].isdigit() else f"1{text}" for text in offsets]
    data, note = "record", ""
    if read_attribute(fit, "block") is None:
        data, note = "table", "# The table of block extremes is from xevmiss.from_blocks.\n"
        options = {name: value for name, value in options.items() if name not in ("dim", "extreme")}
    texts = {name: _source(name, value) for name, value in options.items()}
    if names := model_of(fit).covariates:
        covariates = [repr(n) if n == "year" else f"{{{n!r}: {n}}}" for n in names]
        at = {n: fit[f"at_{n}"] for n in names}
        values = [f"{n!r}: {v.name if v.ndim else repr(float(v))}" for n, v in at.items()]
        texts |= {"covariates": f"[{', '.join(covariates)}]", "at": f"{{{', '.join(values)}}}"}
    lines = "".join(f"    {name}={text},\n" for name, text in texts.items())
    return f"{note}{data}.evmiss.fit(" + (f"\n{lines})" if lines else ")")


def _source(name: str, value: object) -> str:
    if value in ("field", "labels"):
        return name
    return repr(list(value) if isinstance(value, tuple) and name != "shape_prior" else value)
