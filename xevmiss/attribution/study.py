"""Ask every source about the event, rate the models, and join the answers in one table.

A model has biases, so it is not asked about the observed value. It is asked about its own level for
the return period that the observations give the event. Everything is done cell by cell, and is lazy
if a fit is.

The result has a row on `source` for each fit, and three that join them. It also holds the return
level curves of the observations, so that a saved study can draw itself without its fits.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Annotated, Any

import numpy as np
import xarray as xr

from xevmiss.attribution import sentences
from xevmiss.attribution.sources import (
    Source,
    SourceNotes,
    climates_of,
    describe_fit,
    event_of,
    gather_sources,
    is_proportional,
    resolve_climates,
    units_of,
)
from xevmiss.attribution.synthesis import (
    ENDS,
    JOINED_ROWS,
    MARKS,
    Scale,
    from_scale,
    join_observations,
    join_sources,
    normal_score,
    to_scale,
)
from xevmiss.core.cf import DESCRIPTIONS, SUFFIXES, cf_attrs, is_ungauged, require_free_names
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import NO_DATA, OK, STATUSES, CautionBits
from xevmiss.core.messages import number_above, require_known_options, warn
from xevmiss.core.notes import save_warnings
from xevmiss.core.options import Option, option_names, shows_options
from xevmiss.core.progress import shows_progress
from xevmiss.inference.answers import as_result
from xevmiss.inference.diagnostics import diagnostics
from xevmiss.inference.intervals import estimate_targets
from xevmiss.inference.options import (
    AT,
    AttributionQuestion,
    CovariateFields,
    Interval,
    IntervalQuestion,
)
from xevmiss.inference.rarity import probability_ratio
from xevmiss.model.gev import period_of_variate, variate_of_period, variate_of_probability
from xevmiss.model.options import Climate, Values
from xevmiss.model.specification import model_of
from xevmiss.model.workspace import LEVEL, PARAMETER, SIGMA, XI

FORMAT = 3  # The first that has studies
RATINGS = np.array(["good", "reasonable", "bad", ""])
GOOD, REASONABLE, BAD, UNRATED = range(len(RATINGS))
REASON_TYPE = "U32"
CURVE_PERIODS = period_of_variate(np.linspace(-1.6, 9.22, 24), 1.0)  # From 1.007 to 10,000 years
# The long names of what `probability_ratio` does not give
LONG_NAMES = {
    "dispersion": "GEV scale over the location",
    "future_ratio": "probability ratio of the future climate to that of the event",
    "future_intensity_change": "change in intensity from the event's climate to the future one",
    "future_period": "return period of the value in the future climate",
    "curve_level": "return level of the observations",
    "dot_level": "observed extreme, adjusted to the climate",
    "dot_period": "return period of the observed extreme, by its rank",
    "curve_period": "return period",
    "source": "name of the fit, or of a row that joins fits",
    "kind": "what the source is: observed, model or joined",
    "record": "name of the observed fit",
    "climate": "climate of the curve",
    "rating": "how well the model's shape and scale match the observations'",
    "reason": "why the source is left out",
    "value_units": "units of the source's value",
    "fitted": "what was fitted",
}
AT_HELP = (
    "The event's climate: covariates, or a year, which each fit looks up in its own series. By "
    "default, the first observed fit's own, or its last year if the reference is a year."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyOptions(IntervalQuestion):
    at: Annotated[Climate | None, replace(AT, help=AT_HELP)] = None
    reference: Annotated[Climate | None, replace(AT, help="The climate to compare it with.")] = None
    future: Annotated[Climate | None, replace(AT, help="A climate to come, for the models.")] = None
    return_period: Annotated[
        float | None,
        Option(
            "The rarity at which the models are asked. By default, the observations'.",
            "YEARS",
            float,
            partial(number_above, least=1),
        ),
    ] = None


@shows_options(StudyOptions)
@shows_progress("Attributing")
def attribute(
    observations: Mapping[str, xr.Dataset],
    models: Mapping[str, xr.Dataset],
    value: Values | Mapping[str, Values],
    **keywords: Any,
) -> xr.Dataset:
    """How much likelier and more intense an event has become, by observations and models together.

    Each model is rated against the observations, and asked about its own level for the event's
    return period. Those that are not rated `bad` are joined with the observations. Every source
    gets the first observed fit's kind of interval, unless another is given. A climate may also be a
    dict by the fits' names, which gives each its own.

    Parameters
    ----------
    observations, models
        Fits with a trend, by name, of one series or of one grid. They may differ in their units,
        years, members and covariate series. `models` may be empty.
    value
        The event, in the units of the first observed fit: a number or a field. A dict gives each
        observed fit its own.
    {options}

    Returns
    -------
    xarray.Dataset
        On `source`: each name, then `observations`, `models` and `synthesis`. It holds what
        `probability_ratio` gives, with `intensity_change` in per cent for a proportional trend.
        `rating` is `good`, `reasonable` or `bad`, and `reason` says why a source is left out.
        ``.evmiss`` gives its `summary()`, `to_dataframe()`, `report()`, `plot.climates()` and
        `plot.synthesis()`.

    Examples
    --------
    >>> model = (record / 2).evmiss.fit(covariates="year")
    >>> study = xevmiss.attribute({"gauge": trend}, {"dry": model}, 60, reference={"year": 1981})
    >>> study["reason"].sel(source="dry").item()
    'bad scale'
    """
    require_known_options(keywords, option_names(StudyOptions), "attribute()")
    options = StudyOptions(**keywords)
    notes = SourceNotes()
    sources = gather_sources(observations, models, notes)
    first = sources[0].fit
    asked = _asked_climates(options, first)
    require_free_names(first["status"].dims, LONG_NAMES)
    if "future" in asked and not models:
        raise ValueError("Only models are asked about the future. Give some, or leave out future=.")
    settings = options.interval_for(first)
    if settings.method is None:
        raise ValueError("Rating and joining need intervals. Give interval='profile'.")

    rows: list[xr.Dataset] = []
    curves = []
    observed = [source for source in sources if source.is_observed]
    for source in observed:
        with notes.about(source.name):
            climates = climates_of(source, sources, {o: asked[o] for o in ("at", "reference")})
            rows.append(_ask(source, event_of(source, sources, value), climates, settings))
            curves.append(_trace_curves(source, climates, settings))
    observed_period = _mean_period(rows)
    period = observed_period
    if options.return_period is not None:
        period = xr.full_like(observed_period, options.return_period)
    for source in sources[len(observed) :]:
        with notes.about(source.name):
            climates = climates_of(source, sources, asked)
            level = _level_of(source.fit, period, resolve_climates(source.fit, climates)["at"])
            rows.append(_ask(source, level, climates, settings))

    table = _join(rows, len(observed), [observed_period, period, period], first, settings)
    study = _label(table.merge(_stack(curves, "record")), sources, rows)
    save_warnings(study, list(notes))
    if first["status"].ndim:
        warn(notes)
        return study
    doubts = list(sentences.doubt_sentences(study))
    warn(notes, of_cautions=doubts)
    told = [*sentences.tell(study), *doubts, *sentences.caution_sentences(study)]
    return study.assign_attrs(summary=" ".join(told))


def _asked_climates(options: StudyOptions, first: xr.Dataset) -> dict[str, Any]:
    """Each fit's own `at` would not do as a default: a model's may be the year 2100."""
    if options.reference is None:
        raise ValueError("Give reference=, the covariates of the climate to compare with.")
    at: Any = options.at
    covariates = model_of(first).covariates
    if at is None:
        at = {name: xr.DataArray(first.variables[f"at_{name}"]) for name in covariates}
        is_year = isinstance(options.reference, Mapping) and "year" in options.reference
        if is_year and "year" not in covariates and "year" in first.coords:
            at = {"year": first["year"].values.max()}
        elif len(covariates) == 1 and not isinstance(options.reference, Mapping):
            at = at[covariates[0]]
    asked = {"at": at, "reference": options.reference, "future": options.future}
    return {option: given for option, given in asked.items() if given is not None}


# One source's row


def _ask(
    source: Source, event: xr.DataArray, climates: Mapping[str, Any], interval: Interval
) -> xr.Dataset:
    """A source's answers and its parameters, in the study's units and with no coordinates."""
    fit = source.fit
    fields = resolve_climates(fit, climates)
    row = _compare(fit, event, climates["at"], climates["reference"], interval)
    factor = source.conversion.factor if source.conversion else np.nan
    base = row["value"] if is_proportional(fit) else None
    changes = [row[f"intensity_change{end}"] for end in ENDS]
    row = row.assign(_express_change("intensity_change", changes, factor, base, -1))
    if "future" in climates:
        # The future is asked for as the reference, so that the event stays today's level. So each
        # answer is turned round, and its limits change places.
        ahead = _compare(fit, event, climates["at"], climates["future"], interval)
        for end, opposite in zip(ENDS, ("", "_upper", "_lower"), strict=True):
            row[f"future_ratio{end}"] = _invert(ahead[f"ratio{opposite}"])
            row[f"future_period{end}"] = ahead[f"reference_period{end}"]
        rises = [-ahead[f"intensity_change{end}"] for end in ENDS]
        row = row.assign(_express_change("future_intensity_change", rises, factor, base, 1))
        for name in ("year", *fields["future"]):
            if f"reference_{name}" in ahead:
                labels = {"long_name": f"{name} of the future climate"}
                row[f"future_{name}"] = ahead[f"reference_{name}"].assign_attrs(labels)
        row["cautions"] = row["cautions"] | ahead["cautions"]
    row["status"] = fit.variables["status"]
    return row.assign(_rated_parameters(fit, fields["at"], interval, factor))


def _compare(
    fit: xr.Dataset, event: xr.DataArray, at: Any, reference: Any, interval: Interval
) -> xr.Dataset:
    """What `probability_ratio` gives, without what describes the cells."""
    options: dict[str, Any] = {"at": at, "reference": reference, **interval.attributes}
    answer = probability_ratio(fit, AttributionQuestion(event, **options))
    return answer.drop_vars({*answer.coords, *bounds_and_mappings(fit)}, errors="ignore")


def _express_change(
    name: str, changes: list[xr.DataArray], factor: float, level: xr.DataArray | None, way: int
) -> dict[str, xr.DataArray]:
    """A change and its two limits, in the study's units, or in per cent if the `level` is given.

    `way` is 1 if the change starts from that level, and -1 if it ends there. A proportional trend
    scales every level alike, even a negative one, as a model's rarest low flow may be.
    """
    if level is None:
        found = [factor * change for change in changes]
    else:
        shares = [(1 + way * change / level.where(level != 0)).clip(min=0) for change in changes]
        found = [100 * ((share if way > 0 else _invert(share)) - 1) for share in shares]
    ordered: Any = found[0], np.minimum(found[1], found[2]), np.maximum(found[1], found[2])
    return {name + end: each for end, each in zip(ENDS, ordered, strict=True)}


def _invert(values: xr.DataArray) -> xr.DataArray:
    """One over the values. A lazy division by zero would warn as it is computed."""
    return (1 / values.where(values != 0)).where(values != 0, np.inf)


def _rated_parameters(
    fit: xr.Dataset, at: CovariateFields, interval: Interval, factor: float
) -> dict[str, xr.Variable]:
    """The shape, and the scale or the dispersion, each with its limits."""
    arguments = xr.Variable("target", np.array([XI, 0.0]))
    answer = estimate_targets(fit, [PARAMETER, SIGMA], arguments, interval, at)
    found = {}
    for end, key in zip(ENDS, ("value", "lower", "upper"), strict=True):
        shape_key = key if model_of(fit).shape is None else "value"
        found[f"xi{end}"] = answer[shape_key].isel(target=0)
        if not is_proportional(fit):
            found[f"sigma{end}"] = factor * answer[key].isel(target=1)
    if is_proportional(fit):
        # The delta method, on the log scale. The dispersion is the same in every climate.
        mu, sigma, covariance = (fit.variables[name] for name in ("mu", "sigma", "covariance"))
        mu = mu.where(mu > 0)
        of_mu, of_both, of_sigma = (
            covariance.isel(parameter=j, other_parameter=k) for j, k in ((0, 0), (0, 1), (1, 1))
        )
        variance = of_mu / mu**2 - 2 * of_both / (mu * sigma) + of_sigma / sigma**2
        reach = np.e ** (_score_of(interval) * variance**0.5)
        for end, power in zip(ENDS, (0, -1, 1), strict=True):
            found[f"dispersion{end}"] = sigma / mu * reach**power
    return found


def _score_of(interval: Interval) -> float:
    return normal_score(float(np.max(interval.confidence)))


def _mean_period(rows: list[xr.Dataset]) -> xr.DataArray:
    """The geometric mean of the observations' return periods, without any that are infinite.

    Where a fit calls the event impossible, its predictive period serves if it has one.
    """
    table = _stack(rows, "source")
    periods = table["period"]
    if "predictive_period" in table:
        periods = periods.where(periods != np.inf, table["predictive_period"])
    logs: Any = np.log(periods.where(periods < np.inf))
    count = logs.count("source")
    return np.exp(logs.sum("source") / count.where(count > 0))


def _level_of(fit: xr.Dataset, period: xr.DataArray, at: CovariateFields) -> xr.DataArray:
    """The fit's level for each cell's own return period."""
    variate = variate_of_period(period.where(period > 1).data, model_of(fit).blocks_per_year)
    arguments = xr.Variable(period.dims, variate).set_dims(("target", *period.dims))
    level = estimate_targets(fit, [LEVEL], arguments, Interval(None), at)["value"]
    return xr.DataArray(level.isel(target=0))


def _trace_curves(source: Source, climates: Mapping[str, Any], interval: Interval) -> xr.Dataset:
    """The return levels in both climates. A series also gets their limits, and its extremes."""
    fit, per_year = source.fit, model_of(source.fit).blocks_per_year
    is_series = not fit["status"].ndim
    variates = xr.Variable("target", variate_of_period(CURVE_PERIODS, per_year))
    curves = []
    for at in resolve_climates(fit, climates).values():
        band = interval if is_series else Interval(None)
        levels = estimate_targets(fit, [LEVEL] * variates.size, variates, band, at)
        curve = xr.Dataset({"curve_level": levels["value"]})
        if is_series:
            curve = curve.assign({f"curve_level_{end}": levels[end] for end in ("lower", "upper")})
        if is_series and not is_ungauged(fit):
            dots = diagnostics(fit, at, {"interval": None})
            variate = variate_of_probability(dots["plotting_position"].values)
            curve["dot_level"] = "dot", dots["adjusted_extreme"].values
            curve["dot_period"] = "dot", period_of_variate(variate, per_year)
            curve["dot"] = np.arange(len(variate))
        curves.append(curve.rename(target="curve_period"))
    return _stack(curves, "climate")


def _stack(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """A variable that a part lacks is NaN there."""
    return xr.concat(parts, dim, data_vars="all", coords="minimal", compat="override", join="outer")


# Rating and joining


def _join(
    rows: list[xr.Dataset],
    n_observed: int,
    periods: list[xr.DataArray],
    first: xr.Dataset,
    interval: Interval,
) -> xr.Dataset:
    """The sources' rows with their ratings, and the three that join them, which have `periods`."""
    score = _score_of(interval)
    sources = _stack(rows, "source").transpose("source", ...)
    joined = xr.Dataset({"period": xr.concat(periods, "source")})
    grades = []
    scales: dict[str, Scale] = {"xi": "linear", "sigma": "log", "dispersion": "log"}
    for name, scale in ((name, scale) for name, scale in scales.items() if name in sources):
        rate = partial(_rate, n_observed=n_observed, scale=scale, score=score)
        row, grade = _apply_to_rows(rate, sources, name, sources.sizes["source"])
        joined = joined.assign(_split_row(name, row))
        grades.append(grade)
    explain = partial(_explain, n_observed=n_observed)
    inputs = (*grades, sources["status"], sources["value"])
    sources["rating"], sources["reason"] = xr.apply_ufunc(
        explain,
        *inputs,
        input_core_dims=[["source"]] * len(inputs),
        output_core_dims=[["source"]] * 2,
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "allow_rechunk": True,
            "meta": (np.empty(0, RATINGS.dtype), np.empty(0, REASON_TYPE)),
        },
    )
    is_used = sources["reason"] == ""
    marks = {}
    for name in (name for name in sentences.RESULTS if name in sources):
        scale = "log" if "ratio" in name else "percent" if is_proportional(first) else "linear"
        join = partial(join_sources, n_observed=n_observed, scale=scale, score=score)
        used = sources[[f"{name}{end}" for end in ENDS]].where(is_used)
        row, marks[f"{name}_replaced"] = _apply_to_rows(join, used, name, len(rows) + len(periods))
        joined = joined.assign(_split_row(name, row))
    cautions = sources["cautions"].where(is_used, 0).astype(CautionBits)
    groups = cautions[:n_observed], cautions[n_observed:], cautions
    none = xr.DataArray(CautionBits(0))
    joined["cautions"] = xr.concat([reduce(or_, group, none) for group in groups], "source")
    for name in ("rating", "reason"):
        joined[name] = "source", np.full(len(periods), "", sources[name].dtype)
    joined["status"] = xr.where(joined["intensity_change"].isnull(), NO_DATA, OK).astype(np.int8)
    return _stack([sources, joined], "source").assign(marks)


def _apply_to_rows(
    function: Callable[..., tuple[np.ndarray, np.ndarray]], table: xr.Dataset, name: str, size: int
) -> tuple[xr.DataArray, xr.DataArray]:
    """Give a function each cell's rows. It returns the three joined rows, and `size` codes."""
    rows, codes = xr.apply_ufunc(
        function,
        xr.concat([table[f"{name}{end}"] for end in ENDS], "end"),
        input_core_dims=[["source", "end"]],
        output_core_dims=[["joined", "end"], ["coded"]],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "allow_rechunk": True,
            "output_sizes": {"joined": len(JOINED_ROWS), "coded": size},
            "meta": (np.empty(0), np.empty(0, np.int8)),
        },
    )
    return rows.rename(joined="source"), codes.rename(coded="source")


def _split_row(name: str, row: xr.DataArray) -> dict[str, xr.DataArray]:
    return {f"{name}{end}": row.isel(end=k) for k, end in enumerate(ENDS)}


def _rate(
    rows: np.ndarray, n_observed: int, scale: Scale, score: float
) -> tuple[np.ndarray, np.ndarray]:
    """The joined rows of one parameter, of which only the first is known, and each source's grade.

    A model is good if its estimate lies in the observations' interval, and reasonable if the two
    intervals overlap.
    """
    rows = to_scale(rows, scale)
    observed = join_observations(rows[..., :n_observed, :], score)
    estimate, lower, upper = np.moveaxis(rows, -1, 0)
    least, most = observed[..., 1:2], observed[..., 2:]
    grades = np.select(
        [
            (least <= estimate) & (estimate <= most),
            (lower <= most) & (least <= upper),
            (lower > most) | (least > upper),
        ],
        [GOOD, REASONABLE, BAD],
        UNRATED,
    )
    grades[..., :n_observed] = UNRATED
    joined = np.full((*observed.shape[:-1], len(JOINED_ROWS), len(ENDS)), np.nan)
    joined[..., 0, :] = from_scale(observed, scale)
    return joined, grades.astype(np.int8)


def _explain(
    shape: np.ndarray, scale: np.ndarray, status: np.ndarray, value: np.ndarray, n_observed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each source's rating, which is the worse of its two grades, and why it is left out."""
    grade = np.where((shape == BAD) | (scale == BAD), BAD, np.maximum(shape, scale))
    is_model = np.arange(grade.shape[-1]) >= n_observed
    reasons = {f"no fit: {n}": status == f.code for n, f in STATUSES.items() if f.code != OK}
    reasons |= {
        "bad shape and scale": (shape == BAD) & (scale == BAD),
        "bad shape": shape == BAD,
        "bad scale": scale == BAD,
        "cannot be rated": is_model & (grade == UNRATED),
        "no return period to ask at": is_model & np.isnan(value),
        "no value": np.isnan(value),
    }
    reason = np.select(list(reasons.values()), list(reasons), "")
    return RATINGS[grade], reason.astype(REASON_TYPE)


# The result's names and attributes


def _label(table: xr.Dataset, sources: list[Source], rows: list[xr.Dataset]) -> xr.Dataset:
    first, n_joined = sources[0].fit, len(JOINED_ROWS)
    kinds = ["observed" if source.is_observed else "model" for source in sources]
    labels = {
        "source": [source.name for source in sources] + list(JOINED_ROWS),
        "record": [source.name for source in sources if source.is_observed],
        "climate": ["at", "reference"],
    }
    # CF allows no variable of strings that is named after its dimension, so these are characters.
    coords = {
        d: xr.Variable(d, np.array(v, object), None, {"dtype": "S1"}) for d, v in labels.items()
    }
    coords["curve_period"] = xr.Variable("curve_period", CURVE_PERIODS, None, {"_FillValue": None})
    table = table.drop_vars("dot", errors="ignore").assign_coords(coords)
    table["kind"] = "source", kinds + ["joined"] * n_joined
    table["value_units"] = "source", [units_of(source.fit) for source in sources] + [""] * n_joined
    table["fitted"] = "source", [describe_fit(source.fit) for source in sources] + [""] * n_joined
    study = as_result(first, {}, {})
    # A fit that was chosen with `.sel(source=...)` still has that label.
    study = study.drop_vars(
        [name for name in study.coords if name in table and not study[name].ndim]
    )
    require_free_names(study.variables, map(str, table.variables))
    table = table.transpose(..., *first["status"].dims)
    for name, variable in table.variables.items():
        variable.attrs = _describe(str(name), first, rows)
        variable.encoding = coords[name].encoding if name in coords else {}
    if len({units_of(source.fit) for source in sources}) > 1:
        table["value"].attrs.pop("units", None)
    attrs = {
        name: value for name, value in rows[0].attrs.items() if name not in ("summary", "value")
    }
    attrs |= {
        "title": f"Attribution of {first['block_extreme'].attrs['quantity']}",
        "quantity": first["block_extreme"].attrs["quantity"],
        "n_sources": len(sources),
        "xevmiss_format": FORMAT,
    }
    return study.assign(table).assign_attrs(attrs)


def _describe(name: str, first: xr.Dataset, rows: list[xr.Dataset]) -> dict[str, Any]:
    """A variable's attributes."""
    if name.endswith("_replaced"):
        return {
            "long_name": "which infinite numbers a rule replaced, here or in the rows joined",
            "flag_masks": np.array(list(MARKS.values()), np.int8),
            "flag_meanings": " ".join(MARKS),
        }
    base, prefix = name, ""
    for suffix, words in SUFFIXES.items():
        if name.endswith(suffix):
            base, prefix = name.removesuffix(suffix), f"{words} "
    if base in LONG_NAMES:
        attrs: dict[str, Any] = {"long_name": prefix + LONG_NAMES[base]}
        if base.endswith(("ratio", "dispersion")):
            attrs["units"] = "1"
        elif base.endswith("period"):
            attrs["units"] = cf_attrs("period", first)["units"]
        elif base.endswith("change") and units_of(first):
            attrs["units"] = units_of(first)
    elif base in DESCRIPTIONS:
        attrs = cf_attrs(name, first)
    else:
        attrs = next(dict(row[name].attrs) for row in rows if name in row)
    if base.endswith("change") and is_proportional(first):
        attrs["units"] = "%"
    if "grid_mapping" in rows[0]["ratio"].attrs and base in (*sentences.RESULTS, "period"):
        attrs["grid_mapping"] = rows[0]["ratio"].attrs["grid_mapping"]
    return attrs
