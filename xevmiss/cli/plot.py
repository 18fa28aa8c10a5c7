"""`xevmiss plot` and `xevmiss report`: the commands that draw a saved fit.

They are apart from the other commands because matplotlib is slow to import.
"""

import re
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import click
import matplotlib
import numpy as np
import xarray as xr

from xevmiss.attribution.sentences import is_study
from xevmiss.cli.design import open_life_covariates
from xevmiss.cli.flags import OptionType, given_point, last_value, point_flags, suggest_point_flags
from xevmiss.cli.running import on_threads
from xevmiss.cli.summary import open_fit
from xevmiss.core.messages import warn
from xevmiss.core.options import gather_by_name, gather_lists
from xevmiss.inference.options import AT, LIFE_COVARIATES, PERIODS, RISK, YEARS, as_periods
from xevmiss.inference.points import Point
from xevmiss.io.save import check_output, replacing
from xevmiss.model.specification import model_of
from xevmiss.report import attribution, html, markup
from xevmiss.report.plot.geometry import position_names
from xevmiss.report.plot.maps import LEVEL_INTERVALS

# The flags that each kind of plot takes, and the keyword that each flag becomes
LEVEL_FLAGS = {"--return-period": "return_periods", "--at": "at"}
KINDS = {
    "diagnostics": LEVEL_FLAGS,
    "return-level": LEVEL_FLAGS | {"--compare": "compare"},
    "density": LEVEL_FLAGS | {"--compare": "compare"},
    "blocks": {"--return-period": "return_periods"},
    "profile": {"--return-period": "return_period", "--at": "at"},
    "influence": {"--return-period": "return_periods"},
    "gap-risk": LEVEL_FLAGS,
    "idf": LEVEL_FLAGS,
    "leave-one-out": {},
    "risk": {"--years": "years", "--risk": "risk", "--covariate": "covariates"},
    "map": {
        "--return-period": "return_period",
        "--at": "at",
        "--stipple": "stipple",
        "--limits": "limits",
    },
    "climates": {},
    "synthesis": {},
}
POINT_KINDS = ("diagnostics", "return-level", "density", "blocks", "profile", "influence")
SUFFIXES = (".png", ".pdf", ".svg")
DOTS_PER_INCH = 150
EXAMPLES = """\b
Examples:
  xevmiss plot fit.nc
  xevmiss plot fit.nc --lat 49.6 --lon 6.1
  xevmiss plot fit.nc --point location=Amos --kind blocks --output amos.pdf
  xevmiss plot fit.nc --years 2030,2079 --risk 0.1
  xevmiss plot fit.nc --result xi --stipple --output shape.png
  xevmiss plot fit.nc --kind return-level --return-period 200 --compare gumbel.nc
"""


class PlotChoice(NamedTuple):
    kind: str
    result: str | None = None  # The variable that a map shows


@click.command(epilog=EXAMPLES)
@click.argument("path", metavar="FIT")
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    type=click.Choice(list(KINDS)),
    help="Draw only this. May be repeated.",
)
@point_flags
@click.option("--result", "results", multiple=True, metavar="NAME", help="A variable to map.")
@click.option(
    "--return-period",
    "--return-periods",
    "periods",
    multiple=True,
    type=OptionType(PERIODS),
    metavar=PERIODS.metavar,
    help="The levels to map or to mark. By default, the fit's longest.",
)
@click.option(
    "--at",
    multiple=True,
    type=OptionType(AT),
    metavar=AT.metavar,
    help="A covariate of the levels.",
)
@click.option(
    "--years",
    type=OptionType(YEARS),
    metavar=YEARS.metavar,
    help="The service life of a risk plot.",
)
@click.option(
    "--risk",
    "risks",
    multiple=True,
    type=OptionType(RISK),
    metavar=RISK.metavar,
    help="The risks whose design levels it marks.",
)
@click.option(
    "--covariate",
    "covariates",
    multiple=True,
    type=OptionType(LIFE_COVARIATES),
    metavar=LIFE_COVARIATES.metavar,
    help="A covariate in those years.",
)
@click.option("--compare", multiple=True, metavar="FIT", help="Another fit to draw with this one.")
@click.option("--limits", is_flag=True, help="Map the lower and upper limits beside the estimate.")
@click.option("--stipple", is_flag=True, help="Dot the cells of a map that fail the test of fit.")
@click.option(
    "--output", "-o", multiple=True, metavar="FILE", help="Save one plot as .png, .pdf or .svg."
)
@click.option("--overwrite", is_flag=True, help="Replace existing outputs.")
def plot(
    path: str,
    kinds: Sequence[str],
    lat: Sequence[float],
    lon: Sequence[float],
    labels: Sequence[str],
    results: Sequence[str],
    periods: list[list[float]],
    at: list[tuple[str, float]],
    years: tuple[float, ...] | None,
    risks: list[list[float]],
    covariates: list[tuple[str, str]],
    compare: Sequence[str],
    limits: bool,
    stipple: bool,
    output: Sequence[str],
    overwrite: bool,
) -> None:
    """Draw a saved fit: maps of a grid or network, or the plots of a series or a chosen point.

    Each plot is saved in the current folder, as FIT_KIND.png. With --output, one plot is saved
    there: the diagnostics or the map of the return level, unless another flag calls for another.
    """
    if results and kinds and "map" not in kinds:
        raise click.UsageError("--result goes with --kind map.")
    output = output and [last_value("--output", output)]
    if output and (len(set(kinds)) > 1 or len(set(results)) > 1):
        raise click.UsageError("--output holds one plot. Leave it out to save several.")
    sources = [Path(name).expanduser() for name in (path, *compare)]
    with ExitStack() as files:
        fit, *others = (files.enter_context(open_fit(s, or_study=True)) for s in sources)
        point = given_point(fit, lat, lon, labels)
        flags: dict[str, Any] = {
            "--return-period": periods and as_periods(gather_lists("", periods)).tolist(),
            "--at": gather_by_name("at", at),
            "--years": years,
            "--risk": gather_lists("risk", risks),
            "--covariate": open_life_covariates(gather_by_name("covariates", covariates)),
            "--compare": dict(zip(compare, others, strict=True)),
            "--limits": limits,
            "--stipple": stipple,
        }
        flags = {flag: value for flag, value in flags.items() if value}
        kinds = kinds or (["map"] if results else _usual_kinds(fit, point, flags))
        plots = _choose_plots(fit, kinds, results)
        if output:
            plots = plots[:1]
            targets = [Path(output[0]).expanduser()]
        else:
            targets = [_default_path(sources[0], choice) for choice in plots]
        _warn_of_unused(plots, flags)
        for target in targets:
            check_output(target, SUFFIXES, overwrite=overwrite, inputs=sources)
        if stipple:
            flags["--stipple"] = fit.evmiss.goodness_of_fit()
        _save(fit, dict(zip(targets, plots, strict=True)), point, flags, path)


def _usual_kinds(fit: xr.Dataset, point: Point, flags: dict[str, Any]) -> Sequence[str]:
    """The kinds of plot to draw when --kind is not given."""
    if is_study(fit):
        return ["synthesis", "climates"]
    if set(KINDS["risk"]) & set(flags):
        return ["risk"]
    if "--compare" in flags:
        return ["return-level", "density"]
    if {"--stipple", "--limits"} & set(flags) or _leaves_a_map(fit, point):
        return ["map"]
    if fit["status"].sizes.get("window", 1) > 1 and "window" not in _chosen_dims(fit, point):
        return ["idf"]
    if model_of(fit).ungauged_scale:
        return ["return-level", "density", "leave-one-out"]
    if model_of(fit).estimator == "likelihood":
        return POINT_KINDS
    return [kind for kind in POINT_KINDS if kind not in ("profile", "influence")]


def _chosen_dims(fit: xr.Dataset, point: Point) -> set[Hashable]:
    return {dim for name in point for dim in fit[name].dims}


def _leaves_a_map(fit: xr.Dataset, point: Point) -> bool:
    """Whether the point leaves a map: several cells, and no place among them chosen."""
    chosen = _chosen_dims(fit, point)
    left = fit["status"].isel(dict.fromkeys(chosen, 0))
    names = position_names(fit["status"])
    if names:
        map_dims = {dim for name in names for dim in fit[name].dims}
        can_be_mapped = len(map_dims) >= 1
    else:  # With no positions, it takes two dimensions to make a map.
        map_dims = set(left.dims) - {"window"}
        can_be_mapped = len(map_dims) >= 2
    return left.size > 1 and can_be_mapped and not chosen & map_dims


def _choose_plots(
    fit: xr.Dataset, kinds: Sequence[str], results: Sequence[str]
) -> list[PlotChoice]:
    results = results or ["return_level", *model_of(fit).parameters]
    plots = []
    for kind in kinds:
        if kind == "map":
            plots += [PlotChoice(kind, name) for name in results]
        else:
            plots.append(PlotChoice(kind))
    return list(dict.fromkeys(plots))


def _flags_for(choice: PlotChoice) -> dict[str, str]:
    """The flags that apply to a plot. Those about levels do not apply to a parameter's map."""
    is_level = choice.result is None or choice.result in LEVEL_INTERVALS
    return {f: name for f, name in KINDS[choice.kind].items() if is_level or f not in LEVEL_FLAGS}


def _warn_of_unused(plots: list[PlotChoice], flags: dict[str, Any]) -> None:
    for flag in flags:
        if not any(flag in _flags_for(choice) for choice in plots):
            kinds = " or ".join(kind for kind in KINDS if flag in KINDS[kind])
            level = ", for the result return_level" if flag in LEVEL_FLAGS else ""
            warn([f"{flag} has no effect here. Leave it out, or give --kind {kinds}{level}."])


def _default_path(source: Path, choice: PlotChoice) -> Path:
    words = "_".join(filter(None, [source.resolve().stem, *choice]))
    return Path(re.sub(r"[/\\]", "_", words) + ".png")


def _save(
    fit: xr.Dataset,
    plots: dict[Path, PlotChoice],
    point: dict[str, Any],
    flags: dict[str, Any],
    label: str,
) -> None:
    """Save the plots. All are drawn first, so that an error leaves no part of the set behind."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figures = {}
    with suggest_point_flags():
        for target, choice in plots.items():
            keywords = {name: flags[f] for f, name in _flags_for(choice).items() if f in flags}
            if "compare" in keywords:  # At the shell, a fit is known by its file.
                keywords["label"] = label
            figures[target] = np.ravel(_draw(fit, choice, point | keywords))[0].figure
            plt.close(figures[target])
    for target, figure in figures.items():
        with replacing(target) as scratch:
            figure.savefig(scratch, dpi=DOTS_PER_INCH)
        click.echo(f"Saved {click.format_filename(target)}")


def _draw(fit: xr.Dataset, choice: PlotChoice, keywords: dict[str, Any]) -> Any:
    """Draw one plot. A map gets a panel for each value of any keyword that has several."""
    if choice.kind == "leave-one-out":  # It is about the stations, whichever place is chosen.
        return fit.evmiss.plot.leave_one_out()
    if choice.kind != "map":
        return getattr(fit.evmiss.plot, choice.kind.replace("-", "_"))(**keywords)
    lists = [n for n, v in keywords.items() if isinstance(v, list) and len(v) > 1]
    if fit["status"].sizes.get("window", 1) > 1 and not {"window", "window_hours"} & set(keywords):
        lists.append("window")
    panels = dict(zip(("col", "row"), lists, strict=False))
    if "return_period" in keywords and "return_period" not in lists:
        (keywords["return_period"],) = keywords["return_period"]
    return fit.evmiss.plot.map(choice.result, **panels, **keywords)


# xevmiss report

REPORT_EXAMPLES = """\b
Examples:
  xevmiss report fit.nc --title "Floods of the Kamp at Zwettl"
  xevmiss report fit.nc --lat 49.6 --lon 6.1 --output heat.html
  xevmiss report fit.nc --point station=162 --point station=163
"""


@click.command(epilog=REPORT_EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@click.option("--title", metavar="TEXT", help="The page's title. By default, what was fitted.")
@click.option("--output", "-o", metavar="FILE", help="The page. By default, FIT's name with .html.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def report(
    path: str,
    lat: Sequence[float],
    lon: Sequence[float],
    labels: Sequence[str],
    title: str | None,
    output: str | None,
    overwrite: bool,
) -> None:
    """Write a saved fit up as one HTML page, which needs no network and can be printed.

    For a grid or a network it has maps, and the chosen points in detail, or else a typical one.
    """
    source = Path(path).expanduser()
    target = Path(f"{source.resolve().stem}.html" if output is None else output).expanduser()
    matplotlib.use("agg")
    with open_fit(path, or_study=True) as fit, on_threads(with_bar=False):
        check_output(target, markup.SUFFIXES, overwrite=overwrite, inputs=[source])
        write = attribution.write_study_report if is_study(fit) else html.write_report
        write(fit, target, given_point(fit, lat, lon, labels), title)
    click.echo(f"Saved {click.format_filename(target)}")
