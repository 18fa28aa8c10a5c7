"""`xevmiss interpolate` and `xevmiss leave-one-out`: a saved fit at places with no gauge."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import click
import numpy as np

from xevmiss.cli.answers import output_flags, output_path
from xevmiss.cli.flags import GroupedCommand, as_number, given_keywords
from xevmiss.cli.output import start_job
from xevmiss.cli.running import on_threads
from xevmiss.cli.summary import close_at_exit, open_fit, print_report
from xevmiss.core.messages import EvmissWarning, warn
from xevmiss.core.provenance import COMMAND
from xevmiss.io.save import SUFFIXES, check_output, replacing
from xevmiss.io.sites import as_sites
from xevmiss.model.cautions import caution_notes
from xevmiss.options import InterpolationOptions
from xevmiss.report import spreadsheets, ungauged
from xevmiss.report.layout import Section, Summary
from xevmiss.report.summary import load_for_summary, summarise

EXAMPLES = """\b
Examples:
  xevmiss interpolate fit.nc --lat 49.5 --lon -120 --place elevation=800 --using elevation
  xevmiss interpolate fit.nc dams.csv --using area,rainfall --output dams.xlsx
  xevmiss interpolate fit.nc elevation.nc --using elevation --interval none --output atlas.nc
"""


class InterpolateCommand(GroupedCommand):
    groups: ClassVar = {"The interpolation": InterpolationOptions}


@click.command(cls=InterpolateCommand, epilog=EXAMPLES)
@click.argument("path", metavar="FIT")
@click.argument("places", required=False)
@click.option("--lat", multiple=True, type=float, help="The latitude of a place.")
@click.option("--lon", multiple=True, type=float, help="The longitude of a place.")
@click.option(
    "--place",
    "values",
    multiple=True,
    metavar="NAME=VALUE",
    help="Another coordinate of it, such as elevation=800. Repeat them all for several places.",
)
@click.option("--output", "-o", metavar="FILE", help="Save the fit as .nc, .zarr, .csv or .xlsx.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def interpolate(
    path: str, places: str | None, output: str | None, overwrite: bool, **flags: Any
) -> None:
    """Give a network's saved fit at places with no gauge, and print its summary.

    PLACES is a table with a header, or a grid in NetCDF or Zarr. A few can be typed instead.
    """
    typed = _typed_places(flags["lat"], flags["lon"], flags["values"])
    if bool(typed) == (places is not None):
        raise click.UsageError("Give either a file of places, or --lat and --lon, or --place.")
    target = None if output is None else Path(output).expanduser()
    if target:
        inputs = [Path(name).expanduser() for name in (path, places) if name]
        suffixes = (*SUFFIXES, *spreadsheets.SUFFIXES)
        check_output(target, suffixes, overwrite=overwrite, inputs=inputs)
    sites = close_at_exit(as_sites(typed or places))
    with open_fit(path) as fit, start_job(target, None, None) as job, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In some cells", EvmissWarning)  # They are counted below.
        with on_threads():
            result = fit.evmiss.interpolate(sites, **given_keywords(flags, InterpolationOptions))
        if COMMAND in fit.attrs:
            result.attrs[COMMAND] = (
                f"{fit.attrs[COMMAND]}\n{click.get_current_context().meta[COMMAND]}"
            )
        if target:
            spreadsheets.require_writable_workbook(target, result["status"].size)
        cells = job.finish(result)
    cells = load_for_summary(open_fit(str(target))) if cells is None else cells
    if result["status"].chunks:
        warn(caution_notes(cells["status"].values, cells["cautions"].values, counted=True))
    print_report(summarise(cells))


def _typed_places(lat: Sequence[float], lon: Sequence[float], pairs: Sequence[str]) -> dict:
    found: dict[str, list[Any]] = {"lat": list(lat), "lon": list(lon)}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise click.UsageError(f"--place takes NAME=VALUE, as in elevation=800, not {pair!r}.")
        found.setdefault(name.strip(), []).append(as_number(value))
    if len(set(map(len, found.values())) - {0, 1}) > 1:
        raise click.UsageError("Give each coordinate once for each place, or once for all.")
    return {name: np.squeeze(values) for name, values in found.items() if values}


@click.command(epilog="\b\nExample:\n  xevmiss leave-one-out atlas.nc --output stations.csv")
@click.argument("path", metavar="FIT")
@output_flags
def leave_one_out(path: str, **flags: Any) -> None:
    """Say how good an interpolated fit is, by predicting each station from the others.

    The output has a row for each station.
    """
    with open_fit(path) as fit:
        table = ungauged.leave_one_out(fit)
        title, sentences = "Each station, predicted from the others", ungauged.skill_sentences(fit)
        if target := output_path(path, flags, 0):
            with replacing(target) as scratch:
                if target.suffix.lower() == ".csv":
                    spreadsheets.save_csv(table, scratch)
                else:
                    spreadsheets.save_workbook(table, scratch, "Stations", [[title], sentences])
        print_report(Summary(title, [Section(notes=sentences), ungauged.worst_section(fit)]))
    if target:
        click.echo(f"\nSaved {click.format_filename(target)}")
