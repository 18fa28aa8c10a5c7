"""Forward in time on real networks: how the 100-year level fares in the years after those fitted.

This is `backtest()` with its defaults. The records are in the folder `networks` of
XEVMISS_DATA_DIR.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xevmiss
from benchmarks.measure import report

# Each network's file and variable, its kind of extreme, and its trend
NETWORKS = {
    "Swiss rain": ("swiss_rain_maxima.nc", "rain", "max", "proportional"),
    "Canadian rain": ("canada_rain_maxima.nc", "rain_24h", "max", "proportional"),
    "US heat": ("ushcn_temperature_extremes.nc", "summer_max", "max", "location"),
    "US cold": ("ushcn_temperature_extremes.nc", "winter_min", "min", "location"),
    "British floods": ("britain_flow_maxima.nc", "flow", "max", "proportional"),
    "US floods": ("hcdn_flow_maxima.nc", "flow", "max", "proportional"),
    "Dutch gusts": ("netherlands_gust_maxima.nc", "gust", "max", "location"),
    "Canadian hourly rain": ("canada_rain_maxima.nc", "rain_1h", "max", "proportional"),
    "ERA5 heat": ("era5_heat_maxima.nc", "txx", "max", "location"),
}
HELD_BACK = ("Canadian hourly rain", "ERA5 heat")  # Not seen until the preset was settled
FEW_STORMS = ("Swiss rain", "Dutch gusts")  # Too noisy for a target of their own
RIVALS = ("pooled", "pooled, warming")
PRESET = "design, warming"


def load(name):
    """The network's extremes on (year, station)."""
    file, variable, *_ = NETWORKS[name]
    values = xr.load_dataset(Path(os.environ["XEVMISS_DATA_DIR"]) / "networks" / file)[variable]
    return values.rename({"winter": "year"} if "winter" in values.dims else {})


def rules(trend):
    anomaly = xevmiss.tutorial.open_dataset("global_temperature").anomaly
    warming = {"covariates": {"warming": anomaly.rolling(year=4).mean()}, "trend": trend}
    pooled = {"pool": "neighbours", "interval": "posterior"}
    return {
        "plain": {},
        "plain, warming": warming,
        "pooled": pooled,
        "pooled, warming": pooled | warming,
        "design": {"preset": "design"},
        PRESET: {"preset": "design"} | warming,
    }


def backtest(name):
    *_, extreme, trend = NETWORKS[name]
    table = xevmiss.from_blocks(load(name), dim="year", extreme=extreme)
    own = rules(trend)
    if "cell" in table.dims:  # These have no places, so they are pooled as one region.
        regions = {"regions": xr.DataArray(np.zeros(table.sizes["cell"]), dims="cell")}
        own = {name: rule if "plain" in name else rule | regions for name, rule in own.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        return table.evmiss.backtest(own, return_period=100)


def dry_rivers():
    """How far the 100-year level of all the years lies above the largest flood, on US rivers."""
    flow = load("US floods")
    rules = {"pooled": {"pool": "neighbours"}, "design": {"preset": "design"}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        table = xevmiss.from_blocks(flow, dim="year")
        fits = {name: table.evmiss.fit(return_periods=100, **rule) for name, rule in rules.items()}
    levels = fits["pooled"].return_level, fits["design"].predictive_level
    pooled, design = (float((level / flow.fillna(0).max("year")).max()) for level in levels)
    work = "US floods: the preset's level over the largest flood, at most"
    return report(work, design, at_most=10, detail=f"pooling alone: {pooled:,.1f}")


def main():
    results = {}
    for name in NETWORKS:
        results[name] = found = backtest(name)
        print(f"{name}\n{found.round(3).to_string()}\n{found.attrs['summary']}\n", flush=True)
    verdicts = [dry_rivers()]
    seven = [name for name in NETWORKS if name not in HELD_BACK]
    for label, names in {"the first five": seven[:5], "all seven": seven}.items():
        means = sum(results[name]["loss"] for name in names) / len(names)
        detail = ", ".join(f"{rule} {mean:.3f}" for rule, mean in means.items())
        work = f"{label}: mean loss, less the better pooled rule's"
        excess = means[PRESET] - np.min(means[list(RIVALS)])
        verdicts.append(report(work, excess, at_most=0, detail=f"{excess:+.3f}; {detail}"))
    for name, found in results.items():
        if name not in FEW_STORMS:
            excess = found["loss"][PRESET] - np.min(found["loss"][list(RIVALS)])
            work = f"{name}: loss, less the better pooled rule's"
            verdicts.append(report(work, excess, at_most=0.04, detail=f"{excess:+.3f}"))
            times = found["exceeded"][PRESET]
            verdicts.append(report(f"{name}: times too often", times, at_least=0.35, at_most=2))
    return all(verdicts)
