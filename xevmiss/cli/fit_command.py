"""`xevmiss fit`."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import click
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.cli.fit_inputs import open_inputs, other_files
from xevmiss.cli.flags import GroupedCommand
from xevmiss.cli.running import cluster, on_threads
from xevmiss.cli.saved_fit import open_fit
from xevmiss.cli.summary_command import print_summary
from xevmiss.core.messages import EvmissWarning, warn
from xevmiss.inference.questions import LevelOptions
from xevmiss.io.files import find_files, require_package
from xevmiss.io.outputs import check_output, replacing
from xevmiss.io.request import RecordOptions
from xevmiss.io.saving import SUFFIXES, write_arrays
from xevmiss.io.text.table_options import TableOptions
from xevmiss.model.cautions import caution_notes
from xevmiss.model.model_options import ModelOptions
from xevmiss.report import spreadsheets
from xevmiss.report.facts import facts
from xevmiss.report.long_table_layout import flag_notes
from xevmiss.report.summary import reported_part, summary
from xevmiss.report.tables import to_dataframe, write_csv

EXAMPLES = """\b
Examples:
  xevmiss fit ozone.csv
  xevmiss fit gauges.csv --station-column id --block YS-OCT --output fit.csv
  xevmiss fit rain.txt --variable RR --scale 0.1 --units mm --season DJF
  xevmiss fit "tx_*.nc" --covariate year --at year=2020 --output fit.nc
  xevmiss fit rain.nc --window 1h,6h,24h --statistic sum --pool windows
  xevmiss fit rain.grib --peaks-per-year 4 --pool neighbours --regions land=mask.nc
  xevmiss fit era5.zarr --variable t2m --workers 8 --output fit.zarr
"""


class FitCommand(GroupedCommand):
    groups: ClassVar = {
        "Input": RecordOptions,
        "Text files": TableOptions,
        "Blocks": BlockOptions,
        "Model": ModelOptions,
        "Levels": LevelOptions,
    }


@click.command(cls=FitCommand, epilog=EXAMPLES)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--variable", metavar="NAME", help="The variable or column, if there are several.")
@click.option("--output", "-o", metavar="FILE", help="Save the fit as .nc, .zarr, .csv or .xlsx.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
@click.option("--workers", metavar="N", type=click.IntRange(1), help="Run on N local processes.")
def fit(
    inputs: Sequence[str],
    variable: str | None,
    output: str | None,
    overwrite: bool,
    scheduler: str | None,
    workers: int | None,
    **flags: Any,
) -> None:
    """Fit a GEV distribution to the block extremes of a record with gaps, and print a summary.

    INPUT is NetCDF, Zarr, GRIB, text or .xlsx. Several files, or a glob, are joined along time.
    """
    if scheduler is not None and workers is not None:
        raise click.UsageError("Give --scheduler or --workers, not both.")
    paths = find_files(inputs)
    target = None if output is None else Path(output).expanduser()
    if target:
        suffixes, sources = (*SUFFIXES, *spreadsheets.SUFFIXES), [*paths, *other_files(flags)]
        check_output(target, suffixes, overwrite=overwrite, inputs=sources)
        spreadsheets.require_room(target, 0)
        if target.suffix.lower() == ".zarr":
            require_package("zarr", "Writing Zarr")
    with warnings.catch_warnings():
        # A lazy fit cannot count its cautions as it goes. They are counted below.
        warnings.filterwarnings("ignore", "In some cells", EvmissWarning)
        with on_threads(with_bar=False):
            opened = open_inputs(paths, variable, flags)
        with cluster(scheduler, workers) as computed:
            data = opened.data.chunk() if computed and not opened.data.chunks else opened.data
            with on_threads():
                result = data.evmiss.fit(**opened.keywords)
            result.attrs |= opened.attrs
            if target:
                spreadsheets.require_room(target, result["status"].size)
            is_lazy = result["status"].chunks is not None
            result = _finish(computed(result) if computed else result, target, bool(computed))
    if is_lazy:
        warn(caution_notes(result["status"].values, result["cautions"].values, counted=True))
    print_summary(result)


def _finish(result: xr.Dataset, target: Path | None, is_computed: bool) -> xr.Dataset:
    """Compute the fit once, save it if that is wanted, and keep what the summary needs."""
    if target is None:
        with on_threads(with_bar=not is_computed):
            return reported_part(result)
    with replacing(target) as temporary, on_threads(with_bar=not is_computed):
        if target.suffix.lower() in spreadsheets.SUFFIXES:
            result = reported_part(result)
            (write_csv if target.suffix.lower() == ".csv" else _write_workbook)(result, temporary)
            return result
        write_arrays(result, temporary)
        with open_fit(temporary) as saved:
            return reported_part(saved)


def _write_workbook(fit: xr.Dataset, path: Path) -> None:
    table, title = to_dataframe(fit), summary(fit).title
    notes = ([note] for note in flag_notes(table))
    spreadsheets.save_workbook(table, path, "Fit", [[title], *facts(fit), *notes])
