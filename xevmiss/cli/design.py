"""`xevmiss design-level`, `xevmiss risk` and `xevmiss backtest`: the years after a record."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import click
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.backtest import backtest as run_backtest
from xevmiss.cli import fit as fit_command
from xevmiss.cli.answers import (
    MOST_SENTENCES,
    open_fit_at_points,
    output_flags,
    output_path,
    save_and_print,
)
from xevmiss.cli.flags import GroupedCommand, given_keywords, point_flags
from xevmiss.cli.running import on_threads
from xevmiss.cli.summary import print_report
from xevmiss.cli.terminal import flag_of
from xevmiss.core.options import Option, Options, option_names, parse_numbers
from xevmiss.inference import design_levels
from xevmiss.inference.options import (
    RISK,
    DesignQuestion,
    IntervalQuestion,
    LifeOptions,
    LifeQuestion,
    RiskQuestion,
    gather_numbers,
)
from xevmiss.io.fields import open_covariate
from xevmiss.io.files import find_files
from xevmiss.io.options import RemoteOptions
from xevmiss.io.save import check_output, replacing
from xevmiss.options import BacktestOptions, FitOptions
from xevmiss.report import spreadsheets
from xevmiss.report.layout import Section, Summary
from xevmiss.report.tables import table_of_life
from xevmiss.report.words import cell_sizes, naming_coordinates, place_words

# xevmiss design-level, and xevmiss risk

DESIGN_EXAMPLES = """\b
Examples:
  xevmiss design-level fit.nc --years 2030 2079 --risk 0.1
  xevmiss design-level fit.nc --years 2030 2079 --risk 0.05 0.1 --output design.xlsx
  xevmiss design-level trend.nc --years 2030 2079 --covariate warming=scenario.csv
"""
RISK_EXAMPLES = """\b
Examples:
  xevmiss risk fit.nc --value 120 --years 2030 2079
  xevmiss risk trend.nc --value 120 150 --years 2030 2079 --covariate warming=scenario.csv
"""


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskOptions(Options):
    risk: Annotated[float | Sequence[float], RISK] = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class ValueOptions(Options):
    value: Annotated[
        float | Sequence[float] | None,
        Option("In the fit's units. Required.", "X,...", parse_numbers, gather=gather_numbers),
    ] = None


LIFE_GROUPS = {"The service life": LifeOptions, "By default, as in the fit": IntervalQuestion}


class DesignCommand(GroupedCommand):
    groups: ClassVar = {"The risk": RiskOptions, **LIFE_GROUPS}


class RiskCommand(GroupedCommand):
    groups: ClassVar = {"The level": ValueOptions, **LIFE_GROUPS}


@click.command("design-level", cls=DesignCommand, epilog=DESIGN_EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@output_flags
def design_level(path: str, **flags: Any) -> None:
    """Give the level that is passed at least once in a service life with a given chance."""
    question = DesignQuestion(**_life_keywords(flags), **given_keywords(flags, RiskOptions))
    with open_fit_at_points(path, flags) as fit:
        target = output_path(path, flags, fit["status"].size * np.size(question.risk))
        _report("Design levels", fit, design_levels.design_level(fit, question), target)


@click.command(cls=RiskCommand, epilog=RISK_EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@output_flags
def risk(path: str, **flags: Any) -> None:
    """Give the chance that a level is passed at least once in a service life."""
    value = ValueOptions(**given_keywords(flags, ValueOptions)).value
    if value is None:
        raise click.UsageError("Give the level, as in --value 120.")
    question = RiskQuestion(value, **_life_keywords(flags))
    with open_fit_at_points(path, flags) as fit:
        target = output_path(path, flags, fit["status"].size * np.size(value))
        _report("Risks", fit, design_levels.risk(fit, question), target)


def _life_keywords(flags: Mapping[str, Any]) -> dict[str, Any]:
    keywords = given_keywords(flags, LifeQuestion)
    if "covariates" in keywords:
        keywords["covariates"] = open_life_covariates(keywords["covariates"])
    return keywords


def open_life_covariates(sources: Mapping[str, str]) -> dict[str, xr.DataArray | float]:
    """Each covariate's series from its file, or the number to hold it at."""
    covariates: dict[str, xr.DataArray | float] = {}
    for name, source in sources.items():
        if not source:
            raise click.UsageError(f"Give --covariate {name}=FILE, or {name}=VALUE.")
        try:
            covariates[name] = float(source)
        except ValueError:
            covariates[name] = open_covariate(name, source, None)
    return covariates


def _report(subject: str, fit: xr.Dataset, answer: xr.Dataset, target: Path | None) -> None:
    answer = answer.compute()
    table = table_of_life(fit, answer)
    save_and_print(subject, fit, answer, table, target, list(_sentences(fit, answer)))


def _sentences(fit: xr.Dataset, answer: xr.Dataset) -> Iterator[str]:
    """Put each row of a short table into words, after its place if there are several."""
    rows = design_levels.main_result(answer).transpose(*cell_sizes(fit), ...)
    for index in np.ndindex(rows.shape) if rows.size <= MOST_SENTENCES else ():
        one = answer.isel(dict(zip(rows.dims, index, strict=True)))
        where = f"At {place_words(one, naming_coordinates(fit))}. " if fit["status"].ndim else ""
        yield where + design_levels.life_sentence(one)


# xevmiss backtest

BACKTEST_EXAMPLES = """\b
Examples:
  xevmiss backtest gauges.csv --station-column id
  xevmiss backtest rain.nc --return-period 50 --rule "alone=" --rule "pooled=--pool neighbours"
  xevmiss backtest rain.nc --preset design --rule "still=" --rule "warming=--covariate gmst=t.csv"
"""
USUAL_RULES = ("default=", "design=--preset design")
BACKTEST_COLUMNS = {
    "exceeded": "exceeded",
    "exceeded_lower": "lower",
    "exceeded_upper": "upper",
    "loss": "loss",
    "loss_lower": "lower",
    "loss_upper": "upper",
    "share_best": "share best",
}
BACKTEST_NOTE = (
    "Exceeded is how many times too often later years passed the level. Loss is the quantile loss "
    "over the plain fit's, so less is better. Lower and upper: {:.0%} intervals, from resampling "
    "whole years."
)


class BacktestCommand(GroupedCommand):
    groups: ClassVar = {
        "The test": BacktestOptions,
        **{title: c for title, c in fit_command.FitCommand.groups.items() if title != "Levels"},
    }


@click.command(cls=BacktestCommand, epilog=BACKTEST_EXAMPLES)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--variable", metavar="NAME", help="The variable or column, if there are several.")
@click.option(
    "--rule",
    "rules",
    multiple=True,
    metavar="NAME=FLAGS",
    help="A name, and flags of `xevmiss fit`, all in quotes. Repeat it for each rule. By default, "
    "the default fit and --preset design.",
)
@output_flags
def backtest(
    inputs: Sequence[str], variable: str | None, rules: Sequence[str], **flags: Any
) -> None:
    """Fit each rule on a record's earlier years, and score its level on the later ones.

    The flags of the input, the blocks and the model hold for every rule.
    """
    test = given_keywords(flags, BacktestOptions)
    options = BacktestOptions(**test)
    shared = _fit_flags([]) | {name: value for name, value in flags.items() if name not in test}
    by_rule = {name: shared | own for name, own in _parse_rules(rules or USUAL_RULES).items()}
    paths = find_files(inputs, **given_keywords(flags, RemoteOptions))
    target = None if flags["output"] is None else Path(flags["output"]).expanduser()
    if target:
        files = [*paths, *(f for own in by_rule.values() for f in fit_command.other_files(own))]
        sources = [path for path in files if isinstance(path, Path)]
        check_output(target, spreadsheets.SUFFIXES, overwrite=flags["overwrite"], inputs=sources)
        spreadsheets.require_writable_workbook(target, len(by_rule))
    with on_threads(with_bar=False):
        opened = {
            name: fit_command.open_inputs(paths, variable, own) for name, own in by_rule.items()
        }
        # A rule may name variables of the input, as covariates, that the others do not read.
        first, *others = (each.data for each in opened.values())
        data = first.assign(
            {n: d[n].variable for d in others for n in d.data_vars if n not in first}
        )
        frame = run_backtest(
            data, {name: each.keywords for name, each in opened.items()}, options, {}
        )
    _report_backtest(frame, target)


def _fit_flags(words: list[str]) -> dict[str, Any]:
    """The flags of `xevmiss fit`, as it would read them from these words."""
    flags = fit_command.fit.make_context("fit", ["INPUT", *words]).params
    if len(flags.pop("inputs")) > 1:
        raise click.UsageError(
            f"A rule takes flags, such as --preset design, not {' '.join(words)}."
        )
    return flags


def _parse_rules(texts: Sequence[str]) -> dict[str, dict[str, Any]]:
    rules: dict[str, dict[str, Any]] = {}
    for text in texts:
        name, _, words = text.partition("=")
        if not name or name.startswith("-") or name in rules:
            raise click.UsageError('Give each rule its own name, as in --rule "a=--preset design".')
        flags = _fit_flags(shlex.split(words))
        rules[name] = {key: value for key, value in flags.items() if value}
        if others := set(rules[name]) - set(option_names(FitOptions)):
            raise click.UsageError(
                f"{flag_of(min(others))} is no option of a model, so give it outside the rules."
            )
    return rules


def _report_backtest(frame: pd.DataFrame, target: Path | None) -> None:
    title = f"Backtest of the {frame.attrs['return_period']:g}-year level"
    trials = [("" if k else "Trials", text) for k, text in enumerate(frame.attrs["trials"])]
    notes = [BACKTEST_NOTE.format(frame.attrs["confidence"]), frame.attrs["summary"]]
    if target:
        with replacing(target) as scratch:
            if target.suffix.lower() == ".csv":
                spreadsheets.save_csv(frame.reset_index(), scratch)
            else:
                about = [[title], *trials, *([note] for note in notes)]
                spreadsheets.save_workbook(frame.reset_index(), scratch, "Backtest", about)
    rows = [
        [str(name), *(f"{row[column]:.2f}" for column in BACKTEST_COLUMNS)]
        for name, row in frame.iterrows()
    ]
    table = Section(["rule", *BACKTEST_COLUMNS.values()], rows, notes)
    print_report(Summary(title, [Section(rows=trials), table]))
    if target:
        click.echo(f"\nSaved {click.format_filename(target)}")
