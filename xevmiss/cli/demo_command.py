"""`xevmiss demo`."""

from functools import partial
from pathlib import Path

import click
import numpy as np
import xarray as xr

from xevmiss.cli.running import on_threads
from xevmiss.io.outputs import check_output, replacing
from xevmiss.report.summary_layout import Section, Summary
from xevmiss.study.demo_figure import draw
from xevmiss.study.demo_grid import N_YEARS, SOURCE, simulate, true_level

FIT, PICTURE = Path("xevmiss_demo.nc"), Path("xevmiss_demo.png")
PERIOD = 100


@click.command(epilog="\b\nExamples:\n  xevmiss demo\n  xevmiss summary xevmiss_demo.nc")
@click.option("--overwrite", is_flag=True, help="Replace files that the demo did not write.")
def demo(overwrite: bool) -> None:
    """Simulate a grid with gaps, fit it plainly and pooled, and compare with the truth.

    Writes xevmiss_demo.nc and xevmiss_demo.png in the current folder.
    """
    for path in (FIT, PICTURE):
        check_output(path, [path.suffix], overwrite=overwrite or _is_from_a_demo(path))
    record = simulate()
    click.echo(
        f"Fitting {N_YEARS} years of simulated daily rain in {record['rain'][0].size:,} cells. "
        "The first run also compiles the solver.\n"
    )
    with on_threads():
        adjusted = record.evmiss.fit().compute()
    refit = partial(adjusted.evmiss.fit, return_periods=PERIOD)  # A fit holds its blocks.
    fits = {"naive": refit(method="naive"), "adjust": adjusted, "pooled": refit(pool="neighbours")}
    fits = {name: fit.sel(return_period=PERIOD) for name, fit in fits.items()}
    truth = true_level(PERIOD)
    levels = xr.Dataset({name: fit["return_level"] for name, fit in fits.items()})
    figure = draw(adjusted["missing_fraction"], truth, levels)
    with replacing(FIT) as fit_path, replacing(PICTURE) as picture_path:
        adjusted.to_netcdf(fit_path)
        figure.savefig(picture_path, metadata={"Source": SOURCE})
    click.echo(_report(fits, levels / truth - 1, truth))


def _is_from_a_demo(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return SOURCE.encode() in file.read(2**24)


def _report(fits: dict[str, xr.Dataset], errors: xr.Dataset, truth: xr.DataArray) -> Summary:
    rows = []
    for method, fit in fits.items():
        is_fitted = errors[method].notnull().values
        error = errors[method].values[is_fitted]
        covers = (fit["return_level_lower"] <= truth) & (truth <= fit["return_level_upper"])
        rmse, coverage = np.sqrt(np.mean(error**2)), covers.values[is_fitted].mean()
        figures = [f"{error.size}", f"{error.mean():+.1%}", f"{rmse:.1%}", f"{coverage:.1%}"]
        rows.append([method, *figures])
    header = ["method", "cells fitted", "bias", "rmse", "95% intervals that cover"]
    note = f"Wrote {FIT} and {PICTURE}. Next: xevmiss summary {FIT}"
    return Summary(
        f"Error of the {PERIOD}-year level, relative to the truth",
        [Section(header, rows), Section(notes=[note])],
    )
