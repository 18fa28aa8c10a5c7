"""The model that is fitted in every cell, and how it is read back from a fit."""

import math
from dataclasses import dataclass, fields

import numpy as np
import xarray as xr

from xevmiss.core.cf import OPTIONAL, read_attribute, require_readable
from xevmiss.core.messages import warn
from xevmiss.model.methods import Method
from xevmiss.model.options import Estimator, ShapePrior, Trend
from xevmiss.model.sample import Samples
from xevmiss.model.workspace import (
    GEOPHYSICAL_PRIOR,
    LOCATION,
    LOCATION_SCALE,
    NO_PRIOR,
    NORMAL_PRIOR,
    PROPORTIONAL,
    STATIONARY,
    Workspace,
    allocate,
)

# MERGED: The model that is fitted in every cell.


# Each trend's code, and what its slopes are slopes of.
TRENDS: dict[Trend | None, tuple[int, tuple[str, ...]]] = {
    None: (STATIONARY, ()),
    "location": (LOCATION, ("mu",)),
    "location_scale": (LOCATION_SCALE, ("mu", "log_sigma")),
    "proportional": (PROPORTIONAL, ("relative",)),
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
        prior = {"shape_prior": GEOPHYSICAL_PRIOR if self.shape_prior else NO_PRIOR}
        normal = {}
        if isinstance(self.shape_prior, tuple):
            prior = {"shape_prior": NORMAL_PRIOR}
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


# MERGED: Read a fit's model back from its attributes, and know which formats can be read.


NEEDED = (
    "mu",
    "sigma",
    "xi",
    "covariance",
    "status",
    "cautions",
    "block_extreme",
    "exposure",
    "weight",
)
ALTERED = (
    "Some estimates are not those of this fit's blocks and model, so its answers may be wrong. "
    "The fit was changed by arithmetic or averaging, or joined to a fit of another model. Ask each "
    "fit as it was made, and convert, average or join the answers."
)


def require_fit(fit: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The fit, if it is one and can be read."""
    if isinstance(fit, xr.Dataset) and ("xevmiss_format" in fit.attrs or "xi" in fit):
        require_readable(fit)
    if (
        not isinstance(fit, xr.Dataset)
        or "min_blocks" not in fit.attrs
        or "xevmiss_format" not in fit.attrs
    ):
        raise ValueError("This is not a fit. Make one with .evmiss.fit(), and call this on it.")
    model = model_of(fit)
    covariates = [f"{kind}_{name}" for name in model.covariates for kind in ("covariate", "at")]
    needed = [
        *NEEDED,
        *model.parameters,
        *covariates,
        *(read_attribute(fit, "observations") or "").split(),
    ]
    absent = [name for name in needed if name not in fit]
    if absent:
        raise ValueError(f"This fit has lost its variable {absent[0]!r}. Use the whole fit.")
    n_blocks = fit.sizes.get("block")
    if n_blocks is None or n_blocks != fit["weight"].attrs.get("blocks_in_table", n_blocks):
        raise ValueError(
            "This fit no longer has the blocks that it was fitted to. Use the whole fit, or fit "
            "the chosen blocks afresh with .evmiss.fit()."
        )
    return fit


def warn_if_altered(fit: xr.Dataset) -> None:
    """Arithmetic on a whole fit upsets the count of parameters that its AIC implies.

    A lazy fit is not computed for this. Profile limits make a closer check of their own.
    """
    if not {"aic", "log_likelihood"} <= set(fit.data_vars):
        return
    aic, height, sigma = (fit.variables[name] for name in ("aic", "log_likelihood", "sigma"))
    if any(variable.chunks for variable in (aic, height, sigma)):
        return
    miss = abs(aic / 2 + height - model_of(fit).n_free)
    if ((miss > 0.1 + 1e-6 * abs(aic)) & (sigma != 0)).any():
        warn([ALTERED])


def model_of(fit: xr.Dataset) -> Model:
    """An option that is absent, as the newer ones are in format 1, has its default."""
    saved = {field.name: read_attribute(fit, field.name) for field in fields(Model)}
    saved["covariates"] = tuple(fit.attrs["covariates"].split()) if saved["trend"] else ()
    return Model(**{name: value for name, value in saved.items() if value is not None})


def fitted_variables(fit: xr.Dataset, *, with_blocks: bool) -> dict[str, xr.Variable]:
    """All that an answer can depend on."""
    model = model_of(fit)
    names = [*model.parameters, "covariance", *(f"at_{name}" for name in model.covariates)]
    if with_blocks:
        names += ["block_extreme", "exposure", "weight"]
        names += [name for name in OPTIONAL if name in fit.data_vars]
        names += [f"covariate_{name}" for name in model.covariates]
    return {name: fit.variables[name] for name in names}
