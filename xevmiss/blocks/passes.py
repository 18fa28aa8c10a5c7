"""One pass over a record, which several searches share: each chunk is read and prepared once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.kernels.seasonal_exposure import PARTS
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.series import Folded, Piece, one_value_a_step
from xevmiss.blocks.sweep import Load, Sweep


@dataclass(frozen=True, eq=False)
class PieceInBlocks:
    """A piece of the time axis, with the block (or -1) and the part of each of its own steps."""

    piece: Piece
    block: np.ndarray
    part: np.ndarray
    first_row: int  # among the steps that the whole time axis holds


@dataclass(frozen=True, eq=False)
class Reading:
    """A piece's values, which are not read unless a search asks for them."""

    load: Load
    span: PieceInBlocks
    recipe: Recipe

    @cached_property
    def raw(self) -> Folded:
        return Folded.of(self.load(), self.recipe.missing_values)

    @cached_property
    def series(self) -> np.ndarray:
        """One value a step, on (outer, step, inner)."""
        return one_value_a_step(self.raw.values, self.span.piece, self.recipe)

    @cached_property
    def by_cell(self) -> np.ndarray:
        """The series on (cell, step), with the cells numbered in C order."""
        return self.raw.unfold(self.series).reshape(-1, self.series.shape[1])


class Search(NamedTuple):
    find: Callable[..., Any]  # From a `Reading`, and then the result of the stage that is given
    merge: Callable[..., Any]  # Of consecutive findings, in order of time
    given: str | None = None


def in_blocks(pieces: list[Piece], layout: Layout) -> list[PieceInBlocks]:
    block = layout.row_block
    part = np.where(block < 0, 0, layout.row_position * PARTS // layout.n_possible[block])
    first_rows = np.cumsum([0, *(len(piece.last_rows) for piece in pieces)])
    return [
        PieceInBlocks(piece, block[piece.last_rows], part[piece.last_rows].astype(np.uint8), first)
        for piece, first in zip(pieces, first_rows.tolist(), strict=False)
    ]


def run_pass(
    sweep: Sweep, spans: list[PieceInBlocks], recipe: Recipe, searches: Mapping[str, Search]
) -> dict[str, str]:
    """For each search, the stage that holds what it found in the whole record."""
    if not searches:
        return {}
    plain = list(searches.values())
    work = [partial(_find, plain, span, recipe) for span in spans]
    given = [search.given for search in plain if search.given]
    merge = partial(_merge, [search.merge for search in plain])
    stage = sweep.over_time(f"pass_{sweep.n_passes + 1}", work, merge, given)
    return {
        name: sweep.then(f"{name}_of_pass_{sweep.n_passes}", itemgetter(k), stage)
        for k, name in enumerate(searches)
    }


def _find(
    searches: list[Search], span: PieceInBlocks, recipe: Recipe, load: Load, *given: Any
) -> list[Any]:
    reading, arguments = Reading(load, span, recipe), iter(given)
    return [s.find(reading, next(arguments)) if s.given else s.find(reading) for s in searches]


def _merge(merges: list[Callable[..., Any]], *findings: list[Any]) -> list[Any]:
    return [merge(*each) for merge, *each in zip(merges, *findings, strict=True)]
