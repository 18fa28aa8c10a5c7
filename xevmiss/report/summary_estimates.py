"""The estimates in a report: each of them for a series, and their ranges for a grid."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import CAUTIONS, STATUSES
from xevmiss.inference.levels import confint
from xevmiss.inference.questions import Question
from xevmiss.model.formats import model_of
from xevmiss.report.summary_layout import Row, Section, number

OK = STATUSES["ok"].code
MOST_CELLS_LISTED = 12
ENDS = ("lower", "upper")


def series_sections(fit: xr.Dataset) -> list[Section]:
    if fit["status"] != OK:
        return []
    interval = read_attribute(fit, "interval")
    ends = ENDS if interval else ()
    limits = confint(fit, Question()) if interval else xr.Dataset()
    rows = [_estimate(name, name, fit, limits, ends) for name in model_of(fit).parameters]
    for label, level in _levels(fit):
        has_limits = all(f"return_level_{end}" in level for end in ends)
        row = _estimate(label, "return_level", level, level, ends if has_limits else ())
        rows.append(row if has_limits else [*row, "-", "-"])
    notes = [_limits_note(fit)] if interval else []
    if "log_likelihood" in fit:
        notes.append(f"Log-likelihood: {float(fit['log_likelihood']):.3f}.")
    if "trend_p_value" in fit:
        notes.append(f"Trend p-value: {float(fit['trend_p_value']):.3g}, against no trend.")
    return [Section(["", "estimate", "std error", *ends], rows, notes)]


def grid_sections(fit: xr.Dataset) -> list[Section]:
    is_fitted = fit["status"] == OK
    fields = {name: fit[name] for name in model_of(fit).parameters}
    fields |= {label: level["return_level"] for label, level in _levels(fit)}
    fields |= {n: fit[n] for n in ("trend_p_value", "n_blocks", "missing_fraction") if n in fit}
    sections = []
    if is_fitted.any():
        rows = [_range(label, field.values[is_fitted.values]) for label, field in fields.items()]
        header = [f"Fitted cells: {int(is_fitted.sum()):,}", "minimum", "median", "maximum"]
        sections.append(Section(header, rows))
    if 0 < is_fitted.size <= MOST_CELLS_LISTED:
        sections.append(_each_cell(fit))
    return sections


def place(cell: xr.Dataset, names: list[Hashable] | None = None) -> str:
    """The coordinates of one cell, or only those named."""
    scalars = [name for name, c in cell.coords.items() if c.ndim == 0]
    scalars = [n for n in scalars if "grid_mapping_name" not in cell[n].attrs]
    names = names or [name for name in scalars if name not in ("return_period", "block", "year")]
    return ", ".join(f"{name} {_label(cell[name].values[()])}" for name in names)


def _label(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return f"{value:.8g}" if isinstance(value, np.float64) else str(value)


def _levels(fit: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    if "return_level" not in fit or "return_period" not in fit.coords:
        return
    unit = "block" if read_attribute(fit, "blocks_per_year") is None else "year"
    for k, period in enumerate(np.atleast_1d(fit["return_period"].values)):
        yield f"{period:g}-{unit} level", fit.isel(return_period=k, missing_dims="ignore")


def _estimate(
    label: str, name: str, fit: xr.Dataset, limits: xr.Dataset, ends: tuple[str, ...]
) -> Row:
    error = float(fit.get(f"{name}_se", np.nan))
    values: list[Any] = [fit[name], error, *(limits[f"{name}_{end}"] for end in ends)]
    return [label, *(number(float(value), error) for value in values)]


def _limits_note(fit: xr.Dataset) -> str:
    return f"Limits: {100 * read_attribute(fit, 'confidence'):g}%, {fit.attrs['interval']}."


def _range(label: str, values: np.ndarray) -> Row:
    return [label, *(f"{value:.5g}" for value in (values.min(), np.median(values), values.max()))]


def _each_cell(fit: xr.Dataset) -> Section:
    """A row for each cell of a small network, with the last of the return levels."""
    sizes = fit["status"].sizes
    label, level = ([*_levels(fit)] or [("", fit)])[-1]
    columns = {"mu": "mu", "sigma": "sigma", "xi": "xi", "return_level": label}
    columns |= {f"return_level_{end}": end for end in ENDS}
    columns = {name: title for name, title in columns.items() if name in level}
    names = [_naming(fit, dim) for dim in sizes]
    level = level.assign_coords({n: np.arange(sizes[n]) for n in names if n not in fit.coords})
    cells = [level.isel(dict(zip(sizes, i, strict=True))) for i in np.ndindex(*sizes.values())]
    rows = [[place(c, names), *(_value(c, n) for n in columns), _flag_names(c)] for c in cells]
    notes = [_limits_note(fit)] if "return_level_lower" in columns else []
    return Section(["", *columns.values(), "status"], rows, notes)


def _naming(fit: xr.Dataset, dim: Hashable) -> Hashable:
    """The coordinate that names the cells along a dimension, or else the dimension."""
    texts = [name for name, c in fit.coords.items() if c.dims == (dim,) and c.dtype.kind in "OSUT"]
    return dim if dim in fit.coords or not texts else texts[0]


def _value(cell: xr.Dataset, name: str) -> str:
    estimate = name.removesuffix("_lower").removesuffix("_upper")
    return number(float(cell[name]), float(cell.get(f"{estimate}_se", np.nan)))


def _flag_names(cell: xr.Dataset) -> str:
    status = [name for name, flag in STATUSES.items() if cell["status"] == flag.code]
    cautions = [name for name, flag in CAUTIONS.items() if int(cell["cautions"]) & flag.code]
    return ", ".join(status + cautions)
