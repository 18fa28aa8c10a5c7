"""Read a fit's model back from its attributes, and know which formats can be read."""

from dataclasses import fields

import xarray as xr

from xevmiss.core.metadata import OPTIONAL, read_attribute, require_readable
from xevmiss.model.specification import Model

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
