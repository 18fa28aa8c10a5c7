"""`xevmiss screen`: list a record's suspect values, draw them, and save them for a fit."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import click
import pandas as pd
import xarray as xr

from xevmiss.cli.flags import GroupedCommand, given_keywords
from xevmiss.cli.running import on_threads
from xevmiss.cli.summary import close_at_exit, print_report
from xevmiss.core.messages import warn
from xevmiss.inference.points import label_text
from xevmiss.io.files import find_files
from xevmiss.io.open import open_files
from xevmiss.io.options import OpenRequest, RecordOptions, RemoteOptions, TableOptions
from xevmiss.io.record import TimeAxis
from xevmiss.io.save import check_output, replacing
from xevmiss.options import ScreenOptions
from xevmiss.report import spreadsheets
from xevmiss.report.excluded import describe_row
from xevmiss.report.layout import Section, Summary

MOST_ROWS_PRINTED_IF_SAVED = 20
MOST_PAGES = 200
EXAMPLES = """\b
Examples:
  xevmiss screen gauges.csv --station-column id --output suspects.csv --plot suspects.pdf
  xevmiss fit gauges.csv --station-column id --exclude suspects.csv
  xevmiss screen stations.nc --variable tmin --extreme min
"""
ADVICE = (
    "Real extremes can look like these. Delete the rows that you believe, and give the file to "
    "xevmiss fit --exclude."
)


class ScreenCommand(GroupedCommand):
    groups: ClassVar = {
        "Checks": ScreenOptions,
        "Input": RecordOptions,
        "URLs": RemoteOptions,
        "Text files": TableOptions,
    }


@click.command(cls=ScreenCommand, epilog=EXAMPLES)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--variable", metavar="NAME", help="The variable or column, if there are several.")
@click.option("--output", "-o", metavar="FILE", help="Save the table as .csv or .xlsx.")
@click.option("--plot", metavar="FILE", help="Draw each row on a page of this .pdf.")
@click.option("--overwrite", is_flag=True, help="Replace existing outputs.")
def screen(
    inputs: Sequence[str],
    variable: str | None,
    output: str | None,
    plot: str | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    """List the values of a raw record that may be wrong, and that could change an extreme.

    INPUT is as for xevmiss fit. Nothing is changed: give the saved table to xevmiss fit --exclude.
    """
    paths = find_files(inputs, **given_keywords(flags, RemoteOptions))
    sources = [path for path in paths if isinstance(path, Path)]
    target, pages = (Path(name).expanduser() if name else None for name in (output, plot))
    if target:
        check_output(target, spreadsheets.SUFFIXES, overwrite=overwrite, inputs=sources)
        spreadsheets.require_writable_workbook(target, 0)
    if pages:
        check_output(pages, [".pdf"], overwrite=overwrite, inputs=sources)
    keywords = given_keywords(flags, ScreenOptions)
    request = OpenRequest(
        variable,
        RecordOptions(**given_keywords(flags, RecordOptions)),
        given_keywords(flags, TableOptions),
        keywords.pop("missing_values", ()),
        time_axis=TimeAxis(keywords.get("dim")),
    )
    with on_threads(with_bar=False):
        record, chosen = open_files(paths, request)
        close_at_exit(record)
        warn(record.attrs.get("made_missing", "").splitlines())
        suspects = record.evmiss.screen(chosen, **keywords)
        if target:
            _save_table(suspects, target)
        if pages and len(suspects):
            _save_plots(record, chosen, keywords.get("dim"), suspects, pages)
    print_report(_list_rows(suspects, is_saved=target is not None))
    for path in filter(None, [target, pages if len(suspects) else None]):
        click.echo(f"Saved {click.format_filename(path)}")


def _list_rows(suspects: pd.DataFrame, *, is_saved: bool) -> Summary:
    if suspects.empty:
        return Summary("Nothing is suspect.", [])
    shown = suspects.head(MOST_ROWS_PRINTED_IF_SAVED) if is_saved else suspects
    notes = [describe_row(row) for _, row in shown.map(label_text).iterrows()]
    if len(shown) < len(suspects):
        notes.append(f"And {len(suspects) - len(shown):,} more.")
    counts = ", ".join(f"{n:,} {check}" for check, n in suspects["check"].value_counts().items())
    advice = ADVICE if is_saved else f"Save them with --output suspects.csv. {ADVICE}"
    return Summary(f"Suspects: {counts}", [Section(notes=notes), Section(notes=[advice])])


def _save_table(suspects: pd.DataFrame, target: Path) -> None:
    with replacing(target) as scratch:
        if target.suffix.lower() == ".csv":
            spreadsheets.save_csv(suspects, scratch)
        else:
            dates = {name: suspects[name].map(label_text) for name in ("start", "end")}
            spreadsheets.save_workbook(suspects.assign(**dates), scratch, "Suspects", [[ADVICE]])


def _save_plots(
    record: xr.Dataset,
    variable: Hashable | None,
    dim: Hashable | None,
    suspects: pd.DataFrame,
    target: Path,
) -> None:
    import matplotlib  # Slow to import

    matplotlib.use("agg")
    import matplotlib.pyplot as plt
    from matplotlib.backends.backend_pdf import PdfPages

    if len(suspects) > MOST_PAGES:
        warn([f"Only the first {MOST_PAGES} of the {len(suspects):,} rows are drawn."])
    with replacing(target) as scratch, PdfPages(scratch) as pdf:
        for k in range(min(len(suspects), MOST_PAGES)):
            figure = record.evmiss.plot.suspect(suspects[k : k + 1], variable, dim=dim).figure
            pdf.savefig(figure)
            plt.close(figure)
