"""The statuses and cautions of a fit: their codes, meanings and remedies."""

from typing import NamedTuple

# Saved fits hold these numbers, so they never change.
OK, NO_DATA, TOO_FEW_BLOCKS, CONSTANT, NO_MAXIMUM, BAD_COVARIATE, NOT_POSITIVE = range(7)
SHORT_TAIL, HEAVY_TAIL, GAPS_SUSPECT, NO_COMPLETE_BLOCK, SUSPECT_FILL_VALUE, EXTRAPOLATED = (
    1 << bit for bit in range(6)
)


class Flag(NamedTuple):
    code: int
    meaning: str
    remedy: str


STATUSES = {
    "ok": Flag(OK, "a maximum of the likelihood was found", ""),
    "no_data": Flag(NO_DATA, "no block has a value", "This is expected in masked cells."),
    "too_few_blocks": Flag(
        TOO_FEW_BLOCKS,
        "fewer usable blocks than min_blocks",
        "Use a longer record or a shorter block, or relax min_blocks or max_missing.",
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
        "at lies outside the covariates of the blocks in use",
        "Choose at= inside the record, or read the result as an extrapolation.",
    ),
}
