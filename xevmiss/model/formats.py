"""Read a fit's model back from its attributes, and know which formats can be read."""

import xarray as xr

from xevmiss.core.metadata import read_attribute, require_readable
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
        or "method" not in fit.attrs
        or "xevmiss_format" not in fit.attrs
    ):
        raise ValueError("This is not a fit. Make one with .evmiss.fit(), and call this on it.")
    model = model_of(fit)
    covariates = [f"{kind}_{name}" for name in model.covariates for kind in ("covariate", "at")]
    absent = [name for name in (*NEEDED, *model.parameters, *covariates) if name not in fit]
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
    return Model(
        is_minimum=read_attribute(fit, "extreme") == "min",
        trend=read_attribute(fit, "trend"),
        covariates=tuple(fit.attrs["covariates"].split()) if read_attribute(fit, "trend") else (),
        shape_prior=read_attribute(fit, "shape_prior"),
        blocks_per_year=float(read_attribute(fit, "blocks_per_year") or 1.0),
    )
