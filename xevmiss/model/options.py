"""The options that say which model is fitted, to which blocks, and how cells are pooled.

`import xevmiss` loads this file, so it must not import the kernels beside it.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.messages import fraction, number_above, whole_number
from xevmiss.core.options import (
    Option,
    Options,
    gather_by_name,
    gather_lists,
    parse_named_number,
    parse_numbers,
)

Method: TypeAlias = Literal["adjust", "naive", "discard", "weight1", "weight2", "events"]
Values: TypeAlias = float | Sequence[float] | xr.DataArray
Climate: TypeAlias = Values | Mapping[str, Values]
Covariate: TypeAlias = str | Mapping[str, xr.DataArray | pd.Series | str]
ShapePrior: TypeAlias = Literal["geophysical"] | tuple[float, float]
Estimator: TypeAlias = Literal["likelihood", "lmoments"]
Trend: TypeAlias = Literal["location", "location_scale", "proportional"]

METHODS: tuple[Method, ...] = get_args(Method)  # gaps.py says what each one does.
DISCARD_ABOVE = 0.1  # The missing fraction above which method="discard" leaves a block out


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


def _check_dimensions(name: str, given: object) -> tuple[Hashable, ...]:
    dims = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(dim, str) for dim in dims) or len(set(dims)) < len(dims):
        raise ValueError(f"{name} must name a dimension, or list several once each, not {given!r}.")
    return dims


def _name_and_file(text: str) -> tuple[str, str]:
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
        Literal["neighbours", "neighbors", "windows"] | None,
        Option(
            "Let each cell borrow from its neighbours, or give a cell's windows one shape.",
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

    method: Annotated[Method, Option("How gaps are allowed for.")] = "adjust"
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
            lambda text: [name.strip() for name in text.split(",")],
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
    estimator: Annotated[
        Estimator, Option("L-moments are a cross-check, with bootstrap intervals.")
    ] = "likelihood"
    shape: Annotated[
        float | None,
        Option(
            "Fix xi. 0 is the Gumbel distribution.", "XI", float, partial(number_above, least=-1.0)
        ),
    ] = None
    shape_prior: Annotated[
        ShapePrior | None,
        Option(
            "geophysical, or the mean and standard deviation of a normal prior on xi.",
            "geophysical|MEAN,SD",
            lambda text: text if text.isalpha() else tuple(parse_numbers(text)),
            _check_shape_prior,
        ),
    ] = None
    covariates: Annotated[
        Covariate | Sequence[Covariate] | None,
        Option(
            "'year', the name of a variable, {name: DataArray}, or a list of these.",
            "NAME[=FILE]",
            _name_and_file,
            store=None,
            gather=gather_by_name,
            flag_help="year, a variable of the input, or a name and the file that holds it. "
            "Repeat it for several.",
            alias="--covariate",
        ),
    ] = None
    trend: Annotated[
        Trend | None, Option("What follows the covariates. By default, the location.")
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
        super().__post_init__()
        if self.max_missing is None and self.method == "discard":
            object.__setattr__(self, "max_missing", DISCARD_ABOVE)  # The class is frozen.
        if self.shape is not None and self.shape_prior is not None:
            raise ValueError("shape= fixes xi, so shape_prior= has nothing to act on. Give one.")
        if self.gap_risk != 1 and self.method not in ("adjust", "events"):
            raise ValueError(
                f"gap_risk= changes the exposures, which method={self.method!r} does not use. Give "
                "method='adjust' or method='events'."
            )
