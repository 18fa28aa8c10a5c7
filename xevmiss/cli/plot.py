"""`xevmiss plot`."""

import re
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import xarray as xr

from xevmiss.cli.flags import Parsed, asking_for_a_point, last_given, point_flags, point_given
from xevmiss.cli.summary import open_fit
from xevmiss.core.messages import warn
from xevmiss.core.options import by_name, concatenated
from xevmiss.inference.options import AT, PERIODS, as_periods
from xevmiss.inference.points import Point
from xevmiss.io.save import check_output, replacing
from xevmiss.model.specification import model_of
from xevmiss.report.plot.geometry import position_names
from xevmiss.report.plot.maps import LEVELS

# The flags that each kind of plot takes, and its keywords for them.
OF_LEVELS = {"--return-period": "return_periods", "--at": "at"}
KINDS = {
    "diagnostics": OF_LEVELS,
    "return-level": OF_LEVELS | {"--compare": "compare"},
    "density": OF_LEVELS | {"--compare": "compare"},
    "blocks": {"--return-period": "return_periods"},
    "profile": {"--return-period": "return_period", "--at": "at"},
    "influence": {"--return-period": "return_periods"},
    "gap-risk": OF_LEVELS,
    "idf": OF_LEVELS,
    "map": {"--return-period": "return_period", "--at": "at", "--stipple": "stipple"},
}
AT_POINTS = ("diagnostics", "return-level", "density", "blocks", "profile", "influence")
SUFFIXES = (".png", ".pdf", ".svg")
DOTS_PER_INCH = 150
EXAMPLES = """\b
Examples:
  xevmiss plot fit.nc
  xevmiss plot fit.nc --lat 49.6 --lon 6.1
  xevmiss plot fit.nc --point location=Amos --kind blocks --output amos.pdf
  xevmiss plot fit.nc --result xi --stipple --output shape.png
  xevmiss plot fit.nc --kind return-level --return-period 200 --compare gumbel.nc
"""


class Picture(NamedTuple):
    kind: str
    result: str | None = None  # of a map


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
    type=Parsed(PERIODS),
    metavar=PERIODS.metavar,
    help="The levels to map or to mark. By default, the fit's longest.",
)
@click.option(
    "--at", multiple=True, type=Parsed(AT), metavar=AT.metavar, help="A covariate of the levels."
)
@click.option("--compare", multiple=True, metavar="FIT", help="Another fit to draw with this one.")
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
    compare: Sequence[str],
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
    output = output and [last_given("--output", output)]
    if output and (len(set(kinds)) > 1 or len(set(results)) > 1):
        raise click.UsageError("--output holds one plot. Leave it out to save several.")
    sources = [Path(name).expanduser() for name in (path, *compare)]
    with ExitStack() as files:
        fit, *others = (files.enter_context(open_fit(source)) for source in sources)
        point = point_given(fit, lat, lon, labels)
        flags: dict[str, Any] = {
            "--return-period": periods and as_periods(concatenated("", periods)).tolist(),
            "--at": by_name("at", at),
            "--compare": others,
            "--stipple": stipple,
        }
        flags = {flag: value for flag, value in flags.items() if value}
        kinds = kinds or (["map"] if results else _usual_kinds(fit, point, flags))
        pictures = _pictures(fit, kinds, results)[: 1 if output else None]
        _warn_of_unused(pictures, flags)
        targets = [
            Path(output[0]).expanduser() if output else _name(sources[0], p) for p in pictures
        ]
        for target in targets:
            check_output(target, SUFFIXES, overwrite=overwrite, inputs=sources)
        flags |= {"--stipple": fit.evmiss.goodness_of_fit()} if stipple else {}
        _save(fit, dict(zip(targets, pictures, strict=True)), point, flags)


def _usual_kinds(fit: xr.Dataset, point: Point, flags: dict[str, Any]) -> Sequence[str]:
    if "--compare" in flags:
        return ["return-level", "density"]
    if "--stipple" in flags or _is_spread(fit, point):
        return ["map"]
    if fit["status"].sizes.get("window", 1) > 1 and "window" not in _chosen_dims(fit, point):
        return ["idf"]
    return [kind for kind in AT_POINTS if _exists(fit, kind)]


def _exists(fit: xr.Dataset, kind: str) -> bool:
    return kind not in ("profile", "influence") or model_of(fit).estimator == "likelihood"


def _chosen_dims(fit: xr.Dataset, point: Point) -> set[Hashable]:
    return {dim for name in point for dim in fit[name].dims}


def _is_spread(fit: xr.Dataset, point: Point) -> bool:
    """Whether the point leaves a map: several cells, and no place among them chosen."""
    chosen = _chosen_dims(fit, point)
    left = fit["status"].isel(dict.fromkeys(chosen, 0))
    names = position_names(fit["status"])
    placed = (
        {dim for name in names for dim in fit[name].dims} if names else set(left.dims) - {"window"}
    )
    return left.size > 1 and len(placed) >= (1 if names else 2) and not chosen & placed


def _pictures(fit: xr.Dataset, kinds: Sequence[str], results: Sequence[str]) -> list[Picture]:
    results = results or ["return_level", *model_of(fit).parameters]
    each = [Picture(k, name) for k in kinds for name in (results if k == "map" else [None])]
    return list(dict.fromkeys(each))


def _takes(picture: Picture) -> dict[str, str]:
    """The map of a parameter has no period, and is at the fit's own covariates."""
    is_level = picture.result is None or picture.result in LEVELS
    return {f: name for f, name in KINDS[picture.kind].items() if is_level or f not in OF_LEVELS}


def _warn_of_unused(pictures: list[Picture], flags: dict[str, Any]) -> None:
    for flag in flags:
        if not any(flag in _takes(picture) for picture in pictures):
            kinds = " or ".join(kind for kind in KINDS if flag in KINDS[kind])
            level = ", for the result return_level" if flag in OF_LEVELS else ""
            warn([f"{flag} has no effect here. Leave it out, or give --kind {kinds}{level}."])


def _name(source: Path, picture: Picture) -> Path:
    words = "_".join(filter(None, [source.resolve().stem, *picture]))
    return Path(re.sub(r"[/\\]", "_", words) + ".png")


def _save(
    fit: xr.Dataset, pictures: dict[Path, Picture], point: dict[str, Any], flags: dict[str, Any]
) -> None:
    """Draw them all first, so that an error leaves no part of the set behind."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figures = {}
    with asking_for_a_point():
        for target, picture in pictures.items():
            keywords = {name: flags[f] for f, name in _takes(picture).items() if f in flags}
            figures[target] = np.ravel(_draw(fit, picture, point | keywords))[0].figure
            plt.close(figures[target])
    for target, figure in figures.items():
        with replacing(target) as scratch:
            figure.savefig(scratch, dpi=DOTS_PER_INCH)
        click.echo(f"Saved {click.format_filename(target)}")


def _draw(fit: xr.Dataset, picture: Picture, keywords: dict[str, Any]) -> Any:
    if picture.kind != "map":
        return getattr(fit.evmiss.plot, picture.kind.replace("-", "_"))(**keywords)
    lists = [n for n, v in keywords.items() if isinstance(v, list) and len(v) > 1]
    if fit["status"].sizes.get("window", 1) > 1 and not {"window", "window_hours"} & set(keywords):
        lists.append("window")
    panels = dict(zip(("col", "row"), lists, strict=False))
    if "return_period" in keywords and "return_period" not in lists:
        (keywords["return_period"],) = keywords["return_period"]
    return fit.evmiss.plot.map(picture.result, **panels, **keywords)
