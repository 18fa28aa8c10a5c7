"""Ask a fit for targets: functions of its parameters, each with an interval."""

from collections.abc import Iterable, Mapping
from functools import partial

import xarray as xr

from xevmiss.core.apply import apply_to_cells
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.metadata import described, global_attributes
from xevmiss.inference.answer_cautions import answer_cautions
from xevmiss.inference.intervals import infer, outputs_of
from xevmiss.inference.questions import Interval
from xevmiss.model.fields import climate_field, climate_values
from xevmiss.model.formats import fitted_variables, model_of

Climate = Mapping[str, xr.DataArray]


def climate(
    fit: xr.Dataset, given: object, option: str = "at", default: Climate | None = None
) -> Climate:
    """A value for every covariate. Those not given are the default's, or else the fit's own."""
    series = {name: fit.variables[f"covariate_{name}"] for name in model_of(fit).covariates}
    climate_values(given, list(series), option)
    rest = default or {name: xr.DataArray(fit.variables[f"at_{name}"]) for name in series}
    fields = {name: climate_field(name, series, given, option, fit) for name in series}
    return {name: rest[name] if field is None else field for name, field in fields.items()}


def ask(
    fit: xr.Dataset,
    kinds: Iterable[int],
    arguments: xr.Variable,
    interval: Interval,
    at: Climate | None = None,
    reference: Climate | None = None,
) -> dict[str, xr.Variable]:
    """What `intervals.infer` gives, with the targets of kernels/targets.py on "target"."""
    at = at or climate(fit, None)
    inputs = fitted_variables(fit, with_blocks=interval.needs_blocks) | {"arguments": arguments}
    inputs |= {f"target_{name}": values.variable for name, values in at.items()}
    inputs |= {f"reference_{name}": values.variable for name, values in (reference or at).items()}
    work = partial(infer, model=model_of(fit), kinds=tuple(kinds), interval=interval)
    inputs |= {"status": fit.variables["status"]} if interval.method == "posterior" else {}
    return apply_to_cells(work, inputs, outputs_of(interval))


def with_limits(
    name: str, answer: Mapping[str, xr.Variable], interval: Interval
) -> dict[str, xr.Variable]:
    """The limits of an answer, and the count of failed refits, as far as the interval has them."""
    limits = {f"{name}_{end}": answer[end] for end in ("lower", "upper") if interval.method}
    return limits | (
        {"n_bootstrap_failed": answer["n_failed"]} if interval.method == "bootstrap" else {}
    )


def as_result(
    fit: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    options: Mapping[str, object] | Interval,
    climates: Iterable[Climate] = (),
    fields: Iterable[xr.DataArray] = (),
) -> xr.Dataset:
    """A Dataset on the fit's cells. With covariates, `cautions` marks extrapolation."""
    climates = [values for values in climates if values]
    if climates and "cautions" not in variables:
        variables = {**variables, "cautions": answer_cautions(fit, climates)}
    cell_dims = set(fit["status"].dims)
    kept = {
        n: c for n, c in fit.coords.items() if set(c.dims) <= cell_dims and n != "return_period"
    }
    extras = [name for name in fit.variables if name in bounds_and_mappings(fit)]
    result = (
        fit[extras]
        .drop_vars(set(fit[extras].coords) - {*kept, *extras})
        .assign_coords(fit["status"].coords)
    )
    result = result.drop_vars("return_period", errors="ignore").assign(described(variables, fit))
    for field in [*fields, *(values for each in climates for values in each.values())]:
        new = {
            n: c.variable for n, c in field.coords.items() if c.dims and not set(c.dims) & cell_dims
        }
        result = result.assign_coords(new)
    if isinstance(options, Interval):
        options = options.attributes
    result.attrs = global_attributes(options)
    return result
