"""A window on a record's steps: its length, and the values that it needs."""

from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.row_steps import Sampling
from xevmiss.blocks.spans import Span
from xevmiss.blocks.steps import StepGrid


@dataclass(frozen=True, eq=False)
class Windowed:
    """The rows that are read, with any stand-ins for absent steps, and what is made of them."""

    recipe: Recipe
    row_step: np.ndarray
    order: np.ndarray | None
    fewest_steps: int  # of a window that counts


def window_lengths(options: BlockOptions, sampling: Sampling) -> list[int]:
    """Of each window, in steps."""
    lengths = [_in_steps(window, sampling.grid) for window in options.windows]
    if len(set(lengths)) < len(lengths):
        raise ValueError("window= gives one length twice. Give each once.")
    if options.min_periods:
        most = sampling.n_values(_held(sampling.steps), max(lengths)).max()
        if options.min_periods > most:
            raise ValueError(
                f"min_periods={options.min_periods} is more than the {most} values of a complete "
                f"{'window' if max(lengths) > 1 else 'step'}. Leave it out to ask for all of them."
            )
    return lengths


def windowed(options: BlockOptions, sampling: Sampling, length: int) -> Windowed:
    steps, order = sampling.steps, sampling.order
    is_minimum = options.extreme == "min"
    codes = tuple(np.ravel(options.missing_values or ()).tolist())
    if length == 1 and not (options.step_span and options.statistic):
        return Windowed(Recipe(is_minimum, missing_values=codes), steps, order, 1)
    fewest, stand_ins = length, np.empty(0, np.int64)
    if options.min_periods:
        per_step = max(sampling.n_values(steps[:1], 1)[0], 1)
        fewest = min(-(-options.min_periods // int(per_step)), length)
        steps, order, stand_ins = _with_stand_ins(steps, order, length - fewest)
    held = _held(steps) if options.step_span else steps[:1]
    needed = sampling.n_values(held, length)
    if options.min_periods:
        needed = np.minimum(needed, options.min_periods)
    changes = np.flatnonzero(np.diff(needed, prepend=-1))
    needs = np.maximum(needed[changes], 1), held[changes]
    recipe = Recipe(is_minimum, length, options.statistic, codes, *needs, stand_ins)
    return Windowed(recipe, steps, order, fewest)


def _in_steps(window: int | Span, grid: StepGrid | None) -> int:
    if isinstance(window, int):
        return window
    assert grid is not None  # A duration makes the record need dates.
    step = grid.span
    count, rest = (
        divmod(window.months, step.months) if step.months else divmod(window.ticks, step.ticks)
    )
    if rest or not count:
        raise ValueError(
            f"window='{window}' is no whole number of the record's steps, '{step}'. Give a "
            f"multiple of that, such as '{step.times(max(round(window.days / step.days), 1))}', "
            "or a number of steps."
        )
    return count


def _held(steps: np.ndarray) -> np.ndarray:
    return steps[np.append(True, np.diff(steps) > 0)]


def _with_stand_ins(
    steps: np.ndarray, order: np.ndarray | None, reach: int
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """A window may end so far into a gap, whether the gap's rows are NaN or absent."""
    copies = 1 + np.clip(np.diff(steps, append=steps[-1]) - 1, 0, reach)
    if copies.max() == 1:
        return steps, order, np.empty(0, np.int64)
    rows = np.repeat(np.arange(len(steps)), copies)
    later = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
    return steps[rows] + later, rows if order is None else order[rows], np.flatnonzero(later)
