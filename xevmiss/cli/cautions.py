"""`xevmiss cautions`: the table of a saved fit's cautions, with the place and year of each."""

from typing import Any

import click
import pandas as pd

from xevmiss.cli.answers import (
    MOST_ROWS_PRINTED_IF_SAVED,
    open_fit_at_points,
    output_flags,
    output_path,
)
from xevmiss.cli.flags import point_flags
from xevmiss.cli.summary import print_report
from xevmiss.core.flags import CAUTIONS
from xevmiss.inference.points import label_text
from xevmiss.io.save import replacing
from xevmiss.report import spreadsheets
from xevmiss.report.cautions import caution_table, warning_notes
from xevmiss.report.facts import fact_rows, has_yearly_blocks
from xevmiss.report.layout import Section, Summary
from xevmiss.report.words import report_title

EXAMPLES = """\b
Examples:
  xevmiss cautions fit.nc
  xevmiss cautions fit.nc --point station=162
  xevmiss cautions fit.nc --caution far_outside --output suspects.csv
"""


@click.command(epilog=EXAMPLES)
@click.argument("path", metavar="FIT")
@click.option("--caution", type=click.Choice(list(CAUTIONS)), metavar="NAME", help="Only this one.")
@point_flags
@output_flags
def cautions(path: str, caution: str | None, **flags: Any) -> None:
    """List a saved fit's cautions: a row for each doubted extreme, and for each other caution.

    The rows of far_outside can be given to `xevmiss fit --exclude`, once you have checked them.
    """
    with open_fit_at_points(path, flags) as fit:
        table = caution_table(fit, caution)
        target = output_path(path, flags, len(table))
        title = report_title(fit, "Cautions on the levels")
        notes = [
            f"Caution {name}: {CAUTIONS[name].meaning}. {CAUTIONS[name].remedy}"
            for name in table["caution"].unique()
        ] or [f"No cell has {f'the caution {caution}' if caution else 'a caution'}."]
        notes += warning_notes(fit)
        if target:
            about = [[title], *fact_rows(fit), *([note] for note in notes)]
            with replacing(target) as scratch:
                if target.suffix.lower() == ".csv":
                    spreadsheets.save_csv(table, scratch)
                else:
                    spreadsheets.save_workbook(table, scratch, "Cautions", about)
        sections = [Section(notes=notes)]
        if len(table) and (not target or len(table) <= MOST_ROWS_PRINTED_IF_SAVED):
            sections.insert(0, _as_section(table, has_yearly_blocks(fit)))
    print_report(Summary(title, sections))
    if target:
        click.echo(f"\nSaved {click.format_filename(target)}")


def _as_section(table: pd.DataFrame, is_yearly: bool) -> Section:
    """The table without what a reader can spare: a year's dates, and a caution's usual meaning."""
    table = table.assign(reason=table["reason"].where(table["value"].notna()))
    spared = ["start", "end"] if is_yearly else ["end"]
    table = table.drop(columns=spared).dropna(axis=1, how="all")
    rows = [["" if pd.isna(c) else label_text(c) for c in row] for row in table.itertuples(False)]
    return Section(list(table.columns), rows, n_labels=table.shape[1])
