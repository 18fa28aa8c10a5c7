"""The summary of a fit: what was fitted, the estimates, and any reason for doubt.

One series gets every estimate with its interval. A grid or a network gets the range of each
estimate over its cells, and a row for each cell if there are few.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.cf import is_ungauged, read_attribute
from xevmiss.core.flags import OK, STATUSES, Flag
from xevmiss.inference.options import ClimateQuestion
from xevmiss.inference.points import label_text
from xevmiss.inference.return_levels import confint
from xevmiss.model.specification import model_of
from xevmiss.report import ungauged, words
from xevmiss.report.cautions import MOST_CELLS_LISTED, assign_worst_blocks, describe_cautions
from xevmiss.report.excluded import excluded_section
from xevmiss.report.facts import (
    CHUNK_VALUES,
    REASON_VARIABLES,
    fact_rows,
    number_unnamed_cells,
    preset_rows,
    restore_integer_flags,
    trend_rows,
)
from xevmiss.report.layout import Row, Section, Summary, format_estimate, format_significant
from xevmiss.report.tables import intensity_columns

MOST_CELLS_LOADED = 100_000
# A grid's summary shows none of these.
UNSHOWN = re.compile(r".*_(se|lower|upper)|covariance|prior_(mean|precision)|log_likelihood|aic")
LIMITS = ("lower", "upper")
# A grid's summary gives the ranges of these, after those of the parameters and the levels.
OTHER_RANGES = ("threshold", "n_peaks", "borrowed", "trend_p_value", "n_blocks", "missing_fraction")


def summarise(fit: xr.Dataset) -> Summary:
    fit = restore_integer_flags(load_for_summary(fit))
    if fit["status"].size == 1:
        fit = fit.squeeze(fit["status"].dims)
        estimates = [_series_section(fit)] if has_levels(fit) else []
    else:
        estimates = list(_grid_sections(fit))
    if is_ungauged(fit):
        estimates.append(Section(notes=ungauged.skill_sentences(fit)))
    sections = [fact_section(fit), *estimates, excluded_section(fit), flag_section(fit)]
    return Summary(words.report_title(fit), sections)


def load_for_summary(fit: xr.Dataset) -> xr.Dataset:
    """Compute all that a summary needs in one pass, and of a large grid no more than that.

    What is still in a file stays there, since the summary reads one field at a time.
    """
    if fit["status"].size <= MOST_CELLS_LOADED:
        return load_cells(fit)
    fit = _without_blocks(fit)
    needed = {
        name: variable
        for name, variable in fit.data_vars.variables.items()
        if name in ("status", "cautions") or (variable.chunks and not UNSHOWN.fullmatch(str(name)))
    }
    return fit.assign(xr.Dataset(needed).compute().variables)


def load_cells(fit: xr.Dataset) -> xr.Dataset:
    """Compute every cell's results in one pass. A large grid's blocks are left unread."""
    return _without_blocks(fit).compute()


def _without_blocks(fit: xr.Dataset) -> xr.Dataset:
    fit = assign_worst_blocks(fit)
    if fit["status"].size > 1 and not is_ungauged(fit):
        unneeded = {name for name, v in fit.data_vars.items() if "block" in v.dims}
        if fit["status"].size * fit.sizes.get("block", 1) <= CHUNK_VALUES:
            unneeded -= set(REASON_VARIABLES)
        if fit["n_possible"].ndim == 1:
            unneeded.discard("n_possible")
        fit = fit.drop_vars(unneeded).assign_attrs(quantity=words.quantity_name(fit))
    return fit


def fact_section(fit: xr.Dataset) -> Section:
    return Section(rows=[*fact_rows(fit), *trend_rows(fit), *preset_rows(fit)])


def has_levels(fit: xr.Dataset) -> bool:
    """Whether any cell has a level. One whose likelihood has no maximum may have a posterior."""
    has_posterior = "predictive_level" in fit and fit["predictive_level"].notnull().any()
    return bool((fit["status"] == OK).any() or has_posterior)


def _each_level(fit: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """The name of each return level, and the fit at that period."""
    if "return_level" not in fit or "return_period" not in fit.coords:
        return
    for k, period in enumerate(np.atleast_1d(fit["return_period"].values)):
        yield words.level_name(period, fit), fit.isel(return_period=k, missing_dims="ignore")


def _limits_note(fit: xr.Dataset) -> str:
    return f"Lower and upper: the {words.interval_words(fit)}."


def _format_value(cell: xr.Dataset, name: str) -> str:
    """A level's limits and its predictive level get as many decimals as the level itself."""
    estimate = "return_level" if "_level" in name else name
    return format_estimate(float(cell[name]), float(cell.get(f"{estimate}_se", np.nan)))


# One series


def _series_section(cell: xr.Dataset) -> Section:
    """The parameters, and the return levels in the same columns."""
    parameters = parameter_section(cell, {name: name for name in model_of(cell).parameters})
    header, notes = list(parameters.header), list(parameters.notes)
    ends = [end for end in LIMITS if end in header]
    has_predictive = "predictive_level" in cell
    rows = [[*row, ""] if has_predictive else row for row in parameters.rows]
    for label, level in _each_level(cell):
        row = _estimate_row(label, "return_level", level, level, ends)
        rows.append([*row, _format_value(level, "predictive_level")] if has_predictive else row)
    if has_predictive:
        header.append("predictive")
        notes.append(words.PREDICTIVE_NOTE)
    return Section(header, rows, notes)


def parameter_section(cell: xr.Dataset, labels: Mapping[str, str]) -> Section:
    model = model_of(cell)
    has_interval = bool(read_attribute(cell, "interval"))
    ends = LIMITS if has_interval else ()
    limits = confint(cell, ClimateQuestion()) if has_interval else xr.Dataset()
    rows = {name: _estimate_row(labels[name], name, cell, limits, ends) for name in labels}
    if model.shape is not None:
        rows["xi"] = [labels["xi"], f"{float(cell['xi']):g}", "fixed", *("-" for _ in ends)]
    notes = [_limits_note(cell)] if has_interval else []
    notes += _likelihood_notes(cell)
    return Section(["", "estimate", "std error", *ends], list(rows.values()), notes)


def _estimate_row(label: str, name: str, cell: xr.Dataset, limits: xr.Dataset, ends: Row) -> Row:
    error = float(cell.get(f"{name}_se", np.nan))
    values: list[Any] = [cell[name], error, *(limits.get(f"{name}_{end}", np.nan) for end in ends)]
    return [label, *(format_estimate(float(value), error) for value in values)]


def _likelihood_notes(cell: xr.Dataset) -> Iterator[str]:
    known = {
        name: float(cell[name])
        for name in ("log_likelihood", "aic", "trend_p_value", "borrowed")
        if name in cell and cell[name].ndim == 0 and np.isfinite(cell[name])
    }
    if "log_likelihood" in known:
        aic = f" AIC: {known['aic']:.2f}." if "aic" in known else ""
        yield f"Log-likelihood: {known['log_likelihood']:.3f}.{aic}"
    if "trend_p_value" in known:
        yield f"Trend p-value: {known['trend_p_value']:.3g}, against no trend."
    if "borrowed" in known:
        yield f"Borrowed: {known['borrowed']:.0%} of the information on xi."


# A grid, a network or a list of windows


def _grid_sections(fit: xr.Dataset) -> Iterator[Section]:
    status = fit["status"]
    if (status == OK).any():
        if status.dims == ("window",) and "return_period" in fit.dims:
            yield from _window_sections(fit)
        else:
            fields = {name: fit[name] for name in model_of(fit).parameters} | level_fields(fit)
            fields |= {name: fit[name] for name in OTHER_RANGES if name in fit}
            yield range_section(fit, fields, is_rounded=False)
    if 0 < status.size <= MOST_CELLS_LISTED:
        yield _cell_section(fit)


def level_fields(fit: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each return level and each predictive level, by its name."""
    fields = {label: level["return_level"] for label, level in _each_level(fit)}
    if "predictive_level" in fit:
        for label, level in _each_level(fit):
            fields[f"predictive {label}"] = level["predictive_level"]
    return fields


def range_section(
    fit: xr.Dataset, fields: Mapping[str, xr.DataArray], *, is_rounded: bool = True
) -> Section:
    """The least, median and greatest of each field, over the fitted cells."""
    is_fitted = fit["status"] == OK
    rows = [
        _range_row(
            label, field.variable.set_dims(is_fitted.sizes).values[is_fitted.values], is_rounded
        )
        for label, field in fields.items()
        if "block" not in field.dims
    ]
    title = f"Fitted {words.cell_noun(fit)}s: {int(is_fitted.sum()):,}"
    return Section([title, "minimum", "median", "maximum"], rows)


def _range_row(label: str, values: np.ndarray, is_rounded: bool) -> Row:
    known = np.sort(values[~np.isnan(values)])
    if not known.size:
        return [label, "-", "-", "-"]
    points = [float(known[0]), float(np.median(known)), float(known[-1])]
    if not is_rounded:
        return [label, *(format_significant(point, 5) for point in points)]
    # To the third digit of the range. Rivers differ a thousandfold, and each keeps three digits.
    spread = points[2] - points[0]
    errors = [min(spread, point) if points[0] > 0 else spread for point in points]
    return [label, *map(format_estimate, points, errors)]


def _window_sections(fit: xr.Dataset) -> Iterator[Section]:
    """The level for each window and period. Totals are given as depths, and as intensities."""
    intensities = intensity_columns(fit, fit)
    title = words.with_units("Depth" if intensities else "Level", words.units_of(fit))
    tables = {title: fit.variables["return_level"]}
    if intensities:
        title = words.with_units("Intensity", intensities["intensity_units"])
        tables[title] = intensities["intensity"]
    windows = words.coordinate_labels(fit, "window").values
    periods = [words.period_name(period, fit) for period in fit["return_period"].values]
    for title, table in tables.items():
        rows = [
            [f"window {label_text(window)}", *(format_significant(value, 4) for value in values)]
            for window, values in zip(windows, table.transpose("window", ...).values, strict=True)
        ]
        yield Section([title, *periods], rows)


def _cell_section(fit: xr.Dataset) -> Section:
    """A row for each cell of a small network, with the last of the return levels."""
    names, sizes = words.naming_coordinates(fit), words.cell_sizes(fit)
    fit = number_unnamed_cells(fit)
    label = ""
    if levels := list(_each_level(fit)):
        label, fit = levels[-1]
    titles = {"mu": "mu", "sigma": "sigma", "xi": "xi", "return_level": label}
    titles |= {f"return_level_{end}": end for end in LIMITS} | {"predictive_level": "predictive"}
    titles = {name: title for name, title in titles.items() if name in fit}
    rows = []
    for index in np.ndindex(*sizes.values()):
        cell = fit.isel(dict(zip(sizes, index, strict=True)))
        values = [_format_value(cell, name) for name in titles]
        flags = [
            words.status_name(int(cell["status"])),
            *words.caution_names(int(cell["cautions"])),
        ]
        rows.append([words.place_words(cell, names), *values, ", ".join(flags)])
    notes = [_limits_note(fit)] if "return_level_lower" in titles else []
    return Section(["", *titles.values(), "status"], rows, notes)


# Reasons for doubt


def flag_section(fit: xr.Dataset) -> Section:
    """Each status and caution that occurs, with its meaning and its remedy, and each warning."""
    status = fit["status"].values
    notes = []
    for name, flag in STATUSES.items():
        if flag.code == OK and model_of(fit).estimator == "lmoments":
            flag = flag._replace(meaning="the L-moments give a fit")  # They have no likelihood.
        if is_ungauged(fit):
            flag = flag._replace(meaning=ungauged.STATUS_MEANINGS.get(name, flag.meaning))
        if count := np.count_nonzero(status == flag.code):
            notes.append(_flag_note(f"Status {name}", flag, count, fit))
    notes += list(describe_cautions(fit)) or ["No cautions."]
    return Section(notes=[*notes, *bootstrap_notes(fit)])


def _flag_note(label: str, flag: Flag, count: int | np.integer, fit: xr.Dataset) -> str:
    if (n_cells := fit["status"].size) > 1:
        label += f" in {count:,} of {n_cells:,} {words.cell_noun(fit)}s"
    return f"{label}: {flag.meaning}. {flag.remedy}".rstrip()


def bootstrap_notes(fit: xr.Dataset) -> list[str]:
    if "n_bootstrap_failed" not in fit or not (fit["status"] == OK).any():
        return []
    failed = fit["n_bootstrap_failed"].values[fit["status"].values == OK].astype(int)
    n_refits = read_attribute(fit, "n_bootstrap") * failed.size
    note = f"Bootstrap: {failed.sum():,} of {n_refits:,} refits failed"
    if not failed.any():
        return [f"{note}."]
    if fit["status"].size > 1:
        note += f", in {np.count_nonzero(failed):,} {words.cell_noun(fit)}s"
        note += f", and at most {failed.max():,} in one"
    return [f"{note}. The intervals leave them out."]
