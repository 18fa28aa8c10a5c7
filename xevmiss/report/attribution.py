"""The summary, the table and the HTML page of an attribution study."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.attribution.sentences import (
    REPLACEMENT_RULE,
    RESULTS,
    caution_sentences,
    cells_of,
    describe_climate,
    doubt_sentences,
    list_rows,
    number_format,
    tell,
)
from xevmiss.attribution.synthesis import ENDS, MARKS, REPLACED
from xevmiss.core.flags import CAUTIONS, STATUSES
from xevmiss.core.notes import saved_warnings
from xevmiss.core.provenance import COMMAND
from xevmiss.inference.points import Point, select
from xevmiss.inference.rarity import predictive_ratio_text
from xevmiss.report import words
from xevmiss.report.layout import Section, Summary, format_significant

if TYPE_CHECKING:
    from xevmiss.report.markup import PagePart

METHOD = (
    "The method is World Weather Attribution's (Philip et al., 2020; Otto et al., 2024). Each "
    "model is asked about its own level for the event's return period. The observations are "
    "averaged, the models are weighted by their precision, and each interval is widened by the "
    "spread between its sources. The synthesis weights those two rows by their precision. A fault "
    "that all the models share is in no interval."
)
BARS_CAPTION = (
    "Each bar is an interval, and its black line the estimate. Blue is observed, orange is "
    "modelled, pink joins the two, and grey is left out."
)
CURVES_CAPTION = "Each curve meets the event's line at its return period in that climate."
RATING_RULE = (
    "A model is good if its estimates lie in the observations' intervals, reasonable if the "
    "intervals overlap, and else bad. Its worse parameter counts, and a bad model is left out."
)


def study_table(study: xr.Dataset) -> pd.DataFrame:
    """A row for each cell and source. Statuses, marks and cautions are given by name."""
    dims = cells_of(study).dims
    names = [name for name, v in study.items() if "source" in v.dims]
    first = ["kind", "rating", "reason", "value", "value_units", "period", "period_lower"]
    table = study[list(dict.fromkeys([*first, "period_upper", *names]))]
    frame = table.to_dataframe([*dims, "source"]).reset_index()
    frame["status"] = frame["status"].map({flag.code: name for name, flag in STATUSES.items()})
    flags = {f"{name}_replaced": MARKS for name in RESULTS if name in study}
    for column, bits in (flags | {"cautions": {n: f.code for n, f in CAUTIONS.items()}}).items():
        codes = frame[column].fillna(0).astype(int)
        texts = {c: " ".join(n for n, bit in bits.items() if c & bit) for c in codes.unique()}
        frame[column] = codes.map(texts)
    return frame.assign(change_units=study["intensity_change"].attrs.get("units", ""))


def summarise_study(study: xr.Dataset) -> Summary:
    study = _load(study)
    if study["cautions"].ndim > 1:
        sections = _grid_sections(study)
    else:
        findings = [Section(notes=[sentence]) for sentence in [*_name_place(study), *tell(study)]]
        sections = [
            *findings,
            *_result_sections(study),
            Section(notes=list(doubt_sentences(study))),
        ]
    return Summary(study.attrs["title"], [*sections, _caution_section(study)])


def _name_place(study: xr.Dataset) -> list[str]:
    return [f"At {place}."] if (place := words.place_words(study)) else []


def _load(study: xr.Dataset) -> xr.Dataset:
    """The study in memory. A grid of one cell is that cell."""
    return study.squeeze([d for d, size in cells_of(study).sizes.items() if size == 1]).compute()


def _cell_text(row: xr.Dataset, name: str) -> str:
    """An estimate and any limits, with a star if a rule replaced one of them in the joining."""
    estimate, lower, upper = (float(row.get(name + end, np.nan)) for end in ENDS)
    if np.isnan(estimate):
        return "-"
    if name == "predictive_ratio":
        return predictive_ratio_text(row) or "-"
    text = number_format(row, name)
    limits = "" if np.isnan([lower, upper]).any() else f" ({text(lower)} to {text(upper)})"
    star = "*" if int(row.get(f"{name}_replaced", 0)) & REPLACED else ""
    return (
        (text(estimate) + limits + star)
        .replace("over a million", ">1e6")
        .replace("infinity", "inf")
    )


def _table(study: xr.Dataset, titles: dict[str, str], notes: list[str]) -> Section:
    """A row for each source that has any of these results, and for each that is left out."""
    titles = {name: title for name, title in titles.items() if name in study}
    rows = []
    for source in list_rows(study, future="future_ratio" in titles):
        row = study.sel(source=source)
        cells = [_cell_text(row, name) for name in titles]
        remark = row["reason"].item() or row["rating"].item()
        if remark or set(cells) != {"-"}:
            rows.append([str(row["source"].item()), *cells, str(remark)])
    if any(cell.endswith("*") for row in rows for cell in row[1:]):
        notes = [*notes, f"* {REPLACEMENT_RULE}"]
    header = [
        "",
        *(words.axis_label(study[name], title) for name, title in titles.items()),
        "rating",
    ]
    return Section(header, rows, notes, n_remarks=1)


def _result_sections(study: xr.Dataset) -> Iterator[Section]:
    titles = {
        "period": "return period",
        "ratio": RESULTS["ratio"],
        "predictive_ratio": "predictive",
        "intensity_change": RESULTS["intensity_change"],
    }
    yield _table(study, titles, [f"In brackets: the {words.interval_words(study)}."])
    if "future_ratio" in study:
        yield _table(study, {name: RESULTS[name] for name in RESULTS if "future" in name}, [])


def _grid_sections(study: xr.Dataset) -> list[Section]:
    at, reference = study.attrs["at"], study.attrs["reference"]
    sections = [_range_section(study, "", f"at {at} against {reference}")]
    if "future_ratio" in study:
        sections.append(_range_section(study, "future_", f"in the future against {at}"))
    return sections


def _range_section(study: xr.Dataset, prefix: str, climates: str) -> Section:
    """For each source, in how many cells it is joined, and its range over those."""
    ratio, change = f"{prefix}ratio", f"{prefix}intensity_change"
    rows = []
    for source in list_rows(study, future=bool(prefix)):
        row = study.sel(source=source)
        is_used = (row["reason"] == "").values & row[change].notnull().values
        cells = []
        for name in (ratio, change):
            known = row[name].values[is_used & row[name].notnull().values]
            points: Any = np.quantile(known, [0.5, 0, 1], method="nearest") if known.size else []
            texts = [format_significant(point, 3) for point in points]
            cells.append("{} ({} to {})".format(*texts) if texts else "-")
        reasons = pd.Series(row["reason"].values.ravel()).value_counts().drop("", errors="ignore")
        left_out = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.items())
        rows.append([str(row["source"].item()), f"{is_used.sum():,}", *cells, left_out])
    notes = [
        f"The median and the range over the cells, {climates}. Choose a cell for its sentences "
        "and intervals."
    ]
    if n_marked := int((study[f"{ratio}_replaced"].sel(source="synthesis") > 0).sum()):
        notes.append(f"In {n_marked:,} cells the joined ratio rests on a rule. {REPLACEMENT_RULE}")
    titles = [words.axis_label(study[name], RESULTS[name]) for name in (ratio, change)]
    return Section(["", "cells", *titles, "left out"], rows, notes, n_remarks=1)


def _caution_section(study: xr.Dataset) -> Section:
    # A warning that names a caution has just been given.
    others = [n for n in saved_warnings(study) if not any(f"({name})" in n for name in CAUTIONS)]
    return Section(notes=[*caution_sentences(study), *(f"Warning: {note}" for note in others)])


# The page. matplotlib is imported only for this, since a summary should be quick.


def write_study_report(
    study: xr.Dataset, path: str | os.PathLike[str], point: Point, title: str | None = None
) -> Path:
    from xevmiss.report import markup
    from xevmiss.report.plot.attribution import plot_climates, plot_synthesis

    target = markup.check_page(path, title)
    study = _load(select(study, point, cells_of(study).dims) if point else study)
    cautions = _caution_section(study)
    title = title or study.attrs["title"]
    alerts = ["Read the cautions before quoting this."] if cautions.notes else []
    method: list[PagePart] = [METHOD, f"Made by xevmiss {study.attrs['xevmiss_version']}."]
    if COMMAND in study.attrs:
        method.append(markup.TextElement("pre", study.attrs[COMMAND]))
    closing: dict[str, list[PagePart]] = {
        "Cautions": [cautions] if cautions.notes else [],
        "What each fit was asked": [_question_section(study)],
        "How this was made": method,
    }
    if study["cautions"].ndim > 1:
        opening: list[PagePart] = [*_grid_sections(study), *map(markup.alert, alerts)]
        maps = {"The synthesis": list(_draw_maps(study))}
        return markup.write_page(target, title, opening, maps | closing)
    sentences = list(tell(study))
    n_opening = study.sizes["record"] + 1
    head: list[PagePart] = [markup.answer(" ".join(sentences[:n_opening])), *sentences[n_opening:]]
    if doubts := " ".join([*doubt_sentences(study), *alerts]):
        head.insert(1, markup.alert(doubts))
    head = [*_name_place(study), *head]
    present, *future = _result_sections(study)
    draw_bars = partial(markup.draw_image, BARS_CAPTION, plot_synthesis, study, title="")
    curves = markup.draw_image(CURVES_CAPTION, plot_climates, study, title="")
    parameters = {"xi": "shape", "sigma": "scale", "dispersion": "scale over location"}
    chapters: dict[str, list[PagePart]] = {
        "The synthesis": [draw_bars(), present],
        "The event in the observations": [curves],
        "How well the models match": [_table(study, parameters, [RATING_RULE])],
        "The future": [draw_bars(future=True), *future] if future else [],
    }
    return markup.write_page(target, title, head, chapters | closing)


def _question_section(study: xr.Dataset) -> Section:
    rows = []
    for k in range(study.attrs["n_sources"]):
        row = study.isel(source=k)
        text = f"{row['fitted'].item()}."
        if row["value"].ndim == 0 and row["value"].notnull():
            value = f"{format_significant(row['value'].item(), 4)} {row['value_units'].item()}"
            now, then = (describe_climate(row, option) for option in ("at", "reference"))
            text += f" Asked how rare {value.strip()} is {now}, and {then}."
        rows.append((str(row["source"].item()), text))
    return Section(rows=rows)


def _draw_maps(study: xr.Dataset) -> "Iterator[PagePart]":
    """A map takes its cells, its marks and its title from a fit, so this makes the least of one."""
    from xevmiss.report.markup import draw_image
    from xevmiss.report.plot.geometry import map_dims
    from xevmiss.report.plot.maps import plot_map

    row = study.sel(source="synthesis", drop=True)
    extremes = row["intensity_change"].copy(deep=False)
    extremes.attrs = {name: study.attrs[name] for name in ("quantity", "extreme")}
    cells = row[["status", "cautions"]].drop_attrs(deep=False).assign(block_extreme=extremes)
    try:
        others = [dim for dim in extremes.dims if dim not in map_dims(cells["status"])]
    except ValueError:  # The cells have no positions.
        return
    panels: dict[str, Any] = dict(zip(("col", "row"), others, strict=False))
    for name in (name for name in RESULTS if name in row):
        caption = f"The {RESULTS[name]}, by the synthesis."
        is_made = (row[f"{name}_replaced"] > 0).rename("an infinite number that a rule replaced")
        stipple = is_made if is_made.any() else None
        keywords = panels | {"title": RESULTS[name], "stipple": stipple}
        yield draw_image(caption, plot_map, cells, row[name], **keywords)
