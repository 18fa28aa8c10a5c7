"""`xevmiss demo` and `xevmiss study`: the commands that need no data, since they simulate it."""

from functools import partial
from pathlib import Path

import click
import numpy as np
import xarray as xr

from xevmiss.cli.running import on_threads
from xevmiss.io.save import check_output, replacing
from xevmiss.report.layout import Section, Summary
from xevmiss.study import report, run
from xevmiss.study.simulation import SCENARIOS

FIT, PICTURE = Path("xevmiss_demo.nc"), Path("xevmiss_demo.png")
PERIOD = 100


@click.command(epilog="\b\nExamples:\n  xevmiss demo\n  xevmiss summary xevmiss_demo.nc")
@click.option("--overwrite", is_flag=True, help="Replace files that the demo did not write.")
def demo(overwrite: bool) -> None:
    """Simulate a grid with gaps, fit it plainly and pooled, and compare with the truth.

    Writes xevmiss_demo.nc and xevmiss_demo.png in the current folder.
    """
    # This loads matplotlib, which `xevmiss study` does not need.
    from xevmiss.study.demo import N_YEARS, SOURCE, plot_comparison, simulate, true_level

    for path in (FIT, PICTURE):
        check_output(path, [path.suffix], overwrite=overwrite or _holds_text(path, SOURCE))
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
    figure = plot_comparison(adjusted["missing_fraction"], truth, levels)
    with replacing(FIT) as fit_path, replacing(PICTURE) as picture_path:
        adjusted.to_netcdf(fit_path)
        figure.savefig(picture_path, metadata={"Source": SOURCE})
    click.echo(_error_table(fits, levels / truth - 1, truth))


def _holds_text(path: Path, text: str) -> bool:
    """Search a file for a text. The demo knows its own files by the source that they name."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return text.encode() in file.read(2**24)


def _error_table(fits: dict[str, xr.Dataset], errors: xr.Dataset, truth: xr.DataArray) -> Summary:
    rows = []
    for method, fit in fits.items():
        is_fitted = errors[method].notnull().values
        error = errors[method].values[is_fitted]
        covers = (fit["return_level_lower"] <= truth) & (truth <= fit["return_level_upper"])
        rmse = np.sqrt(np.mean(error**2))
        coverage = covers.values[is_fitted].mean()
        figures = [f"{error.size}", f"{error.mean():+.1%}", f"{rmse:.1%}", f"{coverage:.1%}"]
        rows.append([method, *figures])
    header = ["method", "cells fitted", "bias", "rmse", "95% intervals that cover"]
    note = f"Wrote {FIT} and {PICTURE}. Next: xevmiss summary {FIT}"
    return Summary(
        f"Error of the {PERIOD}-year level, relative to the truth",
        [Section(header, rows), Section(notes=[note])],
    )


@click.command()
@click.option(
    "--replicates",
    type=click.IntRange(min=2),
    default=10_000,
    show_default=True,
    metavar="N",
    help="Records in each scenario.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="S",
    help="The same seed gives the same tables.",
)
@click.option(
    "--scenario",
    "scenarios",
    type=click.Choice(list(SCENARIOS)),
    multiple=True,
    metavar="NAME",
    help=f"Run only this one; may be repeated. One of {', '.join(SCENARIOS)}.",
)
def study(replicates: int, seed: int, scenarios: tuple[str, ...]) -> None:
    """Compare the methods on simulated records.

    This redoes the tables of Simpson and Northrop (2026) and prints theirs alongside, then tries
    seasonal records with long outages. It takes a few minutes; --replicates 500 takes seconds.

    \b
    Examples:
      xevmiss study
      xevmiss study --replicates 500 --seed 1 --scenario exponential
    """
    click.echo(report(run(scenarios or None, replicates=replicates, seed=seed, progress=True)))
