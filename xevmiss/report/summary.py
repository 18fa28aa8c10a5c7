"""The summary of a fit: what was fitted, the estimates, and any reason for doubt."""

import numpy as np
import xarray as xr

from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import CAUTIONS, OK, STATUSES, Flag
from xevmiss.model.formats import model_of
from xevmiss.report.chosen_cells import CHUNK_VALUES, with_whole_flags
from xevmiss.report.facts import facts, trend_facts
from xevmiss.report.fit_words import cell_noun
from xevmiss.report.left_out import TELLING
from xevmiss.report.summary_estimates import grid_sections, series_sections
from xevmiss.report.summary_layout import Section, Summary


def summary(fit: xr.Dataset) -> Summary:
    fit = with_whole_flags(reported_part(fit))
    is_series = fit["status"].size == 1
    if is_series:
        fit = fit.squeeze(fit["status"].dims)
    estimates = series_sections(fit) if is_series else grid_sections(fit)
    sections = [Section(rows=[*facts(fit), *trend_facts(fit)]), *estimates, flag_section(fit)]
    return Summary(str(fit.attrs.get("title", "GEV fit")), sections)


def reported_part(fit: xr.Dataset) -> xr.Dataset:
    """What a summary needs, computed in one pass. A large grid's blocks stay where they are."""
    if fit["status"].size > 1:
        is_small = fit["status"].size * fit.sizes.get("block", 1) <= CHUNK_VALUES
        by_block = {name for name, v in fit.data_vars.items() if "block" in v.dims}
        fit = fit.drop_vars(by_block - set(TELLING if is_small else ()))
    return fit.compute()


def flag_section(fit: xr.Dataset) -> Section:
    status, cautions = fit["status"].values, fit["cautions"].values
    counts = [(f"Status {n}", f, np.sum(status == f.code)) for n, f in STATUSES.items()]
    counts += [
        (f"Caution {n}", f, np.count_nonzero(cautions & f.code)) for n, f in CAUTIONS.items()
    ]
    if model_of(fit).estimator == "lmoments":  # There is no likelihood to have a maximum.
        label, flag, count = counts[0]
        counts[0] = label, flag._replace(meaning="the L-moments give a fit"), count
    notes = [_flag_note(label, flag, count, fit) for label, flag, count in counts if count]
    if not cautions.any():
        notes.append("No cautions.")
    return Section(notes=notes + _bootstrap_notes(fit))


def _flag_note(label: str, flag: Flag, count: int, fit: xr.Dataset) -> str:
    n_cells = fit["status"].size
    cells = f" in {count:,} of {n_cells:,} {cell_noun(fit)}s" if n_cells > 1 else ""
    return f"{label}{cells}: {flag.meaning}. {flag.remedy}".rstrip()


def _bootstrap_notes(fit: xr.Dataset) -> list[str]:
    is_fitted = fit["status"].values == OK
    if "n_bootstrap_failed" not in fit or not is_fitted.any():
        return []
    failed = fit["n_bootstrap_failed"].values[is_fitted].astype(int)
    each = read_attribute(fit, "n_bootstrap")
    note = f"Bootstrap: {failed.sum():,} of {each * failed.size:,} refits failed"
    if failed.any() and fit["status"].size > 1:
        note += f", in {np.count_nonzero(failed):,} {cell_noun(fit)}s"
        note += f", and at most {failed.max():,} in one"
    return [note + (". The intervals leave them out." if failed.any() else ".")]
