"""`screen()`: run the checks in turn, and make a table of what they find.

What one check finds is made a gap in the survey's own copy before the next check runs. So a year in
other units is one row, and not hundreds of spikes, and one wrong value cannot vouch for another.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.yearly import tabulate_years
from xevmiss.core.cf import has_counts, sign_of
from xevmiss.core.coordinates import is_id
from xevmiss.core.messages import warn
from xevmiss.core.parallel import run_in_batches
from xevmiss.core.places import find_places, is_spatial, set_place_coords
from xevmiss.core.progress import shows_progress
from xevmiss.io.record import Record, TimeAxis, find_record
from xevmiss.options import ScreenOptions
from xevmiss.screening.outliers import FEWEST_MONTHS, find_outliers
from xevmiss.screening.stretches import find_codes, find_other_units, find_runs
from xevmiss.screening.survey import Survey, Suspect, cells_per_batch, survey_record
from xevmiss.screening.witnesses import FEWEST_PEAKS, find_setting

COLUMNS = ("start", "end", "value", "check", "reason")
MOST_ROUNDS = 40  # A round finds at most one wrong value in each month of a cell.

Check = Callable[[Survey, np.ndarray], Iterable[Suspect]]


@shows_progress("Screening")
def screen(
    data: xr.Dataset | xr.DataArray, variable: Hashable | None, options: ScreenOptions
) -> pd.DataFrame:
    if (
        has_counts(data)
        or tabulate_years(data, variable, BlockOptions(dim=options.dim)) is not None
    ):
        raise ValueError(
            "screen() needs the raw record, and this holds only its blocks. Call it on the record. "
            "A fit checks a table's extremes itself: see its cautions."
        )
    record = find_record(set_place_coords(data), variable, TimeAxis(options.dim))
    survey = survey_record(record, np.ravel(options.missing_values or ()).tolist())
    n_months = survey.profile.n_months
    cells = np.flatnonzero(n_months >= FEWEST_MONTHS)
    warn(_short_record_notes(n_months))

    if not len(cells):
        return _make_table(record, survey, [])

    suspects = []
    for check in (find_codes, find_runs, find_other_units):
        suspects += _run_check(check, survey, cells)
    check = partial(find_outliers, setting=find_setting(survey, sign_of(options.extreme)))
    for _ in range(MOST_ROUNDS):
        found = _run_check(check, survey, cells)
        suspects += found
        cells = np.unique([suspect.cell for suspect in found]).astype(np.intp)
        cells = cells[survey.profile.n_months[cells] >= FEWEST_PEAKS]
        if not len(cells):
            break
    return _make_table(record, survey, sorted(suspects))


def _run_check(check: Check, survey: Survey, cells: np.ndarray) -> list[Suspect]:
    """Gaps are made only after all the batches, so the result does not depend on their order."""
    found: list[Suspect] = []

    def work(batch: slice) -> None:
        found.extend(list(check(survey, cells[batch])))

    run_in_batches(work, len(cells), cells_per_batch(survey), threaded=True)
    survey.make_gaps(found)
    return found


def _short_record_notes(n_months: np.ndarray) -> list[str]:
    n_short = np.count_nonzero((n_months > 0) & (n_months < FEWEST_MONTHS))
    if not n_short and n_months.any():
        return []
    which = f"{n_short:,} of the {len(n_months):,} series were"
    if len(n_months) == 1 or not n_short:
        which = "The record was"
    return [
        f"{which} not screened. It takes values in {FEWEST_MONTHS} months to show what is usual."
    ]


def _make_table(record: Record, survey: Survey, suspects: list[Suspect]) -> pd.DataFrame:
    found = pd.DataFrame(suspects, columns=Suspect._fields)
    cell, first, last = (found[name].to_numpy(np.intp) for name in ("cell", "first", "last"))
    cells = record.labelled.isel({record.dim: 0}, drop=True)
    index = np.unravel_index(cell, cells.shape) if cells.ndim else ()
    positions = {dim: xr.Variable("row", k) for dim, k in zip(cells.dims, index, strict=True)}
    table = {}
    for name in _naming_coordinates(cells):
        labels = cells[name].variable.to_base_variable().compute()
        own = labels.isel({dim: positions[dim] for dim in labels.dims}).values
        own = np.char.decode(own, errors="replace") if own.dtype.kind == "S" else own
        table[str(name)] = np.broadcast_to(own, cell.shape)
    assert record.dates is not None
    # Rounded, or single precision would show 86.7 as 86.699997.
    digits = 7 if survey.values.dtype == np.float32 else 12
    values = np.array([f"{value:.{digits}g}" for value in found["value"]], np.float64)
    dates = [record.dates[survey.rows[rows]] for rows in (first, last)]
    dates = [each if isinstance(each, pd.DatetimeIndex) else each.values for each in dates]
    columns = (*dates, values, found["check"].astype(str), found["reason"].astype(str))
    return pd.DataFrame(table | dict(zip(COLUMNS, columns, strict=True)))


def _naming_coordinates(cells: xr.DataArray) -> list[Hashable]:
    """What names a cell: its ids and its index, or else its position and its place.

    A series that was picked from a network keeps its name, so its rows serve for the network too.
    """
    coords = {
        name: c
        for name, c in cells.coords.variables.items()
        if name not in COLUMNS and "grid_mapping_name" not in c.attrs and c.dtype.kind not in "Mm"
    }
    places = [name for name in (find_places(cells) or ())[:2] if name in coords]
    names: list[Hashable] = []
    for dim in cells.dims:
        along = [name for name, c in coords.items() if c.dims == (dim,)]
        if isinstance(cells.indexes.get(dim), pd.MultiIndex):
            names += cells.indexes[dim].names
            continue
        ids = [
            n for n in along if n == dim or is_id(n, coords[n]) or coords[n].dtype.kind in "OSUT"
        ]
        ids = [name for name in ids if pd.Index(coords[name].values).is_unique]
        if dim in ids:
            ids = [dim, *(name for name in ids if is_id(name, coords[name]))]
        names += ids[:2] or [dim, *(name for name in places if dim in coords[name].dims)]
    scalars = [n for n, c in coords.items() if not c.ndim and not isinstance(c.values[()], tuple)]
    scalars = [name for name in scalars if pd.notna(coords[name].values[()])]
    labels = [name for name in scalars if coords[name].dtype.kind != "f"]
    is_named = any(
        coords[name].dtype.kind in "OSUT" or is_id(name, coords[name]) for name in labels
    )
    labels += [name for name in scalars if is_spatial(cells, name) and not is_named]
    return list(dict.fromkeys([*labels, *names]))
