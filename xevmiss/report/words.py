"""The words in which a fit is described.

The summary, the tables, the plots and the HTML page all take their wording from here, so that they
call one thing by one name. Nothing here imports matplotlib.
"""

import calendar
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.cf import BOUNDS, duration_label, is_ungauged, read_attribute, window_hours
from xevmiss.core.coordinates import Data, is_id
from xevmiss.core.flags import CAUTIONS, OK, STATUSES
from xevmiss.core.places import angle_of, degrees_per_unit, in_degrees, is_spatial
from xevmiss.core.provenance import FILES
from xevmiss.inference.points import label_text
from xevmiss.model.options import METHOD_MEANINGS, SlopePrior, slope_prior_of
from xevmiss.model.specification import model_of
from xevmiss.time.steps import parse_span


class ExtremeWords(NamedTuple):
    """The words that differ between maxima and minima."""

    singular: str
    plural: str
    superlative: str
    peaks: str
    passes: str


EXTREME_WORDS = {
    "max": ExtremeWords("maximum", "maxima", "largest", "peaks over", "exceeds"),
    "min": ExtremeWords("minimum", "minima", "lowest", "troughs under", "falls below"),
}
INTERVAL_WORDS = {
    "profile": "confidence interval, by profile likelihood",
    "delta": "confidence interval, by the delta method",
    "bootstrap": "confidence interval, by the bootstrap",
    "posterior": "credible interval, from the posterior",
}
TREND_WORDS = {
    "location": "the location follows",
    "location_scale": "the location and scale follow",
    "proportional": "the location and scale grow in proportion with",
}
POOL_WORDS = {"neighbours": "pooled with neighbours", "windows": "one shape for all durations"}
BLOCK_ADJECTIVES = {1: "monthly", 3: "quarterly", 12: "annual"}  # By the months in a block
BLOCK_NOUNS = {"monthly": "month", "quarterly": "quarter", "annual": "year", "block": "block"}
STEP_WORDS = {"1 h": ("hourly", "hour"), "24 h": ("daily", "day"), "1 month": ("monthly", "month")}
PARAMETER_WORDS = {"mu": "location", "sigma": "scale", "xi": "shape"}
SLOPE_WORDS = {"mu": "location", "log_sigma": "scale", "relative": "levels"}
UNNAMED = ("value", "the data")  # What a quantity is called if its file gives it no name
MOST_FILES_NAMED = 3
PREDICTIVE_NOTE = (
    "The predictive level allows for the uncertainty of the fit, so it is passed about as often "
    "as its period says."
)
PREDICTIVE_LIFE_NOTE = "The predictive column allows for the uncertainty of the fit: design by it."
STATION_WORDS = ("station", "site", "gauge", "gage", "location")
# A selection can leave these as scalar coordinates, but they do not say where a cell is.
NOT_PLACES = ("return_period", "block", "year")
# A title gives the years of the record itself only if that means reading fewer values than this.
MOST_VALUES_FOR_TITLE = 1_000_000


# The model


def model_words(fit: xr.Dataset) -> str:
    """Such as "GEV, fitted by maximum likelihood to annual maxima; pooled with neighbours"."""
    model = model_of(fit)
    if model.shape is None:
        family = "GEV"
    elif model.shape == 0:
        family = "Gumbel"
    else:
        family = f"GEV with xi fixed at {model.shape:g}"
    estimator = "L-moments" if model.estimator == "lmoments" else "maximum likelihood"
    phrases = [f"{family}, fitted by {estimator} to {_observation_words(fit)}"]
    if is_ungauged(fit):
        phrases = [f"{family}, interpolated from {fit.attrs['n_stations']:,} stations"]
    if model.trend:
        phrases.append(f"{TREND_WORDS[model.trend]} {' and '.join(model.covariates)}")
    if slope_prior := slope_prior_of(fit):
        phrases.append(_slope_prior_words(slope_prior))
    if model.shape_prior == "geophysical":
        phrases.append("geophysical prior on xi")
    elif model.shape_prior:
        phrases.append(f"normal prior on xi (mean, sd: {option_text(model.shape_prior)})")
    if pool := read_attribute(fit, "pool"):
        phrases.append(POOL_WORDS.get(pool, POOL_WORDS["neighbours"]))
    if members := read_attribute(fit, "members"):
        phrases.append(f"{' and '.join(members.split())} joined in one sample")
    if model.floor is not None:
        phrases.append(f"no value below {model.floor:g}")
    if "low_outlier_threshold" in fit and not _is_known_unused(fit["low_outlier_threshold"]):
        phrases.append("any low outliers censored")
    if model.gap_risk != 1:
        phrases.append(f"extremes {model.gap_risk:g} times as likely in a gap")
    return "; ".join(phrases)


def _slope_prior_words(given: SlopePrior) -> str:
    named = given if isinstance(given, Mapping) else {"the slope": given}
    return "; ".join(
        f"normal prior on {name} (mean, sd: {option_text(prior)})"
        if isinstance(prior, tuple)
        else f"adaptive prior on {name}"
        for name, prior in named.items()
    )


def _is_known_unused(threshold: xr.DataArray) -> bool:
    return threshold.chunks is None and bool(threshold.isnull().all())


def _observation_words(fit: xr.Dataset) -> str:
    extreme = EXTREME_WORDS[model_of(fit).extreme]
    if "threshold" in fit:
        return f"{extreme.peaks} a threshold"
    if (largest := read_attribute(fit, "largest") or 1) > 1:
        return f"the {largest} {extreme.superlative} events of each {block_noun(fit)}"
    extremes = f"{block_adjective(fit)[0]} {extreme.plural}"
    return f"{extremes} and bounds on them" if has_bounds(fit) else extremes


def has_bounds(fit: xr.Dataset) -> bool:
    names = {*fit.data_vars, *str(fit.attrs.get("observations", "")).split()}
    return not names.isdisjoint(BOUNDS)


def parameter_name(fit: xr.Dataset, name: str) -> str:
    """Such as "location, mu [mm]"."""
    words = f"{PARAMETER_WORDS[name]}, {name}" if name in PARAMETER_WORDS else None
    return axis_label(fit[name], words)


def as_change(fit: xr.Dataset, slope: str, values: xr.DataArray) -> xr.DataArray:
    """A slope, or a limit of it, as people quote one: in per cent, and for a decade."""
    of, _, covariate = slope.partition("_slope_")
    step, per = 10, "decade"
    if covariate != "year":
        units = str(fit[f"covariate_{covariate}"].attrs.get("units") or "1")
        step, per = 1, f"{'unit' if units == '1' else units} of {covariate}"
    change = step * values if of == "mu" else 100 * (np.exp(step * values) - 1)
    units = f"{units_of(fit) if of == 'mu' else '%'} per {per}".strip()
    change.attrs = {"long_name": f"change in the {SLOPE_WORDS[of]}", "units": units}
    return change.rename(slope)


def extreme_words(table: xr.Dataset) -> ExtremeWords:
    return EXTREME_WORDS[_extreme_attrs(table)["extreme"]]


def _extreme_attrs(table: xr.Dataset) -> dict[Any, Any]:
    """A fit that was cut down for its summary has no blocks, and keeps these among its own."""
    return table.get("block_extreme", table).attrs


def method_words(fit: xr.Dataset) -> str:
    method = str(fit.attrs["method"])
    return f"{method} ({METHOD_MEANINGS[method].replace('block', block_noun(fit))})"


def option_text(value: object) -> str:
    """An option's value, without brackets or trailing zeros."""
    if isinstance(value, tuple):
        return ", ".join(map(option_text, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


# Levels, intervals and units


def period_unit(fit: xr.Dataset) -> str:
    return "block" if read_attribute(fit, "blocks_per_year") is None else "year"


def period_name(period: float, fit: xr.Dataset) -> str:
    """Such as "100-year"."""
    return f"{period:g}-{period_unit(fit)}"


def level_name(period: float, fit: xr.Dataset) -> str:
    return f"{period_name(period, fit)} level"


def level_words(level: xr.Dataset, fit: xr.Dataset) -> str:
    """Such as "100-year level: 39.2 (37.1 to 45)", from the result for one period."""

    def text(name: str) -> str:
        return short_number(float(level[name]))

    words = f"{level_name(float(level['return_period']), fit)}: {text('return_level')}"
    if "return_level_lower" in level:
        words += f" ({text('return_level_lower')} to {text('return_level_upper')})"
    if "predictive_level" in level:
        words += f", predictive {text('predictive_level')}"
    return words


def short_number(value: float) -> str:
    """A number for a legend or a title."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def interval_name(method: str, confidence: float) -> str:
    return f"{100 * confidence:g}% {INTERVAL_WORDS[method]}"


def interval_words(answer: xr.Dataset) -> str:
    """The name of the interval that a fit, or any other result, holds."""
    return interval_name(answer.attrs["interval"], read_attribute(answer, "confidence"))


def units_of(fit: xr.Dataset) -> str:
    return str(fit["mu"].attrs.get("units") or "")


def with_units(words: str, units: str) -> str:
    return words if units in ("", "1") else f"{words} [{units}]"


def axis_label(array: xr.DataArray, words: str | None = None) -> str:
    """The words, or else the array's own name, followed by its units."""
    words = words or str(array.attrs.get("long_name") or array.name or "")
    return with_units(words, str(array.attrs.get("units") or ""))


# The covariates at which a result holds


def climate_variables(result: xr.Dataset, prefix: str) -> dict[Hashable, xr.Variable]:
    """The covariates of one of a result's climates. `prefix` is "at" or "reference"."""
    return {
        name: result.variables[name]
        for name in map(str, result.data_vars)
        if name.startswith(f"{prefix}_") and not name.startswith("reference_period")
    }


def climate_words(result: xr.Dataset, prefix: str = "at") -> str:
    """One of a result's climates in words. It is empty if the model has no covariates."""
    phrases = []
    for name, variable in climate_variables(result, prefix).items():
        if variable.ndim:
            phrases.append(f"each cell's {name}")
        else:
            phrases.append(covariate_words({str(name).removeprefix(f"{prefix}_"): variable}))
    return ", ".join(phrases)


def covariate_words(at: Mapping[str, Any]) -> str:
    """Such as "year = 2020"."""
    return ", ".join(f"{name} = {float(value):g}" for name, value in at.items())


def with_covariates(words: str, at: Mapping[str, Any]) -> str:
    return f"{words}, at {covariate_words(at)}" if at else words


# Cells and their places


def cell_noun(fit: xr.Dataset) -> str:
    """What a reader calls each of the things that were fitted: a station, a duration or a cell."""
    dims = fit["status"].dims
    if len(dims) != 1:
        return "cell"
    (dim,) = dims
    along = [name for name, c in fit.coords.items() if c.dims == dims and name != dim]
    has_positions = any(is_spatial(fit, name) for name in along)
    if has_positions or any(word in str(dim).lower() for word in STATION_WORDS):
        return "place" if is_ungauged(fit) and dim != "window" else "station"
    return "duration" if dim == "window" else "cell"


def cell_sizes(fit: xr.Dataset) -> dict[Hashable, int]:
    """The cells' dimensions with `window` last, so that a table keeps a station's rows together."""
    return dict(sorted(fit["status"].sizes.items(), key=lambda item: item[0] == "window"))


def naming_coordinates(fit: xr.Dataset) -> list[Hashable]:
    """For each dimension of the cells, the coordinate that names them, or else the dimension."""
    names = []
    for dim in cell_sizes(fit):
        along = {name: c for name, c in fit.coords.items() if c.dims == (dim,)}
        identifiers = [name for name, c in along.items() if "cf_role" in c.attrs]
        texts = [name for name, c in along.items() if c.dtype.kind in "OSUT"]
        names.append(dim if dim in along else [*identifiers, *texts, dim][0])
    return names


def place_words(cell: xr.Dataset, names: Sequence[Hashable] | None = None) -> str:
    """Such as "lat 49.6, lon 6.1": the coordinates of one cell, or only those that are named."""
    if names is None:
        names = [name for name in scalar_labels(cell) if name not in NOT_PLACES]
    return ", ".join(f"{name} {_coordinate_text(cell, name)}" for name in names)


def place_name(cell: xr.Dataset) -> str:
    """A place in few words: with no window, and with no position if it has a name."""
    names = [name for name in scalar_labels(cell) if name not in (*NOT_PLACES, "window")]
    labels = [name for name in names if cell[name].dtype.kind != "f" and not is_spatial(cell, name)]
    ids = [
        n
        for n in labels
        if is_id(n, cell.variables[n]) or str(n).lower() in (*STATION_WORDS, "name")
    ]
    if not ids:
        return place_words(cell, names)
    # Other text may be another dimension, such as a model.
    return place_words(
        cell, [name for name in labels if name in ids or cell[name].dtype.kind in "OSUT"]
    )


def span_words(fit: xr.Dataset, name: Hashable) -> str:
    """Such as "lat 49.1 to 49.9"."""
    values = in_degrees(fit[name]) if angle_of(name, fit.variables[name]) else fit[name].values
    if values.dtype.kind not in "iuf":
        return str(name)
    return f"{name} {label_text(np.nanmin(values))} to {label_text(np.nanmax(values))}"


def window_words(cell: xr.Dataset) -> str:
    """Such as "24 h", or "3 steps" for a record with no dates."""
    text = _coordinate_text(cell, "window")
    return text if window_hours(cell) is not None else f"{text} step{'s' * (text != '1')}"


def _coordinate_text(cell: xr.Dataset, name: Hashable) -> str:
    """A place in radians is given in degrees, which is how a point is asked for."""
    labels = coordinate_labels(cell, name)
    if angle_of(name, labels) and labels.dtype.kind == "f" and degrees_per_unit(cell[name]) != 1:
        return f"{label_text(float(in_degrees(cell[name])))}°"
    return label_text(labels.values[()])


def scalar_labels(data: Data) -> list[Hashable]:
    """The scalar coordinates that are worth printing.

    A grid mapping has no meaningful value. `window_hours` repeats `window`, and the tuple of a
    MultiIndex repeats its levels.
    """
    return [
        name
        for name, c in data.coords.items()
        if c.ndim == 0
        and name != "window_hours"
        and "grid_mapping_name" not in c.attrs
        and not isinstance(c.values[()], tuple)
    ]


def coordinate_labels(fit: xr.Dataset, name: Hashable) -> xr.Variable:
    """A coordinate's values, with each window written as in "24 h"."""
    hours = window_hours(fit)
    if name != "window" or hours is None:
        return fit[name].variable
    return xr.Variable(hours.dims, np.vectorize(duration_label, [object])(hours.values))


def block_labels(table: xr.Dataset) -> xr.DataArray:
    """The label of each block. The members of an ensemble repeat the same labels."""
    return table["block_label" if "block_label" in table.coords else "block"]


def block_names(table: xr.Dataset, *, as_years: bool) -> list[str]:
    labels = table["year"] if as_years else block_labels(table)
    return [label_text(label) for label in labels.values]


def block_noun(table: xr.Dataset) -> str:
    """What a reader calls each block: a year, a season, a month, a quarter, or else a block."""
    return BLOCK_NOUNS.get(block_adjective(table)[0], "season")


def extreme_name(table: xr.Dataset) -> str:
    """Such as "annual maximum", or "DJF minimum"."""
    return f"{block_adjective(table)[0]} {extreme_words(table).singular}"


def step_words(table: xr.Dataset) -> tuple[str, str]:
    """An adjective and a noun for the record's step, such as "daily" and "day"."""
    step = read_attribute(table, "step")
    if step is None:
        return "", "value"
    length = duration_label(parse_span("step", step, "").hours).removesuffix("s")
    return STEP_WORDS.get(length, (length, f"{length} step"))


# The titles of plots and pages


def quantity_name(table: xr.Dataset) -> str:
    """What was measured, with its window if it has one."""
    return str(_extreme_attrs(table)["quantity"])


def file_words(fit: xr.Dataset) -> str:
    """The names of the files that a fit came from, without their folders. It may be empty."""
    paths = str(fit.attrs.get(FILES, "")).splitlines()
    names = [re.split(r"[/\\]", path.rstrip("/"))[-1] for path in paths]
    if len(names) > MOST_FILES_NAMED:
        return f"{names[0]} to {names[-1]}"
    return ", ".join(dict.fromkeys(names))


def subject_name(table: xr.Dataset) -> str:
    """What was measured. If that has no name, its file is the best clue."""
    quantity = re.sub(r"^running (sum|mean) of ", r"\1s of ", quantity_name(table))
    return file_words(table) if quantity in UNNAMED else quantity


def _with_subject(table: xr.Dataset, details: Iterable[str | None]) -> str:
    text = ", ".join(filter(None, details))
    subject = subject_name(table)
    return f"{subject}: {text}" if subject else text[:1].upper() + text[1:]


def fit_title(fit: xr.Dataset) -> str:
    """Such as "rain: DJF maxima, 1951 to 2016"."""
    pooling = "interpolated" if is_ungauged(fit) else POOL_WORDS.get(read_attribute(fit, "pool"))
    return _with_subject(fit, [_sample_name(fit), _year_range(fit), pooling])


def report_title(fit: xr.Dataset, results: str = "Return levels") -> str:
    """Such as "Return levels of rain: annual maxima, 1951 to 2016", unless the fit has a title."""
    own = str(fit.attrs.get("title", ""))
    if own and not own.startswith("GEV fit to the block "):  # As every new fit's does
        return own if results == "Return levels" else f"{results}: {own}"
    quantity = re.sub(r"^running (sum|mean) of ", "", quantity_name(fit))
    subject = f" of {quantity}"
    if quantity in UNNAMED:
        subject = f" from {file_words(fit)}" if file_words(fit) else ""
    details = ", ".join(filter(None, [_sample_name(fit), _year_range(fit)]))
    return f"{results}{subject}{' where there is no gauge' * is_ungauged(fit)}: {details}"


def title_and_places(fit: xr.Dataset, cells: Sequence[xr.Dataset]) -> tuple[str, list[str]]:
    """The title that holds for all of the cells, and the place of each."""
    return fit_title(cells[0] if len(cells) == 1 else fit), [place_words(cell) for cell in cells]


def record_title(table: xr.Dataset, topic: str) -> str:
    """Such as "rain: gaps and events in DJF"."""
    title = _with_subject(table, [topic])
    season = _season_name(table)
    return f"{title} in {season}" if season else title


def _sample_name(table: xr.Dataset) -> str:
    """Such as "annual maxima", or "JJA peaks over 30 mm"."""
    extreme = extreme_words(table)
    adjective, detail = block_adjective(table)
    if "threshold" in table:
        threshold = "a threshold"
        if table["threshold"].ndim == 0 and not table["threshold"].chunks:
            threshold = f"{short_number(float(table['threshold']))} {units_of(table)}".strip()
        return f"{_season_name(table)} {extreme.peaks} {threshold}{detail}".strip()
    if (largest := read_attribute(table, "largest") or 1) > 1:
        return f"{largest} {extreme.superlative} {adjective} events{detail}"
    return f"{adjective} {extreme.plural}{detail}"


def _season_name(table: xr.Dataset) -> str:
    season = read_attribute(table, "season")
    if season is None or isinstance(season, str):
        return season or ""
    months = [calendar.month_abbr[int(month)] for month in np.atleast_1d(season)]
    return "\N{EN DASH}".join(dict.fromkeys([months[0], months[-1]]))


def block_adjective(table: xr.Dataset) -> tuple[str, str]:
    """An adjective for the blocks, and a remark in brackets if it leaves something unsaid."""
    if season := _season_name(table):
        return season, ""
    try:
        span = parse_span("block", read_attribute(table, "block"), "")
    except (TypeError, ValueError):  # The blocks are labels or numbers of steps, or were given.
        return "annual" if read_attribute(table, "blocks_per_year") == 1 else "block", ""
    if span.months == 12 and span.first_month:
        return "annual", f" (years from {calendar.month_name[span.first_month + 1]})"
    if span.months in BLOCK_ADJECTIVES:
        return BLOCK_ADJECTIVES[span.months], ""
    return "block", f" (blocks of {span})"


def _year_range(table: xr.Dataset) -> str:
    if "year" not in table.coords or not table["year"].size:
        return ""
    years = table["year"].values
    in_record = table.variables.get("in_record")
    if in_record is not None and not in_record.chunks and in_record.size < MOST_VALUES_FOR_TITLE:
        is_inside = in_record.transpose("block", ...).values == 1
        if is_inside.any():
            years = years[is_inside.reshape(len(years), -1).any(1)]
    return " to ".join(dict.fromkeys([f"{years.min():g}", f"{years.max():g}"]))


# Statuses and cautions


def status_name(code: int) -> str:
    return next(name for name, flag in STATUSES.items() if flag.code == code)


def caution_names(bits: int) -> list[str]:
    return [name for name, flag in CAUTIONS.items() if bits & flag.code]


def cell_notes(cell: xr.Dataset) -> list[str]:
    """The lines under a plot: why a cell has no fit, and each reason to doubt it."""
    notes = []
    if (status := int(cell.get("status", OK))) != OK:
        name = status_name(status)
        notes.append(f"No fit, {name}: {STATUSES[name].meaning}.")
    for name in caution_names(int(cell["cautions"])):
        notes.append(f"Caution {name}: {CAUTIONS[name].meaning}.")
    if n_failed := int(cell.get("n_bootstrap_failed", 0)):
        notes.append(f"Bootstrap: the band leaves out {n_failed:,} refits that failed.")
    return notes


def shared_notes(named_cells: Iterable[tuple[str, xr.Dataset]]) -> list[str]:
    """The notes of several curves: each once, with the names of the curves that it is about."""
    names_by_note: dict[str, list[str]] = {}
    for name, cell in named_cells:
        for note in cell_notes(cell):
            names_by_note.setdefault(note, []).append(name)
    return [
        note.replace(":", f" ({'; '.join(names)}):", 1) for note, names in names_by_note.items()
    ]
