"""The model that is fitted in every cell."""

from dataclasses import dataclass

import numpy as np

from xevmiss.model.kernels import codes
from xevmiss.model.kernels.workspace import Workspace, allocate

# Each trend's code, and what its slopes are slopes of.
TRENDS: dict[str | None, tuple[int, tuple[str, ...]]] = {
    None: (codes.STATIONARY, ()),
    "location": (codes.LOCATION, ("mu",)),
    "location_scale": (codes.LOCATION_SCALE, ("mu", "log_sigma")),
    "proportional": (codes.PROPORTIONAL, ("relative",)),
}


@dataclass(frozen=True)
class Model:
    is_minimum: bool = False
    trend: str | None = None
    covariates: tuple[str, ...] = ()
    shape_prior: str | tuple[float, float] | None = None
    blocks_per_year: float = 1.0

    @property
    def sign(self) -> float:
        return -1.0 if self.is_minimum else 1.0

    @property
    def parameters(self) -> list[str]:
        slopes = [f"{of}_slope_{name}" for of in TRENDS[self.trend][1] for name in self.covariates]
        return ["mu", "sigma", "xi", *slopes]

    @property
    def signs(self) -> np.ndarray:
        """The factor between each reported parameter and that of the maxima that were fitted."""
        return np.array([self.sign if name.startswith("mu") else 1.0 for name in self.parameters])

    def workspace(self, n_blocks: int) -> Workspace:
        prior = {"prior": codes.GEOPHYSICAL_PRIOR if self.shape_prior else codes.NO_PRIOR}
        normal = {}
        if isinstance(self.shape_prior, tuple):
            prior = {"prior": codes.NORMAL_PRIOR}
            normal = dict(zip(("prior_mean", "prior_sd"), self.shape_prior, strict=True))
        return allocate(
            n_blocks,
            trend=TRENDS[self.trend][0],
            n_covariates=len(self.covariates),
            size=len(self.parameters),
            blocks_per_year=self.blocks_per_year,
            **prior,
            **normal,
        )
