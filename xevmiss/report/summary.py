"""The summary of a fit: what was fitted, the estimates, and any reason for doubt."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import CAUTIONS, OK, STATUSES, Flag
from xevmiss.inference.options import Question
from xevmiss.inference.points import label_text
from xevmiss.inference.return_levels import confint
from xevmiss.model.specification import model_of
from xevmiss.report.facts import CHUNK_VALUES, TELLING, chosen, facts, trend_facts, with_whole_flags
from xevmiss.report.layout import Row, Section, Summary, number, rounded
from xevmiss.report.tables import intensities
from xevmiss.report.words import (
    PREDICTIVE_NOTE,
    cell_noun,
    cell_sizes,
    interval_words,
    labels,
    level_name,
    naming,
    place,
    units_of,
    with_units,
)

# MERGED: The summary of a fit: what was fitted, the estimates, and any reason for doubt.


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


# MERGED: The estimates in a summary: each of them for a series, and their ranges for a grid.


MOST_CELLS_LISTED = 12
ENDS = ("lower", "upper")
RANGED = ("threshold", "n_peaks", "borrowed", "trend_p_value", "n_blocks", "missing_fraction")


def series_sections(fit: xr.Dataset) -> list[Section]:
    if fit["status"] != OK and not has_levels(fit):
        return []
    own = parameter_section(fit)
    header, parameters, notes = own.header, own.rows, own.notes
    rows, ends = list(parameters), header[3:]
    rows += [_estimate(label, "return_level", at, at, ends) for label, at in _levels(fit)]
    if "predictive_level" in fit:
        levels = [_value(at, "predictive_level") for _, at in _levels(fit)]
        more = [*[""] * len(parameters), *levels]
        header = [*header, "predictive"]
        rows = [[*row, cell] for row, cell in zip(rows, more, strict=True)]
        notes = [*notes, PREDICTIVE_NOTE]
    return [Section(header, rows, notes)]


def has_levels(fit: xr.Dataset) -> bool:
    """A cell whose likelihood has no maximum may still have a posterior."""
    is_predicted = "predictive_level" in fit and fit["predictive_level"].notnull().any()
    return bool((fit["status"] == OK).any() or is_predicted)


def parameter_section(cell: xr.Dataset) -> Section:
    interval = read_attribute(cell, "interval")
    ends = ENDS if interval else ()
    limits = confint(cell, Question()) if interval else xr.Dataset()
    rows = [_estimate(name, name, cell, limits, ends) for name in model_of(cell).parameters]
    if model_of(cell).shape is not None:
        rows[2] = ["xi", f"{float(cell['xi']):g}", "fixed", *["-"] * len(ends)]
    notes = [*([_limits_note(cell)] if interval else []), *_model_notes(cell)]
    return Section(["", "estimate", "std error", *ends], rows, notes)


def _model_notes(cell: xr.Dataset) -> Iterator[str]:
    known = {n: float(v) for n, v in cell.data_vars.items() if v.ndim == 0 and v.dtype.kind in "if"}
    known = {name: value for name, value in known.items() if np.isfinite(value)}
    if "log_likelihood" in known:
        aic = f" AIC: {known['aic']:.2f}." if "aic" in known else ""
        yield f"Log-likelihood: {known['log_likelihood']:.3f}.{aic}"
    if "trend_p_value" in known:
        yield f"Trend p-value: {known['trend_p_value']:.3g}, against no trend."
    if "borrowed" in known:
        yield f"Borrowed: {known['borrowed']:.0%} of the information on xi."


def grid_sections(fit: xr.Dataset) -> list[Section]:
    sections = [ranges(fit)] if (fit["status"] == OK).any() else []
    if sections and fit["status"].dims == ("window",) and "return_period" in fit.dims:
        sections = list(_by_window(fit))
    return [*sections, *([_each_cell(fit)] if 0 < fit["status"].size <= MOST_CELLS_LISTED else [])]


def ranges(fit: xr.Dataset) -> Section:
    is_fitted = fit["status"] == OK
    fields = {name: fit[name] for name in model_of(fit).parameters}
    fields |= {label: at["return_level"] for label, at in _levels(fit)}
    if "predictive_level" in fit:
        fields |= {f"predictive {label}": at["predictive_level"] for label, at in _levels(fit)}
    fields |= {name: fit[name] for name in RANGED if name in fit}
    rows = [
        _range(label, field.variable.set_dims(is_fitted.sizes).values[is_fitted.values])
        for label, field in fields.items()
        if "block" not in field.dims
    ]
    title = f"Fitted {cell_noun(fit)}s: {int(is_fitted.sum()):,}"
    return Section([title, "minimum", "median", "maximum"], rows)


def _by_window(fit: xr.Dataset) -> Iterator[Section]:
    """The levels of each window and period; for totals, as depths and as intensities."""
    found, units = intensities(fit, fit), units_of(fit)
    tables = {with_units("Depth" if found else "Level", units): fit.variables["return_level"]}
    if found:
        tables[with_units("Intensity", found["intensity_units"])] = found["intensity"]
    names = [f"window {label_text(label)}" for label in labels(fit, "window").values]
    for title, values in tables.items():
        each = zip(names, values.transpose("window", ...).values, strict=True)
        rows = [[name, *(rounded(value, 4) for value in row)] for name, row in each]
        yield Section([title, *(label.removesuffix(" level") for label, _ in _levels(fit))], rows)


def _levels(fit: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    if "return_level" not in fit or "return_period" not in fit.coords:
        return
    for k, period in enumerate(np.atleast_1d(fit["return_period"].values)):
        yield level_name(period, fit), fit.isel(return_period=k, missing_dims="ignore")


def _estimate(label: str, name: str, fit: xr.Dataset, limits: xr.Dataset, ends: Row) -> Row:
    error = float(fit.get(f"{name}_se", np.nan))
    values: list[Any] = [fit[name], error, *(limits.get(f"{name}_{end}", np.nan) for end in ends)]
    return [label, *(number(float(value), error) for value in values)]


def _limits_note(fit: xr.Dataset) -> str:
    return f"Lower and upper: the {interval_words(fit)}."


def _range(label: str, values: np.ndarray) -> Row:
    known = values[~np.isnan(values)]
    points = (known.min(), np.median(known), known.max()) if known.size else [np.nan] * 3
    return [label, *(rounded(float(value), 5) for value in points)]


def _each_cell(fit: xr.Dataset) -> Section:
    """A row for each cell of a small network, with the last of the return levels."""
    sizes = cell_sizes(fit)
    label, level = ([*_levels(chosen(fit, {}))] or [("", chosen(fit, {}))])[-1]
    columns = {"mu": "mu", "sigma": "sigma", "xi": "xi", "return_level": label}
    columns |= {f"return_level_{end}": end for end in ENDS} | {"predictive_level": "predictive"}
    columns = {name: title for name, title in columns.items() if name in level}
    cells = [level.isel(dict(zip(sizes, i, strict=True))) for i in np.ndindex(*sizes.values())]
    rows = [[place(c, naming(fit)), *(_value(c, n) for n in columns), _flags(c)] for c in cells]
    notes = [_limits_note(fit)] if "return_level_lower" in columns else []
    return Section(["", *columns.values(), "status"], rows, notes)


def _value(cell: xr.Dataset, name: str) -> str:
    estimate = "return_level" if "_level" in name else name
    return number(float(cell[name]), float(cell.get(f"{estimate}_se", np.nan)))


def _flags(cell: xr.Dataset) -> str:
    status = [name for name, flag in STATUSES.items() if cell["status"] == flag.code]
    cautions = [name for name, flag in CAUTIONS.items() if int(cell["cautions"]) & flag.code]
    return ", ".join(status + cautions)
