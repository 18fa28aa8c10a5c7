"""The summary of a question's answer: a rarity, a probability ratio, a design level or a risk.

One answer is a few sentences. A question that was asked of many cells, values or climates has too
many for that, and gets the range of each result.
"""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.flags import CAUTIONS
from xevmiss.inference.design_levels import is_about_life, life_sentence, main_result, percent_text
from xevmiss.inference.rarity import number_text, sentence
from xevmiss.report import words
from xevmiss.report.layout import Row, Section, Summary, format_significant

MOST_IN_SENTENCES = 4
MOST_SECTIONS = 12
RESULT_WORDS = {
    "period": "return period",
    "predictive_period": "predictive return period",
    "reference_period": "return period in the reference climate",
    "ratio": "probability ratio",
    "predictive_ratio": "predictive ratio",
    "intensity_change": "change in intensity",
    "design_level": "design level",
    "predictive_level": "predictive design level",
    "risk": "risk",
    "predictive_risk": "predictive risk",
}


def summarise_answer(answer: xr.Dataset) -> Summary:
    is_life = is_about_life(answer)
    tell = life_sentence if is_life else sentence
    main = main_result(answer) if is_life else answer["ratio" if "ratio" in answer else "period"]
    answer = answer.compute()
    if main.size == 1:
        return Summary(tell(answer), [])
    cell_dims = set(answer.get("first_year", main).dims) - {"value", "risk", "window"}
    if main.size <= MOST_IN_SENTENCES or not cell_dims:
        parts = _split(answer, list(main.dims))
        sections = (Section(notes=[f"For {name}: {tell(part)}"]) for name, part in parts)
        notes = []
    else:
        # A range over different questions would mean nothing, so each value or climate has its own.
        parts = _split(answer, [dim for dim in main.dims if dim not in cell_dims])
        sections = (_range_section(part, name) for name, part in parts)
        notes = [*_caution_notes(answer), "For one answer in sentences, choose it with .sel."]
    shown = list(itertools.islice(sections, MOST_SECTIONS))
    if next(parts, None):
        notes.insert(0, f"These are the first {MOST_SECTIONS}. Choose others with .sel.")
    return Summary(_title(answer, RESULT_WORDS[str(main.name)]), [*shown, Section(notes=notes)])


def _title(answer: xr.Dataset, result: str) -> str:
    title = result.capitalize()
    if "value" in answer.variables:
        value = answer["value"]
        if value.ndim:
            title += f" of each {words.axis_label(value)}"
        else:
            title += f" of {float(value):g} {value.attrs.get('units', '')}".rstrip()
    if is_about_life(answer):
        if "design_level" in answer and answer["risk"].size == 1:
            title += f" at a risk of {percent_text(answer['risk'].item())}"
        return f"{title}, for {answer.attrs['service_life']}"
    for prefix, preposition in (("at", ", at"), ("reference", " against")):
        if climate := words.climate_words(answer, prefix):
            title += f"{preposition} {climate}"
    return title


def _split(answer: xr.Dataset, dims: list[Hashable]) -> Iterator[tuple[str, xr.Dataset]]:
    """The answer at each label of these dimensions, and that label in words."""
    answer = answer.assign_coords({dim: answer[dim] for dim in dims if dim not in answer.coords})
    for index in np.ndindex(*(answer.sizes[dim] for dim in dims)):
        part = answer.isel(dict(zip(dims, index, strict=True)))
        yield words.place_words(part, dims), part


def _range_section(answer: xr.Dataset, label: str) -> Section:
    names = [name for name in RESULT_WORDS if name in answer.data_vars and answer[name].ndim]
    rows = [_range_row(answer[name]) for name in names]
    notes = []
    if "ratio_lower" in answer:
        n_up, n_down = (
            int((answer["ratio_lower"] > 1).sum()),
            int((answer["ratio_upper"] < 1).sum()),
        )
        notes.append(
            f"The ratio's {100 * answer.attrs['confidence']:g}% interval lies above 1 in {n_up:,}, "
            f"and below 1 in {n_down:,}. Some would by chance."
        )
    return Section([label, "cells", "minimum", "median", "maximum"], rows, notes)


def _range_row(result: xr.DataArray) -> Row:
    name, known = str(result.name), result.values[result.notnull().values]
    # Between two infinite values there is no median to interpolate.
    points: Any = np.quantile(known, (0, 0.5, 1), method="nearest") if known.size else []
    if "risk" in name:
        texts = list(map(percent_text, points))
    elif "period" in name or "ratio" in name:
        texts = list(map(number_text, points))
    else:
        texts = [format_significant(point, 4) for point in points]
    return [words.axis_label(result, RESULT_WORDS[name]), f"{known.size:,}", *(texts or "---")]


def _caution_notes(answer: xr.Dataset) -> Iterator[str]:
    cautions = answer["cautions"].fillna(0).values.astype(int)
    for name, flag in CAUTIONS.items():
        if count := np.count_nonzero(cautions & flag.code):
            yield f"Caution {name} in {count:,} of {cautions.size:,}: {flag.meaning}. {flag.remedy}"
