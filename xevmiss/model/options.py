"""The options that say which model is fitted, to which blocks, and how cells are pooled.

`import xevmiss` loads this file, so it must not import the kernels beside it.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import fraction, is_number, number_above, whole_number
from xevmiss.core.options import (
    Option,
    Options,
    gather_by_name,
    gather_lists,
    parse_named_number,
    parse_names,
    parse_numbers,
)

Method: TypeAlias = Literal["adjust", "naive", "discard", "weight1", "weight2", "events"]
Values: TypeAlias = float | Sequence[float] | xr.DataArray
Climate: TypeAlias = Values | Mapping[str, Values]
Covariate: TypeAlias = str | Mapping[str, xr.DataArray | pd.Series | str]
ShapePrior: TypeAlias = Literal["geophysical"] | tuple[float, float]
OneSlopePrior: TypeAlias = Literal["adaptive"] | tuple[float, float]
SlopePrior: TypeAlias = OneSlopePrior | Mapping[str, OneSlopePrior]
Estimator: TypeAlias = Literal["likelihood", "lmoments"]
Trend: TypeAlias = Literal["location", "location_scale", "proportional"]

METHODS: tuple[Method, ...] = get_args(Method)  # gaps.py says what each one does.
METHOD_MEANINGS = {
    "adjust": "each block counts for the share of it that was observed",
    "naive": "gaps are ignored",
    "discard": "blocks with long gaps are left out",
    "weight1": "blocks are weighted by the share observed",
    "weight2": "blocks are weighted by the chance that their gaps hid no greater extreme",
    "events": "each block counts for the share of extreme events that it could have seen",
}
ADAPTIVE: Literal["adaptive"] = "adaptive"  # The slope prior that slope_priors.py describes
DISCARD_ABOVE = 0.1  # The missing fraction above which method="discard" leaves a block out
ONE_MAXIMUM_NEEDED = (
    "low_outliers= is for one maximum a block, so leave it out with peaks or the largest events. "
    "For minima that reach zero, give floor=0."
)


def _check_shape_prior(name: str, given: object) -> ShapePrior:
    if isinstance(given, str) and given == "geophysical":
        return "geophysical"
    pair = np.asarray(given)
    is_pair = pair.shape == (2,) and pair.dtype.kind in "iuf" and np.isfinite(pair).all()
    if not (is_pair and pair[0] > -1 and pair[1] > 0):
        raise ValueError(
            f"{name}={given!r} is not known. Give 'geophysical', or the (mean, sd) of a "
            "normal prior on xi, with a mean above -1 and a positive sd, such as (0.1, 0.15)."
        )
    return float(pair[0]), float(pair[1])


def _check_slope_prior(name: str, given: object) -> SlopePrior:
    def check(prior: object) -> OneSlopePrior:
        if isinstance(prior, str) and prior == ADAPTIVE:
            return ADAPTIVE
        is_pair = isinstance(prior, tuple | list | np.ndarray) and np.shape(prior) == (2,)
        mean, sd = np.array(prior, object) if is_pair else (np.nan, np.nan)
        if not (is_number(mean) and is_number(sd) and np.isfinite(mean) and 1e-100 < sd < 1e100):
            raise ValueError(
                f"{name}={given!r} is not known. Give 'adaptive', or the mean and the positive sd "
                f"of a normal prior, as in {name}=(0.07, 0.04), or one of those for each covariate."
            )
        return float(mean), float(sd)

    if isinstance(given, Mapping) and given:
        return {str(covariate): check(prior) for covariate, prior in given.items()}
    return check(given)


def _parse_slope_prior(text: str) -> tuple[str, Any]:
    """Parse PRIOR or NAME=PRIOR, from the command line or from a saved fit."""
    name, _, prior = (part.strip() for part in text.rpartition("="))
    if prior.isalpha():
        return name, None if prior.lower() == "none" else prior
    return name, tuple(parse_numbers(prior))


def _gather_slope_priors(option: str, pairs: list[tuple[str, Any]]) -> Any:
    priors = gather_by_name(option, pairs)
    if "" in priors and len(priors) > 1:
        raise ValueError(f"With several of {option}=, give each the name of its covariate.")
    return priors.get("", priors)


def _slope_prior_attribute(given: SlopePrior | None) -> object:
    """An attribute cannot be a dictionary, so that is saved as its flags would be typed."""
    if not isinstance(given, Mapping):
        return given
    texts = {n: p if isinstance(p, str) else f"{p[0]!r},{p[1]!r}" for n, p in given.items()}
    return " ".join(f"{name}={text}" for name, text in texts.items())


def slope_prior_of(fit: xr.Dataset) -> SlopePrior | None:
    """The option `slope_prior`, as the fit was given it."""
    saved = read_attribute(fit, "slope_prior")
    if isinstance(saved, str) and "=" in saved:
        return dict(map(_parse_slope_prior, saved.split()))
    return saved


def _check_dimensions(name: str, given: object) -> tuple[Hashable, ...]:
    dims = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(dim, str) for dim in dims) or len(set(dims)) < len(dims):
        raise ValueError(f"{name} must name a dimension, or list several once each, not {given!r}.")
    return dims


def parse_name_and_file(text: str) -> tuple[str, str]:
    """Parse NAME or NAME=FILE from the command line."""
    name, equals, source = text.partition("=")
    if not name or (equals and not source):
        raise ValueError(text)
    return name.strip(), source.strip()


def _check_regions(name: str, given: object) -> xr.DataArray | str:
    if not isinstance(given, xr.DataArray | str):
        raise TypeError(
            f"{name} is a {type(given).__name__}, which does not say which cell has which label. "
            "Give a DataArray on the record's cells, or the name of one of its variables."
        )
    return given


@dataclass(frozen=True, kw_only=True, eq=False)
class PoolOptions(Options):
    """How cells borrow from each other. With none of these options, each cell is fitted alone."""

    pool: Annotated[
        Literal["neighbours", "neighbors", "windows", None],
        Option(
            "Share information between cells, which are otherwise fitted alone.",
            meanings={
                "neighbours": "each station or grid cell borrows from those near it",
                "windows": "the durations at one place share one shape",
                None: "no pooling, even with a preset",
            },
            check=lambda name, given: "neighbours" if given == "neighbors" else given,
        ),
    ] = None
    regions: Annotated[
        xr.DataArray | str | None,
        Option(
            "Labels, such as land and sea: a DataArray, or the name of a variable. A cell "
            "borrows only from those with its own label.",
            "NAME|FILE",
            check=_check_regions,
            store=lambda given: "field" if isinstance(given, xr.DataArray) else given,
            flag_help="Labels, such as land and sea: a variable of the input, a NetCDF or Zarr "
            "file, or NAME=FILE. A cell borrows only from those with its own label.",
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regions is not None and self.pool != "neighbours":
            raise ValueError(
                "regions= says which cells may borrow from each other, so it needs "
                "pool='neighbours'. Give that too, or leave regions= out."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelOptions(PoolOptions):
    """How gaps are allowed for, which blocks are used, and the form of the distribution."""

    preset: Annotated[
        Literal["design"] | None,
        Option(
            "A ready set of options. Any option that is given wins.",
            meanings={
                "design": "those that do best for the years to come: the method events, pooling "
                "where there are enough places, the posterior, and an adaptive prior on slopes"
            },
        ),
    ] = None
    method: Annotated[Method, Option("How gaps are allowed for.", meanings=METHOD_MEANINGS)] = (
        "adjust"
    )
    max_missing: Annotated[
        float | None,
        Option(
            "Leave out blocks with a larger missing fraction. 0.1 for discard, else no limit.",
            "FRACTION",
            float,
            partial(fraction, example=0.5, allows_ends=True),
        ),
    ] = None
    min_blocks: Annotated[
        int,
        Option(
            "With fewer usable blocks, a cell has no fit.", "N", int, partial(whole_number, least=1)
        ),
    ] = 10
    gap_risk: Annotated[
        float,
        Option(
            "How many times likelier an extreme was in a missing step than in an observed one.",
            "FACTOR",
            float,
            partial(number_above, least=0.0),
        ),
    ] = 1.0
    members: Annotated[
        str | Sequence[str] | None,
        Option(
            "Dimensions whose slices are further samples of one climate, such as ensemble members.",
            "NAME,...",
            parse_names,
            _check_dimensions,
            store=lambda dims: " ".join(dims or ()) or None,
            gather=gather_lists,
        ),
    ] = None
    floor: Annotated[
        float | None,
        Option(
            "A value that the record cannot go below, such as 0 for a river.",
            "VALUE",
            float,
            number_above,
        ),
    ] = None
    low_outliers: Annotated[
        Literal["censor", None],
        Option(
            "What to do with a maximum near zero, as in a dry year of a river.",
            meanings={
                "censor": "count it only as lying below a threshold",
                None: "fit it as it is",
            },
        ),
    ] = None
    estimator: Annotated[
        Estimator,
        Option(
            "How the parameters are estimated.",
            meanings={
                "likelihood": "maximum likelihood",
                "lmoments": "L-moments, as a cross-check, with bootstrap intervals",
            },
        ),
    ] = "likelihood"
    shape: Annotated[
        float | None,
        Option(
            "Fix the shape, xi. 0 is the Gumbel distribution.",
            "XI",
            float,
            partial(number_above, least=-1.0),
        ),
    ] = None
    shape_prior: Annotated[
        ShapePrior | None,
        Option(
            "A prior on the shape, which steadies a short record: geophysical, which keeps it "
            "between -0.5 and 0.5, or the mean and standard deviation of a normal prior.",
            "geophysical|MEAN,SD",
            lambda text: text if text.isalpha() else tuple(parse_numbers(text)),
            _check_shape_prior,
        ),
    ] = None
    covariates: Annotated[
        Covariate | Sequence[Covariate] | None,
        Option(
            "Let the distribution change with these: 'year' for a trend in time, the name of a "
            "variable, {name: DataArray}, or a list of those.",
            "NAME[=FILE]",
            parse_name_and_file,
            store=None,
            gather=gather_by_name,
            flag_help="Let the distribution change with this: year for a trend in time, a variable "
            "of the input, or a name and the file that holds it. Repeat it for several.",
            alias="--covariate",
        ),
    ] = None
    trend: Annotated[
        Trend | None,
        Option(
            "What follows the covariates. By default, the location.",
            meanings={
                "location": "the distribution shifts, as suits temperature",
                "location_scale": "it shifts, and its spread has a slope of its own",
                "proportional": "all levels grow by one percentage, as suits rain and floods",
            },
        ),
    ] = None
    slope_prior: Annotated[
        SlopePrior | None,
        Option(
            "The (mean, sd) of a normal prior on the slope, in its units; or 'adaptive', which "
            "draws a slope towards zero as far as it is in doubt; or a dict of those by covariate.",
            "[NAME=]MEAN,SD|adaptive",
            _parse_slope_prior,
            _check_slope_prior,
            store=_slope_prior_attribute,
            gather=_gather_slope_priors,
            flag_help="A normal prior on the slope, in its units; or adaptive, which draws a slope "
            "towards zero as far as it is in doubt; or none. Repeat it for each covariate.",
        ),
    ] = None
    at: Annotated[
        Climate | None,
        Option(
            "The covariates at which the fit is reported. By default, the last block's.",
            "NAME=VALUE",
            parse_named_number,
            store=None,
            gather=gather_by_name,
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.preset and self.regions is not None and "pool" not in self.given():
            object.__setattr__(self, "pool", "neighbours")  # The class is frozen.
        super().__post_init__()
        if self.max_missing is None and self.method == "discard":
            object.__setattr__(self, "max_missing", DISCARD_ABOVE)
        if self.shape is not None and self.shape_prior is not None:
            raise ValueError("shape= fixes xi, so shape_prior= has nothing to act on. Give one.")
        if self.gap_risk != 1 and self.method not in ("adjust", "events"):
            raise ValueError(
                f"gap_risk= changes the exposures, which method={self.method!r} does not use. Give "
                "method='adjust' or method='events'."
            )
