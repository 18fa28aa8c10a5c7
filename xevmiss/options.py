"""All the options of `blocks()` and `fit()`, gathered from the stages that declare them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Annotated

from xevmiss.blocks.options import BlockOptions
from xevmiss.core.options import Option
from xevmiss.inference.options import LevelOptions
from xevmiss.io.record import TimeAxis
from xevmiss.model.options import ModelOptions

VARIABLE = Option("Needed if several variables have the time dimension.", store=None)


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions(LevelOptions, ModelOptions, BlockOptions):
    """The options of all stages, with the checks that span them. A fit saves them as attributes."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.floor is not None and self.has_peaks:
            raise ValueError(
                "floor= is for one extreme a block: several events at the floor cannot be told "
                "apart. Leave out floor=, or fit the block extremes."
            )
        if self.estimator == "lmoments":
            self._require_moments_suffice()
            if "interval" not in self.given():
                object.__setattr__(self, "interval", "bootstrap")  # The class is frozen.

    @property
    def time_axis(self) -> TimeAxis:
        return replace(super().time_axis, members=tuple(self.members or ()))

    def _require_moments_suffice(self) -> None:
        """Refuse the options that need a likelihood, which L-moments do not have."""
        names = (
            "covariates",
            "shape_prior",
            "floor",
            "pool",
            "threshold",
            "peaks_per_year",
            "largest",
        )
        needs = [f"{name}=" for name in names if getattr(self, name) is not None]
        if self.method.startswith("weight"):
            needs.append(f"method={self.method!r}")
        if self.given().get("interval") not in (None, "bootstrap"):
            needs.append(f"interval={self.interval!r}")
        if self.shape is not None and self.shape >= 1:
            needs.append(f"shape={self.shape:g}")
        if needs:
            raise ValueError(
                f"{needs[0]} needs a likelihood, and estimator='lmoments' has none. Leave out one "
                "of them."
            )


@dataclass(frozen=True, eq=False)
class DatasetBlockOptions(BlockOptions):
    """On a Dataset, `blocks()` also takes the name of the variable."""

    variable: Annotated[Hashable | None, VARIABLE] = None


@dataclass(frozen=True, eq=False)
class DatasetFitOptions(FitOptions):
    """On a Dataset, `fit()` also takes the name of the variable."""

    variable: Annotated[Hashable | None, VARIABLE] = None
