"""Join files along time, once it is sure that they are parts of one record."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.io.chunking import CHUNK_BYTES, WANTED_STEPS

ALIKE = "Give files of one variable on the same cells, or fit them one at a time."


@dataclass(frozen=True, eq=False)
class Piece:
    path: Path
    dataset: xr.Dataset
    dim: Hashable | None  # None for a block table, which is not joined
    variable: Hashable | None
    places: xr.Dataset = field(default_factory=xr.Dataset)  # What says where the cells are
    is_text: bool = False

    @property
    def stamps(self) -> Any:
        return self.dataset.indexes.get(self.dim)


def join(pieces: Sequence[Piece]) -> xr.Dataset:
    first = pieces[0]
    if len(pieces) == 1:
        return first.dataset
    for piece in pieces:
        _require_alike(first, piece)
    joined = xr.concat(
        [piece.dataset for piece in _in_order(pieces)],
        first.dim,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="outer" if first.is_text else "override",  # Tables may list different stations.
        combine_attrs="override",
    )
    lazy = {name: v for name, v in joined.data_vars.variables.items() if v.chunks}
    return joined.assign({name: _merged(v, first.dim) for name, v in lazy.items()})


def _in_order(pieces: Sequence[Piece]) -> list[Piece]:
    pieces = sorted(pieces, key=lambda piece: piece.stamps.min())
    for before, after in pairwise(pieces):
        if after.stamps.min() <= before.stamps.max():
            end = min(before.stamps.max(), after.stamps.max())
            raise ValueError(
                f"{before.path} and {after.path} overlap in {after.dim!r}, from "
                f"{after.stamps.min()} to {end}. Leave one out or trim it. Files of different "
                "places or runs are fitted one at a time."
            )
    return pieces


def _require_alike(first: Piece, piece: Piece) -> None:
    if piece.stamps is None:
        raise ValueError(
            f"{piece.path} is a block table or has no time coordinate, so it cannot be joined to "
            "other files. Fit it alone."
        )
    ours, theirs = _traits(first), _traits(piece)
    for trait in ours:
        if ours[trait] != theirs.get(trait):
            raise ValueError(
                f"{first.path} and {piece.path} differ in {trait}: {ours[trait]} and "
                f"{theirs.get(trait)}. {ALIKE}"
            )
    for name in {*first.places.coords, *piece.places.coords}:
        if not _same(first.places.variables.get(name), piece.places.variables.get(name)):
            raise ValueError(f"{first.path} and {piece.path} differ in {name!r}. {ALIKE}")


def _traits(piece: Piece) -> dict[str, Any]:
    timed = {name: v for name, v in piece.dataset.variables.items() if piece.dim in v.dims}
    values = {name: v for name, v in timed.items() if name in piece.dataset.data_vars}
    is_dated = piece.stamps.dtype.kind in "MO"
    traits = {
        "their variables": sorted(map(str, timed)),
        "calendar": getattr(piece.stamps, "calendar", "standard") if is_dated else None,
    }
    for name, variable in values.items():
        traits[f"the units of {name!r}"] = variable.attrs.get("units")
        if not piece.is_text:
            sizes = {dim: size for dim, size in variable.sizes.items() if dim != piece.dim}
            traits[f"the shape of {name!r}"] = sizes
    return traits


def _same(ours: xr.Variable | None, theirs: xr.Variable | None) -> bool:
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return False
    if ours.dtype.kind == theirs.dtype.kind == "f":  # One file may hold them as float32.
        return np.allclose(ours.values, theirs.values, rtol=2e-7, atol=1e-10, equal_nan=True)
    return ours.equals(theirs)


def _merged(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Put short files together, as each chunk leaves a few numbers for every cell."""
    sizes = variable.chunksizes
    step_bytes = variable.dtype.itemsize * math.prod(max(sizes[d]) for d in sizes if d != dim)
    most = min(CHUNK_BYTES // step_bytes, 10 * WANTED_STEPS)
    lengths: list[int] = []
    for length in sizes[dim]:
        if lengths and lengths[-1] + length <= most:
            lengths[-1] += length
        else:
            lengths.append(length)
    return variable.chunk({dim: tuple(lengths)})
