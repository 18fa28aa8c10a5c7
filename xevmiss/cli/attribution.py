"""`xevmiss attribute` and `xevmiss synthesis`: a study from saved fits, and its last step alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, get_args

import click
import pandas as pd

from xevmiss.attribution import study as studies
from xevmiss.attribution.synthesis import COLUMNS, Scale
from xevmiss.attribution.synthesis import synthesis as join_estimates
from xevmiss.cli.answers import output_flags
from xevmiss.cli.flags import NUMBER, GroupedCommand, given_keywords
from xevmiss.cli.running import on_threads
from xevmiss.cli.summary import open_fit, print_report
from xevmiss.core.options import gather_by_name, parse_numbers
from xevmiss.core.provenance import COMMAND
from xevmiss.io import save
from xevmiss.io.files import name_file_in_errors
from xevmiss.report import spreadsheets
from xevmiss.report.attribution import study_table, summarise_study, write_study_report
from xevmiss.report.layout import Section, Summary, format_significant

SOURCE_FLAGS = ("--observations", "--models", "--model")
ATTRIBUTE_EXAMPLES = """\b
Examples:
  xevmiss attribute --observations era5.nc --models models/*.nc --value 39.5 \\
      --at warming=1.2 --reference warming=0 --future warming=2 --output study.nc
  xevmiss attribute --observations ERA5=a.nc gauge=b.nc --value ERA5=81 --value gauge=96 \\
      --at year=2021 --reference year=1900 --output study.html --output study.xlsx
"""
SYNTHESIS_EXAMPLES = """\b
Examples:
  xevmiss synthesis --scale log --observations 8,2,inf --models 4,2,9 6,3,14
  xevmiss synthesis --scale percent --observations observed.csv --models models.csv
"""


class SourcesCommand(GroupedCommand):
    def expand_words(self, args: list[str]) -> list[str]:
        """Repeat a flag for each word after it, so that `--models *.nc` takes them all."""
        words: list[str] = []
        for word in args:
            is_flag = word.startswith("-") and not NUMBER.match(word)
            if len(words) > 1 and words[-2] in SOURCE_FLAGS and not is_flag:
                words.append(words[-2])
            words.append(word)
        return words


class AttributeCommand(SourcesCommand):
    groups: ClassVar = {"The question": studies.StudyOptions}


@click.command(cls=AttributeCommand, epilog=ATTRIBUTE_EXAMPLES)
@click.option(
    "--observations",
    multiple=True,
    required=True,
    metavar="[NAME=]FIT ...",
    help="Saved fits to observed records. A fit with no name takes its file's.",
)
@click.option(
    "--models", "--model", multiple=True, metavar="[NAME=]FIT ...", help="The models' fits."
)
@click.option(
    "--value",
    "values",
    multiple=True,
    required=True,
    metavar="[NAME=]X",
    help="The event, in the first observed fit's units. Or repeat it, for each by name.",
)
@click.option(
    "--output",
    "-o",
    "outputs",
    multiple=True,
    metavar="FILE",
    help="Save the study (.nc, .zarr), its table (.csv, .xlsx) or its report (.html). Repeatable.",
)
@click.option("--overwrite", is_flag=True, help="Replace existing outputs.")
def attribute(values: Sequence[str], outputs: Sequence[str], **flags: Any) -> None:
    """Say how much likelier and more intense an event has become, by observations and models.

    `xevmiss summary`, `plot` and `report` take the saved study.
    """
    paths = [_name_files(option, flags[option]) for option in ("observations", "models")]
    targets = [Path(output).expanduser() for output in outputs]
    inputs = [path for named in paths for path in named.values()]
    suffixes = (*save.SUFFIXES, *spreadsheets.SUFFIXES, ".html")
    for target in targets:
        save.check_output(target, suffixes, overwrite=flags["overwrite"], inputs=inputs)
        spreadsheets.require_writable_workbook(target, 0)
    value, options = _parse_event(values), given_keywords(flags, studies.StudyOptions)
    observations, models = ({name: open_fit(path) for name, path in p.items()} for p in paths)
    with on_threads():
        study = studies.attribute(observations, models, value, **options).compute()
    study.attrs[COMMAND] = click.get_current_context().meta[COMMAND]
    summary = summarise_study(study)
    print_report(summary)
    for target in targets:
        if target.suffix.lower() == ".html":
            write_study_report(study, target, {})
        elif target.suffix.lower() in save.SUFFIXES:
            with save.replacing(target) as scratch:
                save.write_arrays(study, scratch)
        else:
            _save_table(study_table(study), target, summary)
        click.echo(f"Saved {click.format_filename(target)}")


def _name_files(option: str, words: Sequence[str]) -> dict[str, Path]:
    pairs = []
    for word in words:
        is_named = "=" in word and not Path(word).expanduser().exists()
        name, path = word.split("=", 1) if is_named else (Path(word).stem, word)
        pairs.append((name, Path(path).expanduser()))
    if len(dict(pairs)) < len(pairs):
        raise click.UsageError(f"Two of --{option} have one name. Name each, as in NAME=FILE.")
    return dict(pairs)


def _parse_event(words: Sequence[str]) -> float | dict[str, float]:
    try:
        pairs = [(name, float(x)) for name, _, x in (word.rpartition("=") for word in words)]
    except ValueError:
        pairs = []
    if len(pairs) == 1 and not pairs[0][0]:
        return pairs[0][1]
    if not (pairs and all(name for name, _ in pairs)):
        raise click.UsageError("--value takes one number, or NAME=X for each observed fit.")
    return gather_by_name("value", pairs)


def _save_table(table: pd.DataFrame, target: Path, summary: Summary) -> None:
    with save.replacing(target) as scratch:
        if target.suffix.lower() == ".csv":
            spreadsheets.save_csv(table, scratch)
        else:
            notes = [[note] for section in summary.sections for note in section.notes]
            spreadsheets.save_workbook(table, scratch, "Attribution", [[summary.title], *notes])


@click.command(cls=SourcesCommand, epilog=SYNTHESIS_EXAMPLES)
@click.option(
    "--observations",
    multiple=True,
    metavar="E,L,U|FILE ...",
    help="An estimate with its limits, or a CSV file with the columns estimate, lower and upper.",
)
@click.option("--models", "--model", multiple=True, metavar="E,L,U|FILE ...", help="The same.")
@click.option(
    "--scale",
    type=click.Choice(get_args(Scale)),
    default="linear",
    help="log for ratios, percent for changes in per cent. Default: linear.",
)
@click.option("--confidence", default=0.95, help="That of the limits. Default: 0.95.")
@output_flags
def synthesis(scale: Scale, confidence: float, output: str | None, **flags: Any) -> None:
    """Join estimates from observations and from models that were found elsewhere."""
    words = flags["observations"], flags["models"]
    target = Path(output).expanduser() if output else None
    if target:
        inputs = [Path(word).expanduser() for each in words for word in each]
        save.check_output(
            target, spreadsheets.SUFFIXES, overwrite=flags["overwrite"], inputs=inputs
        )
    observations, models = ([row for word in each for row in _read_rows(word)] for each in words)
    table = join_estimates(observations, models, scale, confidence=confidence)
    rows = [[str(name), *(format_significant(x, 4) for x in row)] for name, row in table.iterrows()]
    section = Section(["", *COLUMNS], rows, table.attrs["replaced"])
    summary = Summary(f"Synthesis on the {scale} scale", [section])
    print_report(summary)
    if target:
        _save_table(table.reset_index(), target, summary)
        click.echo(f"Saved {click.format_filename(target)}")


def _read_rows(word: str) -> list[Any]:
    path = Path(word).expanduser()
    if not path.exists():
        try:
            return [parse_numbers(word)]
        except ValueError:
            raise click.UsageError(f"{word!r} is no file, and not ESTIMATE,LOWER,UPPER.") from None
    with name_file_in_errors(path):
        table = pd.read_csv(path).rename(columns=lambda name: name.strip().lower())
        if not set(COLUMNS) <= set(table):
            raise ValueError("It needs columns called estimate, lower and upper, between commas.")
    return table[list(COLUMNS)].to_numpy().tolist()
