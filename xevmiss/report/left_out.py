"""Which blocks a fit left out, and why."""

from collections.abc import Hashable, Iterator
from itertools import compress

import xarray as xr

from xevmiss.core.metadata import read_attribute
from xevmiss.inference.points import label_text
from xevmiss.report.chosen_cells import CHUNK_VALUES
from xevmiss.report.fit_words import cell_noun

PART_BLOCK = "the record starts or ends within it"
TELLING = ("weight", "in_record", "n_observed")  # The variables that tell why
MOST_NAMED = 12


def reasons(fit: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """For each reason, the blocks that it left out. A block outside the record has none."""
    is_unused, is_inside = ~(fit["weight"] > 0), fit["in_record"] == 1
    has_values = fit["n_observed"] > 0
    few = "too few values" + (" in the season of its extremes" * (fit.attrs["method"] == "events"))
    return {
        PART_BLOCK: is_unused & ~is_inside & has_values,
        "no values": is_unused & is_inside & ~has_values,
        few: is_unused & is_inside & has_values,
    }


def block_names(fit: xr.Dataset) -> list[str]:
    """Years, where they tell the blocks apart."""
    is_yearly = "year" in fit.coords and read_attribute(fit, "blocks_per_year") == 1
    name = "year" if is_yearly else "block_label" if "block_label" in fit.coords else "block"
    return [label_text(label) for label in fit[name].values]


def part_blocks(fit: xr.Dataset) -> list[str]:
    """Those that the time axis only partly covers. They are in no cell's table."""
    names = read_attribute(fit, "part_blocks")
    return str(names).split(", ") if names else []


def left_out_words(fit: xr.Dataset) -> Iterator[str]:
    """Each reason with its blocks. Of several cells, only the part blocks."""
    named: dict[Hashable, list[str]] = {PART_BLOCK: part_blocks(fit)}
    cells = fit["status"].dims
    if set(TELLING) <= set(fit) and fit["weight"].size <= CHUNK_VALUES:
        found = reasons(fit)
        if cells:
            reason: Hashable = f"{PART_BLOCK}, in one or more {cell_noun(fit)}s"
            found = {reason: found[PART_BLOCK].any(cells)}
        for reason, is_left_out in found.items():
            named[reason] = [
                *named.get(reason, []),
                *compress(block_names(fit), is_left_out.values),
            ]
    for reason, names in named.items():
        if names := sorted(set(names), key=lambda name: (len(name), name)):
            more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
            yield f"{', '.join(names[:MOST_NAMED])}{more} ({reason})"
