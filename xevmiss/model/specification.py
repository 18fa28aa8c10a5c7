"""The model that is fitted in every cell, and how it is read back from a fit.

A fit is a plain Dataset, whose attributes say what its model is. So a saved fit can answer alone,
but a user can also change one. The checks that it is still whole are here too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import xarray as xr

from xevmiss.core.cf import (
    OPTIONAL_VARIABLES,
    is_ungauged,
    read_attribute,
    require_blocks,
    require_readable,
    sign_of,
)
from xevmiss.core.messages import quote_names, suggest_choices, warn
from xevmiss.model.options import (
    ADAPTIVE,
    Estimator,
    Method,
    OneSlopePrior,
    ShapePrior,
    SlopePrior,
    Trend,
)
from xevmiss.model.sample import Samples
from xevmiss.model.workspace import (
    GEOPHYSICAL_PRIOR,
    LOCATION,
    LOCATION_SCALE,
    N_GEV_PARAMETERS,
    NO_PRIOR,
    NORMAL_PRIOR,
    PROPORTIONAL,
    STATIONARY,
    Workspace,
    allocate,
)

# Each trend's code, and what its slopes are slopes of.
TRENDS: dict[Trend | None, tuple[int, tuple[str, ...]]] = {
    None: (STATIONARY, ()),
    "location": (LOCATION, ("mu",)),
    "location_scale": (LOCATION_SCALE, ("mu", "log_sigma")),
    "proportional": (PROPORTIONAL, ("relative",)),
}


# The variables that every fit has, and that its answers need.
FIT_VARIABLES = (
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
ALTERED_FIT_WARNING = (
    "Some estimates are not those of this fit's blocks and model, so its answers may be wrong. "
    "The fit was changed by arithmetic or averaging, or joined to a fit of another model. Ask each "
    "fit as it was made, and convert, average or join the answers."
)


@dataclass(frozen=True)
class Model:
    """The options that decide the likelihood. Each field is named after a fit's attribute."""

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
    ungauged_scale: str | None = None  # With no gauge, "log" or "linear": see ungauged.py

    @property
    def is_minimum(self) -> bool:
        return self.extreme == "min"

    @property
    def sign(self) -> float:
        return sign_of(self.extreme)

    @property
    def parameters(self) -> list[str]:
        slopes = [f"{of}_slope_{name}" for of in TRENDS[self.trend][1] for name in self.covariates]
        return ["mu", "sigma", "xi", *slopes]

    @property
    def covariate_variables(self) -> list[str]:
        """The names under which a fit holds its covariates, and where it is reported."""
        return [f"{kind}_{name}" for name in self.covariates for kind in ("covariate", "at")]

    @property
    def n_free(self) -> int:
        """The number of parameters that are estimated."""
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
        """A workspace for this model that is large enough for any one cell of the samples."""
        prior: dict[str, float]
        if isinstance(self.shape_prior, tuple):
            mean, sd = self.shape_prior
            prior = {"shape_prior": NORMAL_PRIOR, "shape_mean": mean, "shape_sd": sd}
        else:
            prior = {"shape_prior": GEOPHYSICAL_PRIOR if self.shape_prior else NO_PRIOR}
        return allocate(
            n_events=math.prod(samples.events.shape[1:]) if samples else 0,
            n_bounds=samples.upper.shape[1] if samples else 0,
            trend=TRENDS[self.trend][0],
            n_covariates=len(self.covariates),
            size=len(self.parameters),
            blocks_per_year=self.blocks_per_year,
            shape=math.nan if self.shape is None else self.shape,
            **prior,
        )


def model_of(fit: xr.Dataset) -> Model:
    """The model of a fit. An option that an older format does not save has its default."""
    saved = {field.name: read_attribute(fit, field.name) for field in fields(Model)}
    saved["covariates"] = tuple(fit.attrs["covariates"].split()) if saved["trend"] else ()
    if saved["ungauged_scale"] == "log" and saved["floor"] is None:
        saved["floor"] = 0.0  # No station has seen a negative value.
    return Model(**{name: value for name, value in saved.items() if value is not None})


def priors_by_slope(
    given: SlopePrior, covariates: list[str], trend: Trend | None
) -> dict[str, OneSlopePrior]:
    """The prior of each slope that has one, under the slope's name.

    Under a covariate's name, a (mean, sd) is for its first slope, and "adaptive" is for all.
    """
    if not covariates:
        raise ValueError("slope_prior= needs covariates, such as covariates='year'.")
    if isinstance(given, tuple) and len(covariates) > 1:
        raise ValueError(
            f"The slopes of {quote_names(covariates)} have different units, so say whose prior "
            f"this is, as in slope_prior={{{covariates[0]!r}: {given}}}."
        )
    named = given if isinstance(given, Mapping) else dict.fromkeys(covariates, given)
    slopes = Model(trend=trend or "location", covariates=tuple(covariates)).parameters
    slopes = slopes[N_GEV_PARAMETERS:]
    priors: dict[str, OneSlopePrior] = {}
    for name, prior in named.items():
        if name in covariates:
            own = slopes[covariates.index(name) :: len(covariates)]
            priors |= dict.fromkeys(own if prior == ADAPTIVE else own[:1], prior)
        elif name not in slopes:
            valid = suggest_choices(name, [*covariates, *slopes])
            raise ValueError(f"slope_prior= names {name!r}, which is no covariate. {valid}")
    return priors | {name: prior for name, prior in named.items() if name in slopes}


def require_fit(fit: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return the fit, or raise an error if it is not a whole fit in a format that can be read."""
    if isinstance(fit, xr.Dataset) and ("xevmiss_format" in fit.attrs or "xi" in fit):
        require_readable(fit)
    if (
        not isinstance(fit, xr.Dataset)
        or "min_blocks" not in fit.attrs
        or "xevmiss_format" not in fit.attrs
    ):
        raise ValueError("This is not a fit. Make one with .evmiss.fit(), and call this on it.")
    model = model_of(fit)
    observations = (read_attribute(fit, "observations") or "").split()
    needed = [*FIT_VARIABLES, *model.parameters, *model.covariate_variables, *observations]
    if is_ungauged(fit):
        needed.remove("exposure")
        needed += [f"centre_{name}" for name in model.covariates]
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
    """Warn if arithmetic has been done on a whole fit, or it was joined to another model's.

    A user who converts units with `fit / 10` divides xi by 10 too, and then gets plausible but
    wrong levels. Profile limits notice this, since they go back to the blocks. Plain estimates and
    delta intervals do not, so this is their only guard. It uses AIC / 2 + log-likelihood, which is
    the number of free parameters until arithmetic changes it. A lazy fit is not computed for this.
    """
    if not {"aic", "log_likelihood"} <= set(fit.data_vars):
        return
    aic, log_likelihood, sigma = (
        fit.variables[name] for name in ("aic", "log_likelihood", "sigma")
    )
    if any(variable.chunks for variable in (aic, log_likelihood, sigma)):
        return
    mismatch = abs(aic / 2 + log_likelihood - model_of(fit).n_free)
    if ((mismatch > 0.1 + 1e-6 * abs(aic)) & (sigma != 0)).any():
        warn([ALTERED_FIT_WARNING])


def fitted_variables(fit: xr.Dataset, *, with_blocks: bool) -> dict[str, xr.Variable]:
    """The variables of a fit that an answer can depend on, with or without those on its blocks."""
    model = model_of(fit)
    names = [*model.parameters, "covariance", *(f"at_{name}" for name in model.covariates)]
    if is_ungauged(fit):
        names += [f"centre_{name}" for name in model.covariates]
    if with_blocks:
        require_blocks(fit)
        names += ["block_extreme", "exposure", "weight"]
        names += [name for name in OPTIONAL_VARIABLES if name in fit.data_vars]
        names += [f"covariate_{name}" for name in model.covariates]
    return {name: fit.variables[name] for name in names}
