"""`xevmiss levels` and `xevmiss rarity`: questions that a saved fit answers with a table.

Both choose points of the fit, check that the table has somewhere to go, and only then compute it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar

import click
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.cli.flags import Command, GroupedCommand, given_keywords, given_point, point_flags
from xevmiss.cli.running import on_threads
from xevmiss.cli.summary import open_fit, print_report
from xevmiss.core.cf import read_attribute
from xevmiss.core.options import Option, Options, gather_lists, parse_numbers
from xevmiss.inference.options import (
    AT,
    PERIODS,
    AttributionQuestion,
    ClimateQuestion,
    LevelQuestion,
    Periods,
    RarityQuestion,
)
from xevmiss.inference.rarity import probability_ratio, return_period, sentence
from xevmiss.inference.return_levels import return_level
from xevmiss.io.save import check_output, replacing
from xevmiss.model.options import Climate
from xevmiss.report import spreadsheets
from xevmiss.report.cautions import block_notes, warning_notes
from xevmiss.report.facts import chunk_if_large, fact_rows, select_points
from xevmiss.report.layout import Row, Section, Summary
from xevmiss.report.tables import flag_notes, table_of_levels, table_of_rarity, table_section
from xevmiss.report.words import (
    cell_sizes,
    climate_words,
    interval_words,
    naming_coordinates,
    place_words,
    report_title,
)
from xevmiss.report.workbook import write_answer

MOST_ROWS_PRINTED = 20_000
MOST_ROWS_PRINTED_IF_SAVED = 60
MOST_SENTENCES = 6


# What the two commands share


def output_flags(command: Command) -> Command:
    overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
    output = click.option("--output", "-o", metavar="FILE", help="Save the table as .csv or .xlsx.")
    return output(overwrite(command))


@contextmanager
def open_fit_at_points(path: str, flags: Mapping[str, Any]) -> Iterator[xr.Dataset]:
    """The saved fit, at the points that the flags choose."""
    with open_fit(path) as fit, on_threads():
        point = given_point(fit, flags["lat"], flags["lon"], flags["labels"])
        yield chunk_if_large(select_points(fit, point))


def output_path(source: str, flags: Mapping[str, Any], n_rows: int) -> Path | None:
    """The file to save the table in, if any. Refuse a table too long for where it is to go."""
    if flags["output"] is None:
        if n_rows > MOST_ROWS_PRINTED:
            raise ValueError(
                f"The table has {n_rows:,} rows, too many to print. Save it with --output "
                "table.csv, or choose points with --lat and --lon, or --point."
            )
        return None
    target = Path(flags["output"]).expanduser()
    inputs = [Path(source).expanduser()]
    check_output(target, spreadsheets.SUFFIXES, overwrite=flags["overwrite"], inputs=inputs)
    spreadsheets.require_writable_workbook(target, n_rows)
    return target


def save_and_print(
    subject: str,
    fit: xr.Dataset,
    answer: xr.Dataset,
    table: pd.DataFrame,
    target: Path | None,
    sentences: Sequence[str] = (),
) -> None:
    """Save the table if that is wanted, and print it unless it is long and saved."""
    title = report_title(fit, subject)
    about = [*fact_rows(fit), *_question_rows(answer)]
    notes = [*flag_notes(table), *block_notes(fit), *warning_notes(fit)]
    if target:
        with replacing(target) as scratch:
            if target.suffix.lower() == ".csv":
                spreadsheets.save_csv(table, scratch)
            else:
                rows = [[title], *about, *([note] for note in (*sentences, *notes))]
                write_answer(fit, answer, table, scratch, subject, rows)
    sections = [Section(rows=about)]
    if not target or len(table) <= MOST_ROWS_PRINTED_IF_SAVED:
        sections.append(table_section(fit, table))
        sections += [Section(notes=[text]) for text in sentences]
    print_report(Summary(title, [*sections, Section(notes=notes)]))
    if target:
        click.echo(f"\nSaved {click.format_filename(target)}")


def _question_rows(answer: xr.Dataset) -> list[Row]:
    rows: list[Row] = [
        ("At", climate_words(answer)),
        ("Reference", climate_words(answer, "reference")),
        ("Service life", answer.attrs.get("service_life", "")),
        ("Interval", read_attribute(answer, "interval") and interval_words(answer)),
    ]
    return [row for row in rows if row[1]]


# xevmiss levels


LEVELS_EXAMPLES = """\b
Examples:
  xevmiss levels fit.nc --return-periods 2 10 100 200
  xevmiss levels fit.nc --point station=162 --confidence 0.9
  xevmiss levels fit.nc --interval posterior --output design.xlsx
  xevmiss levels trend.nc --at year=2020 --lat 49.6 --lon 6.1
"""


@dataclass(frozen=True, kw_only=True, eq=False)
class PeriodOptions(Options):
    return_periods: Annotated[
        Periods | None, replace(PERIODS, help="The return periods. By default, the fit's.")
    ] = None


class LevelsCommand(GroupedCommand):
    groups: ClassVar = {"Levels": PeriodOptions, "By default, as in the fit": ClimateQuestion}


@click.command(cls=LevelsCommand, epilog=LEVELS_EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@output_flags
def levels(path: str, **flags: Any) -> None:
    """Give a saved fit's return levels: a row for each station and period.

    They come from the fit's own model, with no refit. Totals over windows get intensities too.
    """
    asked = PeriodOptions(**given_keywords(flags, PeriodOptions)).return_periods
    question = LevelQuestion(asked, **given_keywords(flags, ClimateQuestion))
    with open_fit_at_points(path, flags) as fit:
        n_periods = np.size(read_attribute(fit, "return_periods") if asked is None else asked)
        target = output_path(path, flags, fit["status"].size * n_periods)
        answer = return_level(fit, question).compute()
        save_and_print("Return levels", fit, answer, table_of_levels(fit, answer), target)


# xevmiss rarity


RARITY_EXAMPLES = """\b
Examples:
  xevmiss rarity fit.nc --value 120
  xevmiss rarity fit.nc --value 35 38 --point station=162 --output rarity.csv
  xevmiss rarity trend.nc --value 38.5 --at year=2019 --reference year=1950
"""


@dataclass(frozen=True, kw_only=True, eq=False)
class EventOptions(Options):
    value: Annotated[
        Sequence[float] | None,
        Option(
            "Its size, in the fit's units. Required.", "X,...", parse_numbers, gather=gather_lists
        ),
    ] = None
    reference: Annotated[
        Climate | None,
        replace(AT, help="Attribute it: the covariates of the climate to compare --at with."),
    ] = None


class RarityCommand(GroupedCommand):
    groups: ClassVar = {"The event": EventOptions, "By default, as in the fit": ClimateQuestion}


@click.command(cls=RarityCommand, epilog=RARITY_EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@output_flags
def rarity(path: str, **flags: Any) -> None:
    """Say how rare a value is under a saved fit: its return period, with an interval.

    With --reference, say how much likelier and more intense it is than in another climate.
    """
    event = EventOptions(**given_keywords(flags, EventOptions))
    asked = given_keywords(flags, ClimateQuestion)
    if event.value is None:
        raise click.UsageError("Give the event's size, as in --value 120.")
    values = list(dict.fromkeys(event.value))
    value = values if len(values) > 1 else values[0]
    with open_fit_at_points(path, flags) as fit:
        target = output_path(path, flags, fit["status"].size * len(values))
        if event.reference is None:
            subject = "Return periods"
            answer = return_period(fit, RarityQuestion(value, **asked))
        else:
            question = AttributionQuestion(value, reference=event.reference, **asked)
            subject = "Attribution"
            answer = probability_ratio(fit, question)
        answer = answer.compute()
        table = table_of_rarity(fit, answer)
        save_and_print(subject, fit, answer, table, target, list(_sentences(fit, answer)))


def _sentences(fit: xr.Dataset, answer: xr.Dataset) -> Iterator[str]:
    """Put each row of a short table into words, after its place if there are several."""
    periods = answer["period"].transpose(*cell_sizes(fit), ...)
    if periods.size > MOST_SENTENCES:
        return
    for index in np.ndindex(periods.shape):
        one = answer.isel(dict(zip(periods.dims, index, strict=True)))
        if one["period"].notnull():
            where = (
                f"At {place_words(one, naming_coordinates(fit))}. " if fit["status"].ndim else ""
            )
            yield where + sentence(one)
