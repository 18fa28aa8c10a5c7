"""What people type from habit, and the option that does it here.

A misspelling is near its option, and `suggest_choices` finds it. A guess is another word
altogether, such as `distribution="gumbel"`, often from extRemes, pyextremes, scipy or xclim. A
guess is never obeyed: it only chooses the advice of an error.

The advice spells options as Python does, and the command respells it with flags. It is given only
if the call has the option that it names first, if it names any.
"""

import re
from collections.abc import Collection, Mapping

# For each piece of advice, the names of options that lead to it
OPTION_GUESSES = {
    "The distribution is the GEV. Give shape=0 for the Gumbel, or peaks_per_year=4 for peaks over "
    "a threshold.": "distribution dist family model type gumbel gev gpd",
    "Give shape=0, or another number, to fix the shape.": "xi fixed_shape fix_shape c fc",
    "Give shape_prior='geophysical', or a mean and a standard deviation.": "prior penalty",
    "Give return_periods=[10, 100].": "t period periods years rp ari aep quantile quantiles "
    "probability return_level return_levels",
    "Give periods=[10, 100].": "t years return_period return_periods rp ari",
    "Give false_discovery_rate=0.05.": "alpha fdr level",
    "Give confidence=0.9 for a 90% interval.": "alpha level ci conf conf_level confidence_level",
    "Give interval='bootstrap', or another kind.": "ci_method bootstrap bayesian bayes uncertainty",
    "Give n_bootstrap=1000.": "n_boot nboot n_samples n_resamples",
    "Give seed=0.": "random_state rng",
    "Give block='YS' for calendar years, or block='YS-OCT' for years from October.": "freq "
    "frequency block_size resample water_year year_start start_month hydrological_year",
    "Give season='DJF', or season=[11, 12, 1].": "month months",
    "Give extreme='min' for the lowest values.": "extremes_type mode minima minimum min tail low",
    "Give window='6h' with statistic='sum'.": "duration durations rolling accumulate",
    "Give threshold= for the peaks over a value, or peaks_per_year=4.": "pot peaks u percentile "
    "extremes_method",
    "Give largest=3 for each block's three largest events.": "r r_largest n_largest",
    "Give separation='2D'.": "decluster run_length min_separation",
    "Give missing_values=-9999.": "na_values na nan nodata fill_value missing",
    "Give max_missing=0.2 to leave out blocks with more missing.": "min_coverage completeness "
    "tolerance skipna dropna",
    "Give covariates='year' for a trend in time.": "nonstationary non_stationary stationary "
    "predictors detrend",
    "Give pool='neighbours'.": "regional pooling smooth neighbours neighbors",
    "Give estimator='lmoments', or estimator='likelihood'.": "fit_method lmoments lmom mle",
    "Give variable= for the variable or column.": "var column col name value_column",
    "Give dim= for the time dimension.": "axis time time_dim",
    "Give station_column= for the column of ids.": "station stations id id_column site",
    "Give select= to read a part of the record.": "start end start_year end_year bbox lat lon",
    "Give risk=0.1 for a chance of 10%.": "probability chance p",
    "Give years=(2030, 2079).": "life lifetime service_life design_life horizon",
    "Give at={'year': 2020}.": "year covariate covariates",
    "Choose the place first, with .sel.": "lat lon latitude longitude station",
    "That is an option of xevmiss.open_record, which reads the files.": "select scale units group "
    "accumulation wide station_column time_column date_format where storage_options",
    "That is an option of the fit, so give it with .evmiss.fit().": "block season extreme window "
    "method covariates trend shape pool preset threshold peaks_per_year exclude return_periods",
}
# For each piece of advice, the values that lead to it: of any option, or only of the one named
VALUE_GUESSES = {
    "For the Gumbel distribution, give shape=0.": "gumbel ev1 gumbel_r",
    "For peaks over a threshold, give peaks_per_year=4, or threshold=.": "pot gpd gp peaks pareto",
    "The GEV is the default, if shape= is left out.": "gev genextreme",
    "One extreme for each block= is the default.": "bm ams blockmaxima",
    "For L-moments, give estimator='lmoments'.": "lmom lmoment pwm moments lm",
    "For maximum likelihood, give estimator='likelihood'.": "ml mle maximumlikelihood",
    "For a Bayesian answer, give interval='posterior'.": "bayes bayesian mcmc emcee credible",
    "For limits from the standard error, give interval='delta'.": "normal wald asymptotic",
    "For the lowest values, give extreme='min'.": "low lower lowest minima cold",
    "For the highest values, give extreme='max'.": "high upper highest maxima",
    "For a total, give statistic='sum'.": "total accumulation",
    "For an average, give statistic='mean'.": "average avg",
    "For a straight trend, give covariates='year' with trend='location'.": "linear shift time year "
    "trend=true",
    "For a trend in the scale, give trend='location_scale' or trend='proportional'.": "scale both",
    "For a regional fit, give pool='neighbours'.": "regional region spatial nearest pool=true",
    "For a 90% interval, give confidence=0.9.": "interval=0.9 interval=0.95 interval=95",
    "To leave out blocks with gaps, give method='discard'.": "drop omit dropna",
}


def guess_option(name: str, valid: Collection[str]) -> str:
    """Advice on a keyword or a flag that does not exist, or else nothing."""
    return "" if name.lower() in valid else _look_up(name.lower(), OPTION_GUESSES, valid)


def guess_value(name: str, value: object, choices: Mapping[str, Collection[object]]) -> str:
    """Advice on a value that the option `name` refuses, from the choices of the call's options."""
    word = re.sub(r"[- ]", "", str(value).lower()) if isinstance(value, str | int | float) else ""
    if word in ("none", "false"):
        return f"For none, give {name}=None." if None in choices.get(name, ()) else ""
    if word in choices.get(name, ()):
        return "Write it in lower case."
    for option, own in choices.items():
        if word in own and not _look_up(word, VALUE_GUESSES, [name]):
            return f"You may mean {option}={word!r}."
    return _look_up(word, VALUE_GUESSES, choices) or _look_up(
        f"{name}={word}", VALUE_GUESSES, choices
    )


def _look_up(word: str, guesses: Mapping[str, str], valid: Collection[str]) -> str:
    for advice, words in guesses.items():
        if word in words.split() and all(n in valid for n in re.findall(r"(\w+)=", advice)[:1]):
            return advice
    return ""
