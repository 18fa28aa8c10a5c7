"""The statuses and cautions of a fit: their codes, meanings and remedies.

Each cell has one status, which says whether it has estimates. It may also have any number of
cautions, which are reasons to doubt them. Each caution is one bit of the variable `cautions`.
"""

from typing import NamedTuple

import numpy as np

# The type of `cautions`. Releases 0.1 and 0.2 saved int16, which has no room for the later bits, so
# convert a saved fit's before testing them.
CautionBits = np.int32

# Saved fits hold these numbers, so they never change.
OK = 0
NO_DATA = 1
TOO_FEW_BLOCKS = 2
CONSTANT = 3
NO_MAXIMUM = 4
BAD_COVARIATE = 5
NOT_POSITIVE = 6
NO_STATION = 7

SHORT_TAIL = 1
HEAVY_TAIL = 2
GAPS_SUSPECT = 4
NO_COMPLETE_BLOCK = 8
SUSPECT_FILL_VALUE = 16
EXTRAPOLATED = 32
EXTREME_LEFT_OUT = 64
IMPOSSIBLE_SIGN = 128
SHORT_RECORD = 256
SEASONAL_BLOCKS = 512
POOR_INTEGRATION = 1024
MOSTLY_BORROWED = 2048
UNLIKE_NEIGHBOURS = 4096
CURVES_CROSS = 8192
FAR_OUTSIDE = 16384
TREND_SUSPECT = 1 << 15
LOW_THRESHOLD = 1 << 16
LONE_EXTREMES = 1 << 17
COARSER_STEP = 1 << 18
PEAK_RATE_MISSED = 1 << 19
IMPOSSIBLE_EVENT = 1 << 20
RUNNING_TOTAL = 1 << 21
FAR_FROM_STATIONS = 1 << 24
UNLIKE_STATIONS = 1 << 25

# The values of `block_caution`, which marks the blocks that a caution is about. The others have 0.
ABOVE_OTHER_BLOCKS = 1
BELOW_OTHER_BLOCKS = 2
ABOVE_NEIGHBOURS = 3
BELOW_NEIGHBOURS = 4
LONE_BLOCK = 5
BLOCK_CAUTIONS = "none above_others below_others above_neighbours below_neighbours lone"


class Flag(NamedTuple):
    code: int
    meaning: str
    remedy: str


STATUSES = {
    "ok": Flag(OK, "a maximum of the likelihood was found", ""),
    "no_data": Flag(NO_DATA, "no block has a value", "This is expected in masked cells."),
    "too_few_blocks": Flag(
        TOO_FEW_BLOCKS,
        "fewer usable blocks than min_blocks, or under half as many peaks or exact values",
        "Use a longer record or pool='neighbours', or relax max_missing or any threshold.",
    ),
    "constant": Flag(
        CONSTANT, "every block has the same extreme", "Look for a mask or a stuck sensor."
    ),
    "no_maximum": Flag(
        NO_MAXIMUM,
        "the likelihood has no maximum with xi > -1",
        "Look for ties or a saturating sensor; for a short record, try shape_prior='geophysical'.",
    ),
    "bad_covariate": Flag(
        BAD_COVARIATE,
        "a covariate is absent, constant or collinear over the blocks in use",
        "Fill in or drop that covariate.",
    ),
    "not_positive": Flag(
        NOT_POSITIVE,
        "a proportional trend needs positive extremes",
        "Use trend='location' or 'location_scale'.",
    ),
    "no_station": Flag(
        NO_STATION,
        "the place has no gauge, and its region or its window has too few to interpolate from",
        "Check its label among the fit's regions=, or fit more stations.",
    ),
}

CAUTIONS = {
    "short_tail": Flag(
        SHORT_TAIL,
        "xi <= -0.5, where the usual standard errors and intervals do not hold",
        "Look at the diagnostics, and consider interval='bootstrap'.",
    ),
    "heavy_tail": Flag(
        HEAVY_TAIL,
        "xi > 0.5, so long return levels are very uncertain",
        "Look for outliers, and consider shape_prior='geophysical'.",
    ),
    "gaps_suspect": Flag(
        GAPS_SUSPECT,
        "the gaps do not act as if they fell at random",
        "Use method='events', or a season= that holds the extremes.",
    ),
    "no_complete_block": Flag(
        NO_COMPLETE_BLOCK,
        "no block is 90% observed",
        "For a list of events, use xevmiss.from_blocks; for a season masked by NaN, give season=.",
    ),
    "suspect_fill_value": Flag(
        SUSPECT_FILL_VALUE,
        "the smallest or largest value is a usual code for missing data, such as -9999",
        "If it is one, name it with missing_values=.",
    ),
    "extrapolated": Flag(
        EXTRAPOLATED,
        "a climate lies outside the range of those in the record",
        "Choose at= inside the record, or read the result as an extrapolation.",
    ),
    "extreme_left_out": Flag(
        EXTREME_LEFT_OUT,
        "the record's most extreme value lies in a part block at either end, which is left out",
        "Give edges='keep' to use that block.",
    ),
    "impossible_sign": Flag(
        IMPOSSIBLE_SIGN,
        "a return level has a sign that the data never have",
        "If the record cannot go below zero, as for a river that runs dry, give floor=0.",
    ),
    "short_record": Flag(
        SHORT_RECORD,
        "the record is far too short for the longest return period",
        "Ask for shorter return_periods, use a longer record, or borrow with pool='neighbours'.",
    ),
    "seasonal_blocks": Flag(
        SEASONAL_BLOCKS,
        "the blocks are shorter than a year, and their extremes follow the seasons",
        "Use yearly blocks, or one season= at a time.",
    ),
    "poor_integration": Flag(
        POOR_INTEGRATION,
        "the posterior could not be integrated accurately",
        "Give a narrower shape_prior=, or use interval='profile'.",
    ),
    "mostly_borrowed": Flag(
        MOSTLY_BORROWED,
        "the cell has no fit of its own, so its neighbours support this one",
        "Check that it is like its neighbours, and keep unlike places apart with regions=.",
    ),
    "unlike_neighbours": Flag(
        UNLIKE_NEIGHBOURS,
        "the cell's own record disagrees with its neighbours'",
        "Look for faults in it, keep unlike places apart with regions=, or fit it with no pool.",
    ),
    "curves_cross": Flag(
        CURVES_CROSS,
        "a longer window has a smaller total or a greater intensity than a shorter one",
        "Give the windows one shape with pool='windows', or ask for shorter return_periods.",
    ),
    "far_outside": Flag(
        FAR_OUTSIDE,
        "a value lies far outside the rest of the data",
        "Check its units, and that it is no code for missing data.",
    ),
    "trend_suspect": Flag(
        TREND_SUSPECT,
        "the extremes have a strong trend or a step, and are fitted as one climate",
        "Give covariates='year' or another covariate, or fit only the years of one climate.",
    ),
    "low_threshold": Flag(
        LOW_THRESHOLD,
        "the threshold is passed so often that it lies in the body of the data, not in its tail",
        "A threshold is a value, not a quantile. Raise it, or give peaks_per_year=4 instead.",
    ),
    "lone_extremes": Flag(
        LONE_EXTREMES,
        "great extremes stand alone in time, as historical floods do without their quiet years",
        "Add the years around them with an upper bound, or leave them out.",
    ),
    "coarser_step": Flag(
        COARSER_STEP,
        "whole blocks were sampled at a coarser step, and so count as mostly missing",
        "Count at the coarser step with step=; for a sum or a mean, lower min_periods=.",
    ),
    "peak_rate_missed": Flag(
        PEAK_RATE_MISSED,
        "no threshold gives nearly peaks_per_year events, since the values tie or run together",
        "Ask for fewer, or give threshold=.",
    ),
    "impossible_event": Flag(
        IMPOSSIBLE_EVENT,
        "the fit calls the value impossible, but the end of its distribution is uncertain",
        "Give interval='posterior' for predictive answers, which allow for that.",
    ),
    "running_total": Flag(
        RUNNING_TOTAL,
        "the values look like a running total, which only rises until it is reset",
        "If so, open the files with accumulation='running'. If not, give accumulation='step'.",
    ),
    "far_from_stations": Flag(
        FAR_FROM_STATIONS,
        "the place is much further from a station than the stations are from each other",
        "Check its coordinates. Add nearer stations, or read its levels as the network's mean.",
    ),
    "unlike_stations": Flag(
        UNLIKE_STATIONS,
        "a value of using= lies outside the range of the stations' values",
        "Check its units. Add stations like the place, or read its levels as an extrapolation.",
    ),
}
