"""What `exclude=` took out of a record, for the summary, the page and the workbook.

A fit keeps the rows of the whole call, so one station that is picked from it lists them all.
"""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from xevmiss.io.exclusions import SHEET, saved_exclusions
from xevmiss.report.layout import Row, Section

MOST_ROWS_IN_SUMMARY = 6
MOST_ROWS_ON_PAGE = 1000
NOT_LABELS = ("start", "end", "year", "value", "check", "reason", "n_values")


def excluded_fact(fit: xr.Dataset) -> Iterator[Row]:
    """A row for the head of a report, if anything was excluded."""
    rows = saved_exclusions(fit)
    if len(rows):
        text = f"{_count(len(rows), 'row')}, covering {_count(rows['n_values'].sum(), 'value')}"
        n_idle = (rows["n_values"] == 0).sum()
        yield "Excluded", f"{text}; {_count(n_idle, 'row')} matched nothing" if n_idle else text


def excluded_section(fit: xr.Dataset) -> Section:
    """The rows in words: where and when, and then what and why."""
    rows, most_rows = saved_exclusions(fit), MOST_ROWS_IN_SUMMARY
    notes = [describe_row(row) for _, row in rows.head(most_rows).iterrows()]
    notes = [f"Excluded {note}" for note in notes]
    if len(rows) > most_rows:
        notes.append(f"And {len(rows) - most_rows:,} more. For all, call .evmiss.exclusions().")
    return Section(notes=notes)


def excluded_table(fit: xr.Dataset) -> Section:
    """The rows for a page, which has room for a column each."""
    rows = saved_exclusions(fit)
    described = [_describe_parts(row) for _, row in rows.head(MOST_ROWS_ON_PAGE).iterrows()]
    columns = zip(("Where", "When", "value", "reason"), *described, strict=True)
    kept = {column[0]: column[1:] for column in columns if any(column[1:])}
    n_more = len(rows) - MOST_ROWS_ON_PAGE
    notes = [f"And {n_more:,} more. For all, call .evmiss.exclusions()."] if n_more > 0 else []
    table = list(zip(*kept.values(), strict=True))
    return Section(list(kept), table, notes, 1 + ("Where" in kept), int("reason" in kept))


def describe_row(row: pd.Series) -> str:
    """Such as "station Ada, 1987-10-16 (86.7): The next highest value is 45.6."."""
    where, when, value, why = _describe_parts(row)
    text = ", ".join(filter(None, [where, when])) + (f" ({value})" if value else "")
    return f"{text}: {why}" if why else f"{text}."


def _describe_parts(row: pd.Series) -> tuple[str, str, str, str]:
    """Where, when, what value and why."""
    texts = {str(name): str(cell) for name, cell in row.items() if pd.notna(cell) and cell != ""}
    labels = [f"{name} {text}" for name, text in texts.items() if name not in NOT_LABELS]
    when = " to ".join(dict.fromkeys([texts["start"], texts["end"]])).replace(" 00:00:00", "")
    if texts.get("n_values") == "0":
        when += ", which matched nothing"
    why = texts.get("reason", texts.get("check", ""))
    return ", ".join(labels), when, texts.get("value", "").removesuffix(".0"), why


def excluded_sheets(fit: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The workbook's sheet of these rows, if there are any. `exclude=` can read it back."""
    rows = saved_exclusions(fit)
    return {SHEET: rows} if len(rows) else {}


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
