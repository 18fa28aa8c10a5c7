"""Fit each set of options on a record's earlier years, and score its level on the later ones.

A *rule* is a set of options for `fit()`. A *trial* cuts the record at one year. Each rule is given
only the part before the cut, so no later year can reach a fit, its threshold or its pooling. Its
level is the predictive one if it has that, at the mean covariates of the years that are scored.

A later block with the share r of its values passes a true T-year level with the chance
p = 1 - (1 - 1/T)^(r/k), for k blocks a year. If its extreme lies d standard deviations of its cell
above a rule's level, then

    exceeded = count(d > 0) / sum(p)
    loss     = sum(d (1[d > 0] - p)), over that of the plain fit

The true level has the least loss, on average. Neighbours share their storms, and trials share their
years. So the intervals resample whole years, each with all of its cells and trials.
"""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaincinv

from xevmiss import pipeline
from xevmiss.blocks.exclude import rows_touching
from xevmiss.blocks.options import BlockOptions, PeakOptions
from xevmiss.blocks.plan import plan_windows
from xevmiss.blocks.yearly import tabulate_years
from xevmiss.core.cf import has_counts, read_attribute, sign_of
from xevmiss.core.messages import (
    EvmissWarning,
    collect_warnings,
    quote_names,
    require_known_options,
    warn,
)
from xevmiss.core.options import option_names
from xevmiss.core.places import set_place_coords
from xevmiss.core.progress import Stage, shows_progress
from xevmiss.io.record import Record, find_record
from xevmiss.model.covariates import covariate_variables, covariates_by_name
from xevmiss.options import BacktestOptions, DatasetFitOptions, FitOptions

USUAL_RULES: dict[str, dict[str, Any]] = {"default": {}, "design": {"preset": "design"}}
# These say what is scored, so all rules must agree on them.
SCORED_QUANTITY = ("variable", "dim", "block", "season", "extreme", "step", "window", "statistic")
HELD_OUT = (20, 15, 10)  # The years after each cut. A record of under 40 years holds out fewer.
LEAST_YEARS = 20  # A cell is scored if it has so many years before the cut.
SHORTEST_RECORD = 20
LARGEST_MISS = 20.0  # In standard deviations, so that one absurd level cannot decide a loss
N_RESAMPLES = 4000
FEW = 5  # With fewer exceedances than this to go by, a loss only rewards the lowest level.

Rule = dict[str, Any]


class Source(NamedTuple):
    """What the rules are fitted to, and the whole table that they are scored on."""

    data: xr.Dataset | xr.DataArray
    record: Record | None  # None if the data is a block table
    options: Rule  # Those that make the table from the record
    table: xr.Dataset
    years: np.ndarray  # Of the table's blocks


class Trial(NamedTuple):
    """Which of the table's blocks are fitted, and which are scored."""

    earlier: np.ndarray
    later: np.ndarray
    least_years: float


class Scores(NamedTuple):
    """Sums over the cells and the trials, for each year. The plain fit comes before the rules."""

    exceeded: np.ndarray  # on (rule, year)
    loss: np.ndarray  # on (rule, year)
    expected: np.ndarray  # on (year,)
    repeats: float  # How many trials score a block, on average


@shows_progress("Backtesting")
def backtest(
    data: xr.Dataset | xr.DataArray,
    rules: Mapping[str, Mapping[str, Any]] | None,
    options: BacktestOptions,
    shared: Mapping[str, Any],
) -> pd.DataFrame:
    checked = _check_rules(USUAL_RULES if rules is None else rules, shared)
    # The many fits would each warn of their cautions. Their other notes are given once, at the end.
    with warnings.catch_warnings(), collect_warnings() as notes:
        warnings.simplefilter("ignore", EvmissWarning)
        source, own = _prepare(data, checked)
        trials = _choose_trials(source, options)
        with Stage(total=len(trials) * (len(own) + 1)) as progress:
            scores = _score(source, own, trials, options.return_period, progress)
    frame, verdict = _summarise(scores, list(own), options)
    spans = [
        tuple(_span(source.years[part]) for part in (trial.earlier, trial.later))
        for trial in trials
    ]
    frame.attrs = {
        "return_period": options.return_period,
        "confidence": options.confidence,
        "trials": [f"fitted to {earlier}, scored on {later}" for earlier, later in spans],
        "summary": verdict.words,
    }
    warn([*dict.fromkeys(notes), *([] if verdict.is_clear else [verdict.words])])
    return frame


def _span(years: np.ndarray) -> str:
    return f"{years.min():g}-{years.max():g}"


# The rules, and the data that they share


def _check_rules(rules: object, shared: Mapping[str, Any]) -> dict[str, Rule]:
    """Each rule with the shared options added. A mistake in any of them shows before long work."""
    is_named = isinstance(rules, Mapping) and all(isinstance(r, Mapping) for r in rules.values())
    if not (isinstance(rules, Mapping) and rules and is_named):
        raise TypeError(
            "backtest() takes a name for each set of options, as in "
            "{'default': {}, 'design': {'preset': 'design'}}."
        )
    known = option_names(DatasetFitOptions)
    require_known_options(shared, [*known, *option_names(BacktestOptions)], "backtest()")
    checked = {name: {**shared, **rule} for name, rule in rules.items()}
    for name, rule in checked.items():
        require_known_options(rule, known, f"In the rule {name!r}, fit()")
        if "at" in rule:
            raise ValueError("A backtest takes at= from the years that it scores. Leave it out.")
        if "return_periods" in rule:
            raise ValueError("A backtest scores one level: give the call return_period= instead.")
        DatasetFitOptions(**rule)
    return checked


def _common_options(rules: Mapping[str, Rule]) -> Rule:
    """The options of the record that all rules have alike. The plain fit has only these."""
    names = {"variable", *option_names(BlockOptions)} - set(option_names(PeakOptions))
    first, *others = rules.values()
    common = {
        name: value
        for name, value in first.items()
        if name in names and all(name in rule and _is_same(rule[name], value) for rule in others)
    }
    for name in set(SCORED_QUANTITY) - set(common):
        if any(name in rule for rule in rules.values()):
            raise ValueError(
                f"The rules differ in {name}=, so they would be scored on different extremes. "
                "Give it once, to backtest() itself."
            )
    return common


def _is_same(one: Any, other: Any) -> bool:
    if one is other or hasattr(one, "equals"):
        return one is other or bool(one.equals(other))
    return bool(np.array_equal(np.asarray(one, object), np.asarray(other, object)))


def _prepare(
    data: xr.Dataset | xr.DataArray, rules: Mapping[str, Rule]
) -> tuple[Source, dict[str, Rule]]:
    """The source, and each rule's other options, with arrays in place of variables' names."""
    common = _common_options(rules)
    own = {name: _look_up_arrays(rule, common, data) for name, rule in rules.items()}
    variable = common.pop("variable", None)
    options = BlockOptions(**common)
    if isinstance(data, xr.Dataset) and variable is None:
        used = [c for rule in own.values() for c in rule.get("covariates", {}).values()]
        data = pipeline.drop_covariates(data, [c for c in used if isinstance(c, xr.DataArray)])
    data = set_place_coords(data)
    if has_counts(data) or tabulate_years(data, variable, options) is not None:
        table = pipeline.blocks(data, variable, options).compute()
        if "threshold" in table and read_attribute(table, "peaks_per_year") is not None:
            raise ValueError(
                "This table's threshold was chosen from all of its years, the later ones too. "
                "Backtest the raw record, with peaks_per_year= in the rules."
            )
        if "status" in table:  # A fit holds its table, but its own results are not wanted.
            table = table.drop_vars("status").drop_dims("return_period", errors="ignore")
            table = table.drop_vars([name for name in table.coords if "parameter" in str(name)])
        return Source(table, None, {}, table, _years_of(table)), own
    record = find_record(data, variable, options.time_axis)
    table = pipeline.blocks(data, variable, options).compute()
    return Source(data, record, common | {"variable": variable}, table, _years_of(table)), own


def _look_up_arrays(rule: Rule, common: Rule, data: xr.Dataset | xr.DataArray) -> Rule:
    own = {name: value for name, value in rule.items() if name not in common}
    if covariates := covariates_by_name(own.pop("covariates", None), data):
        own["covariates"] = {n: "year" if c is None else c for n, c in covariates.items()}
    if isinstance(own.get("regions"), str) and own["regions"] in getattr(data, "data_vars", ()):
        own["regions"] = data[own["regions"]]
    return own


def _years_of(table: xr.Dataset) -> np.ndarray:
    """Each block's year. Blocks that have none are taken to follow each other."""
    if "year" in table.coords:
        return table["year"].values
    return 1 + np.arange(table.sizes["block"]) // (read_attribute(table, "blocks_per_year") or 1)


def _usable_extremes(table: xr.Dataset) -> xr.Variable:
    """The extremes as maxima, with NaN for the blocks that no fit would use."""
    extremes = table.variables["block_extreme"].astype(np.float64)
    is_usable = (table.variables["in_record"] == 1) & np.isfinite(extremes)
    return sign_of(table["block_extreme"].attrs["extreme"]) * extremes.where(is_usable)


# The trials


def _choose_trials(source: Source, options: BacktestOptions) -> list[Trial]:
    extremes, years = _usable_extremes(source.table), source.years
    known = years[extremes.notnull().any([d for d in extremes.dims if d != "block"]).values]
    length = int(known.max() - known.min() + 1) if len(known) else 0
    if length < SHORTEST_RECORD:
        raise ValueError(
            f"This record is too short for a backtest: it has {length} years, and needs "
            f"{SHORTEST_RECORD} to fit some and score others. Try the rules on a longer one nearby."
        )
    share = min(length / (HELD_OUT[0] + LEAST_YEARS), 1.0)
    usual = sorted({int(share * n) for n in HELD_OUT}, reverse=True)
    held_out = np.ravel(options.held_out or usual).tolist()
    if length - max(held_out) < SHORTEST_RECORD // 2:
        raise ValueError(
            f"held_out={max(held_out)} leaves under {SHORTEST_RECORD // 2} of this record's "
            f"{length} years to fit. Hold out fewer."
        )
    least_years = min(int(share * LEAST_YEARS), length - max(held_out), options.fit_years)
    trials = []
    for cut in known.max() - np.array(held_out):
        earlier = (years <= cut) & (years > cut - options.fit_years)
        later = (years > cut) & (years <= known.max())
        if earlier.any():
            trials.append(Trial(np.flatnonzero(earlier), np.flatnonzero(later), least_years))
    return trials


def _rows_before_cut(source: Source, trial: Trial) -> tuple[Hashable, np.ndarray]:
    """The dimension to cut, and the positions along it that belong to the earlier blocks."""
    if source.record is None:
        return "block", trial.earlier
    # The plan knows to which block a row belongs, whatever its time stamp or its calendar.
    options = BlockOptions(**{n: v for n, v in source.options.items() if n != "variable"})
    plan = plan_windows(source.record, options)[0]
    steps, first = plan.layout.row_step, plan.layout.in_table.start
    ends = np.append(-np.inf, plan.layout.last_steps)[first:]
    inside = (steps > ends[trial.earlier[0]]) & (steps <= ends[trial.earlier[-1] + 1])
    rows = np.flatnonzero(inside) if plan.order is None else plan.order[inside]
    return source.record.dim, np.unique(rows[rows >= 0])


def _cut(value: Any, along: xr.DataArray, rows: np.ndarray) -> Any:
    """An option without its later rows, if it is an array with a value for each row of the data."""
    if isinstance(value, Mapping):
        return {name: _cut(item, along, rows) for name, item in value.items()}
    (dim,) = along.dims
    if not isinstance(value, xr.DataArray) or value.sizes.get(dim) != along.size:
        return value
    is_on_rows = dim not in value.indexes or value.indexes[dim].equals(along.to_index())
    return value.isel({dim: rows}) if is_on_rows else value


def _levels(source: Source, rule: Rule, trial: Trial, period: float) -> xr.Variable:
    """A rule's level in each cell, from the years before the cut."""
    dim, rows = _rows_before_cut(source, trial)
    is_one_run = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    earlier = source.data.isel({dim: slice(rows[0], rows[-1] + 1) if is_one_run else rows})
    keywords = _cut(source.options | rule, source.data[dim], rows)
    variable = keywords.pop("variable", None)
    if keywords.get("exclude") is not None:
        whole = source.record or source.table
        keywords["exclude"] = rows_touching(keywords["exclude"], whole, rows)
    if "covariates" in rule:
        keywords["at"] = _later_covariates(source, rule, trial)
    if not {"interval", "preset"} & set(rule):
        keywords["interval"] = None  # Only the level is scored.
    fit = pipeline.fit(earlier, variable, FitOptions(**keywords, return_periods=period))
    level = fit["predictive_level" if "predictive_level" in fit else "return_level"]
    return level.variable.isel(return_period=0).compute()


def _later_covariates(source: Source, rule: Rule, trial: Trial) -> dict[str, xr.DataArray]:
    """Each covariate's mean over the blocks that are scored."""
    covariates = covariates_by_name(rule["covariates"], source.data)
    if record := source.record:
        covariates = {n: c if c is None else record.dated(c) for n, c in covariates.items()}
    on_blocks = covariate_variables(covariates, None, source.table)
    means = {}
    for name in covariates:
        later = on_blocks[f"covariate_{name}"].isel(block=trial.later).compute()
        is_known = later.notnull().any([dim for dim in later.dims if dim != "block"]).values
        absent = source.years[trial.later][~is_known]
        if not is_known.any():
            raise ValueError(
                f"The covariate {name!r} is absent in {_span(absent)}, the years to be scored. "
                "Extend it, or select the part of the record that it covers."
            )
        if len(absent):
            warn([f"The covariate {name!r} is absent in {_span(absent)}, so its mean omits that."])
        means[name] = xr.DataArray(later.mean("block"))
    return means


# The scores


def _score(
    source: Source,
    rules: Mapping[str, Rule],
    trials: Sequence[Trial],
    period: float,
    progress: Stage,
) -> Scores:
    """Score all rules on the same blocks: those in whose cell every rule gives a level."""
    table, extremes = source.table, _usable_extremes(source.table)
    per_year = read_attribute(table, "blocks_per_year") or 1.0
    share = table.variables["n_observed"] / table.variables["n_possible"]
    chance = -np.expm1(np.log1p(-1 / period) * share / per_year)
    spread = ((extremes - extremes.mean("block")) ** 2).mean("block") ** 0.5
    sign = sign_of(table["block_extreme"].attrs["extreme"])

    def by_block(values: xr.Variable) -> np.ndarray:
        return values.sum([dim for dim in values.dims if dim != "block"]).values

    exceeded, loss = np.zeros((2, len(rules) + 1, len(source.years)))
    expected, ever_expected = np.zeros((2, len(source.years)))
    for trial in trials:
        levels = list(progress.count(_levels_of_rules(source, rules, trial, period)))
        n_years = extremes.isel(block=trial.earlier).count("block") / per_year
        is_scored = (n_years >= trial.least_years) & (spread > 0)
        for level in levels:
            is_scored = is_scored & level.notnull()
        later = extremes.isel(block=trial.later).where(is_scored)
        p = chance.isel(block=trial.later, missing_dims="ignore") * later.notnull()
        for k, level in enumerate(levels):
            miss = ((later - sign * level) / spread).clip(-LARGEST_MISS, LARGEST_MISS)
            exceeded[k, trial.later] += by_block(miss > 0)
            loss[k, trial.later] += by_block(miss * ((miss > 0) - p))
        expected[trial.later] += by_block(p)
        ever_expected[trial.later] = np.maximum(ever_expected[trial.later], by_block(p))
    if not expected.any():
        raise ValueError(
            f"There is nothing to score: no cell has {trials[0].least_years:g} years before a cut, "
            "a level from every rule, and a year after it. The record may be too short; or fit "
            "each rule, and look at its status."
        )
    in_year = source.years[:, None] == np.unique(source.years[expected > 0])
    repeats = expected.sum() / ever_expected.sum()
    return Scores(exceeded @ in_year, loss @ in_year, expected @ in_year, repeats)


def _levels_of_rules(
    source: Source, rules: Mapping[str, Rule], trial: Trial, period: float
) -> Iterator[xr.Variable]:
    """The plain fit's levels, and then each rule's."""
    plain = _levels(source, {}, trial, period)
    yield plain
    for name, rule in rules.items():
        level = _levels(source, rule, trial, period) if rule else plain
        if (plain.notnull() & level.isnull()).sum() > 0.1 * plain.notnull().sum():
            warn([f"The rule {name!r} gives no level in many cells, so no rule is scored there."])
        yield level


class Verdict(NamedTuple):
    words: str
    is_clear: bool


def _summarise(
    scores: Scores, names: list[str], options: BacktestOptions
) -> tuple[pd.DataFrame, Verdict]:
    n_years = len(scores.expected)
    rng = np.random.default_rng(options.seed)
    drawn = rng.multinomial(n_years, np.full(n_years, 1 / n_years), N_RESAMPLES).T
    tails = np.array([1 - options.confidence, 1 + options.confidence]) / 2
    count, expected = scores.exceeded[1:].sum(axis=1), scores.expected.sum()
    rates = np.quantile(scores.exceeded[1:] @ drawn / (scores.expected @ drawn), tails, axis=1)
    # Resampling cannot make an exceedance that never happened. So the interval is never narrower
    # than the exact one of a Poisson count.
    distinct = count / scores.repeats
    exact = gammaincinv([distinct, distinct + 1], tails[:, None]) * scores.repeats / expected
    losses = scores.loss[1:] @ drawn / (scores.loss[0] @ drawn)
    is_least = losses == losses.min(axis=0)
    columns = {
        "exceeded": count / expected,
        "exceeded_lower": np.minimum(rates[0], np.nan_to_num(exact[0])),
        "exceeded_upper": np.maximum(rates[1], exact[1]),
        "loss": scores.loss[1:].sum(axis=1) / scores.loss[0].sum(),
        "loss_lower": np.quantile(losses, tails[0], axis=1),
        "loss_upper": np.quantile(losses, tails[1], axis=1),
        "share_best": (is_least / is_least.sum(axis=0)).mean(axis=1),
        "n_exceeded": distinct,
        "n_expected": expected / scores.repeats,
    }
    frame = pd.DataFrame(columns, pd.Index(names, name="rule", tupleize_cols=False))
    best = int(np.argmin(columns["loss"]))
    is_worse = np.quantile(losses - losses[best], tails[0], axis=1) > 0
    return frame, _verdict(scores, names, best, is_worse)


def _verdict(scores: Scores, names: list[str], best: int, is_worse: np.ndarray) -> Verdict:
    expected = scores.expected.sum() / scores.repeats
    n_years = int(scores.exceeded.any(axis=0).sum())
    remedy = "Backtest more stations, or a shorter return_period."
    if min(expected, n_years) < FEW:
        return Verdict(
            f"The record is too short to tell the rules apart: a true level would be passed about "
            f"{expected:.2g} times in the years that are scored, and some level was in {n_years} "
            f"of them. {remedy}",
            False,
        )
    if len(names) == 1:
        return Verdict(f"There is one rule, {names[0]!r}. The plain fit's loss is 1.", True)
    if not is_worse.any():
        return Verdict(
            f"The record is too short to tell the rules apart: {names[best]!r} has the least loss, "
            f"but chance could explain that. {remedy}",
            False,
        )
    worse = [name for name, flag in zip(names, is_worse, strict=True) if flag]
    words = f"{names[best]!r} has the least loss, and clearly less than {quote_names(worse)}."
    if close := [name for name in names if name not in (*worse, names[best])]:
        words += f" This record cannot tell it from {quote_names(close)}."
    return Verdict(words, True)
