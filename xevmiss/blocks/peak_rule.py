"""Which of a record's events are kept: the peak options, in the terms of its steps and cells."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import dask.array
import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.plan import Plan
from xevmiss.core.messages import listed
from xevmiss.io.plain_values import as_plain
from xevmiss.io.record import Record

# The number of ranks must be known before the record is read. It is as many as keep a table's
# peaks to this many values, within the limits. A block with more peaks than that keeps its largest.
MOST_VALUES, LEAST_ROOM, MOST_ROOM = 2**23, 8, 367
METHODS_FOR_MAXIMA = ("weight1", "weight2")


@dataclass(frozen=True)
class PeakRule:
    sign: float  # -1 for minima
    separation: int  # in steps
    room: int  # The ranks of a block in the table
    per_block: float | None = (
        None  # The events wanted in a complete block, if that sets a threshold
    )
    member_axes: tuple[int, ...] = ()  # Along these, cells share that threshold.

    @property
    def n_candidates(self) -> int:
        """The local peaks to rank in each block. A busy block has several times its share."""
        return self.room if self.per_block is None else math.ceil(3 * self.per_block) + 8


def peak_rule(
    record: Record,
    options: BlockOptions,
    plan: Plan,
    method: str | None,
) -> PeakRule | None:
    if not options.has_peaks:
        return None
    if method in METHODS_FOR_MAXIMA:
        raise ValueError(
            f"method={method!r} weights a block by its one extreme, so it cannot fit peaks or the "
            "largest events. Use method='adjust' or method='events'."
        )
    sign, separation = -1.0 if options.extreme == "min" else 1.0, _separation(options, plan)
    if options.largest:
        return PeakRule(sign, separation, options.largest)
    n_possible, cell_dims = plan.layout.n_possible, _cell_dims(record)
    most_events = math.ceil(n_possible.max() / (separation + 1))
    n_rows = len(n_possible) * math.prod(record.array.sizes[dim] for dim in cell_dims)
    room = min(max(MOST_VALUES // n_rows, LEAST_ROOM), MOST_ROOM, most_events + 1)
    if options.peaks_per_year is None:
        return PeakRule(sign, separation, room)
    blocks_per_year = plan.attributes["blocks_per_year"] or 1
    per_block = options.peaks_per_year / blocks_per_year
    if per_block > most_events / 2:
        raise ValueError(
            f"peaks_per_year={options.peaks_per_year:g} is too many: a year has room for at most "
            f"{most_events * blocks_per_year:.0f} separate events, and peaks must be far fewer. "
            "Ask for fewer; 2 to 6 is usual for a daily record."
        )
    room = min(max(room, math.ceil(2 * per_block) + 2), math.ceil(8 * per_block) + 16)
    members = getattr(options, "members", None) or ()  # An option of fit(), and not of blocks()
    axes = tuple(k for k, dim in enumerate(cell_dims) if dim in members)
    return PeakRule(sign, separation, room, per_block, axes)


def _separation(options: BlockOptions, plan: Plan) -> int:
    span, steps = options.separation_span, plan.layout.row_step
    if span and options.separation and not plan.grid:
        raise ValueError(
            f"separation={options.separation!r} is a length of time, and this record has no dates. "
            "Give a number of steps."
        )
    n_steps = span.days * plan.layout.steps_per_day * (1 + 1e-9) if span else options.separation
    return min(int(n_steps), int(steps[-1] - steps[0]))  # type: ignore[arg-type]


def _cell_dims(record: Record) -> list[Hashable]:
    return [dim for dim in record.array.dims if dim != record.dim]


def threshold_field(record: Record, options: BlockOptions) -> np.ndarray | dask.array.Array | None:
    """The threshold that was given, on the record's cells."""
    if options.threshold is None:
        return None
    field = as_plain(xr.DataArray(options.threshold))
    sizes = {dim: record.array.sizes[dim] for dim in _cell_dims(record)}
    if record.dim in field.dims:
        raise ValueError(
            f"threshold varies along {record.dim!r}, but a cell has one threshold. Give one that "
            "is high enough at all times, and any trend with covariates=."
        )
    units = [array.attrs.get("units") for array in (field, record.array)]
    if None not in units and units[0] != units[1]:
        raise ValueError(
            f"threshold is in {units[0]!r} and the record in {units[1]!r}. Convert its values to "
            "the record's units, and set its attribute to match."
        )
    if others := [dim for dim in field.dims if dim not in sizes]:
        raise ValueError(
            f"threshold has the dimension {listed(others)}, and the record does not. Select one "
            "value of it, or give the record that dimension too, with .expand_dims()."
        )
    for dim in field.dims:
        field = _lined_up(field, record.array, dim)
    for name in set(field.coords) & set(record.carried.coords) - set(field.dims):
        own, wanted = field.coords[name].variable, record.carried.variables[name]
        if own.dims and not (own.chunks or wanted.chunks or _is_same(own, wanted)):
            raise ValueError(
                f"threshold and the record differ in {name!r}, so their cells do not match. Put "
                "them in the same order, or make the threshold from the record."
            )
    values = field.variable.astype(np.float64).set_dims(sizes).data
    return values if isinstance(values, dask.array.Array) else np.array(values)


def _is_same(own: xr.Variable, wanted: xr.Variable) -> bool:
    if own.dtype.kind == wanted.dtype.kind == "f":  # Places are often saved in single precision.
        own, wanted = own.astype(np.float32), wanted.astype(np.float32)
    return own.broadcast_equals(wanted)


def _lined_up(field: xr.DataArray, record: xr.DataArray, dim: Hashable) -> xr.DataArray:
    own, wanted = field.indexes.get(dim), record.indexes.get(dim)
    if own is None or wanted is None or own.equals(wanted):
        if field.sizes[dim] == record.sizes[dim]:
            return field
    elif own.is_unique and (places := own.get_indexer(wanted)).min() >= 0:
        return field.isel({dim: places})
    raise ValueError(
        f"threshold does not have all the record's cells along {dim!r}. Make it from the record, "
        "or bring it to the record's grid with .interp_like()."
    )
