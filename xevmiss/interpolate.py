"""`interpolate()`: from the fit of a network to a fit at places that have no gauge.

Such a place is the longest gap: it has no blocks, and a prior alone (model/ungauged.py). Its mean
and covariance are saved as any fit's estimates are, so the same code gives its levels, tables and
maps. Its `block_extreme` is empty, and has no dimension `block`. Along that dimension it keeps only
the stations' years and covariates, with the number of stations that used each block as `weight`.
"""

import math
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import (
    LEFT_OUT,
    add_cf_attrs,
    global_attributes,
    read_attribute,
    require_blocks,
)
from xevmiss.core.flags import CautionBits
from xevmiss.core.messages import warn
from xevmiss.core.notes import keeps_warnings
from xevmiss.core.parallel import Cells, apply_to_cells, run_in_batches
from xevmiss.core.places import KM_PER_RADIAN, Places, set_place_coords, unit_vectors
from xevmiss.core.progress import shows_progress
from xevmiss.inference.options import Interval, LevelOptions
from xevmiss.inference.points import label_text
from xevmiss.inference.return_levels import level_variables, period_coordinate
from xevmiss.io.sites import (
    as_sites,
    broadcast_sizes,
    match_sites,
)
from xevmiss.model.cautions import TEMPERATURE, caution_notes, warn_when_computed
from xevmiss.model.fit import RESULTS
from xevmiss.model.kriging import Stations
from xevmiss.model.pooling.evidence import LARGEST, MAXIMA, OVER_THRESHOLD
from xevmiss.model.pooling.windows import has_order, ordered_parameters
from xevmiss.model.specification import Model, model_of, warn_if_altered
from xevmiss.model.ungauged import Network, Normal, StationFits, choose_logs
from xevmiss.model.workspace import LOG_SIGMA, N_GEV_PARAMETERS, XI
from xevmiss.options import InterpolationOptions
from xevmiss.pipeline import add_levels, alias_shared_variables

LEAST_STATIONS = 5  # And one more for each name in `using`
# A place is far if its nearest station is this many times further off than 95% of stations' are.
FAR = 2.0
# The zero of a height is arbitrary, so a height is never put on a log scale.
HEIGHTS = re.compile(r"elev|alt|height|orog|topo|^(z|dem|dtm)$", re.IGNORECASE)
GEOPHYSICAL_SD = 0.1225  # Of xi, under that prior
BATCH_PLACES = 125_000
MOST_NAMED = 5
OWN_NAMES = {*RESULTS, "block", "year", "block_extreme", "station_distance"}


@dataclass(frozen=True, eq=False)
class Interpolator:
    """What the stations say, and the work on one chunk of places."""

    model: Model
    kind: str  # Of the positions
    sizes: dict[Hashable, int]  # Of the fit's dimensions that have no places, such as `window`
    networks: list[Network | None]  # One for each cell along those, if it has enough stations
    shifts: np.ndarray  # For each of those, the mean of each covariate less its `at`
    is_logged: np.ndarray  # Which of `using` are on a log scale

    def locate(self, cells: Cells) -> Stations:
        north, east = cells.arrays["north"], cells.arrays["east"]
        with np.errstate(divide="ignore", invalid="ignore"):
            is_flat = self.kind == "projected"
            points = np.column_stack([north, east]) if is_flat else unit_vectors(north, east)
            names = [f"using_{k}" for k in range(len(self.is_logged))]
            given = cells.stack(names, slice(0, cells.size))
            predictors = np.where(self.is_logged, np.log(given), given)
        return Stations(points, cells.arrays["region"], predictors)

    def __call__(self, cells: Cells, *, threaded: bool) -> dict[str, np.ndarray]:
        places, out = self.locate(cells), self.allocate(cells.size)
        is_given = np.isfinite(sum(cells.arrays.values()))
        is_usable = is_given & np.isfinite(places.predictors).all(axis=1)
        out["status"][is_given], out["status"][is_usable] = flags.BAD_COVARIATE, flags.NO_STATION
        work = partial(self._predict, places, np.flatnonzero(is_usable), out)
        run_in_batches(work, int(is_usable.sum()), BATCH_PLACES, threaded=threaded)
        return self.unflatten(out, cells.shape)

    def _predict(
        self, places: Stations, usable: np.ndarray, out: dict[str, np.ndarray], batch: slice
    ) -> None:
        for k, network in enumerate(self.networks):
            if network is None:
                continue
            rows = usable[batch][network.kriging.covers(places.regions[usable[batch]])]
            some = places.take(rows)
            normal, distance = network.predict(some, self.shifts[k])
            self.store(out, (rows, k), normal, distance)
            is_far = distance > FAR * np.quantile(network.kriging.spacings, 0.95)
            out["cautions"][rows, k] = (
                flags.FAR_FROM_STATIONS * is_far
                | flags.UNLIKE_STATIONS * network.kriging.is_outside(some)
                | flags.HEAVY_TAIL * (normal.mean[:, XI] > 0.5)
            )

    @property
    def outputs(self) -> dict[str, Any]:
        """Each result's type, and its axes after those of the places."""
        apart = tuple(self.sizes)
        return {
            "estimates": (np.float64, (*apart, "parameter")),
            "covariance": (np.float64, (*apart, "parameter", "other_parameter")),
            "station_distance": (np.float64, apart),
            "status": (np.int8, apart),
            "cautions": (CautionBits, apart),
        }

    def allocate(self, n_places: int) -> dict[str, np.ndarray]:
        shape, size = (n_places, len(self.networks)), len(self.model.parameters)
        fills = {"status": flags.NO_DATA, "cautions": 0}
        return {
            name: np.full(
                shape + (size,) * (len(axes) - len(self.sizes)), fills.get(name, np.nan), dtype
            )
            for name, (dtype, axes) in self.outputs.items()
        }

    def store(
        self, out: dict[str, np.ndarray], index: tuple, normal: Normal, distance: np.ndarray
    ) -> None:
        if self.kind != "projected":
            distance = 2 * KM_PER_RADIAN * np.arcsin(np.minimum(distance / 2, 1))
        out["estimates"][index], out["covariance"][index] = normal
        out["station_distance"][index], out["status"][index] = distance, flags.OK

    def unflatten(self, out: dict[str, np.ndarray], shape: tuple) -> dict[str, np.ndarray]:
        shape = (*shape, *self.sizes.values())
        return {name: array.reshape(shape + array.shape[2:]) for name, array in out.items()}


@shows_progress("Interpolating")
@keeps_warnings
def interpolate(fit: xr.Dataset, options: InterpolationOptions) -> xr.Dataset:
    require_blocks(fit, "interpolate()")
    level_options, using = options.levels_for(fit), list(options.using or ())
    fit = set_place_coords(fit)
    matched = match_sites(fit, as_sites(options.places), using, OWN_NAMES)
    ours, sizes = matched.positions, broadcast_sizes(matched.stations)
    for name in model_of(fit).covariates:
        if set(fit[f"covariate_{name}"].dims) & set(sizes):
            raise ValueError(
                f"The covariate {name!r} differs from station to station, so a place with no gauge "
                "has none. Fit with one series for all, such as their mean."
            )
    fit = fit.compute()
    warn_if_altered(fit)
    template = _template(fit, sizes)
    interpolator, left_out = _learn(fit, template, matched.stations, using, ours.kind)
    apart = interpolator.sizes
    new_sizes = apart | dict.fromkeys(("parameter", "other_parameter"), fit.sizes["parameter"])
    found = apply_to_cells(interpolator, matched.sites, interpolator.outputs, new_sizes)
    result = add_levels(_assemble(template, matched.coordinates, found), level_options)
    units = "km" if ours.kind != "projected" else fit[ours.north].attrs.get("units")
    result["station_distance"].attrs |= {"units": units} if units else {}
    logged = [name for name, is_log in zip(using, interpolator.is_logged, strict=True) if is_log]
    result.attrs |= {"using": ", ".join(using) or "none", "using_logs": ", ".join(logged) or "none"}
    others = _assemble(template, xr.Dataset(), left_out)
    result.attrs |= {
        "n_stations": int((left_out["status"] == flags.OK).any(list(apart)).sum().values),
        LEFT_OUT: _tabulate_left_out(fit, others, ours, level_options),
    }
    if result["status"].chunks is None:
        notes = caution_notes(result["status"].values, result["cautions"].values, counted=True)
        warn(of_cautions=notes)
        return result
    warning = warn_when_computed(result.variables["status"], result.variables["cautions"])
    result["cautions"] = result["cautions"].copy(data=warning.data)
    return alias_shared_variables(result)


# What the stations say


def _template(fit: xr.Dataset, sizes: Mapping[Hashable, int]) -> xr.Dataset:
    """All of the result that is the same at every place."""
    model, dims = model_of(fit), list(sizes)
    is_used = (fit["weight"] > 0) & (fit["status"] == flags.OK)
    weight = is_used.sum(dims)
    variables = {"weight": weight.variable.astype(np.float64)}
    variables["weight"].attrs = fit["weight"].attrs | {"long_name": "number of stations in use"}
    variables["block_extreme"] = xr.Variable((), np.nan, fit["block_extreme"].attrs)
    for name in model.covariates:
        series, at = fit[f"covariate_{name}"], fit[f"at_{name}"]
        attrs = at.attrs | {"long_name": f"mean of {name} over the stations' blocks"}
        centre = series.weighted(weight).mean("block")
        variables[f"covariate_{name}"] = series.variable
        variables[f"at_{name}"] = at.mean(set(dims) & set(at.dims), keep_attrs=True).variable
        variables[f"centre_{name}"] = xr.Variable(centre.dims, centre.data, attrs)
    # The stations' scalar coordinates, such as their height, need not hold at the places.
    coords = {
        name: c
        for name, c in fit.coords.variables.items()
        if (c.dims or str(name).startswith("window"))
        and not {*dims, "return_period", "rank"} & set(c.dims)
    }
    extremes = fit["block_extreme"].where(is_used)
    is_temperature = TEMPERATURE.fullmatch(str(extremes.attrs.get("units", "")).strip())
    is_amount = not is_temperature and not (extremes < 0).any() and (extremes > 0).any()
    attrs = {
        "history": f"{fit.attrs.get('history', '')}\ninterpolated with xevmiss".strip(),
        "ungauged_scale": "log" if is_amount or model.trend == "proportional" else "linear",
        "observations": None,
    }
    return xr.Dataset(variables, coords, fit.attrs | global_attributes(attrs))


def _learn(
    fit: xr.Dataset,
    template: xr.Dataset,
    inputs: Mapping[str, xr.Variable],
    using: list[str],
    kind: str,
) -> tuple[Interpolator, dict[str, xr.Variable]]:
    """The interpolator, and its results at each station when that is left out."""
    model, sizes = model_of(template), broadcast_sizes(inputs)
    apart = {dim: n for dim, n in fit["status"].sizes.items() if dim not in sizes}
    arrays = {name: variable.set_dims(sizes).values for name, variable in inputs.items()}
    cells = Cells(arrays, dict.fromkeys(inputs, 0))

    def flatten(variable: xr.Variable, *core: str) -> np.ndarray:
        """The values on (network, station, *core)."""
        own = {dim: variable.sizes[dim] for dim in core}
        shape = math.prod(apart.values()), cells.size, *own.values()
        return variable.set_dims(apart | sizes | own).values.reshape(shape)

    fits = _station_fits(fit, template, flatten)
    is_used = flatten(fit.variables["status"]) == flags.OK
    is_used &= np.isfinite(sum(cells.arrays.values()) + fits.covariance.sum(axis=(2, 3)))
    # Kriging takes each station's errors to be normal. They are far from that if the standard error
    # of sigma exceeds sigma itself, so such a station is left out.
    is_used &= fits.covariance[..., LOG_SIGMA, LOG_SIGMA] < fits.estimates[..., LOG_SIGMA] ** 2
    has_record = flatten(fit.variables["status"]) > flags.NO_DATA
    has_record |= flatten(fit.variables["n_blocks"]) > 0
    is_unused = (has_record.any(axis=0) & ~is_used.any(axis=0)).reshape(cells.shape)
    if is_unused.any():
        template.attrs["stations_unused"] = unused = _name_unused(fit, list(sizes), is_unused)
        warn(of_cautions=[f"The interpolation does without {unused}."])  # The summary says so too.
    shifts = flatten(_covariate_shift(template, template), "covariate")[:, 0]
    is_logged = np.zeros(len(using), bool)
    interpolator = Interpolator(model, kind, apart, [None] * len(is_used), shifts, is_logged)

    plain, best = interpolator.locate(cells), is_used.sum(axis=1).argmax()
    if problem := _find_shortage(plain.take(is_used[best]), using):
        raise ValueError(problem)
    if model.ungauged_scale == "log":
        can_be = (plain.predictors[is_used.any(axis=0)] > 0).all(axis=0)
        can_be &= np.array([not HEIGHTS.search(name) for name in using], bool)
        sample = fits.take((best, is_used[best]))
        is_logged[:] = choose_logs(plain.predictors[is_used[best]], can_be, sample, model)

    stations, out = interpolator.locate(cells), interpolator.allocate(cells.size)
    for k, rows in enumerate(map(np.flatnonzero, is_used)):
        if not _find_shortage(stations.take(rows), using):
            network = Network(stations.take(rows), fits.take((k, rows)), model, _biased_kind(fit))
            interpolator.networks[k] = network
            interpolator.store(out, (rows, k), *network.leave_out(shifts[k]))
    found = interpolator.unflatten(out, cells.shape)
    axes = {name: (*sizes, *dims) for name, (_, dims) in interpolator.outputs.items()}
    return interpolator, {name: xr.Variable(axes[name], found[name]) for name in found}


def _name_unused(fit: xr.Dataset, dims: list[Hashable], is_unused: np.ndarray) -> str:
    names = [
        ", ".join(
            f"{dim} {label_text(fit[dim].values[k])}" for dim, k in zip(dims, index, strict=True)
        )
        for index in np.argwhere(is_unused)[:MOST_NAMED]
    ]
    if (n_more := is_unused.sum() - len(names)) > 0:
        names.append(f"and {n_more:,} more")
    return f"{'; '.join(names)}, for want of a usable fit, a position, a region or a predictor"


def _find_shortage(stations: Stations, using: list[str]) -> str | None:
    """Why these stations are not enough to interpolate from, if they are not."""
    count, least = len(np.unique(stations.points, axis=0)), LEAST_STATIONS + len(using)
    if count < least:
        return (
            f"interpolate() needs fitted stations at {least} places, and this has {count}. Fit a "
            "larger network. For short records, give the fit pool='neighbours'."
        )
    for name, values in zip(using, stations.predictors.T, strict=True):
        if not np.ptp(values):
            return f"{name!r} is the same at every station, so it tells nothing. Leave it out."
    return None


def _station_fits(
    fit: xr.Dataset, template: xr.Dataset, flatten: Callable[..., np.ndarray]
) -> StationFits:
    model, matrix = model_of(fit), ("parameter", "other_parameter")
    estimates = np.stack([flatten(fit.variables[name]) for name in model.parameters], axis=-1)
    covariance = flatten(fit.variables["covariance"], *matrix)
    precision = np.zeros_like(covariance)
    if "prior_precision" in fit:
        precision += np.nan_to_num(flatten(fit.variables["prior_precision"], *matrix))
    if read_attribute(fit, "pool") == "windows":  # A station's own windows lent it that.
        precision[..., :N_GEV_PARAMETERS, :] = precision[..., :N_GEV_PARAMETERS] = 0.0
    if prior := model.shape_prior:
        precision[..., XI, XI] += (prior[1] if isinstance(prior, tuple) else GEOPHYSICAL_SD) ** -2
    moved = covariance.copy()  # How far the prior moves each estimate. It is about log sigma.
    moved[..., LOG_SIGMA] /= estimates[..., [LOG_SIGMA]]
    return StationFits(
        estimates,
        covariance,
        moved @ precision @ moved.mT,
        flatten(_covariate_shift(fit, template), "covariate"),
        flatten(fit["block_extreme"].where(fit["weight"] > 0).variable, "block"),
        flatten(fit.variables["n_peaks" if "n_peaks" in fit else "n_blocks"]),
    )


def _biased_kind(fit: xr.Dataset) -> int | None:
    """The kind of the stations' samples. None if pooling or L-moments have left them no bias."""
    if model_of(fit).estimator == "lmoments" or read_attribute(fit, "pool") not in (
        None,
        "windows",
    ):
        return None
    if "block_peaks" not in fit:
        return MAXIMA
    return OVER_THRESHOLD if "threshold" in fit else LARGEST


def _covariate_shift(fit: xr.Dataset, template: xr.Dataset) -> xr.Variable:
    """The mean of each covariate, less the value at which this fit is reported."""
    names = model_of(fit).covariates
    shifts = [template[f"centre_{name}"].variable - fit[f"at_{name}"].variable for name in names]
    sizes = broadcast_sizes(dict(zip(names, shifts, strict=True)))
    if not shifts:
        return xr.Variable("covariate", np.empty(0))
    return xr.Variable.concat([shift.set_dims(sizes) for shift in shifts], "covariate")


# The results


def _assemble(
    template: xr.Dataset, carried: xr.Dataset, found: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """A fit with no levels yet, from the interpolator's results at the cells of `carried`."""
    model, variables = model_of(template), dict(found)
    apart = [dim for dim in variables["status"].dims if dim in template.dims]
    status = variables["status"].transpose(*apart, ...)
    blank = np.broadcast_to(np.float32("nan"), status.shape)
    if status.chunks:
        blank = dask.array.full(status.shape, np.nan, dtype=np.float32, chunks=status.chunks)
    attrs = template["block_extreme"].attrs.copy()
    attrs.pop("grid_mapping", None)
    fit = template.assign(block_extreme=(status.dims, blank, attrs | carried.attrs))
    fit = fit.assign_coords(carried.coords).assign(carried.data_vars)
    estimates = variables.pop("estimates")
    own = {name: estimates.isel(parameter=k) for k, name in enumerate(model.parameters)}
    if read_attribute(fit, "pool") == "windows" and "window" in status.dims:
        if model.shape is None:  # Each window was kriged by itself, and they must share one shape.
            own["xi"] = own["xi"].mean("window") + 0 * own["xi"]
        if has_order(fit):
            is_amount = xr.Variable((), model.ungauged_scale == "log") | (status < 0)
            own["mu"], own["sigma"] = ordered_parameters(fit.assign(own), is_amount)
    for k, name in enumerate(model.parameters):
        own[f"{name}_se"] = variables["covariance"].isel(parameter=k, other_parameter=k) ** 0.5
    variables["n_blocks"] = (0 * status).astype(np.int32)
    return fit.assign(add_cf_attrs(own | variables, fit))


def _tabulate_left_out(
    fit: xr.Dataset, others: xr.Dataset, positions: Places, options: LevelOptions
) -> str:
    """As CSV: each station's longest level by its own fit, and by the fit of the `others`."""
    period = float(np.max(options.return_periods))
    coordinate, interval = period_coordinate(period, fit), Interval(None)
    own, predicted = (
        {n: v.squeeze("return_period") for n, v in levels.items() if n.startswith("return_level")}
        for levels in (level_variables(each, coordinate, interval) for each in (fit, others))
    )
    dims = fit["status"].dims
    names = [n for n, c in fit.coords.items() if c.dims and set(c.dims) <= set(dims)]
    names = [n for n in names if n in positions[:2] or fit[n].dtype.kind in "OSUT" or n in dims]
    columns = {name: fit[name].variable for name in dict.fromkeys([*dims, *names])}
    if "window_hours" in fit.coords:
        columns["window"] = fit.variables["window_hours"]
    columns |= {"n_blocks": fit.variables["n_blocks"], "cautions": fit.variables["cautions"]}
    columns |= {"station_distance": others.variables["station_distance"]}
    columns |= {"return_level": own["return_level"], "predicted_level": predicted["return_level"]}
    columns["error_se"] = predicted["return_level_se"]
    sizes = fit["status"].sizes
    table = pd.DataFrame({str(n): v.set_dims(sizes).values.ravel() for n, v in columns.items()})
    table.insert(len(columns) - 3, "return_period", period)
    table = table[table["predicted_level"].notna()]
    labels = table.select_dtypes(exclude="number").map(label_text)
    return table.assign(**labels).to_csv(index=False, float_format="%.9g", lineterminator="\n")
