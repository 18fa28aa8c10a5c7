"""The words in which a fit is described.

The summary, the tables, the plots and the HTML page all take their wording from here, so that they
call one thing by one name. Nothing here imports matplotlib.
"""

import calendar
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.cf import duration_label, read_attribute, window_hours
from xevmiss.core.coordinates import Data
from xevmiss.core.flags import CAUTIONS, OK, STATUSES
from xevmiss.core.places import angle_of, degrees_per_unit, in_degrees, is_spatial
from xevmiss.inference.points import label_text
from xevmiss.model.options import SlopePrior, slope_prior_of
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
METHOD_WORDS = {
    "adjust": "each block counts for the share of it that was observed",
    "naive": "gaps are ignored",
    "discard": "blocks with long gaps are left out",
    "weight1": "blocks are weighted by the share observed",
    "weight2": "blocks are weighted by the chance that their gaps hid no greater extreme",
    "events": "each block counts for the share of extreme events that it could have seen",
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
POOL_WORDS = {"neighbours": "pooled with neighbours", "windows": "one shape for all windows"}
BLOCK_ADJECTIVES = {1: "monthly", 3: "quarterly", 12: "annual"}  # By the months in a block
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
    """Such as "GEV, fitted by maximum likelihood to block maxima; pooled with neighbours"."""
    model = model_of(fit)
    if model.shape is None:
        family = "GEV"
    elif model.shape == 0:
        family = "Gumbel"
    else:
        family = f"GEV with xi fixed at {model.shape:g}"
    estimator = "L-moments" if model.estimator == "lmoments" else "maximum likelihood"
    phrases = [f"{family}, fitted by {estimator} to {_observation_words(fit)}"]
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
        return f"the {largest} {extreme.superlative} events of each block"
    if "block_lower" in fit or "block_upper" in fit:
        return f"block {extreme.plural} and bounds on them"
    return f"block {extreme.plural}"


def extreme_words(table: xr.Dataset) -> ExtremeWords:
    return EXTREME_WORDS[table["block_extreme"].attrs["extreme"]]


def method_words(method: str) -> str:
    return f"{method} ({METHOD_WORDS[method]})"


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
    """What a reader calls each of the things that were fitted: a station, a window or a cell."""
    dims = fit["status"].dims
    if len(dims) != 1:
        return "cell"
    (dim,) = dims
    along = [name for name, c in fit.coords.items() if c.dims == dims and name != dim]
    has_positions = any(is_spatial(fit, name) for name in along)
    if has_positions or any(word in str(dim).lower() for word in STATION_WORDS):
        return "station"
    return "window" if dim == "window" else "cell"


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


# The titles of plots


def quantity_name(table: xr.Dataset) -> str:
    """What was measured, with its window if it has one."""
    return str(table["block_extreme"].attrs["quantity"])


def fit_title(fit: xr.Dataset) -> str:
    """Such as "rain: DJF maxima, 1951 to 2016"."""
    details = [_sample_name(fit), _year_range(fit), POOL_WORDS.get(read_attribute(fit, "pool"))]
    return f"{quantity_name(fit)}: {', '.join(filter(None, details))}"


def title_and_places(fit: xr.Dataset, cells: Sequence[xr.Dataset]) -> tuple[str, list[str]]:
    """The title that holds for all of the cells, and the place of each."""
    return fit_title(cells[0] if len(cells) == 1 else fit), [place_words(cell) for cell in cells]


def record_title(table: xr.Dataset, topic: str) -> str:
    """Such as "rain: gaps and events in DJF"."""
    title = f"{quantity_name(table)}: {topic}"
    season = _season_name(table)
    return f"{title} in {season}" if season else title


def _sample_name(table: xr.Dataset) -> str:
    """Such as "annual maxima", or "JJA peaks over 30 mm"."""
    extreme = extreme_words(table)
    adjective, detail = _block_adjective(table)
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


def _block_adjective(table: xr.Dataset) -> tuple[str, str]:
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
