"""The readable report of a fit: what was fitted, the estimates, and any reason for doubt."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import CAUTIONS, STATUSES, Flag
from xevmiss.report.summary_estimates import grid_sections, place, series_sections
from xevmiss.report.summary_layout import Row, Section, Summary

# The options that are worth a mention unless they have these values.
USUAL: dict[str, Any] = {
    "season": None,
    "missing_values": None,
    "max_missing": None,
    "edges": "drop",
    "min_blocks": 10,
    "shape_prior": None,
}


def summary(fit: xr.Dataset) -> Summary:
    fit = reported_part(fit)
    # `fit.where(...)` leaves NaN in the flags of the cells that it masks.
    fit["status"] = fit["status"].fillna(STATUSES["no_data"].code).astype(int)
    fit["cautions"] = fit["cautions"].fillna(0).astype(int)
    is_series = fit["status"].size == 1
    if is_series:
        fit = fit.squeeze(fit["status"].dims)
    estimates = series_sections(fit) if is_series else grid_sections(fit)
    sections = [Section(rows=list(_facts(fit))), *estimates, _flags(fit)]
    return Summary(str(fit.attrs.get("title", "GEV fit")), sections)


def reported_part(fit: xr.Dataset) -> xr.Dataset:
    """What a report needs, computed in one pass. A grid's block table stays where it is."""
    if fit["status"].size > 1:
        fit = fit.drop_vars([name for name, v in fit.data_vars.items() if "block" in v.dims])
    return fit.compute()


def _facts(fit: xr.Dataset) -> Iterator[Row]:
    if fit["status"].ndim:
        shape = " x ".join(f"{size:,} {dim}" for dim, size in fit["status"].sizes.items())
        yield "Cells", f"{fit['status'].size:,} ({shape})"
    elif place(fit):
        yield "Place", place(fit)
    if fit["mu"].attrs.get("units"):
        yield "Units", str(fit["mu"].attrs["units"])
    yield "Method", str(fit.attrs["method"])
    yield "Blocks", _blocks(fit)
    if "missing_fraction" in fit and fit["status"].ndim == 0 and fit["missing_fraction"].notnull():
        yield "Missing", f"{float(fit['missing_fraction']):.1%} of the record"
    options = {name: read_attribute(fit, name) for name in USUAL if name in fit.attrs}
    unusual = [f"{name} {_plain(value)}" for name, value in options.items() if value != USUAL[name]]
    inferred = read_attribute(fit, "inferred_season")
    if inferred and inferred not in str(options.get("season")):
        unusual.append(f"the record holds only {inferred}")
    if unusual:
        yield "Options", "; ".join(unusual)
    if read_attribute(fit, "trend"):
        yield "Trend", f"{fit.attrs['trend']}, reported at {', '.join(_climate(fit))}"


def _plain(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_plain, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _blocks(fit: xr.Dataset) -> str:
    text = f"{fit.sizes.get('block', 1):,}"
    if "n_blocks" in fit and fit["n_blocks"].ndim == 0 and fit["n_blocks"].notnull():
        text = f"{int(fit['n_blocks']):,} used of {text}"
    if "year" in fit.coords and fit["year"].size:
        text += f", {int(fit['year'].min())} to {int(fit['year'].max())}"
    stored = {name: read_attribute(fit, name) for name in ("block", "step")}
    how = ", ".join(f"{name} {value}" for name, value in stored.items() if value)
    return f"{text} ({how})" if how else text


def _climate(fit: xr.Dataset) -> Iterator[str]:
    for name in fit.attrs["covariates"].split():
        at = fit[f"at_{name}"]
        yield f"{name} = {float(at):g}" if at.ndim == 0 else f"each cell's at_{name}"


def _flags(fit: xr.Dataset) -> Section:
    status, cautions = fit["status"].values, fit["cautions"].values
    counts = [(f"Status {n}", f, np.sum(status == f.code)) for n, f in STATUSES.items()]
    counts += [
        (f"Caution {n}", f, np.count_nonzero(cautions & f.code)) for n, f in CAUTIONS.items()
    ]
    notes = [_flag_note(label, flag, count, status.size) for label, flag, count in counts if count]
    if not cautions.any():
        notes.append("No cautions.")
    return Section(notes=notes + _bootstrap_notes(fit))


def _flag_note(label: str, flag: Flag, count: int, n_cells: int) -> str:
    cells = f" in {count:,} of {n_cells:,} cells" if n_cells > 1 else ""
    return f"{label}{cells}: {flag.meaning}. {flag.remedy}".rstrip()


def _bootstrap_notes(fit: xr.Dataset) -> list[str]:
    is_fitted = fit["status"].values == STATUSES["ok"].code
    if "n_bootstrap_failed" not in fit or not is_fitted.any():
        return []
    failed = fit["n_bootstrap_failed"].values[is_fitted].astype(int)
    each = read_attribute(fit, "n_bootstrap")
    note = f"Bootstrap: {failed.sum():,} of {each * failed.size:,} refits failed"
    if failed.any() and fit["status"].size > 1:
        note += f", in {np.count_nonzero(failed):,} cells, and at most {failed.max():,} in one"
    return [note + (". The limits leave them out." if failed.any() else ".")]
