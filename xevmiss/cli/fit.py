"""`xevmiss fit`: open the files, fit them, save the result and print its summary.

Python's `fit()` takes arrays where the command takes names of files or variables: for covariates,
thresholds, regions and labels of blocks. The second half of this file opens those.
"""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import click
import xarray as xr

from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.yearly import tabulate_years
from xevmiss.cli.flags import GroupedCommand, given_keywords
from xevmiss.cli.output import start_job
from xevmiss.cli.progress import describe_job, show_progress
from xevmiss.cli.running import on_threads
from xevmiss.cli.summary import close_at_exit, open_fit, print_report
from xevmiss.core.cf import global_attributes, has_counts
from xevmiss.core.messages import EvmissWarning, collect_warnings, warn
from xevmiss.core.notes import save_warnings
from xevmiss.core.provenance import COMMAND, mark_origin
from xevmiss.io.fields import FieldFile, open_covariate, open_field, parse_field_file
from xevmiss.io.files import Location, find_files, name_file_in_errors, require_package
from xevmiss.io.open import TEXT, file_format, has_variable, open_files
from xevmiss.io.options import OpenedFile, OpenRequest, RecordOptions, RemoteOptions, TableOptions
from xevmiss.io.prepare import value_names
from xevmiss.io.record import find_record
from xevmiss.io.save import SUFFIXES, check_output
from xevmiss.model.cautions import caution_notes
from xevmiss.options import FitOptions
from xevmiss.report import spreadsheets
from xevmiss.report.summary import load_for_summary, summarise

EXAMPLES = """\b
Examples:
  xevmiss fit ozone.csv
  xevmiss fit gauges.csv --station-column id --block YS-OCT --output fit.csv
  xevmiss fit rain.txt --variable RR --scale 0.1 --units mm --season DJF
  xevmiss fit "tx_*.nc" --covariate year --at year=2020 --output fit.nc
  xevmiss fit rain.nc --window 1h,6h,24h --statistic sum --pool windows
  xevmiss fit rain.grib --peaks-per-year 4 --pool neighbours --regions land=mask.nc
  xevmiss fit "tp_*.nc" --checkpoint kept --workers 8 --output fit.zarr
  xevmiss fit gs://bucket/era5.zarr --variable t2m --select latitude=35:70 --workers 8 -o fit.zarr
"""


class FitCommand(GroupedCommand):
    groups: ClassVar = {
        "Input": RecordOptions,
        "URLs": RemoteOptions,
        "Text files": TableOptions,
        **FitOptions.groups,
    }
    common: ClassVar = FitOptions.common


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

    INPUT is NetCDF, Zarr, GRIB, text or .xlsx, as a path or a URL. Several files, or a glob, are
    joined along time.
    """
    if scheduler is not None and workers is not None:
        raise click.UsageError("Give --scheduler or --workers, not both.")
    paths = find_files(inputs, **given_keywords(flags, RemoteOptions))
    target = None if output is None else Path(output).expanduser()
    _require_checkpoint_apart(flags["checkpoint"], [*paths, target])
    if target:
        suffixes = (*SUFFIXES, *spreadsheets.SUFFIXES)
        sources = [path for path in (*paths, *other_files(flags)) if isinstance(path, Path)]
        check_output(target, suffixes, overwrite=overwrite, inputs=sources)
        spreadsheets.require_writable_workbook(target, 0)
        if target.suffix.lower() == ".zarr":
            require_package("zarr", "Writing Zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("always", EvmissWarning)  # So that the fit can keep each one.
        # A lazy fit cannot count its cautions as it goes. They are counted below.
        warnings.filterwarnings("ignore", "In some cells", EvmissWarning)
        with on_threads(with_bar=False), collect_warnings() as of_reading:
            opened = open_inputs(paths, variable, flags)
        with start_job(target, scheduler, workers) as job:
            data = opened.data
            if job.client and not data.chunks:
                data = data.chunk()
            with on_threads():
                result = data.evmiss.fit(**opened.keywords)
            result.attrs |= opened.attrs | {COMMAND: click.get_current_context().meta[COMMAND]}
            save_warnings(result, of_reading)
            if target:
                spreadsheets.require_writable_workbook(target, result["status"].size)
            is_lazy = result["status"].chunks is not None
            volume, has_checkpoint = opened.data.encoding.get("volume"), bool(flags["checkpoint"])
            announcement = describe_job(volume, result, has_checkpoint=has_checkpoint)
            with show_progress(job.client, announcement):
                cells = job.finish(result)
    result = load_for_summary(open_fit(str(target))) if cells is None else cells
    if is_lazy:
        warn(caution_notes(result["status"].values, result["cautions"].values, counted=True))
    print_report(summarise(result))


def _require_checkpoint_apart(given: Sequence[str], others: Sequence[object]) -> None:
    """Inside an input it would change that input, and inside the output it would be replaced."""
    for folder, other in product(given, others):
        inside = Path(folder).expanduser().resolve()
        if isinstance(other, Path) and inside.is_relative_to(other.resolve()):
            raise ValueError(f"checkpoint={folder!r} is inside {other}. Give a folder of its own.")


# From the flags to the data and the keywords of `fit()`


FIELDS = ("threshold", "regions")  # Options that may have a value for each cell


@dataclass(frozen=True, eq=False)
class FitInputs:
    data: xr.Dataset
    keywords: dict[str, Any]
    attrs: dict[str, object]  # What was done in the reading, for the fit to record


def other_files(flags: Mapping[str, Any]) -> list[Location]:
    """The files that are read besides the record's."""
    patterns = [source for _, source in flags["covariates"]]
    patterns += [source.file for source in _fields(given_keywords(flags, FitOptions)).values()]
    excluded = [Path(name).expanduser() for name in flags["exclude"]]
    return [*find_files(filter(None, patterns)), *excluded]


def open_inputs(
    paths: Sequence[Location], variable: str | None, flags: Mapping[str, Any]
) -> FitInputs:
    """Open the record, and every other file or variable that the flags name."""
    keywords = given_keywords(flags, FitOptions)
    table = given_keywords(flags, TableOptions)
    fields = _fields(keywords)
    covariates = keywords.get("covariates", {})
    is_text = file_format(paths[0]) is TEXT
    date_format = table.get("date_format")
    if not is_text and any(covariates.values()):  # The format is for a covariate's file.
        table.pop("date_format", None)
    options = RecordOptions(**given_keywords(flags, RecordOptions))
    request = OpenRequest(variable, options, table, keywords.pop("missing_values", ()))
    if _block_names_a_variable(keywords.get("block", "YS"), paths[0], request):
        fields["block"] = FieldFile(keywords["block"], None)
    # Check the options before any reading. A 1 stands in for each array that is yet to be read.
    stand_ins: dict[str, Any] = {name: 1 for name in ("block", "threshold") if name in fields}
    checked = FitOptions(**keywords | stand_ins)
    axis = checked.time_axis
    beside = {
        name: "covariates" for name, file in covariates.items() if not file and name != "year"
    }
    beside |= {source.name: option for option, source in fields.items() if not source.file}
    request = replace(request, beside=list(beside), time_axis=axis)

    with _name_flags_in_errors(beside):
        record, chosen = open_files(paths, request)
    if (
        is_text
        and "largest" in keywords
        and _are_ranks(value_names(OpenedFile(record, chosen), request))
    ):
        record, chosen = open_files(paths, replace(request, table_options=table | {"ranked": True}))
    close_at_exit(record)
    for line in record.attrs.get("made_missing", "").splitlines():
        warn([line])
    names = value_names(OpenedFile(record, chosen), request)
    chosen = names[0] if len(names) == 1 and not has_counts(record) else chosen
    for option, source in fields.items():
        if source.file:
            keywords[option] = open_field(option, source, record)
        elif option != "regions":  # `fit()` takes regions by their name.
            keywords[option] = record[source.name]
    if covariates:
        keywords["covariates"] = {
            name: open_covariate(name, file, date_format) if file else name
            for name, file in covariates.items()
        }
    attrs = _reading_attributes(request)
    if not has_counts(record):
        with name_file_in_errors(paths[0]):  # Here an error can still name the file.
            if tabulate_years(record, chosen, checked) is None:
                find_record(record, chosen, axis)
    return FitInputs(mark_origin(record, paths), keywords | {"variable": chosen}, attrs)


@contextmanager
def _name_flags_in_errors(options: Mapping[Any, str]) -> Iterator[None]:
    """If the input lacks a variable, say which of these options asked for it."""
    try:
        yield
    except ValueError as error:
        for name, option in options.items():
            if f"no variable {name!r}" in str(error):
                other = "a plain number, NAME=FILE" if option == "threshold" else "NAME=FILE"
                advice = f"{option}= takes {other}, or a variable of the input."
                raise ValueError(f"{error} {advice}") from None
        raise


def _fields(keywords: Mapping[str, Any]) -> dict[str, FieldFile]:
    """The options that were given as the name of a file or a variable, and not as a number."""
    return {n: parse_field_file(keywords[n]) for n in FIELDS if isinstance(keywords.get(n), str)}


def _block_names_a_variable(block: str | int, path: Location, request: OpenRequest) -> bool:
    """Whether --block names a variable of the input, and not a length of time."""
    try:
        _ = BlockOptions(block=block).block_span
    except ValueError:
        if not has_variable(path, str(block), request):
            raise
        return True
    return False


def _are_ranks(names: Sequence[Hashable]) -> bool:
    """Whether columns are numbered from 1 after one word, as r1, r2, r3 are."""
    word = str(names[0]).removesuffix("1")
    return len(names) > 1 and all(name == f"{word}{k}" for k, name in enumerate(names, 1))


def _reading_attributes(request: OpenRequest) -> dict[str, object]:
    done = {"missing_values": tuple(request.numeric_codes), "scale": request.options.scale}
    return {name: value for name, value in global_attributes(done).items() if done.get(name)}
