"""The model that is fitted in every cell."""

import math
from dataclasses import dataclass

import numpy as np

from xevmiss.model.kernels import codes
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.kernels.workspace import Workspace, allocate
from xevmiss.model.methods import Method
from xevmiss.model.model_options import Estimator, ShapePrior, Trend

# Each trend's code, and what its slopes are slopes of.
TRENDS: dict[Trend | None, tuple[int, tuple[str, ...]]] = {
    None: (codes.STATIONARY, ()),
    "location": (codes.LOCATION, ("mu",)),
    "location_scale": (codes.LOCATION_SCALE, ("mu", "log_sigma")),
    "proportional": (codes.PROPORTIONAL, ("relative",)),
}


@dataclass(frozen=True)
class Model:
    """What a fit's attributes say. A field is named after its option: see `formats.model_of`."""

    extreme: str = "max"
    blocks_per_year: float = 1.0
    method: Method = "adjust"
    max_missing: float = 1.0
    min_blocks: int = 10
    gap_risk: float = 1.0
    trend: Trend | None = None
    covariates: tuple[str, ...] = ()
    shape: float | None = None
    shape_prior: ShapePrior | None = None
    floor: float | None = None
    estimator: Estimator = "likelihood"

    @property
    def is_minimum(self) -> bool:
        return self.extreme == "min"

    @property
    def sign(self) -> float:
        return -1.0 if self.is_minimum else 1.0

    @property
    def parameters(self) -> list[str]:
        slopes = [f"{of}_slope_{name}" for of in TRENDS[self.trend][1] for name in self.covariates]
        return ["mu", "sigma", "xi", *slopes]

    @property
    def n_free(self) -> int:
        return len(self.parameters) - (self.shape is not None)

    @property
    def signs(self) -> np.ndarray:
        """The factor between each reported parameter and that of the maxima that were fitted."""
        return np.array([self.sign if name.startswith("mu") else 1.0 for name in self.parameters])

    @property
    def observable(self) -> tuple[float, float]:
        """The range that the floor leaves to the maxima, or to the negated minima."""
        floor = -math.inf if self.floor is None else self.floor
        return (-math.inf, -floor) if self.is_minimum else (floor, math.inf)

    def workspace(self, samples: Samples | None = None) -> Workspace:
        """With room for the terms of any one cell of the samples."""
        prior = {"shape_prior": codes.GEOPHYSICAL_PRIOR if self.shape_prior else codes.NO_PRIOR}
        normal = {}
        if isinstance(self.shape_prior, tuple):
            prior = {"shape_prior": codes.NORMAL_PRIOR}
            normal = dict(zip(("shape_mean", "shape_sd"), self.shape_prior, strict=True))
        n_bounds = samples.upper.shape[1] if samples else 0
        return allocate(
            math.prod(samples.events.shape[1:]) if samples else 0,
            n_bounds,
            trend=TRENDS[self.trend][0],
            n_covariates=len(self.covariates),
            size=len(self.parameters),
            blocks_per_year=self.blocks_per_year,
            shape=math.nan if self.shape is None else self.shape,
            **prior,
            **normal,
        )
