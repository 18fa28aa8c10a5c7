"""`xevmiss report`."""

from collections.abc import Sequence
from pathlib import Path

import click
import matplotlib

from xevmiss.cli.point_flags import point_flags, point_given
from xevmiss.cli.running import on_threads
from xevmiss.cli.saved_fit import open_fit
from xevmiss.io.outputs import check_output
from xevmiss.report import html_report

EXAMPLES = """\b
Examples:
  xevmiss report fit.nc
  xevmiss report fit.nc --lat 49.6 --lon 6.1 --output heat.html
  xevmiss report fit.nc --point station=162 --point station=163
"""


@click.command(epilog=EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@click.option("--output", "-o", metavar="FILE", help="The page. By default, FIT's name with .html.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def report(
    path: str,
    lat: Sequence[float],
    lon: Sequence[float],
    labels: Sequence[str],
    output: str | None,
    overwrite: bool,
) -> None:
    """Write a saved fit up as one HTML page, which needs no network and can be printed.

    For a grid or a network it has maps, and the chosen points in detail, or else a typical one.
    """
    source = Path(path).expanduser()
    target = Path(f"{source.resolve().stem}.html" if output is None else output).expanduser()
    matplotlib.use("agg")
    with open_fit(path) as fit, on_threads(with_bar=False):
        check_output(target, html_report.SUFFIXES, overwrite=overwrite, inputs=[source])
        html_report.report(fit, target, point_given(fit, lat, lon, labels))
    click.echo(f"Saved {click.format_filename(target)}")
