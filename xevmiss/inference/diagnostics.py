"""The numbers behind the four diagnostic plots, at chosen points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.declaration import option_names
from xevmiss.core.messages import fraction
from xevmiss.core.metadata import describe, read_attribute
from xevmiss.inference.answer_cautions import answer_cautions
from xevmiss.inference.order_statistics import (
    adjusted_variate,
    curve_variates,
    density_values,
    order_statistics,
)
from xevmiss.inference.peak_statistics import peak_statistics
from xevmiss.inference.points import Labels, cells_of, fit_at, require_fitted
from xevmiss.inference.pointwise import (
    asked_climate,
    block_exposures,
    block_variates,
    distribution,
    labels,
    stacked,
    with_climate,
    with_table,
)
from xevmiss.inference.query import as_result, ask, with_limits
from xevmiss.inference.questions import (
    AS_FITTED,
    Interval,
    IntervalQuestion,
    as_periods,
    usual_interval,
)
from xevmiss.model.formats import model_of
from xevmiss.model.kernels import codes
from xevmiss.model.model_options import Climate
from xevmiss.model.periods import period_of_variate

# Each variable's long name, and a variable that has its units.
ON_BLOCK = {
    "probability": ("probability of a less extreme value in the block", "xi"),
    "adjusted_extreme": ("extreme of a complete block at the same probability", "mu"),
    "plotting_position": ("rank of the probability, over the number of blocks plus one", "xi"),
    "probability_lower": ("lower limit of the probability at this rank", "xi"),
    "probability_upper": ("upper limit of the probability at this rank", "xi"),
    "model_quantile": ("fitted quantile at the plotting position", "mu"),
    "quantile_lower": ("lower limit of the adjusted extreme at this rank", "mu"),
    "quantile_upper": ("upper limit of the adjusted extreme at this rank", "mu"),
}
IF_CENSORED = {
    "is_censored": ("whether the extreme is known only by a bound, a floor or a threshold", "xi"),
    "block_mass": ("share of the empirical distribution at the extreme", "xi"),
}
ON_PEAK = {
    "peak_probability": (
        "probability of a less extreme peak, among those that would be kept",
        "xi",
    ),
    "peak_plotting_position": ("rank of the probability, over the number of peaks plus one", "xi"),
    "peak_probability_lower": ON_BLOCK["probability_lower"],
    "peak_probability_upper": ON_BLOCK["probability_upper"],
    "adjusted_peak": ("peak as rare, at the covariates asked for", "mu"),
    "peak_variate": ("Gumbel variate of the observed rate of peaks as extreme", "xi"),
    "peak_model_quantile": ("fitted quantile at that variate", "mu"),
    "peak_quantile_lower": ("lower limit of the adjusted peak at this rank", "mu"),
    "peak_quantile_upper": ("upper limit of the adjusted peak at this rank", "mu"),
}


def diagnostics(fit: xr.Dataset, at: Climate | None, keywords: Mapping[str, Labels]) -> xr.Dataset:
    interval, point = split_keywords(fit, keywords)
    return diagnostics_of(fit_at(with_climate(fit, at), point), interval)


def split_keywords(
    fit: xr.Dataset, keywords: Mapping[str, Any]
) -> tuple[Interval, dict[str, Labels]]:
    """The interval and the point. By default it is the fit's posterior, or else the usual kind."""
    options = {
        name: value for name, value in keywords.items() if name in option_names(IntervalQuestion)
    }
    point = {name: value for name, value in keywords.items() if name not in options}
    if options.get("interval", AS_FITTED) is AS_FITTED:
        is_posterior = read_attribute(fit, "interval") == "posterior"
        options["interval"] = "posterior" if is_posterior else usual_interval(fit)
    # The PP and QQ plots have bands whatever the interval, so the confidence is never unused.
    confidence = options.pop("confidence", AS_FITTED)
    interval = IntervalQuestion(**options).interval_for(fit)
    if confidence is not AS_FITTED:
        interval = replace(interval, confidence=fraction("confidence", confidence, 0.95))
    return interval, point


def diagnostics_of(points: xr.Dataset, interval: Interval) -> xr.Dataset:
    """For a fit with its climate, already in memory, at one point or along one dimension."""
    cells = [require_fitted(cell) for cell in cells_of(points)]
    per_year = model_of(points).blocks_per_year
    longest = as_periods(read_attribute(points, "return_periods")).max()
    each = [_of_data(cell, float(np.max(interval.confidence))) for cell in cells]
    least = min(
        float(own["peak_variate"].min()) if "peak_variate" in own else np.inf for own in each
    )
    variates = curve_variates(points.sizes["block"], least, per_year, longest)
    each = [own | _curve(cell, variates, interval) for own, cell in zip(each, cells, strict=True)]
    result = as_result(points, {}, interval)
    periods = period_of_variate(variates, per_year)
    curve = {
        "variate": ("variate", variates, labels("Gumbel variate of a block", "xi", points)),
        "return_period": ("variate", periods, describe("return_period", points)),
    }
    return with_table(result.assign(stacked(each, points)), points).assign_coords(curve)


def _of_data(cell: xr.Dataset, confidence: float) -> dict[str, xr.Variable]:
    gev, known = distribution(cell, asked_climate(cell)), block_variates(cell)
    exposure, floor = block_exposures(cell), model_of(cell).floor
    adjusted = [
        adjusted_variate(v, exposure) for v in (known.events[:, 0], known.lower, known.upper)
    ]
    ranked = order_statistics(adjusted[0], adjusted[1], adjusted[2], gev, confidence)
    is_beyond = np.isinf(adjusted[0])  # A fit by L-moments may end short of an observation.
    ranked["adjusted_extreme"][is_beyond] = cell["block_extreme"].values[is_beyond]
    found = {
        name: xr.Variable("block", ranked[name], labels(*ON_BLOCK[name], cell)) for name in ON_BLOCK
    }
    if floor is not None or any(
        name in cell for name in ("threshold", "block_lower", "block_upper")
    ):
        ranked["is_censored"] = known.is_censored
        found |= {
            n: xr.Variable("block", ranked[n], labels(*IF_CENSORED[n], cell)) for n in IF_CENSORED
        }
    if "block_peaks" in cell:
        peaks = peak_statistics(known.events, known.upper, exposure, gev, confidence)
        found |= {
            n: xr.Variable(("block", "rank"), peaks[n], labels(*ON_PEAK[n], cell)) for n in ON_PEAK
        }
    values = density_values(adjusted[0], gev)
    if floor is not None:
        values = values.clip(floor)
        found |= {
            n: v.copy(data=v.values.clip(floor))
            for n, v in found.items()
            if "quantile" in n or "adjusted" in n
        }
    return found | {
        "density_at": xr.Variable("abscissa", values, describe("block_extreme", cell)),
        "density": xr.Variable("abscissa", gev.density(values), _density_labels(cell)),
    }


def _curve(cell: xr.Dataset, variates: np.ndarray, interval: Interval) -> dict[str, xr.Variable]:
    at = asked_climate(cell)
    answer = ask(cell, [codes.LEVEL] * len(variates), xr.Variable("target", variates), interval, at)
    levels = {"return_level": answer["value"]} | with_limits("return_level", answer, interval)
    levels |= {"predictive_level": answer["predictive"]} if "predictive" in answer else {}
    levels["cautions"] = answer_cautions(cell, [at], answers=[answer])
    return {
        name: xr.Variable(["variate"][: level.ndim], level.values, describe(name, cell))
        for name, level in levels.items()
    }


def _density_labels(cell: xr.Dataset) -> dict[str, str]:
    units = cell["block_extreme"].attrs.get("units")
    return {"long_name": "fitted density"} | ({"units": f"1/({units})"} if units else {})
