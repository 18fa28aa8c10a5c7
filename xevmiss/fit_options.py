"""All the options of `blocks()` and `fit()`, gathered from the stages that declare them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Annotated

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.core.declaration import Option
from xevmiss.inference.questions import LevelOptions
from xevmiss.model.model_options import ModelOptions

VARIABLE = Option("Needed if several variables have the time dimension.", store=None)


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions(LevelOptions, ModelOptions, BlockOptions):
    """What is fitted. A fit saves it as its attributes."""


@dataclass(frozen=True, eq=False)
class DatasetBlockOptions(BlockOptions):
    variable: Annotated[Hashable | None, VARIABLE] = None


@dataclass(frozen=True, eq=False)
class DatasetFitOptions(FitOptions):
    variable: Annotated[Hashable | None, VARIABLE] = None
