"""A record as the checks see it: a series for each cell, its months in figures, and its neighbours.

The checks need each cell's whole series, and single days of its neighbours'. So the record is read
once, into one array on (cell, row). If that is large, it lies in a temporary file.
"""

import math
import re
import shutil
import tempfile
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xevmiss.blocks.series import float_type
from xevmiss.core.compat import chunk_slices, is_in_memory
from xevmiss.core.jit import entry_point, read_only
from xevmiss.core.parallel import n_threads, run_in_batches
from xevmiss.core.places import cell_places
from xevmiss.io.files import reading_chunks
from xevmiss.io.options import is_code
from xevmiss.io.record import Record
from xevmiss.time.calendars import Calendar

MOST_BYTES_IN_MEMORY = 2**30
BATCH_VALUES = 2_000_000
VALUES_COPIED = 2**15  # Copying so many at a time keeps a transposition within the cache.
FEWEST_CELLS_COPIED = 8
N_NEARBY = 16  # So many neighbours are known. A check uses the nearest of them that have values.
SMALLEST_ATOM = 0.02  # A series has a floor if this share of its values lies exactly on it.
NEAR_ZERO = 0.15  # The low values of an amount are under this share of its high ones.
# On a mild coast, temperatures can look like amounts.
TEMPERATURE_UNITS = re.compile(r"(°|deg(rees?)?[_ ]?)?([CFK]|celsius|fahrenheit|kelvin)", re.I)


class Months(NamedTuple):
    """Each cell's figures for each month, on (cell, month). The extremes of no values are NaN."""

    n_values: np.ndarray
    total: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray
    n_lowest: np.ndarray  # How many values equal the lowest

    @property
    def means(self) -> np.ndarray:
        return self.total / np.where(self.n_values, self.n_values, np.float32(np.nan))


class Profile(NamedTuple):
    """What kind of quantity each cell holds, as its months show."""

    n_months: np.ndarray  # that have values
    low: np.ndarray  # A value that it falls to about once a year
    high: np.ndarray
    has_floor: np.ndarray  # Whether it often rests on its lowest value, as rain does on 0
    is_amount: np.ndarray  # Whether it starts from 0 and varies by factors, as rain and flow do
    is_smooth: np.ndarray  # Whether it is like a temperature or a pressure, with no zero in sight
    n_on_floor: np.ndarray  # On (cell, month): how many values equal `low`


class Suspect(NamedTuple):
    """One row of the table, by positions in the survey."""

    cell: int
    first: int  # Its first and last row
    last: int
    value: float
    check: str
    reason: str


@dataclass(frozen=True, eq=False)
class Survey:
    values: np.ndarray  # On (cell, row), in order of time, with NaN for all that is missing
    rows: np.ndarray  # The record's own position of each row
    ticks: np.ndarray
    calendar: Calendar
    edges: np.ndarray  # The first row of each month that has rows, and then the number of rows
    month_numbers: np.ndarray  # Counted from January of year 0
    months: Months
    profile: Profile
    neighbours: np.ndarray  # On (cell, neighbour), the nearest first, and padded with -1
    units: str

    def figures_of(self, cells: np.ndarray | slice) -> tuple[Months, Profile]:
        months, profile = ([x[cells] for x in each] for each in (self.months, self.profile))
        return Months(*months), Profile(*profile)

    def by_year(self, monthly: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Figures on (cell, month), laid out on (cell, year, month of the year)."""
        places = self.month_numbers - self.month_numbers[0] // 12 * 12
        laid_out = np.full((len(monthly), places[-1] // 12 + 1, 12), fill, monthly.dtype)
        is_unbroken = places[-1] - places[0] < len(places)  # A slice is much quicker.
        index = slice(places[0], places[-1] + 1) if is_unbroken else places
        laid_out.reshape(len(monthly), laid_out.shape[1] * 12)[:, index] = monthly
        return laid_out

    def make_gaps(self, suspects: Sequence[Suspect]) -> None:
        """Take the suspects out, so that they hide no others."""
        for suspect in suspects:
            self.values[suspect.cell, suspect.first : suspect.last + 1] = np.nan
        self.sum_up(np.unique([suspect.cell for suspect in suspects]).astype(np.int64))

    def sum_up(self, cells: np.ndarray) -> None:
        """Work out these cells' months and profiles."""
        values = read_only(self.values, self.values.dtype)
        is_temperature = bool(TEMPERATURE_UNITS.fullmatch(self.units))

        def work(batch: slice) -> None:
            own = cells[batch]
            sum_up_months(values, read_only(own, np.int64), self.edges, self.months)
            profile = _describe_cells(Months(*(x[own] for x in self.months)), is_temperature)
            for whole, part in zip(self.profile, profile, strict=True):
                whole[own] = part

        run_in_batches(work, len(cells), cells_per_batch(self), threaded=True)

    def quantity(self, value: float) -> str:
        """A value with its units, for a reason."""
        digits = f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:z.3g}"
        return f"{digits} {self.units}".strip()


def _describe_cells(months: Months, is_temperature: bool) -> Profile:
    lowest = np.sort(months.lowest, axis=1)
    n_months = np.count_nonzero(months.n_values, axis=1)
    low, high = _pick(lowest, n_months, 0.1), quantiles(months.highest, 0.9)
    n_on_floor = months.n_lowest * (months.lowest == low[:, None])
    has_floor = n_on_floor.sum(axis=1) > SMALLEST_ATOM * months.n_values.sum(axis=1)
    is_skewed = high - low > 2 * (quantiles(months.means, 0.5) - low)
    is_signed = _pick(lowest, n_months, 0.02) < -0.001 * high  # By more than rounding
    is_smooth = is_signed | is_temperature | (low > high / 2)
    is_amount = is_skewed & (low < NEAR_ZERO * high) & ~is_smooth
    return Profile(n_months, low, high, has_floor, is_amount, is_smooth, n_on_floor)


def quantiles(values: np.ndarray, share: float) -> np.ndarray:
    """One of the values along the last axis, NaN apart. NumPy's own is too slow with NaN."""
    return _pick(np.sort(values, axis=-1), count_known(values), share)


def _pick(ordered: np.ndarray, n_known: np.ndarray, share: float) -> np.ndarray:
    ranks = np.rint(share * np.maximum(n_known - 1, 0)).astype(np.intp)
    return np.take_along_axis(ordered, ranks[..., None], axis=-1)[..., 0]


def count_known(values: np.ndarray) -> np.ndarray:
    return (values == values).sum(axis=-1, dtype=np.int32)


def survey_record(record: Record, missing_values: Sequence[float] = ()) -> Survey:
    times = record.timestamps()
    rows = np.arange(len(times.ticks)) if times.order is None else times.order
    values = _read_series(record, times.order, missing_values)
    numbers, firsts = np.unique(times.calendar.month_of(times.ticks), return_index=True)
    shape = (len(values), len(numbers))
    kinds = (np.int32, values.dtype, values.dtype, values.dtype, np.int32)
    units = str(record.array.attrs.get("units") or "")
    survey = Survey(
        values=values,
        rows=rows,
        ticks=times.ticks,
        calendar=times.calendar,
        edges=read_only(np.append(firsts, len(rows)), np.int64),
        month_numbers=numbers,
        months=Months(*(np.empty(shape, kind) for kind in kinds)),
        profile=Profile(
            n_months=np.empty(len(values), np.int32),
            low=np.empty(len(values), values.dtype),
            high=np.empty(len(values), values.dtype),
            has_floor=np.empty(len(values), bool),
            is_amount=np.empty(len(values), bool),
            is_smooth=np.empty(len(values), bool),
            n_on_floor=np.empty(shape, np.int32),
        ),
        neighbours=np.full((len(values), N_NEARBY), -1),
        units="" if units == "1" else units,
    )
    survey.sum_up(np.arange(len(values)))
    _find_neighbours(record, survey.profile.n_months > 0, survey.neighbours)
    return survey


def cells_per_batch(survey: Survey) -> int:
    return max(BATCH_VALUES // survey.values.shape[1], 1)


@entry_point
def sum_up_months(values: np.ndarray, cells: np.ndarray, edges: np.ndarray, out: Months) -> None:
    for cell in cells:
        for month in range(len(edges) - 1):
            own = values[cell, edges[month] : edges[month + 1]]
            n_values, total, highest, lowest = 0, 0.0, -math.inf, math.inf
            for value in own:  # A comparison with NaN is false.
                n_values += value == value
                total += value if value == value else 0.0
                highest = value if value > highest else highest
                lowest = value if value < lowest else lowest
            n_lowest = 0
            for value in own:
                n_lowest += value == lowest
            out.n_values[cell, month], out.total[cell, month] = n_values, total
            out.highest[cell, month] = highest if n_values else math.nan
            out.lowest[cell, month] = lowest if n_values else math.nan
            out.n_lowest[cell, month] = n_lowest


# Reading the record once


def _read_series(record: Record, order: np.ndarray | None, codes: Sequence[float]) -> np.ndarray:
    variable = record.array.variable
    dims = (*(dim for dim in variable.dims if dim != record.dim), record.dim)
    series = _allocate(tuple(variable.sizes[dim] for dim in dims), float_type(variable.dtype))
    for index, part in _parts(variable, record.dim):
        target = series[tuple(index[variable.get_axis_num(dim)] for dim in dims)]
        part = np.moveaxis(part, variable.get_axis_num(record.dim), -1)
        size = max(BATCH_VALUES * len(part) // part.size, FEWEST_CELLS_COPIED)
        run_in_batches(partial(_copy, part, target, codes), len(part), size, threaded=True)
    series = series.reshape(-1, series.shape[-1])
    for row in series if order is not None else ():
        row[:] = row[order]
    return series


def _copy(part: np.ndarray, target: np.ndarray, codes: Sequence[float], cells: slice) -> None:
    part, target = part[cells], target[cells]
    n_rows = max(VALUES_COPIED * part.shape[-1] // part.size, 64)
    for start in range(0, part.shape[-1], n_rows):
        own = part[..., start : start + n_rows].astype(target.dtype, order="C")
        own[np.isinf(own)] = np.nan
        for code in codes:
            own[is_code(own, code)] = np.nan
        target[..., start : start + n_rows] = own


def _allocate(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if n_bytes <= MOST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    if n_bytes > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise OSError(
            f"screen() needs {n_bytes / 1e9:,.1f} GB for a copy of this record, and the folder "
            f"{tempfile.gettempdir()} has {free / 1e9:,.1f} GB free. Screen a region at a time, or "
            "name another folder in the environment variable TMPDIR."
        )
    with tempfile.TemporaryFile() as file:  # It has no name, and lasts as long as the array.
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))


def _parts(variable: xr.Variable, dim: Hashable) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Each part of the record, and where it lies. Only a few are in memory at a time."""
    if not variable.chunks and is_in_memory(variable):
        yield (slice(None),) * variable.ndim, variable.values
        return
    array = (variable if variable.chunks else variable.chunk(reading_chunks(variable, dim))).data
    places, chunks = chunk_slices(array.chunks), array.to_delayed().ravel()
    size = max(2 * n_threads(), MOST_BYTES_IN_MEMORY // 4 * len(chunks) // array.nbytes)
    for start in range(0, len(chunks), size):
        parts = dask.compute(*chunks[start : start + size], optimize_graph=False)
        filled = (np.ma.filled(part, np.nan) for part in parts)
        yield from zip(places[start : start + size], filled, strict=True)


# Neighbours


def _find_neighbours(record: Record, has_values: np.ndarray, out: np.ndarray) -> None:
    """Find each cell's nearest others. Members of an ensemble, say, are each their own network."""
    cells = record.labelled.isel({record.dim: 0}, drop=True)
    places = cell_places(cells)
    if places is None or places.ndim == 1:
        return
    dims = places.dims[:-1]
    numbers = xr.Variable(cells.dims, np.arange(cells.size).reshape(cells.shape))
    points = places.values.reshape(-1, places.shape[-1])
    for network in numbers.transpose(..., *dims).values.reshape(-1, len(points)):
        known = np.flatnonzero(np.isfinite(points).all(axis=1) & has_values[network])
        if len(known) < 2:
            continue
        nearest = KDTree(points[known]).query(points[known], min(N_NEARBY + 1, len(known)))[1]
        # Another gauge at the same place may come before the cell itself.
        others = np.argsort(nearest == np.arange(len(known))[:, None], axis=1, kind="stable")
        nearest = np.take_along_axis(nearest, others[:, :-1], axis=1)
        out[network[known], : nearest.shape[1]] = network[known[nearest]]
