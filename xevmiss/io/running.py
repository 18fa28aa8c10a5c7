"""Running totals: how to tell one from a small sample of its values, and how to difference it.

A running total keeps what it has until it is reset, while the amounts of steps fall as often as
they rise. Packing makes a true running total dip here and there, so every verdict goes by the bulk
of the sample, and never by one exception.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.compat import ArrayKey, is_in_memory, read_lazily
from xevmiss.time.calendars import DAY

# The sample is a few windows of consecutive rows. The first usually decides.
MOST_WINDOWS = 12
WINDOW_ROWS = (5, 49)  # The fewest, and the usual number
WINDOW_VALUES = 4000  # A window of few cells has more rows, up to this many values.
MOST_CELLS = 2000
WINDOW_BYTES = 16 * 2**20  # What is read for a window, if its fewest rows allow
SAMPLE_BYTES = 96 * 2**20  # No further window is read after this much.
MOST_CELLS_READ = 100_000

NOISE = 1e-3  # A change under this share of the sample's largest value may be packing's.
LEAST_CHANGE = 4e-6  # Or under this: 16 bits hold the world's daily rain to about 4e-6 m.
ENOUGH_CHANGES = 10


# The sample


class Pairs(NamedTuple):
    """Values in consecutive rows, on (pair, cell)."""

    rows: np.ndarray  # The later row of each pair
    before: np.ndarray
    after: np.ndarray


def sample_pairs(variable: xr.Variable, dim: Hashable, ticks: np.ndarray) -> Iterator[Pairs]:
    """Ever larger samples, each with one more window. Nothing is read until it is asked for.

    Each window lies in one stored chunk of cells. The windows are spread over the record, over its
    cells, since many may be sea, and over the hours of the day.
    """
    stored = variable.encoding.get("preferred_chunks") or variable.chunksizes
    box = {d: min(int(np.max(stored.get(d, n))), n) for d, n in variable.sizes.items() if d != dim}
    row_bytes = 4 * math.prod(box.values()) if stored else 0
    for name in box:
        box[name] = max(min(box[name] * MOST_CELLS_READ // math.prod(box.values()), box[name]), 1)
    n_cells = math.prod(box.values())
    fewest, usual = WINDOW_ROWS
    n_rows = max(usual, WINDOW_VALUES // n_cells)
    n_rows = min(max(min(n_rows, WINDOW_BYTES // max(row_bytes, 1)), fewest), len(ticks))
    # Joined files are read a whole chunk at a time, however few of its rows are wanted.
    n_read = max(
        n_rows, 0 if "preferred_chunks" in variable.encoding else np.max(stored.get(dim, 0))
    )
    rng = np.random.default_rng(0)
    seen, pairs = set(), []
    for k in range(MOST_WINDOWS):
        start = _window_start(ticks, k, n_rows, n_rows < usual)
        corner = tuple(
            int(rng.integers(variable.sizes[d] // size)) * size for d, size in box.items()
        )
        if (start, corner) in seen:
            continue
        seen.add((start, corner))
        key = {d: slice(at, at + box[d]) for d, at in zip(box, corner, strict=True)}
        window = variable.isel({**key, dim: slice(start, start + n_rows)}).compute()
        values = window.transpose(dim, ...).values.reshape(n_rows, -1)
        values = values[:, :: -(-n_cells // MOST_CELLS)].astype(float)
        pairs.append((start + np.arange(1, n_rows), values[:-1], values[1:]))
        yield Pairs(*map(np.concatenate, zip(*pairs, strict=True)))
        if len(seen) * n_read * row_bytes >= SAMPLE_BYTES:
            return


def _window_start(ticks: np.ndarray, k: int, n_rows: int, is_short: bool) -> int:
    """The first row of window k. The first of some short windows lies across midnight."""
    # Multiples of the golden ratio fill the record evenly, however few of them are used.
    row = int(k * 0.618 % 1 * (len(ticks) - n_rows + 1))
    if is_short:
        hour = (ticks[row] // DAY + 1) * DAY + (4 * k - 1) % 24 * (DAY // 24)
        row = int(np.searchsorted(ticks, hour - DAY * (k > 0)))
    return min(row, len(ticks) - n_rows)


# What the sample shows


class Changes(NamedTuple):
    """How many cells of each pair of rows do what."""

    rises: np.ndarray
    holds: np.ndarray  # A value above zero stays as it is.
    falls: np.ndarray
    stays_up: np.ndarray  # A value above zero holds or rises.

    def total(self, chosen: np.ndarray) -> "Changes":
        return Changes(*(counts[chosen].sum() for counts in self))

    @property
    def often_falls(self) -> bool:
        return bool(self.falls > 0.3 * (self.falls + self.stays_up))

    @property
    def only_rises(self) -> bool:
        """A value that holds for long counts as evidence too, since amounts seldom do."""
        is_enough = self.rises and self.rises + self.holds // 2 >= ENOUGH_CHANGES
        return bool(is_enough and self.falls <= 0.05 * self.rises)


def count_changes(pairs: Pairs) -> Changes:
    noise = _noise(pairs)
    gain = pairs.after - pairs.before
    is_up = pairs.before > 3 * noise
    kinds = (gain > noise, is_up & (abs(gain) <= noise / 10), gain < -noise)
    return Changes(*(kind.sum(axis=1) for kind in (*kinds, is_up & (gain >= -noise))))


def _noise(pairs: Pairs) -> float:
    return max(NOISE * np.fmax.reduce(np.abs(pairs.after), axis=None, initial=0), LEAST_CHANGE)


def is_signed(pairs: Pairs) -> bool:
    """Whether values lie below zero, as evaporation's do. Such a total may rise and fall."""
    noise = _noise(pairs)
    return bool(np.sum(pairs.after < -noise) > 0.05 * np.sum(np.abs(pairs.after) > noise))


def agrees_with_resets(pairs: Pairs, is_first: np.ndarray) -> bool | None:
    """Whether the values run on between the rows that a label marks. None if they do not say."""
    if is_signed(pairs):
        return None
    within = count_changes(pairs).total(~is_first[pairs.rows])
    if within.falls >= ENOUGH_CHANGES and within.often_falls:
        return False
    return True if within.only_rises else None


@dataclass(frozen=True)
class Course:
    """What the values of a total do in the course of a day."""

    is_running: bool
    first_hours: tuple[int, ...] = ()  # The times of day, in ticks, of the rows after a reset


def find_course(pairs: Pairs, ticks: np.ndarray, may_fall: bool) -> Course | None:
    """Whether the values run on, and when in the day they are reset. None if they do not say."""
    hours = np.unique(ticks % DAY)
    pairs = _without_gaps(pairs, ticks, hours)
    hour_of = ticks[pairs.rows] % DAY
    if not len(hour_of):
        return None
    if may_fall or is_signed(pairs):
        course = _course_of_signed(pairs, hour_of, hours)
        # Evaporation is negative, and its total seldom shrinks.
        flipped = Pairs(pairs.rows, -pairs.before, -pairs.after)
        if course is None and not is_signed(flipped):
            course = _course_of_positive(flipped, hour_of, hours)
            return course if course and course.first_hours else None
        return course
    return _course_of_positive(pairs, hour_of, hours)


def _course_of_positive(pairs: Pairs, hour_of: np.ndarray, hours: np.ndarray) -> Course | None:
    changes = count_changes(pairs)
    by_hour = {hour: changes.total(hour_of == hour) for hour in np.unique(hour_of).tolist()}
    resets = _likely_resets(by_hour, len(hours))
    others = changes.total(~np.isin(hour_of, resets))
    if not others.only_rises:
        is_up_and_down = others.falls >= max(ENOUGH_CHANGES, 0.25 * others.rises)
        return Course(False) if is_up_and_down else None
    has_whole_day = len(by_hour) == len(hours)
    if resets:
        at_reset = np.isin(hour_of, resets)
        is_deep = np.nansum(pairs.after[at_reset]) < 0.75 * np.nansum(pairs.before[at_reset])
        # At coarse steps, amounts of sunlight may rise twice and then end. A total does more.
        n_rising = sum(counts.rises > 0 for hour, counts in by_hour.items() if hour not in resets)
        is_plain = others.holds >= 3 or (has_whole_day and n_rising >= 3)
        is_known = has_whole_day or resets == (first_after_midnight(hours),)
        return Course(True, resets) if is_deep and is_plain and is_known else None
    is_ever_reset = any(counts.stays_up == 0 for counts in by_hour.values())
    has_enough_rows = len(np.unique(pairs.rows)) >= 6
    return Course(True) if has_whole_day and has_enough_rows and not is_ever_reset else None


def _without_gaps(pairs: Pairs, ticks: np.ndarray, hours: np.ndarray) -> Pairs:
    """The pairs that have no absent row between them, given the times of day of all the rows."""
    later, earlier = ticks[pairs.rows], ticks[pairs.rows - 1]
    follows = earlier % DAY == hours[np.searchsorted(hours, later % DAY) - 1]
    is_near = later - earlier <= max(DAY, np.median(later - earlier))
    return Pairs(*(field[follows & is_near] for field in pairs))


def _likely_resets(by_hour: dict[int, Changes], n_hours: int) -> tuple[int, ...]:
    """The times of day at which values often fall, if evenly spread, or else the chief one."""
    found = tuple(hour for hour, counts in by_hour.items() if counts.often_falls)
    is_even = len(set(np.diff(found, append=np.add(found[:1], DAY)))) <= 1
    if is_even and len(found) <= min(n_hours // 2, 4):
        return found
    return (max(found, key=lambda hour: by_hour[hour].falls),) if n_hours > 1 else ()


def _course_of_signed(pairs: Pairs, hour_of: np.ndarray, hours: np.ndarray) -> Course | None:
    """A reset undoes a whole day's total in one step, so it dwarfs the changes at other hours."""
    change = pairs.after - pairs.before
    if len(hours) < 8 or len(np.unique(hour_of)) < len(hours):
        return None
    sizes = np.array([np.nansum(abs(change[hour_of == hour]), axis=1).mean() for hour in hours])
    second, largest = np.sort(sizes)[-2:]
    stands_out = largest > 1.5 * second
    hour = int(hours[sizes.argmax()]) if stands_out else first_after_midnight(hours)
    # The first value of a running total is like the change before it, not like the value before it.
    firsts = np.flatnonzero((hour_of[1:] == hour) & (np.diff(pairs.rows) == 1)) + 1
    as_amounts = np.nansum(abs(change[firsts]))
    as_totals = np.nansum(abs(pairs.after[firsts] - change[firsts - 1]))
    if as_amounts > 3 * as_totals and stands_out:
        return Course(True, (hour,))
    return Course(False) if as_totals > 5 * as_amounts and not stands_out else None


def first_after_midnight(hours: np.ndarray) -> int:
    """The earliest of these times of day. 00:00 counts as the last, since it ends a day."""
    return int(((hours - 1) % DAY).min() + 1) % DAY


# Differencing

# What becomes of each row
AS_IS, LESS_PREVIOUS, UNKNOWN = 0, 1, 2
SMALL_FALL = 0.02  # As a share of the total. A weighing gauge loses a little to evaporation.


@dataclass(frozen=True)
class Falls:
    """What it means if a total falls from one row to the next."""

    are_real: bool = False  # The quantity may be negative.
    are_resets: bool = False  # No row is known to follow a reset, so the falls must show them.
    bucket: float = 0.0  # WRF can empty its totals by this much at a time.


def difference(
    variable: xr.Variable, dim: Hashable, roles: np.ndarray, falls: Falls
) -> xr.Variable:
    """The amount of each step, given each row's role. It stays lazy if the variable is."""
    axis = variable.get_axis_num(dim)
    roles = roles.astype(np.int8).reshape([-1 if d == dim else 1 for d in variable.dims])
    dtype = np.promote_types(variable.dtype, np.float32)
    data: Any
    if variable.chunks:
        data = _difference_chunks(variable.data, roles, axis, falls, dtype)
    elif is_in_memory(variable):
        values = variable.values
        data = _amounts(values, _last_row(values, axis), roles, axis, falls)
    else:
        read = partial(_read_amounts, variable, roles, axis, falls)
        data = read_lazily(read, variable.shape, dtype, takes_arrays=False)
    stale = ("valid_range", "valid_min", "valid_max", "actual_range")
    attrs = {key: value for key, value in variable.attrs.items() if key not in stale}
    kept = ("grid_mapping", "preferred_chunks")
    encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    return xr.Variable(variable.dims, data, attrs, encoding)


def _difference_chunks(
    totals: Any, roles: np.ndarray, axis: int, falls: Falls, dtype: np.dtype
) -> Any:
    """Each chunk takes only the last row of the chunk before it, so no other waits in memory."""
    import dask.array  # It is slow to import, and `import xevmiss` loads this file.

    meta = np.empty((0,) * totals.ndim, dtype)
    n_chunks = totals.numblocks[axis]
    chunks = (*totals.chunks[:axis], (1,) * n_chunks, *totals.chunks[axis + 1 :])
    last_rows = totals.map_blocks(_last_row, axis, chunks=chunks, meta=meta.astype(totals.dtype))
    earlier = last_rows.blocks[(slice(None),) * axis + ([0, *range(n_chunks - 1)],)]
    role_chunks = [totals.chunks[k] if k == axis else 1 for k in range(totals.ndim)]
    own_roles = dask.array.from_array(roles, role_chunks)
    return dask.array.map_blocks(
        _amounts, totals, earlier, own_roles, axis, falls, chunks=totals.chunks, meta=meta
    )


def _last_row(values: np.ndarray, axis: int) -> np.ndarray:
    return values.take([-1], axis)


def _read_amounts(
    variable: xr.Variable, roles: np.ndarray, axis: int, falls: Falls, key: ArrayKey
) -> np.ndarray:
    """Part of a variable that is still in its file, read with one row more."""
    box = [k if isinstance(k, slice) else slice(k, k + 1) for k in key]
    start, stop, stride = box[axis].indices(variable.shape[axis])
    first = max(start - 1, 0)
    box[axis] = slice(first, max(stop, first))
    totals = variable[tuple(box)].values
    if totals.size:
        own_roles = roles.take(np.arange(first, stop), axis)
        totals = _amounts(totals, _last_row(totals, axis), own_roles, axis, falls)
    totals = totals[(slice(None),) * axis + (slice(start - first, None, stride),)]
    return totals[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)]


def _amounts(
    totals: np.ndarray, row_before: np.ndarray, roles: np.ndarray, axis: int, falls: Falls
) -> np.ndarray:
    dtype = np.promote_types(totals.dtype, np.float32)
    result = np.empty_like(totals, dtype)
    # These are views with time first.
    gain, total = np.moveaxis(result, axis, 0), np.moveaxis(np.asarray(totals, dtype), axis, 0)
    with np.errstate(invalid="ignore"):  # Infinities are gaps.
        np.subtract(total[1:], total[:-1], out=gain[1:])
        np.subtract(total[:1], np.moveaxis(row_before, axis, 0), out=gain[:1])
        if falls.are_resets and not falls.are_real:
            _mend_resets(gain, total, falls.bucket)
    roles = roles.ravel()
    gain[roles == AS_IS] = total[roles == AS_IS]
    gain[roles == UNKNOWN] = np.nan
    if not falls.are_real:
        np.maximum(result, 0, out=result)  # Packing makes a total that has not changed dip.
    return result


def _mend_resets(gain: np.ndarray, total: np.ndarray, bucket: float) -> None:
    """After a fall to under half, the total began again from zero. A lesser fall is a gap."""
    before = total - gain
    is_fall = gain < -SMALL_FALL * before
    mended = gain % bucket if bucket else np.where(total < before / 2, total, np.nan)
    gain[is_fall] = mended[is_fall]
    gain[(total < 0) | (before < 0)] = np.nan  # These can only be codes for missing values.
