"""Keep what was warned of with the result, so that a saved fit still says it.

A warning is seen once, by one person. So each call that reads a record, or makes a table or a fit,
also writes its warnings into an attribute, a line each. A record has that attribute on each of its
variables, since users pick one out. A table takes it over from there, and a fit from its table.

A lazy array may warn later, as it is computed, and its attributes cannot change then. Such warnings
have a caution too (flags.py), which is computed with the rest of the fit.
"""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec

import xarray as xr

from xevmiss.core.messages import collect_warnings

WARNINGS = "xevmiss_warnings"
MOST_KEPT = 50  # Each of a thousand files may have a warning of its own.
TOO_MANY = "There were more warnings than these."

Arguments = ParamSpec("Arguments")


def keeps_warnings(call: Callable[Arguments, xr.Dataset]) -> Callable[Arguments, xr.Dataset]:
    """Make a call save its warnings with the Dataset that it returns."""

    @wraps(call)
    def call_and_keep(*values: Arguments.args, **keywords: Arguments.kwargs) -> xr.Dataset:
        with collect_warnings() as notes:
            result = call(*values, **keywords)
        return save_warnings(result, notes)

    return call_and_keep


def save_warnings(dataset: xr.Dataset, notes: Iterable[str]) -> xr.Dataset:
    """Add notes to those that a record, a table or a fit has saved. This changes it in place."""
    lines = [_as_line(note) for note in notes]
    if lines:
        is_record = "xevmiss_format" not in dataset.attrs
        for holder in dataset.data_vars.values() if is_record else [dataset]:
            kept = list(dict.fromkeys([*saved_warnings(holder), *lines]))
            if len(kept) > MOST_KEPT:
                kept[MOST_KEPT:] = [TOO_MANY]
            holder.attrs = holder.attrs | {WARNINGS: "\n".join(kept)}
    return dataset


def saved_warnings(data: xr.Dataset | xr.DataArray) -> list[str]:
    return str(data.attrs.get(WARNINGS, "")).splitlines()


def _as_line(note: str) -> str:
    """A note may quote a user's file, and NetCDF cannot hold every character."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(note.split()))
