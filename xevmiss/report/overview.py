"""What a notebook shows for `data.evmiss`.

A fit or an answer shows its summary. Anything else says what it holds, and what to call next. A
glance must cost nothing, so no lazy array is computed, and no record is read from its file.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import duration_label, has_counts, read_attribute
from xevmiss.core.compat import is_in_memory, wrapped_array
from xevmiss.core.coordinates import Data, bounds_and_mappings
from xevmiss.inference.points import label_text
from xevmiss.report import words
from xevmiss.report.layout import Row, Section, Summary, format_significant
from xevmiss.time.calendars import dates_along, time_dimensions

MOST_VALUES = 50_000_000  # The range of a larger array would take a noticeable time.
MOST_VARIABLES = 20
NOT_COMPUTED = "It has not been computed. Call .compute() on it, or .evmiss.summary()."
NEXT_FOR_RECORD = (
    "Next: .evmiss.plot.gaps() shows the gaps, .evmiss.screen() lists suspect values, and "
    ".evmiss.fit() gives return levels."
)


def overview(data: Data, summarise: Callable[[], Summary] | None = None) -> Summary:
    """`summarise` gives the summary of a result, or a ValueError if there is none."""
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name="")
    is_lazy = any(variable.chunks is not None for variable in dataset.variables.values())
    if summarise and not is_lazy:
        with suppress(ValueError, KeyError):  # It is no result, or has lost some of its variables.
            return summarise()
    if "block_extreme" in dataset and "quantity" in dataset["block_extreme"].attrs:
        if is_lazy and "status" in dataset and "mu" in dataset and "min_blocks" in dataset.attrs:
            return _lazy_fit(dataset)
        if has_counts(dataset):
            return _table(dataset)
    dims = time_dimensions(dataset, dataset.dims)
    if dims and "xevmiss_format" not in dataset.attrs:
        rows = [*_time_rows(dates_along(dataset, dims[0])), *_size_rows(dataset, dims[0])]
        return Summary("A record", [Section(rows=rows), _variables(data, [NEXT_FOR_RECORD])])
    if "xevmiss_format" in dataset.attrs:
        title, notes = "A result", [NOT_COMPUTED] * is_lazy
    else:
        title, notes = "Data with no dates", ["For block maxima, call xevmiss.from_blocks on it."]
    return Summary(title, [Section(rows=list(_size_rows(dataset))), _variables(data, notes)])


def _lazy_fit(fit: xr.Dataset) -> Summary:
    rows = [
        *_size_rows(fit["status"]),
        ("Model", words.model_words(fit)),
        ("Return periods", words.option_text(read_attribute(fit, "return_periods"))),
        ("Interval", read_attribute(fit, "interval") or "none"),
    ]
    return Summary(
        f"A lazy fit. {words.fit_title(fit)}", [Section(rows=rows, notes=[NOT_COMPUTED])]
    )


def _table(table: xr.Dataset) -> Summary:
    rows = [("Blocks", f"{table.sizes.get('block', 1):,}"), *_size_rows(table, "block")]
    if "year" in table.coords and table["year"].size:
        rows.append(("Years", f"{table['year'].values.min():g} to {table['year'].values.max():g}"))
    shown = table[["block_extreme", "n_observed", "n_possible"]]
    sections = [Section(rows=rows), _variables(shown, ["Next: .evmiss.fit() gives return levels."])]
    return Summary(f"A block table of {words.quantity_name(table)}", sections)


def _time_rows(dates: pd.Index | None) -> Iterator[Row]:
    if dates is None or len(dates := dates.dropna()) < 2:
        return
    yield "Dates", f"{label_text(dates.min())} to {label_text(dates.max())} ({len(dates):,})"
    step = pd.to_timedelta(np.diff(dates.sort_values())).median()
    yield "Usual step", duration_label(step / pd.Timedelta(hours=1))


def _size_rows(data: Data, along: object = None) -> Iterator[Row]:
    if sizes := [f"{size:,} {dim}" for dim, size in data.sizes.items() if dim != along]:
        yield "Dimensions", " x ".join(sizes)


def _variables(data: Data, notes: list[str]) -> Section:
    """A row for each variable, with its range if that is at hand."""
    if isinstance(data, xr.DataArray):
        arrays = [data]
    else:
        arrays = [data[name] for name in data.data_vars if name not in bounds_and_mappings(data)]
    rows = [
        (str(array.name or ""), words.axis_label(array), *_range_cells(array.variable))
        for array in arrays[:MOST_VARIABLES]
    ]
    more = [f"And {len(arrays) - len(rows):,} more variables."] * (len(arrays) > len(rows))
    header = ("variable", "", "least", "greatest", "NaN") if rows else ()
    return Section(header, rows, [*more, *notes], n_labels=2)


def _range_cells(variable: xr.Variable) -> Row:
    is_plain = is_in_memory(variable) and isinstance(wrapped_array(variable), np.ndarray)
    is_number = variable.dtype.kind in "iuf" and "flag_meanings" not in variable.attrs
    if not (is_plain and is_number and 0 < variable.size <= MOST_VALUES):
        return ("-" if is_plain else "not read", "", "")
    ends = (float(end.reduce(variable.values, axis=None)) for end in (np.fmin, np.fmax))
    return (
        *(format_significant(end, 5) for end in ends),
        f"{np.isnan(variable.values).mean():.1%}",
    )
