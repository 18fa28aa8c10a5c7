"""One self-contained HTML page about a fit."""

import os
from pathlib import Path

import xarray as xr

from xevmiss.inference.points import Point
from xevmiss.io.outputs import check_output, replacing
from xevmiss.report.page import checks_chapters as checks
from xevmiss.report.page import record_chapters as record
from xevmiss.report.page import results_chapters as results
from xevmiss.report.page.markup import document
from xevmiss.report.page.scope import scope_of

SUFFIXES = (".html", ".htm")
CHAPTERS = {
    "Return levels": results.levels,
    "Cautions": checks.cautions,
    "The record and its gaps": record.gaps,
    "What was left out": record.left_out,
    "Diagnostics": checks.diagnostics,
    "How much the method matters": checks.methods,
    "How this was made": record.provenance,
    "All the levels": results.every_place,
}


def report(fit: xr.Dataset, path: str | os.PathLike[str], point: Point) -> Path:
    """Write the page, in place of any earlier one."""
    target = Path(path).expanduser()
    check_output(target, SUFFIXES, overwrite=True)
    scope = scope_of(fit, point)
    chapters = {name: parts for name, write in CHAPTERS.items() if (parts := list(write(scope)))}
    page = document(str(fit.attrs.get("title", "GEV fit")), results.head(scope), chapters)
    with replacing(target) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return target
