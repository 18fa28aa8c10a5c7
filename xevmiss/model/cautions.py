"""When a fit is cautioned, and which cautions are worth a warning."""

import numpy as np

from xevmiss.core.statuses import CAUTIONS, OK

# The gap check has a level of 1%, so it fires in some cells of any large grid.
GAPS_SUSPECT_SHARE = 0.05
GAP_CHECK_CRITICAL = 6.6348966010212145  # The 99% point of chi-squared with one degree of freedom
WELL_OBSERVED = 0.9


def caution_notes(status: np.ndarray, cautions: np.ndarray, *, counted: bool) -> list[str]:
    """One note for each. Without counts the words are fixed, so that Python shows them once."""
    notes = []
    for name in ("no_complete_block", "suspect_fill_value", "gaps_suspect"):
        flag = CAUTIONS[name]
        count = np.count_nonzero(cautions & flag.code)
        usual = GAPS_SUSPECT_SHARE * np.count_nonzero(status == OK) if name == "gaps_suspect" else 0
        if count > usual:
            cells = f"{count:,} of {cautions.size:,}" if counted else "some"
            notes.append(f"In {cells} cells {flag.meaning} ({name}). {flag.remedy}")
    return notes


def is_extrapolated(at: np.ndarray, covariate: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Whether `at` lies outside the covariate's range over the blocks in use (the last axis)."""
    used = np.where(weight > 0, covariate, np.nan)
    lowest = np.fmin.reduce(used, axis=-1, initial=np.nan)
    highest = np.fmax.reduce(used, axis=-1, initial=np.nan)
    return np.asarray((at < lowest) | (at > highest))
