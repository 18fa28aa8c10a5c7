"""`xevmiss summary`, and how every command opens a saved fit and prints a report."""

import sys
from pathlib import Path

import click
import xarray as xr

from xevmiss.attribution.sentences import is_study, require_study
from xevmiss.cli.terminal import with_flags
from xevmiss.io.files import name_file_in_errors
from xevmiss.io.netcdf import open_store
from xevmiss.io.open import STORES, file_format
from xevmiss.io.options import OpenRequest, RecordOptions
from xevmiss.model.specification import require_fit
from xevmiss.report.layout import Summary, as_text

EXAMPLES = """\b
Examples:
  xevmiss summary fit.nc
  xevmiss summary fit.zarr
"""


@click.command(epilog=EXAMPLES)
@click.argument("path", metavar="FIT")
def summary(path: str) -> None:
    """Print the report of a fit or an attribution study, saved as NetCDF or Zarr."""
    with open_fit(path, or_study=True) as fit:
        print_report(fit.evmiss.summary())


def print_report(report: Summary) -> None:
    """Print a report, with the options in its notes spelled as flags."""
    text = as_text(report, with_flags)
    encoding = sys.stdout.encoding or "utf-8"  # A Windows pipe cannot hold every station's name.
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def open_fit(path: Path | str, *, or_study: bool = False) -> xr.Dataset:
    """Open a saved fit. Its variables are read as they are needed."""
    path = Path(path).expanduser()
    if not path.exists():
        raise ValueError(f"{path}: no such file. Check the name and the folder.")
    fit = xr.Dataset()
    if file_format(path) in STORES:
        fit = close_at_exit(open_store(path, OpenRequest(options=RecordOptions(group="/"))).dataset)
    if "xevmiss_format" not in fit.attrs and "xi" not in fit:
        raise ValueError(
            f"{path} is not a fit in NetCDF or Zarr. Make one: xevmiss fit INPUT --output fit.nc"
        )
    with name_file_in_errors(path):
        return require_study(fit) if or_study and is_study(fit) else require_fit(fit)


def close_at_exit(dataset: xr.Dataset) -> xr.Dataset:
    """Have the dataset's files closed when the command ends."""
    if command := click.get_current_context(silent=True):
        command.call_on_close(dataset.close)
    return dataset
