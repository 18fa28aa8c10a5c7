"""One self-contained HTML page about a fit.

It opens with the answer, for whoever receives it. The chapters are for whoever must sign it. Each
is a function that yields its parts in order, and yields none if this fit has nothing to show there.
Most speak first of the whole fit, with maps, and then of each place that is shown in detail.
scope.py finds the numbers, and markup.py turns the parts into HTML.
"""

import os
import platform
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from xevmiss._version import __version__
from xevmiss.core.cf import is_ungauged, read_attribute
from xevmiss.core.flags import CAUTIONS, NO_DATA, OK, STATUSES
from xevmiss.core.notes import saved_warnings
from xevmiss.core.progress import shows_progress
from xevmiss.core.provenance import COMMAND, FILES, READER
from xevmiss.inference.options import ClimateQuestion, usual_interval
from xevmiss.inference.points import Point
from xevmiss.inference.return_levels import confint
from xevmiss.inference.significance import trend_test
from xevmiss.model.specification import model_of
from xevmiss.model.workspace import N_GEV_PARAMETERS
from xevmiss.report import comparisons, headline, ungauged, words
from xevmiss.report.cautions import MOST_CELLS_LISTED, describe_cautions
from xevmiss.report.excluded import excluded_table
from xevmiss.report.facts import cell_name, fact_rows, preset_rows, rebuild_call, trend_rows
from xevmiss.report.headline import SIGNIFICANCE
from xevmiss.report.layout import Section, format_estimate, format_significant
from xevmiss.report.markup import (
    HALF_INCHES,
    PagePart,
    TextElement,
    alert,
    answer,
    check_page,
    draw_image,
    write_page,
)
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.plot.diagnostics import plot_checks
from xevmiss.report.plot.geometry import position_names
from xevmiss.report.record import record_chapter
from xevmiss.report.scope import PageScope, load_scope, sample_fitted_cells
from xevmiss.report.summary import (
    bootstrap_notes,
    has_levels,
    level_fields,
    parameter_section,
    range_section,
)
from xevmiss.report.tables import (
    by_place_section,
    duration_sections,
    table_of_levels,
    table_section,
)

MOST_PLACES_LISTED = 1000
MOST_PERIODS_LISTED = 5
MOST_SLOPES_MAPPED = 2
MOST_HISTORY_CHARACTERS = 2000
PACKAGES = ("numpy", "scipy", "xarray", "dask", "numba", "matplotlib")
CURVE_INCHES = (7.6, 3.7)
RANGE_NOTE = (
    "A value that is known only within a range is a bar, and is ranked by its middle. If that is "
    "short of a dashed line, the years that the line stands for may have passed it too. It is then "
    "ranked among the known values alone, so its true return period may be longer."
)


@shows_progress("Writing the report")
def write_report(
    fit: xr.Dataset, path: str | os.PathLike[str], point: Point, title: str | None = None
) -> Path:
    """Write the page, in place of any earlier one."""
    target = check_page(path, title)
    scope = load_scope(fit, point)
    chapters = {
        "Return levels": _level_chapter(scope),
        "The trend": _trend_chapter(scope),
        "Cautions": caution_chapter(scope),
        **_evidence_chapters(scope),
        "How this was made": provenance_chapter(scope.fit),
        "All the levels": _appendix(scope),
        "Values that were excluded": [table for table in [excluded_table(fit)] if table.rows],
    }
    return write_page(target, title or words.report_title(scope.fit), _head(scope), chapters)


def _evidence_chapters(scope: PageScope) -> dict[str, Iterator[PagePart]]:
    if is_ungauged(scope.fit):
        return {"How good the interpolation is": _interpolation_chapter(scope)}
    return {
        "The record": record_chapter(scope),
        "How well the model fits": _diagnostic_chapter(scope),
        "How much the choices matter": _comparison_chapter(scope),
    }


def _head(scope: PageScope) -> Iterator[PagePart]:
    """The answer, anything that must be known before it is used, and what was fitted."""
    fit, noun = scope.fit, words.cell_noun(scope.fit)
    status = fit["status"].values
    if has_levels(fit):
        places = [] if scope.is_example else scope.places
        yield answer(" ".join(headline.answer_sentences(fit, places)))
    if not (status == OK).any():
        yield alert("There is no fit. The reason and its remedy are under Cautions.")
    elif n_failed := np.count_nonzero((status != OK) & (status != NO_DATA)):
        yield alert(f"No fit was found in {n_failed:,} of {status.size:,} {noun}s.")
    doubts = [
        flag.meaning + ("" if scope.is_series else f" ({count:,} of {status.size:,} {noun}s)")
        for flag in CAUTIONS.values()
        if (count := np.count_nonzero(fit["cautions"].values.astype(int) & flag.code))
    ]
    if doubts:
        yield alert(f"Read the cautions before using these levels: {'; '.join(doubts)}.")
    elif saved_warnings(fit):
        yield alert("Read the warnings under Cautions before using these levels.")
    tests = zip(scope.fitted_places, scope.tests_of_fit, strict=True)
    rejected = [place for place, test in tests if test is not None and test["significant"].any()]
    for place in rejected:
        where = f" at {scope.name_of(place)}" if scope.name_of(place) else ""
        yield alert(f"The test of fit rejects the model{where}. See How well the model fits.")
    rows = [*fact_rows(fit, names_left_out=scope.is_one_place), *trend_rows(fit)]
    if words.quantity_name(fit) not in words.UNNAMED:
        rows.insert(0, ("Quantity", words.subject_name(fit)))
    if not scope.is_one_place and (names := position_names(fit["status"])):
        rows.append(("Area", ", ".join(words.span_words(fit, name) for name in names[::-1])))
    if (status == OK).any() and not (doubts or rejected or saved_warnings(fit)):
        rows.append(("Cautions", "none"))
    if scope.is_example:
        example = words.place_name(scope.detail)
        typical = "its level is" if is_ungauged(fit) else "its record and its level are"
        rows.append(("In detail", f"{example}, as an example: {typical} typical"))
    yield Section(rows=rows)


# Return levels


def _level_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit = scope.fit
    if not has_levels(fit):
        return
    name = words.level_name(scope.longest_period, fit)
    climate = f", at {words.climate_words(fit)}" if model_of(fit).covariates else ""
    yield from scope.draw_map("return_level", f"The {name}{climate}.", is_main=True)
    if scope.has_overview:
        if (fit["status"] == OK).any():
            table = range_section(scope.mapped, level_fields(scope.mapped))
            notes = [f"In {words.units_of(fit)}."] if words.units_of(fit) not in ("", "1") else []
            yield replace(table, notes=[*notes, *scope.window_notes])
        if "return_level_lower" in fit:
            caption = f"The {name} between the ends of its {words.interval_words(fit)}."
            look = {"limits": True, "marks": False, "figsize": (9.6, 3.2)}
            yield from scope.draw_map("return_level", caption, is_main=True, **look)
        if "predictive_level" in fit:
            yield from scope.draw_map("predictive_level", f"The predictive {name}.", is_main=True)
    for place in scope.places:
        if has_levels(place):
            yield from scope.heading_for(place)
            yield from (_window_levels if "window" in place.dims else _cell_levels)(place)


def _cell_levels(cell: xr.Dataset) -> Iterator[PagePart]:
    table = table_section(cell, table_of_levels(cell, cell))
    note = "This fit was made with no intervals."
    if read_attribute(cell, "interval"):
        note = f"Lower and upper are the ends of the {words.interval_words(cell)}."
    yield replace(table, notes=[note, *table.notes])
    if cell["status"] == OK:
        caption = "The fitted levels, beside the record."
        if climate := words.climate_words(cell):
            caption = f"The fitted levels at {climate}, beside the record in that climate."
        if is_ungauged(cell):
            caption = f"The interpolated levels{f' at {climate}' if climate else ''}."
        elif words.has_bounds(cell):
            caption += f" {RANGE_NOTE}"
        yield _draw_curve(cell, caption, CURVE_INCHES)


def _window_levels(place: xr.Dataset) -> Iterator[PagePart]:
    yield from duration_sections(place, table_of_levels(place, place))
    caption = "The levels against the duration."
    yield draw_image(caption, DatasetPlots(place).idf, figsize=CURVE_INCHES, title="")
    for cell in PageScope.cells_of(place):
        if cell["status"] == OK:
            caption = f"The fitted levels for {words.window_words(cell)}"
            caption += "." if is_ungauged(cell) else ", beside the record."
            yield _draw_curve(cell, caption, HALF_INCHES)


def _draw_curve(cell: xr.Dataset, caption: str, inches: tuple[float, float]) -> PagePart:
    return draw_image(
        caption,
        DatasetPlots(cell).return_level,
        interval=read_attribute(cell, "interval") or usual_interval(cell),
        return_periods=float(cell["return_period"].max()),
        figsize=inches,
        label="best estimate",
        title="",
    )


def _appendix(scope: PageScope) -> Iterator[PagePart]:
    """The levels of every place, unless all are shown in detail or they are too many."""
    fit = scope.fit
    if (
        not has_levels(fit)
        or not scope.detail["status"].size < fit["status"].size <= MOST_PLACES_LISTED
    ):
        return
    text = words.with_units("Return levels", words.units_of(fit))
    if read_attribute(fit, "interval"):
        text += f". Lower and upper are the last one's {words.interval_words(fit)}"
    yield f"{text}."
    longest = fit.sortby("return_period").isel(return_period=slice(-MOST_PERIODS_LISTED, None))
    yield by_place_section(longest, table_of_levels(longest, longest))


# The trend


def _trend_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit = scope.fit
    slopes = model_of(fit).parameters[N_GEV_PARAMETERS:]
    if not slopes or not (fit["status"] == OK).any():
        return
    test = "It is tested against no trend, by the likelihood ratio"
    if not scope.is_series:
        test += ", with the false discovery rate held at 5%"
    if is_ungauged(fit):
        yield "The trend is interpolated from the stations' trends. Their report tests those."
    else:
        yield " ".join([*headline.trend_sentences(fit), f"{test}."])
    if not scope.is_one_place:
        changes = [words.as_change(fit, name, fit[name]) for name in slopes]
        if scope.has_overview:
            yield range_section(fit, {words.axis_label(change): change for change in changes})
        for change in changes[:MOST_SLOPES_MAPPED]:
            if is_ungauged(fit):
                yield from scope.draw_map(change, f"The {change.attrs['long_name']}.", is_main=True)
                continue
            significance = trend_test(fit, SIGNIFICANCE)
            caption = f"The {change.attrs['long_name']}. A dot marks a significant trend"
            caption += "." if significance["significant"].any() else ", and there is none."
            yield from scope.draw_map(change, caption, is_main=True, stipple=significance)
    for cell in scope.fitted_cells:
        limits = confint(cell, ClimateQuestion()) if read_attribute(cell, "interval") else cell
        for name in slopes:
            yield _slope_sentence(cell, name, limits, scope.name_of(cell))


def _slope_sentence(cell: xr.Dataset, slope: str, limits: xr.Dataset, place: str) -> str:
    change = words.as_change(cell, slope, cell[slope])
    error = 10 * abs(float(words.as_change(cell, slope, cell[f"{slope}_se"])))
    text = f"{format_estimate(float(change), error)} {change.attrs['units']}".replace(" %", "%")
    if f"{slope}_lower" in limits:
        ends = (words.as_change(cell, slope, limits[f"{slope}_{e}"]) for e in ("lower", "upper"))
        lower, upper = map(float, ends)
        text += headline.interval_text(cell, lower, upper, error)
    return f"{f'At {place}, the' if place else 'The'} {change.attrs['long_name']} is {text}."


# Reasons for trust or doubt


def caution_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit, status = scope.fit, scope.fit["status"].values
    if not np.isin(status, (OK, NO_DATA)).all() or (status == NO_DATA).all():
        for name, flag in STATUSES.items():
            if flag.code != OK and (count := np.count_nonzero(status == flag.code)):
                where = (
                    ""
                    if scope.is_series
                    else f" in {count:,} of {status.size:,} {words.cell_noun(fit)}s"
                )
                yield f"No fit{where} ({name}): {flag.meaning}. {flag.remedy}"
    for note in describe_cautions(fit):
        yield TextElement("p", note[2:], "item") if note.startswith("- ") else note
    if "n_bootstrap_failed" in fit and fit["n_bootstrap_failed"].any():
        yield from bootstrap_notes(fit)
    cautions = fit["cautions"].transpose(*fit["status"].dims).values.ravel()
    if 1 < cautions.size <= MOST_CELLS_LISTED and cautions.any():
        names = {k: ", ".join(words.caution_names(bits)) for k, bits in enumerate(cautions) if bits}
        rows = [(cell_name(fit, k), text) for k, text in names.items()]
        yield Section(["Where", "caution"], rows, n_remarks=1)
    elif cautions.any():
        yield from scope.draw_map("cautions", "Where the cautions are.", is_main=True)


def _diagnostic_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit = scope.fit
    if not (fit["status"] == OK).any():
        return
    yield (
        "The location sets the size of a usual extreme, and the scale sets their spread. A shape "
        "above 0 is a heavy tail, and one below 0 is a tail that ends."
    )
    names = {name: words.parameter_name(fit, name) for name in model_of(fit).parameters}
    if scope.has_overview:
        fields = {names[name]: scope.mapped[name] for name in words.PARAMETER_WORDS}
        yield replace(range_section(scope.mapped, fields), notes=scope.window_notes)
        yield from scope.draw_map("mu", "The location.")
        yield from scope.draw_map("xi", "The shape.")
    for place, test in zip(scope.fitted_places, scope.tests_of_fit, strict=True):
        yield from scope.heading_for(place)
        p_values = None if test is None else test["p_value"].values
        if "window" in place.dims:
            yield _parameters_by_window(place, names, p_values)
        else:
            yield parameter_section(place, names)
            if p_values is not None:
                verdict = "rejects" if p_values <= SIGNIFICANCE else "does not reject"
                p_text = headline.p_value_text(float(p_values))
                yield f"The Anderson-Darling test {verdict} the model at 5% ({p_text})."
            elif words.has_bounds(place):
                yield "A fit with bounds has no formal test. Its plots show the measured values."
        for cell in scope.cells_of(place):
            if cell["status"] == OK:
                caption = "If the model suits the record, the dots stay within the bands."
                if "window" in place.dims:
                    caption = f"For {words.window_words(cell)}. {caption}"
                yield draw_image(caption, plot_checks, cell)


def _parameters_by_window(
    place: xr.Dataset, names: dict[str, str], p_values: np.ndarray | None
) -> Section:
    columns = {"Duration": [str(w) for w in words.coordinate_labels(place, "window").values]}
    for name, title in names.items():
        errors = 10 * place[f"{name}_se"].values
        columns[title] = list(map(format_estimate, place[name].values, errors))
    columns[f"{words.block_noun(place)}s"] = [f"{n:,.0f}" for n in place["n_blocks"].values]
    notes = []
    if p_values is not None:
        columns["test of fit, p"] = [format_significant(p, 2) for p in p_values]
        notes.append(
            "The test is Anderson and Darling's. If the model is right, 1 in 20 has a p below 0.05."
        )
    return Section(list(columns), list(zip(*columns.values(), strict=True)), notes)


def _interpolation_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit = scope.fit
    using = read_attribute(fit, "using")
    allowance = f" They allow for how the extremes change with {using}." if using else ""
    yield (
        "The levels come from the stations' fits by kriging, in which a near station and a long "
        f"record count for more.{allowance} The intervals include the error of that, and the "
        "stations' own. For the records and the checks of the model, see the stations' report."
    )
    yield from ungauged.skill_sentences(fit)
    caption = "The nearer the dots lie to the line, the better the interpolation is."
    yield draw_image(caption, DatasetPlots(fit).leave_one_out, title="")
    yield ungauged.worst_section(fit)
    if not scope.is_one_place:
        yield from scope.draw_map("station_distance", "The distance to the nearest station.")
        yield from scope.draw_map("xi", "The shape.")


def _comparison_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit, period = scope.fit, scope.longest_period
    n_fitted = np.count_nonzero(fit["status"] == OK)
    if not n_fitted:
        return
    text = (
        "The same record was fitted again with one choice changed at a time, to see how far that "
        f"moves the {words.level_name(period, fit)}."
    )
    if n_fitted > scope.detail["status"].size:
        sample = sample_fitted_cells(fit)
        if (n_sampled := sample["status"].size) < n_fitted:
            text += f" This is a sample of {n_sampled:,} of the {words.cell_noun(fit)}s."
        yield text
        fits = comparisons.fit_alternatives(sample, period, with_interval=False)
        yield comparisons.compare_over_cells(fits, words.cell_noun(fit))
    else:
        yield text
    for place in scope.fitted_places:
        has_windows = "window" in place.dims
        fits = comparisons.fit_alternatives(place, period, with_interval=not has_windows)
        yield from scope.heading_for(place)
        yield (comparisons.compare_by_window if has_windows else comparisons.compare_at_cell)(fits)


def provenance_chapter(fit: xr.Dataset) -> Iterator[PagePart]:
    """The command or the call, the files and the versions."""
    attrs = fit.attrs
    if COMMAND in attrs:
        yield "The fit was made by this command:"
        yield TextElement("pre", str(attrs[COMMAND]))
    else:
        yield (
            "The fit was made in Python, with the options below and the defaults of the others. "
            "It does not know of any change that was made to the data before it was fitted."
        )
        call = rebuild_call(fit)
        opening = f"{call.partition('.')[0]} = {attrs[READER]}\n" if READER in attrs else ""
        yield TextElement("pre", opening + call)
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    history = re.sub(r"\n?\w+ with xevmiss$", "", str(attrs.get("history", "")), flags=re.MULTILINE)
    values = {
        "Input": attrs.get(
            FILES, "not known: the fit was given an array, or is from an old release"
        ),
        "Source": attrs.get("source"),
        "History": history[-MOST_HISTORY_CHARACTERS:],
        "Fitted by": f"xevmiss {attrs.get('xevmiss_version')}, format {attrs['xevmiss_format']}",
        "This page": f"xevmiss {__version__}, with Python {platform.python_version()}, {packages}",
    }
    rows = [(name, "; ".join(str(value).splitlines())) for name, value in values.items() if value]
    yield Section(rows=[*preset_rows(fit), *rows])
