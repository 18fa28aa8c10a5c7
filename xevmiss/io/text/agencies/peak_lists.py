"""Lists of peaks with their gaps: the .PT files of the UK's National River Flow Archive.

Such a file has a threshold, a period of record, the stretches that are missing or rejected, and
every independent peak over the threshold. That is a block table of peaks already, so it is read as
one. Each water year is exposed for the days that were observed, and a year with no peak is known to
have stayed under the threshold.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import label_table
from xevmiss.io.text.agencies.water import nrfa_sections, water_years
from xevmiss.io.text.cells import TableError, fold_name, plain_number, quote
from xevmiss.io.text.dates import read_dates
from xevmiss.io.text.numbers import read_numbers
from xevmiss.io.text.source import WATER_YEARS, TextSource
from xevmiss.io.text.table import Column, NumberedRow

QUANTITY = "flow"
LONGEST_RECORD = np.timedelta64(366_000, "D")


def is_peak_list(source: TextSource) -> bool:
    return bool(source.search(r"^\W*\[(POT (?:Details|Values))\]"))


def read_peak_list(source: TextSource, variable: str | None) -> tuple[xr.Dataset, list[str]]:
    """The block table of the peaks, and remarks on any that were left out."""
    if variable is not None and variable.lower() not in (QUANTITY, "column_2"):
        raise TableError(
            f"its threshold and its peaks are of {QUANTITY!r}, and not of {quote(variable)}. "
            "Leave out variable=."
        )
    sections = nrfa_sections(source)
    details = {fold_name(cells[0]): (line, cells[1:]) for line, cells in sections["pot details"]}
    for needed in ("Record Period", "Threshold"):
        if needed.lower() not in details:
            raise TableError(f"[POT Details] has no {needed!r}. Download the file again.")
    threshold = _read_threshold(*details["threshold"])
    ((first, last),) = _read_periods(source, [details["record period"]])
    if last - first > LONGEST_RECORD:
        raise TableError(f"its record runs from {first} to {last}. Correct the mistyped year.")
    days = np.arange(first, last + 1)
    dates, flows = _read_peaks(source, sections["pot values"])

    gaps, rejected = (_read_periods(source, sections[f"pot {s}"]) for s in ("gaps", "rejected"))
    reasons = {
        "outside the period of record": (dates < first) | (dates > last),
        "in periods that the archive rejects": _is_within(dates, rejected),
        # A gap's first and last days are partly observed, and the archive lists peaks on them.
        "inside gaps": _is_within(dates, gaps + np.array([1, -1])),
        "with no flow": ~(flows >= 0),
        "under the threshold": flows < threshold,
    }
    is_kept, counts = np.ones(len(dates), bool), []
    for reason, is_left_out in reasons.items():
        if count := np.count_nonzero(is_kept & is_left_out):
            counts.append(f"{count:,} {reason}")
        is_kept &= ~is_left_out
    is_missing = _is_within(days, gaps) | _is_within(days, rejected)
    is_missing |= np.isin(days, dates[reasons["with no flow"]])
    observed = np.union1d(days[~is_missing], dates[is_kept])

    if (flows[is_kept] == threshold).any():  # Only what exceeds the threshold is a peak.
        threshold = float(np.nextafter(threshold, -np.inf))
    station = next((cells[0] for _, cells in sections["station number"]), None)
    years = np.unique(water_years(days))
    table = _as_table(years, observed, dates[is_kept], flows[is_kept], threshold, station)
    return table, [f"Peaks were left out: {'; '.join(counts)}."] if counts else []


def _read_threshold(line: int, cells: list[str]) -> float:
    threshold = plain_number(".".join(filter(None, cells)))  # A decimal comma splits it in two.
    if not 0 <= threshold < np.inf:
        raise TableError(f"line {line} has no threshold. Give it the flow that every peak exceeds.")
    return threshold


def _read_days(source: TextSource, rows: Sequence[NumberedRow], position: int) -> np.ndarray:
    texts = [[*cells, "", ""][position] for _, cells in rows]
    codes, distinct = pd.factorize(np.array(texts, object))
    column = Column("", position, distinct.tolist(), codes, np.array([line for line, _ in rows]))
    return read_dates(column, source.hints.date_format).values.astype("M8[D]")


def _read_periods(source: TextSource, rows: Sequence[NumberedRow]) -> np.ndarray:
    """The first and the last day of each period, on (period, 2)."""
    if not rows:
        return np.empty((0, 2), "M8[D]")
    periods = np.column_stack([_read_days(source, rows, position) for position in (0, 1)])
    for (line, _), (first, last) in zip(rows, periods, strict=True):
        if last < first:
            raise TableError(f"the period on line {line} ends before it begins. Correct it.")
    return periods


def _read_peaks(source: TextSource, rows: list[NumberedRow]) -> tuple[np.ndarray, np.ndarray]:
    """The day and the flow of each peak. A line that is there twice counts once."""
    if not rows:
        raise TableError("it lists no peaks under [POT Values]. Use the station's annual maxima.")
    # A list that was cut short would pass for years with no flood.
    if not any(re.match(r"\W*\[end\]", line, re.I) for line in list(source.lines())[rows[-1][0] :]):
        raise TableError("its list of peaks has no [END], so it was cut short. Download it again.")
    rows = list({tuple(cells): (line, cells) for line, cells in rows}.values())
    days = _read_days(source, rows, 0)
    table = source.table_of(["date", QUANTITY, "stage"], rows)
    return days, read_numbers([table.columns[1]], table)[0]


def _is_within(days: np.ndarray, periods: np.ndarray) -> np.ndarray:
    is_inside = (days[:, None] >= periods[:, 0]) & (days[:, None] <= periods[:, 1])
    return np.asarray(is_inside.any(axis=1))


def _as_table(
    years: np.ndarray,
    observed: np.ndarray,
    dates: np.ndarray,
    flows: np.ndarray,
    threshold: float,
    station: str | None,
) -> xr.Dataset:
    """The table of these water years, from the days that were `observed` and the peaks."""
    edges = (np.append(years, years[-1] + 1) - 1970).astype("M8[Y]") + np.timedelta64(9, "M")
    edges = edges.astype("M8[D]")
    n_observed = np.diff(np.searchsorted(observed, edges))
    order = np.lexsort([-flows, water_years(dates)])
    blocks = water_years(dates)[order] - years[0]
    ranks = np.arange(len(blocks)) - np.searchsorted(blocks, blocks)
    # The last rank stays empty, which says that no block had further peaks.
    peaks = np.full((len(years), ranks.max(initial=0) + 2), np.nan)
    peaks[blocks, ranks] = flows[order]
    variables = {
        "block_extreme": xr.Variable("block", peaks[:, 0].copy()),
        "n_observed": xr.Variable("block", n_observed.astype(np.int32)),
        "n_possible": xr.Variable("block", np.diff(edges).astype(np.int32)),
        "in_record": xr.Variable("block", np.ones(len(years), np.int8)),
        "block_peaks": xr.Variable(("block", "rank"), peaks),
        "threshold": xr.Variable((), threshold),
    }
    is_quiet = np.isnan(peaks[:, 0]) & (n_observed > 0)
    if is_quiet.any():
        variables["block_upper"] = xr.Variable("block", np.where(is_quiet, threshold, np.nan))
    starts = edges.astype("M8[s]")
    coordinates = {"block": starts[:-1], "block_end": starts[1:], "year": years.astype("i4") + 1}
    options = {"extreme": "max", "blocks_per_year": 1.0, "dim": "time", "threshold": threshold}
    options |= {"block": WATER_YEARS["default_block"], "step": "1D", "edges": "keep"}
    quantity = xr.DataArray(np.nan, name=QUANTITY, attrs={"units": "m3/s"})
    carried = xr.Dataset(coords={"station": station} if station else {})
    return label_table(variables, coordinates, quantity, carried, options)
