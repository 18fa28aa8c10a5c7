"""`xevmiss summary`."""

import sys

import click
import xarray as xr

from xevmiss.cli.saved_fit import open_fit
from xevmiss.cli.terminal import with_flags
from xevmiss.report.summary import summary as summary_of
from xevmiss.report.summary_layout import Summary, as_text

EXAMPLES = """\b
Examples:
  xevmiss summary fit.nc
  xevmiss summary fit.zarr
"""


@click.command(epilog=EXAMPLES)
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
