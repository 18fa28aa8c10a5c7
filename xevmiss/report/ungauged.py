"""How good an interpolated fit is: each station predicted from the others, as a table and in words.

`interpolate()` makes those predictions, and saves them in an attribute. As variables they would
need a dimension of stations, which `where` and `concat` would multiply by every place.
"""

import io
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import LEFT_OUT, is_ungauged, read_attribute
from xevmiss.report import words
from xevmiss.report.layout import Row, Section, format_significant

USUAL_SCORE = 1.96
MOST_WORST_LISTED = 5
STATUS_MEANINGS = {
    "ok": "the stations give a fit",
    "no_data": "the position, the region or a value of using= is missing",
    "bad_covariate": "a value of using= is not positive, and its log is needed",
}


def leave_one_out(fit: xr.Dataset) -> pd.DataFrame:
    if not is_ungauged(fit) or LEFT_OUT not in fit.attrs:
        raise ValueError(
            "Only an interpolated fit has predicted its stations. Make one with "
            ".evmiss.interpolate(places), and call this on it."
        )
    table = pd.read_csv(io.StringIO(fit.attrs[LEFT_OUT]), dtype=str, keep_default_na=False)
    for name, column in table.items():  # An id such as 007 stays as it is.
        numbers = pd.to_numeric(column, errors="coerce")
        if numbers.count() == (column != "").sum() and not column.str.match(r"0\d").any():
            table[name] = numbers
    if "window" in table and "window" in fit.coords:
        kept = np.ravel(fit.get("window_hours", fit["window"]))
        table = table[np.isclose(table["window"].to_numpy()[:, None], kept).any(axis=1)]
    own, predicted = table["return_level"], table["predicted_level"]
    miss = predicted * np.log(predicted / own) if _is_relative(fit, table) else predicted - own
    score = miss / table.pop("error_se")
    cautions = [" ".join(words.caution_names(bits)) for bits in table.pop("cautions")]
    table = table.assign(error=predicted - own, standardised_error=score, cautions=cautions)
    names = {"window": "window_hours"} if "window_hours" in fit.coords else {}
    return table.rename(columns=names).reset_index(drop=True)


def _is_relative(fit: xr.Dataset, table: pd.DataFrame) -> bool:
    levels = table[["return_level", "predicted_level"]]
    return fit.attrs["ungauged_scale"] == "log" and bool((levels > 0).all(axis=None))


def longest_window_rows(fit: xr.Dataset) -> tuple[pd.DataFrame, str]:
    """The table at its longest window, if it has several, and the name of that level."""
    table = leave_one_out(fit)
    name = words.level_name(float(table["return_period"].max()), fit)
    for column in {"window", "window_hours"} & set(table) & set(fit.coords):
        table = table[table[column] == table[column].max()]
        window = fit.isel(window=int(fit["window"].values.argmax()), missing_dims="ignore")
        name += f" for {words.window_words(window)}"
    return table, name


def source_rows(fit: xr.Dataset) -> Iterator[Row]:
    """What stands in a summary's head in place of the facts of a record."""
    if using := read_attribute(fit, "using"):
        logged = str(fit.attrs["using_logs"]).split(", ")
        yield "Using", ", ".join(f"log of {n}" if n in logged else n for n in using.split(", "))
    if unused := read_attribute(fit, "stations_unused"):
        yield "Not used", unused
    distance = fit["station_distance"]
    if set(distance.dims) <= {"window"} and distance.notnull().any():
        away = f"{format_significant(float(distance.min()), 3)} {distance.attrs.get('units', '')}"
        yield "Nearest station", f"{away.strip()} away"


def skill_sentences(fit: xr.Dataset) -> list[str]:
    table, name = longest_window_rows(fit)
    if table.empty:
        return ["No station has another in its region, so none could be predicted from others."]
    misses, units = table["error"].abs(), f" {words.units_of(fit)}".rstrip()
    if _is_relative(fit, table):
        misses, units = 100 * misses / table["return_level"], "%"
    half, most = (f"{format_significant(miss, 2)}{units}" for miss in misses.quantile([0.5, 0.9]))
    within = (table["standardised_error"].abs() <= USUAL_SCORE).mean()
    sentences = [
        f"Each station's {name} was predicted from the other stations. Half come within {half} of "
        f"the station's own, and nine in ten within {most}.",
        f"{within:.0%} come within {USUAL_SCORE} standard errors, and about 95% should.",
    ]
    if read_attribute(fit, "pool") not in (None, "windows"):
        sentences.append("Pooled stations have lent to each other, so this flatters a little.")
    # A record that ends before the year of the levels is no reason to doubt the map.
    if n_cautioned := int((~table["cautions"].isin(["", "extrapolated"])).sum()):
        sentences.append(f"The stations' own fit has cautions at {n_cautioned:,} of them.")
    return [" ".join(sentences)]


def worst_section(fit: xr.Dataset) -> Section:
    """The stations that the others predict worst."""
    table, _ = longest_window_rows(fit)
    worst = table.loc[table["standardised_error"].abs().nlargest(MOST_WORST_LISTED).index]
    labels = list(table.columns[: table.columns.get_loc("n_blocks")])
    labels = [name for name in labels if not name.startswith("window")]
    titles = {
        "return_level": words.with_units("own level", words.units_of(fit)),
        "predicted_level": "predicted",
        "standardised_error": "standard errors apart",
    }
    columns = [worst[name].map(words.option_text) for name in labels]
    columns += [worst[name].map(lambda value: format_significant(value, 3)) for name in titles]
    columns[-1] = worst["standardised_error"].map("{:+.1f}".format)
    notes = [
        "These are predicted worst. Each may have a fault, or differ in a way not allowed for."
    ]
    rows = list(zip(*columns, strict=True))
    return Section([*labels, *titles.values()], rows, notes, n_labels=len(labels))
