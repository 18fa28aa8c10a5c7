"""`xevmiss plot`."""

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import xarray as xr

from xevmiss.cli.saved_fit import open_fit
from xevmiss.inference.points import PointNeeded, coordinate_meant
from xevmiss.io.files import reading
from xevmiss.io.outputs import check_output, replacing
from xevmiss.model.formats import model_of
from xevmiss.report.plot.geometry import position_names

AT_POINTS = ("diagnostics", "return-level", "density", "blocks", "profile", "influence")
PERIOD_OPTIONS = {
    "blocks": "return_periods",
    "profile": "return_period",
    "influence": "return_periods",
}
SUFFIXES = (".png", ".pdf", ".svg")
DOTS_PER_INCH = 150
EXAMPLES = """\b
Examples:
  xevmiss plot fit.nc
  xevmiss plot fit.nc --lat 49.6 --lon 6.1
  xevmiss plot fit.nc --point location=Amos --kind blocks --output amos.pdf
  xevmiss plot fit.nc --result xi --stipple --output shape.png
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
    type=click.Choice([*AT_POINTS, "map"]),
    help="Draw only this. May be repeated.",
)
@click.option("--lat", multiple=True, type=float, help="The latitude of a point.")
@click.option("--lon", multiple=True, type=float, help="The longitude of a point.")
@click.option(
    "--point",
    "labels",
    multiple=True,
    metavar="NAME=VALUE",
    help="Another coordinate. Repeat a name, or --lat and --lon, for several points.",
)
@click.option("--result", "results", multiple=True, metavar="NAME", help="A variable to map.")
@click.option("--return-period", type=float, metavar="T", help="By default, the fit's longest.")
@click.option("--stipple", is_flag=True, help="Dot the cells of a map that fail the test of fit.")
@click.option("--output", "-o", metavar="FILE", help="Save one plot as .png, .pdf or .svg.")
@click.option("--overwrite", is_flag=True, help="Replace existing outputs.")
def plot(
    path: str,
    kinds: Sequence[str],
    lat: Sequence[float],
    lon: Sequence[float],
    labels: Sequence[str],
    results: Sequence[str],
    return_period: float | None,
    stipple: bool,
    output: str | None,
    overwrite: bool,
) -> None:
    """Draw a saved fit: maps of a grid or network, or the plots of a series or a chosen point.

    Each plot is saved in the current folder, as FIT_KIND.png. With --output, one plot is saved
    there: the diagnostics or the map of the return level, unless --kind or --result names another.
    """
    source = Path(path).expanduser()
    with reading(path), open_fit(path) as fit:
        point = _point(fit, [*(("lat", v) for v in lat), *(("lon", v) for v in lon)], labels)
        if (results or stipple) and kinds and "map" not in kinds:
            raise click.UsageError("--result and --stipple go with --kind map.")
        if output and max(len(set(kinds)), len(set(results))) > 1:
            raise click.UsageError("--output holds one plot. Leave it out to save several.")
        usual = ["map"] if results or stipple or _is_spread(fit, point) else AT_POINTS
        pictures = _pictures(fit, kinds or usual, results)[: 1 if output else None]
        targets = [Path(output).expanduser() if output else _name(source, p) for p in pictures]
        for target in targets:
            check_output(target, SUFFIXES, overwrite=overwrite, inputs=[source])
        test = fit.evmiss.goodness_of_fit() if stipple else None
        _save(fit, dict(zip(targets, pictures, strict=True)), point, return_period, test)


def _point(
    fit: xr.Dataset, positions: list[tuple[str, float]], labels: Sequence[str]
) -> dict[str, Any]:
    """The keywords that choose the points. Text becomes a number where its coordinate is one."""
    dims, given = list(fit["status"].dims), dict[str, list[Any]]()
    for label in labels:
        if "=" not in label:
            raise click.UsageError(f"--point takes NAME=VALUE, as in station=162, not {label!r}.")
    for keyword, value in [*positions, *(label.split("=", 1) for label in labels)]:
        name = str(coordinate_meant(fit, str(keyword), dims))
        is_number = fit[name].dtype.kind in "iuf"
        given.setdefault(name, []).append(_number(str(value)) if is_number else value)
    return {name: values[0] if len(values) == 1 else values for name, values in given.items()}


def _number(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text  # The error about it then lists the choices.


def _is_spread(fit: xr.Dataset, point: dict[str, Any]) -> bool:
    """Whether the point leaves a map: several cells, and no place among them chosen."""
    chosen = {dim for name in point for dim in fit[name].dims}
    left = fit["status"].isel(dict.fromkeys(chosen, 0))
    names = position_names(fit["status"])
    placed = {dim for name in names for dim in fit[name].dims} if names else set(left.dims)
    return left.size > 1 and len(placed) >= (1 if names else 2) and not chosen & placed


def _pictures(fit: xr.Dataset, kinds: Sequence[str], results: Sequence[str]) -> list[Picture]:
    results = results or ["return_level", *model_of(fit).parameters]
    each = [Picture(k, name) for k in kinds for name in (results if k == "map" else [None])]
    return list(dict.fromkeys(each))


def _name(source: Path, picture: Picture) -> Path:
    words = "_".join(filter(None, [source.resolve().stem, *picture]))
    return Path(re.sub(r"[/\\]", "_", words) + ".png")


def _save(
    fit: xr.Dataset,
    pictures: dict[Path, Picture],
    point: dict[str, Any],
    period: float | None,
    test: xr.Dataset | None,
) -> None:
    """Draw them all first, so that an error leaves no part of the set behind."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figures = {}
    try:
        for target, picture in pictures.items():
            figures[target] = np.ravel(_draw(fit, picture, point, period, test))[0].figure
            plt.close(figures[target])
    except PointNeeded as error:
        example = " ".join(f"--point {shlex.quote(f'{n}={v}')}" for n, v in error.example.items())
        raise click.UsageError(f"{error.cause} Choose one, as in {example}.") from error
    for target, figure in figures.items():
        with replacing(target) as scratch:
            figure.savefig(scratch, dpi=DOTS_PER_INCH)
        click.echo(f"Saved {click.format_filename(target)}")


def _draw(
    fit: xr.Dataset, picture: Picture, point: dict[str, Any], period: float | None, test: Any
) -> Any:
    if picture.kind == "map":
        result: Any = picture.result
        if period is not None and result in fit and "return_period" in fit[result].dims:
            interval = {} if result.endswith(("_lower", "_upper")) else {"interval": None}
            result = fit.evmiss.return_level(period, **interval)[result]
        return fit.evmiss.plot.map(result, stipple=test, **point)
    option = PERIOD_OPTIONS.get(picture.kind)
    method = getattr(fit.evmiss.plot, picture.kind.replace("-", "_"))
    return method(**({option: period} if option else {}), **point)
