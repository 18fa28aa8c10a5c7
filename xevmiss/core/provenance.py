"""Which files a fit came from, and by which command or call.

A record carries that in its variables' encoding, as xarray's own `source` does, so it is not saved
with a record that the user has changed. A table takes it over as attributes, and a fit from its
table. A fit is handed on, so nothing here may hold a secret of a URL or of `storage_options`.
"""

import math
import shlex
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import xarray as xr

from xevmiss.core.messages import hide_secrets

# The attributes of a table or a fit
FILES = "xevmiss_files"  # A line for each
READER = "xevmiss_reader"  # The Python call that opened them
COMMAND = "xevmiss_command"
ORIGIN = "xevmiss_origin"  # The key in a variable's encoding
MOST_LISTED = 50  # Of more files, or more words of a command, only the first and last are kept.
HIDDEN = "..."
SECRET_FLAG = "--storage-options"
JOINED = "and others that were joined to it"


class Origin(NamedTuple):
    files: tuple[str, ...]
    call: str
    size: int  # A variable that has grown since was joined to others, whose origins xarray drops.


def mark_origin(record: xr.Dataset, files: Iterable[object], call: str = "") -> xr.Dataset:
    """Note where a record's variables came from. This changes it in place."""
    names = tuple(_shorten([public_name(file) for file in files]))
    for variable in record.data_vars.variables.values():
        variable.encoding = variable.encoding | {ORIGIN: Origin(names, call, variable.size)}
    return record


def keep_origin(
    result: xr.Dataset, data: xr.Dataset | xr.DataArray, variable: Hashable | None = None
) -> xr.Dataset:
    """Save in a table or a fit where its data came from. This changes it in place."""
    result.attrs.pop(COMMAND, None)  # Any command made an earlier fit, and not this one.
    if FILES in result.attrs:
        return result
    if isinstance(data, xr.DataArray):
        arrays = [data.variable]
    else:
        own = data.data_vars.variables
        arrays = [own[variable]] if variable in own else list(own.values())
    origins = [origin for array in arrays if (origin := _origin_of(array))]
    if not origins and isinstance(source := data.encoding.get("source"), str):  # A Zarr store's
        origins = [Origin((public_name(source),), "", 0)]
    if origins:
        result.attrs[FILES] = "\n".join(dict.fromkeys(f for o in origins for f in o.files))
    if len(calls := {origin.call for origin in origins}) == 1 and all(calls):
        result.attrs[READER] = calls.pop()
    return result


def _origin_of(variable: xr.Variable) -> Origin | None:
    origin, source = variable.encoding.get(ORIGIN), variable.encoding.get("source")
    if origin is None and isinstance(source, str):
        size = math.prod(variable.encoding.get("original_shape", variable.shape))
        origin = Origin((public_name(source),), "", size)
    if origin is not None and variable.size > origin.size:
        return Origin((*origin.files, JOINED), "", variable.size)
    return origin


def public_name(name: object) -> str:
    """A path, a URL or a word of a command, on one line and with no user, password or query."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(name))
    # A space would be taken for the end of a URL.
    return hide_secrets(text.replace(" ", "%20")) if "://" in text else hide_secrets(text)


def describe_call(function: str, paths: Sequence[object], options: Mapping[str, object]) -> str:
    """Such as "xevmiss.open_record('rain_*.nc', scale=0.1)", with the options that were given."""
    names = _shorten([public_name(path) for path in paths])
    arguments = [repr(names[0] if len(names) == 1 else names)]
    for name, value in options.items():
        if value is not None and value is not False:
            text = HIDDEN if name == "storage_options" else " ".join(repr(value).splitlines())
            arguments.append(f"{name}={text}")
    return f"xevmiss.{function}({', '.join(arguments)})"


def describe_command(words: Sequence[str]) -> str:
    """A command as it was typed, from the words after "xevmiss"."""
    shown = []
    for before, word in zip(["", *words], words, strict=False):
        if before == SECRET_FLAG:
            shown.append(HIDDEN)
        elif word.startswith(f"{SECRET_FLAG}="):
            shown.append(f"{SECRET_FLAG}={HIDDEN}")
        else:
            shown.append(public_name(word))
    # The shell may have expanded a pattern to thousands of names. The flags are all kept.
    starts = [k for k, word in enumerate(shown) if not k or word.startswith("-")]
    runs = [shown[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True)]
    return shlex.join(["xevmiss", *(word for run in runs for word in _shorten(run))])


def _shorten(names: list[str]) -> list[str]:
    if len(names) <= MOST_LISTED:
        return names
    return [*names[:3], f"({len(names) - 5:,} more)", *names[-2:]]
