"""Line up the stations, or members, of several files by their ids."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.places import is_spatial

ID_NAME = re.compile(
    r"(.*[_ ])?(id|ids|code|number|no|nr)|.*(station|stn|site|gauge|sta)_?(id)?", re.I
)
LABEL_NAME = re.compile(r".*(name|label|location|member|realization)s?", re.I)


def id_along(datasets: Sequence[xr.Dataset], dim: Hashable) -> Hashable | None:
    """The variable that tells apart what lies along a dimension, unless that is a grid's axis."""
    first = datasets[0]
    if is_spatial(first, dim) or (dim in first.coords and first[dim].dtype.kind == "f"):
        return None
    shared = [n for n in first.variables if all(_labels(d, n, dim) for d in datasets)]
    ranks = {name: _rank([dataset[name] for dataset in datasets], dim) for name in shared}
    ranked = [name for name, rank in ranks.items() if rank is not None]
    return min(ranked, key=lambda name: ranks[name] or 0, default=None)


def ids_in(labels: xr.DataArray) -> pd.Index:
    """As text, since one file may hold bytes or numbers where another holds strings."""
    values = labels.values
    if values.dtype.kind == "f":
        values = values.astype(np.int64)
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
    return pd.Index([text.strip(" \0") for text in texts], dtype=object)


def lined_up(
    datasets: Sequence[xr.Dataset], dim: Hashable, name: Hashable, time: Hashable
) -> list[xr.Dataset]:
    """Each dataset with the stations of all, in one order. Those that it lacks are gaps."""
    ids = [ids_in(dataset[name]) for dataset in datasets]
    if all(own.equals(ids[0]) for own in ids):
        return list(datasets)
    every = ids[0].append(ids[1:])
    bare = [dataset.drop_indexes([dim], errors="ignore") for dataset in datasets]
    along = [n for n, v in bare[0].variables.items() if dim in v.dims and time not in v.dims]
    along = [n for n in along if all(n in dataset.variables for dataset in bare)]
    # What describes a station comes from the first file that has it.
    described = {
        n: xr.Variable.concat([dataset.variables[n] for dataset in bare], dim).isel(
            {dim: np.flatnonzero(~every.duplicated())}
        )
        for n in along
        if n == name or n != dim or not counts_rows(bare[0][dim])
    }
    coords = [n for n in described if n == name or n in bare[0].coords]
    results = []
    for dataset, own in zip(bare, ids, strict=True):
        static = [n for n, v in dataset.variables.items() if dim in v.dims and time not in v.dims]
        timed = dataset.drop_vars(static).assign_coords({dim: own})
        timed = timed.reindex({dim: every.unique()}).drop_vars([dim])
        results.append(timed.assign(described).set_coords(coords))
    return results


def _labels(dataset: xr.Dataset, name: Hashable, dim: Hashable) -> bool:
    labels = dataset.variables.get(name)
    if labels is None or labels.dims != (dim,) or labels.dtype.kind not in "iufOSUT":
        return False
    # Whole numbers with a fill value are decoded as floats.
    return labels.dtype.kind != "f" or bool(np.all(labels.values % 1 == 0))


def _rank(labels: list[xr.DataArray], dim: Hashable) -> int | None:
    """The lower, the surer that this is an id."""
    name, is_text = labels[0].name, labels[0].dtype.kind in "OSUT"
    if str(labels[0].attrs.get("cf_role", "")).endswith("_id"):
        return 0
    if not all(ids_in(own).is_unique for own in labels):
        return None
    if name == dim and not all(map(counts_rows, labels)):
        return 1
    if name == dim:  # From 0, it can only be a row's number. From 1, it may be either.
        return 5 if all(own.values[0] == 1 for own in labels) else None
    if ID_NAME.fullmatch(str(name)):
        return 2
    return (3 if LABEL_NAME.fullmatch(str(name)) else 4) if is_text else None


def counts_rows(labels: xr.DataArray) -> bool:
    values = labels.values
    if values.dtype.kind not in "iu" or not len(values):
        return False
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))
