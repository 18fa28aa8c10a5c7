"""What a Zarr array's `fill_value` of 0 means.

A chunk that is not in the store reads as the array's `fill_value`, which is 0 unless the writer
chose another. In Zarr's format 2, xarray also takes it to mean missing, so every dry day becomes a
gap. Here a 0 is a value unless it was declared missing, and there is a warning where that is in
doubt.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.compat import ArrayKey

# Chunks of nothing but zeros look unwritten if this many chunks have no zero for each that has
# some. In smaller chunks, such a pattern may be chance.
FULL_PER_MIXED = 4
FEWEST_VALUES = 30
SAMPLE_SIZE = 10_000

ZEROS_WERE_MASKED = (
    "comes from a Zarr store whose fill_value is 0, so every 0 in it counts as missing. If zeros "
    "are values, open the store with xevmiss.open_record."
)
ZEROS_MAY_BE_DECLARED = (
    "has a fill_value of 0, which is also Zarr's default, so its zeros count as values. If they "
    "mean missing, open it with missing_values={:.9g}."
)
ZEROS_LOOK_UNWRITTEN = (
    "has zeros that may be only Zarr's default fill_value, and they count as values. If they were "
    "never written, open it with missing_values={:.9g}."
)


def is_format_2(encoding: Mapping[Any, Any]) -> bool:
    """Whether a variable comes from Zarr's format 2, by what xarray notes of its storage."""
    is_zarr = "filters" in encoding and ("compressors" in encoding or "compressor" in encoding)
    return is_zarr and "serializer" not in encoding


def masks_default_fill(variable: xr.Variable) -> bool:
    """Whether xarray has made gaps of a variable's zeros, on the word of `fill_value` alone."""
    stored = variable.encoding
    return is_format_2(stored) and _is_zero(stored, "_FillValue") and not _declares_zero(stored)


def settle_fill_values(
    raw: xr.Dataset, read_metadata: Callable[[Hashable], Mapping[str, Any]]
) -> xr.Dataset:
    """An undecoded group, in which `_FillValue` is only what was declared.

    `read_metadata` gives an array's `attributes` as they are stored, since xarray overwrites that
    one, and in format 3 its `fill_value`. A variable whose zeros are values, and may also stand for
    what was never written, gets the encoding `fill_value`.
    """
    raw = raw.copy()
    for name, variable in raw.variables.items():
        if "serializer" in variable.encoding and "fill_value" not in variable.encoding:
            # Only the newest versions of xarray note it themselves.
            variable.encoding["fill_value"] = read_metadata(name).get("fill_value")
    numbers = {
        name: variable
        for name, variable in raw.variables.items()
        if variable.dtype.kind in "iuf" and is_format_2(variable.encoding)
    }
    # A writer that leaves the default alone does so for the coordinates too.
    is_untouched = all(_is_zero(v.attrs, "_FillValue") for v in numbers.values())
    for name, variable in numbers.items():
        attrs = variable.attrs
        if not _is_zero(attrs, "_FillValue"):
            continue
        declared = read_metadata(name)["attributes"].get("_FillValue")
        # xarray asks whoever packs a variable to choose a fill value.
        is_chosen = not is_untouched and "scale_factor" in attrs
        if declared == 0 or (declared is None and is_chosen) or _declares_zero(attrs):
            attrs.setdefault("missing_value", attrs["_FillValue"])
            continue
        del attrs["_FillValue"]
        variable.encoding["fill_value"] = 0
        if isinstance(declared, int | float) and math.isfinite(declared):
            attrs["_FillValue"] = np.asarray(declared).astype(variable.dtype)[()]
        elif declared is None and not is_untouched:
            variable.encoding["doubts_zeros"] = True
    return raw


def doubt_zeros(
    variable: xr.Variable, key: ArrayKey, values: np.ndarray, codes: Sequence[float]
) -> str | None:
    """Why the zeros among these undecoded values of a variable may be gaps, if they may.

    `codes` are those that the user has called missing.
    """
    stored = variable.encoding
    if not _is_zero(stored, "fill_value") or _is_zero(variable.attrs, "_FillValue"):
        return None
    unpacked = float(variable.attrs.get("add_offset", 0))
    if np.isclose(codes, unpacked).any():
        return None
    if values.all():
        return None
    if stored.get("doubts_zeros"):
        return ZEROS_MAY_BE_DECLARED.format(unpacked)
    if _stand_apart(values) or _has_empty_chunks(values, key, variable.shape, stored["chunks"]):
        return ZEROS_LOOK_UNWRITTEN.format(unpacked)
    return None


def _stand_apart(values: np.ndarray) -> bool:
    """Whether the other values lie further from 0 than from each other, as kelvins do."""
    sample = values.flat[:: values.size // SAMPLE_SIZE + 1].astype(np.float64)
    others = np.unique(sample[(sample != 0) & np.isfinite(sample)])
    return len(others) >= FEWEST_VALUES and np.abs(others).min() > np.ptp(others)


def _has_empty_chunks(
    values: np.ndarray, key: ArrayKey, shape: Sequence[int], chunks: Sequence[Any]
) -> bool:
    """Whether some of the store's chunks are all zeros, and hardly any other holds a zero."""
    if not all(isinstance(size, int) for size in chunks) or math.prod(chunks) < FEWEST_VALUES:
        return False
    parts = []  # Along each axis, the part of the values that each chunk holds
    for index, length, size in zip(key, shape, chunks, strict=True):
        if np.ndim(places := np.arange(length)[index]):
            edges = [0, *np.flatnonzero(np.diff(places // size)) + 1, len(places)]
            parts.append([slice(*ends) for ends in pairwise(edges)])
    most_mixed = math.prod(map(len, parts)) // FULL_PER_MIXED
    n_empty = n_mixed = n_full = 0
    for part in product(*parts):
        if values[part].all():
            n_full += 1
        elif values[part].any():
            n_mixed += 1
        else:
            n_empty += values[part].size >= FEWEST_VALUES
        if n_mixed > most_mixed:
            return False
    return n_empty > 0 and n_full >= max(FULL_PER_MIXED * n_mixed, 1)


def _is_zero(metadata: Mapping[Any, Any], key: str) -> bool:
    return np.array_equal(metadata.get(key, np.nan), 0)


def _declares_zero(metadata: Mapping[Any, Any]) -> bool:
    return 0 in np.ravel(metadata.get("missing_value", ())).tolist()
