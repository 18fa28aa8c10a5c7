"""Goodness of fit in every cell, with the false discovery rate held over the grid."""

from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.apply import apply_to_cells
from xevmiss.core.messages import fraction, whole_number
from xevmiss.inference.false_discoveries import significant
from xevmiss.inference.query import as_result
from xevmiss.inference.questions import as_refits
from xevmiss.inference.resampling import anderson_darling
from xevmiss.model.formats import fitted_variables, model_of

OUTPUTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "statistic": (np.float64, ()),
    "p_value": (np.float64, ()),
    "n_failed": (np.int32, ()),
}


def goodness_of_fit(
    fit: xr.Dataset, false_discovery_rate: float, n_bootstrap: int, seed: int
) -> xr.Dataset:
    rate = fraction("false_discovery_rate", false_discovery_rate, 0.05)
    n_bootstrap, seed = as_refits("n_bootstrap", n_bootstrap), whole_number("seed", seed, 0)
    if any(name in fit for name in ("block_lower", "block_upper")):
        raise ValueError(
            "A fit with bounds cannot be tested, as its bootstrap cannot know which blocks would "
            "have had them. Test a fit to the fully gauged years, or look at plot.diagnostics()."
        )
    work = partial(anderson_darling, model=model_of(fit), n_bootstrap=n_bootstrap, seed=seed)
    found = apply_to_cells(work, fitted_variables(fit, with_blocks=True), OUTPUTS)
    n_failed = found.pop("n_failed")
    found["significant"] = significant(found["p_value"], rate)
    options = {"false_discovery_rate": rate, "n_bootstrap": n_bootstrap, "seed": seed}
    return as_result(fit, found | {"n_bootstrap_failed": n_failed}, options)
