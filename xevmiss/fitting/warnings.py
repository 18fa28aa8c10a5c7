"""The cautions that are worth a warning."""

import numpy as np

from xevmiss.flags import CAUTIONS
from xevmiss.kernels.codes import OK

# The gap check has a level of 1%, so it fires in some cells of any large grid.
GAPS_SUSPECT_SHARE = 0.05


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
