"""What `xevmiss levels` and `xevmiss rarity` share: where a table goes, and how it is printed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click
import pandas as pd
import xarray as xr

from xevmiss.cli.point_flags import point_given
from xevmiss.cli.running import on_threads
from xevmiss.cli.saved_fit import open_fit
from xevmiss.cli.summary_command import echo
from xevmiss.core.metadata import read_attribute
from xevmiss.io.outputs import check_output, replacing
from xevmiss.report import spreadsheets
from xevmiss.report.chosen_cells import chosen, in_chunks
from xevmiss.report.facts import facts
from xevmiss.report.fit_words import climate_words, interval_words
from xevmiss.report.long_table_layout import flag_notes, table_section
from xevmiss.report.summary_layout import Row, Section, Summary

Command = TypeVar("Command", bound=Callable[..., Any])
MOST_ROWS_PRINTED = 20_000
MOST_ROWS_PRINTED_IF_SAVED = 60


def output_flags(command: Command) -> Command:
    overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
    output = click.option("--output", "-o", metavar="FILE", help="Save the table as .csv or .xlsx.")
    return output(overwrite(command))


@contextmanager
def chosen_fit(path: str, flags: Mapping[str, Any]) -> Iterator[xr.Dataset]:
    """The saved fit, at the points that the flags choose."""
    with open_fit(path) as fit, on_threads():
        point = point_given(fit, flags["lat"], flags["lon"], flags["labels"])
        yield in_chunks(chosen(fit, point))


def checked_target(source: str, flags: Mapping[str, Any], n_rows: int) -> Path | None:
    """Where the table is saved, if anywhere. One that fits nowhere is refused before the work."""
    if flags["output"] is None:
        if n_rows > MOST_ROWS_PRINTED:
            raise ValueError(
                f"The table has {n_rows:,} rows, too many to print. Save it with --output "
                "table.csv, or choose points with --lat and --lon, or --point."
            )
        return None
    target, inputs = Path(flags["output"]).expanduser(), [Path(source).expanduser()]
    check_output(target, spreadsheets.SUFFIXES, overwrite=flags["overwrite"], inputs=inputs)
    spreadsheets.require_room(target, n_rows)
    return target


def deliver(
    subject: str,
    fit: xr.Dataset,
    answer: xr.Dataset,
    table: pd.DataFrame,
    target: Path | None,
    sentences: Sequence[str] = (),
) -> None:
    """Save the table if that is wanted, and print it unless it is long and saved."""
    title = f"{subject} of the {fit['block_extreme'].attrs['long_name']}"
    about, notes = [*facts(fit), *_question(answer)], flag_notes(table)
    if target:
        with replacing(target) as scratch:
            if target.suffix.lower() == ".csv":
                spreadsheets.save_csv(table, scratch)
            else:
                rows = [[title], *about, *([note] for note in (*sentences, *notes))]
                spreadsheets.save_workbook(table, scratch, subject, rows)
    is_printed = not target or len(table) <= MOST_ROWS_PRINTED_IF_SAVED
    body = (
        [table_section(fit, table), *(Section(notes=[s]) for s in sentences)] if is_printed else []
    )
    echo(Summary(title, [Section(rows=about), *body, Section(notes=notes)]))
    if target:
        click.echo(f"\nSaved {click.format_filename(target)}")


def _question(answer: xr.Dataset) -> list[Row]:
    rows: list[Row] = [
        ("At", climate_words(answer)),
        ("Reference", climate_words(answer, "reference")),
        ("Interval", read_attribute(answer, "interval") and interval_words(answer)),
    ]
    return [row for row in rows if row[1]]
