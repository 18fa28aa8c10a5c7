"""`xevmiss summary` and `xevmiss report`, and how commands open a saved fit."""

import sys
from collections.abc import Sequence
from pathlib import Path

import click
import matplotlib
import xarray as xr

from xevmiss.cli.flags import point_flags, point_given
from xevmiss.cli.running import on_threads
from xevmiss.cli.terminal import with_flags
from xevmiss.io.files import naming
from xevmiss.io.netcdf import open_store
from xevmiss.io.open import STORES, format_of
from xevmiss.io.options import RecordOptions, Request
from xevmiss.io.save import check_output
from xevmiss.model.specification import require_fit
from xevmiss.report import html
from xevmiss.report.layout import Summary, as_text
from xevmiss.report.summary import summary as summary_of

# MERGED: `xevmiss summary`.


SUMMARY_EXAMPLES = """\b
Examples:
  xevmiss summary fit.nc
  xevmiss summary fit.zarr
"""


@click.command(epilog=SUMMARY_EXAMPLES)
@click.argument("path", metavar="FIT")
def summary(path: str) -> None:
    """Print the report of a fit that was saved as NetCDF or Zarr."""
    with open_fit(path) as fit:
        print_summary(fit)


def print_summary(fit: xr.Dataset) -> None:
    echo(summary_of(fit))


def echo(report: Summary) -> None:
    text = as_text(report, with_flags)
    encoding = sys.stdout.encoding or "utf-8"  # A Windows pipe cannot hold every station's name.
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


# MERGED: `xevmiss report`.


REPORT_EXAMPLES = """\b
Examples:
  xevmiss report fit.nc
  xevmiss report fit.nc --lat 49.6 --lon 6.1 --output heat.html
  xevmiss report fit.nc --point station=162 --point station=163
"""


@click.command(epilog=REPORT_EXAMPLES)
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
        check_output(target, html.SUFFIXES, overwrite=overwrite, inputs=[source])
        html.report(fit, target, point_given(fit, lat, lon, labels))
    click.echo(f"Saved {click.format_filename(target)}")


# MERGED: Open the saved fit that a command is asked about.


def open_fit(path: Path | str) -> xr.Dataset:
    """A saved fit. Its variables are read as they are needed."""
    path = Path(path).expanduser()
    if not path.exists():
        raise ValueError(f"{path}: no such file. Check the name and the folder.")
    fit = xr.Dataset()
    if format_of(path) in STORES:
        fit = closed_at_exit(open_store(path, Request(options=RecordOptions(group="/"))).dataset)
    if "xevmiss_format" not in fit.attrs and "xi" not in fit:
        raise ValueError(
            f"{path} is not a fit in NetCDF or Zarr. Make one: xevmiss fit INPUT --output fit.nc"
        )
    with naming(path):
        return require_fit(fit)


def closed_at_exit(dataset: xr.Dataset) -> xr.Dataset:
    if command := click.get_current_context(silent=True):
        command.call_on_close(dataset.close)
    return dataset
