"""What a study says, in sentences that can be quoted."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from xevmiss.attribution.synthesis import ENDS, JOINED_ROWS, MARKS, REPLACED
from xevmiss.core.cf import require_readable
from xevmiss.core.flags import CAUTIONS
from xevmiss.core.messages import quote_names
from xevmiss.inference.rarity import (
    QUOTE_PREDICTIVE,
    climate_text,
    limits_text,
    number_text,
    predictive_ratio_text,
    units_text,
)

# What is joined, and its name in a sentence
RESULTS = {
    "ratio": "probability ratio",
    "intensity_change": "change in intensity",
    "future_ratio": "future probability ratio",
    "future_intensity_change": "future change in intensity",
}
REPLACEMENT_RULE = (
    "An infinite limit, or a ratio's limit of zero, was put three of the other side's half-widths "
    "from the estimate. Such an estimate was moved to the furthest finite limit of any source."
)
EXTRAPOLATED = "a climate lies outside those of the record, so the trend is carried on to it."


def is_study(data: xr.Dataset | xr.DataArray) -> bool:
    return isinstance(data, xr.Dataset) and "n_sources" in data.attrs and "rating" in data


def require_study(data: xr.Dataset) -> xr.Dataset:
    if not is_study(data):
        raise ValueError("This is not a study. Make one with xevmiss.attribute().")
    require_readable(data)
    is_whole = data.sizes.get("source") == data.attrs["n_sources"] + len(JOINED_ROWS)
    if (
        not is_whole
        or data["source"].values[-1] != JOINED_ROWS[-1]
        or data["kind"][0] != "observed"
    ):
        raise ValueError(
            "This study no longer has its sources as they were. Use the whole study, or call "
            "xevmiss.attribute() with fewer fits."
        )
    return data


def cells_of(study: xr.Dataset) -> xr.DataArray:
    """An array with the dimensions and the coordinates of a whole study's cells."""
    return require_study(study)["cautions"].isel(source=0, drop=True)


def result_text(row: xr.Dataset, name: str, words: str = "") -> str:
    """One source's estimate, then `words`, then its interval. A sentence may be quoted alone."""
    text = number_format(row, name)
    units = units_text(row[name]).replace(" %", "%")
    limits = limits_text(row, name, text)
    if row["kind"] == "joined" and int(row[f"{name}_replaced"]) & REPLACED:
        limits = limits.replace(")", ", after infinite numbers were replaced)")
    return text(row[name].item()) + units + words + limits


def number_format(row: xr.Dataset, name: str) -> Callable[[float], str]:
    """Ratios and periods go by figures. Any other estimate has the same decimals as its limits."""
    if name.endswith(("ratio", "period")):
        return number_text
    sizes = [abs(row[name + end].item()) for end in ENDS]
    largest = max((size for size in sizes if 0 < size < math.inf), default=1.0)
    decimals = max(2 - math.floor(math.log10(largest)), 0)
    return f"{{:{'+' if 'change' in name else ''}z.{decimals}f}}".format


def list_rows(study: xr.Dataset, *, future: bool = False) -> list[str]:
    """The sources that a table or a figure shows, with each joined row after what it joins."""
    observed, models = (study["source"].values[study["kind"] == k] for k in ("observed", "model"))
    has_joined = study["intensity_change"].sel(source="models").notnull().any()
    modelled = [*models, "models"] if has_joined else list(models)
    if future:
        return modelled
    # The row that joins one record only repeats it, unless a rule replaced one of its numbers.
    is_new = len(observed) > 1 or study["ratio_replaced"].sel(source="observations").any()
    return [*observed, *(["observations"] if is_new else []), *modelled, "synthesis"]


def describe_climate(rows: xr.Dataset, option: str) -> str:
    """Such as "with warming at 1.2", from those covariates on which the sources' rows agree."""
    # The long names tell a covariate, such as `future_warming`, from a result of the same prefix.
    prefix = f"{option}_"
    shared = {
        name: values.isel(source=0, missing_dims="ignore")
        for name, values in rows.items()
        if str(name).startswith(prefix)
        and values.attrs["long_name"].startswith(str(name).removeprefix(prefix))
        and np.ptp(values.values) == 0
    }
    covariates = " ".join(str(name).removeprefix(prefix) for name in shared)
    words = climate_text(xr.Dataset(shared, attrs={"covariates": covariates}), option)
    return words.removesuffix(", ") or "in the climate that each was asked about"


def tell(study: xr.Dataset) -> Iterator[str]:
    """The findings for one cell: the event, the synthesis, its parts, and the future."""
    first = study.isel(source=0)
    now, then = (describe_climate(first, option) for option in ("at", "reference"))
    for k in np.flatnonzero(study["kind"] == "observed"):
        yield _event_sentence(study.isel(source=k), now)
    names = _models_joined(study)
    n_models = int((study["kind"] == "model").sum())
    models = f"{len(names)} of {n_models} models" if n_models > 1 else "the model"
    rows = {name: study.sel(source=name) for name in JOINED_ROWS}
    subject = f"By the observations and {models} together" if names else "By the observations alone"
    # A ratio that no rule makes finite can leave the synthesis with only one of its two rows.
    parts = [name for name in JOINED_ROWS[:2] if rows[name]["ratio"].notnull()]
    alone = f", by the {parts[0]} alone" if names and len(parts) == 1 else ""
    yield f"{subject}, {_finding(rows['synthesis'], f' as {then}{alone}')}."
    if names:
        yield f"By the observations alone, {_finding(rows['observations'])}."
        yield f"By {models} alone, {_finding(rows['models'])}."
    if names and not np.isclose(rows["models"]["period"], first["period"]):
        period = rows["models"]["period"]
        yield f"The models were asked at a period of {number_text(period.item())} {period.units}."
    if names and "future_ratio" in study:
        ahead = describe_climate(study.sel(source=names), "future")
        yield f"By {models}, {ahead}, {_finding(rows['models'], f' as {now}', 'future_')}."


def _models_joined(study: xr.Dataset) -> list[str]:
    return list(study["source"].values[(study["kind"] == "model") & (study["reason"] == "")])


def _event_sentence(row: xr.Dataset, climate: str) -> str:
    side = "less" if row.attrs["extreme"] == "min" else "more"
    value = f"{row['value'].item():g} {row['value_units'].item()}".strip()
    event = f"In {row['source'].item()}, {climate}, a value of {value} or {side}"
    period = row["period"].item()
    if math.isnan(period):
        return f"{row['source'].item()} has no estimate."
    if math.isinf(period):
        sentence = f"{event} lies beyond the fitted distribution."
    else:
        sentence = f"{event} has a return period of {result_text(row, 'period')}."
    if "predictive_ratio" in row and row["predictive_ratio"].notnull():
        predicted, ratio = result_text(row, "predictive_period"), predictive_ratio_text(row)
        sentence += (
            f" Its predictive return period is {predicted}, and its predictive ratio "
            f"{ratio or 'is too uncertain to quote'}."
        )
    return sentence


def _finding(row: xr.Dataset, against: str = "", prefix: str = "") -> str:
    ratio, change = f"{prefix}ratio", f"{prefix}intensity_change"
    likelihood, intensity = "there is no finite ratio", "no change in intensity is known"
    if row[ratio].notnull():
        likelihood = f"the event is {result_text(row, ratio, f' times as likely{against}')}"
    if row[change].notnull():
        # A minimum that rises is less intense, so "intensity" would say the opposite.
        subject = "the minimum" if row.attrs["extreme"] == "min" else "its intensity"
        intensity = f"{subject} changes by {result_text(row, change)}"
    return f"{likelihood}, and {intensity}"


def doubt_sentences(study: xr.Dataset) -> Iterator[str]:
    """What a reader must know of one cell before quoting it, but for the sources' own cautions."""
    sources = study.isel(source=slice(-len(JOINED_ROWS)))
    names, reasons = sources["source"].values, sources["reason"].values
    for reason in filter(None, dict.fromkeys(reasons)):
        left_out = names[reasons == reason]
        cause = reason.replace("bad ", "unlike the observations in ")
        verb = "are" if len(left_out) > 1 else "is"
        yield f"{quote_names(map(str, left_out))} {verb} left out ({cause})."
    is_impossible = ((sources["kind"] == "observed") & np.isinf(sources["period"])).values
    if is_impossible.any() and study["period"].sel(source="models").isnull():
        yield (
            "The fit calls the event impossible, so it has no return period to ask the models at. "
            "Give interval='posterior' to use its predictive period, or give return_period=."
        )
    is_beyond = np.isinf(sources["period"].values + sources["reference_period"].values)
    if "predictive_ratio" in study and is_beyond[reasons == ""].any():
        yield QUOTE_PREDICTIVE
    rows = study.sel(source=list(JOINED_ROWS))
    for name in (name for name in RESULTS if name in study):
        marks = sources[f"{name}_replaced"].values.astype(int)
        if (marks & REPLACED).any():
            replaced = quote_names(map(str, names[marks & REPLACED > 0]))
            yield f"The joined {RESULTS[name]} rests on numbers that a rule made for {replaced}."
        is_asked = (reasons == "") & ((sources["kind"] == "model").values | ("future" not in name))
        is_unusable = (marks & MARKS["unusable"] > 0) | (is_asked & sources[name].isnull().values)
        if is_unusable.any():
            unusable = quote_names(map(str, names[is_unusable]))
            yield f"The joined {RESULTS[name]} is without {unusable}: no rule makes that finite."
        if marks.any() and "ratio" in name:
            yield from _bound_sentences(sources.isel(source=reasons == ""), name)
        lower, upper = (rows[f"{name}_{end}"].values for end in ("lower", "upper"))
        if lower[0] > upper[1] or lower[1] > upper[0]:
            yield (
                f"The observations and the models disagree on the {RESULTS[name]}: their intervals "
                "do not overlap. Quote both, and not their synthesis."
            )


def _bound_sentences(joined: xr.Dataset, name: str) -> Iterator[str]:
    """What the sources' own limits agree on. Unlike the joined ratio, it rests on no rule."""
    least, most = joined[f"{name}_lower"].min().item(), joined[f"{name}_upper"].max().item()
    if 1 < least < math.inf or 0 < most < 1:
        bound = f"{number_text(least)} or more" if least > 1 else f"{number_text(most)} or less"
        yield f"Each source's own interval puts the {RESULTS[name]} at {bound}."


def caution_sentences(study: xr.Dataset) -> Iterator[str]:
    """Each caution, with the sources that have it in any cell."""
    bits = study["cautions"].isel(source=slice(-len(JOINED_ROWS))).fillna(0).astype(int)
    for name, flag in CAUTIONS.items():
        sources = bits["source"].values[(bits & flag.code).any(bits.dims[1:])]
        if len(sources):
            text = EXTRAPOLATED if name == "extrapolated" else f"{flag.meaning}. {flag.remedy}"
            yield f"Caution {name} ({', '.join(sources)}): {text}"
