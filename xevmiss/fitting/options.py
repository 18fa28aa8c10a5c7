"""The options that say which model is fitted, and how."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xevmiss.messages import fraction, require_choice, whole_number
from xevmiss.results.options import as_interval, as_periods
from xevmiss.stats.fitting import Selection
from xevmiss.stats.intervals import Interval
from xevmiss.stats.methods import DISCARD_ABOVE, METHODS
from xevmiss.stats.model import TRENDS


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelOptions:
    method: str = "adjust"
    max_missing: float | None = None
    min_blocks: int = 10
    return_periods: Any = (10, 25, 50, 100)
    interval: str | None = "profile"
    confidence: float = 0.95
    n_bootstrap: int = 1000
    seed: int = 0
    shape_prior: Any = None
    covariates: Any = None
    trend: str | None = None
    at: Any = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        if self.trend is not None:
            require_choice("trend", self.trend, [name for name in TRENDS if name])
        self.as_attributes()  # This checks the rest, before any long work starts.

    @property
    def selection(self) -> Selection:
        limit = self._max_missing()
        min_blocks = whole_number("min_blocks", self.min_blocks, 1)
        return Selection(self.method, 1.0 if limit is None else limit, min_blocks)

    @property
    def interval_settings(self) -> Interval:
        return as_interval(self.interval, self.confidence, self.n_bootstrap, self.seed)

    @property
    def prior(self) -> str | tuple[float, float] | None:
        given = self.shape_prior
        if given is None or (isinstance(given, str) and given == "geophysical"):
            return given
        pair = np.asarray(given)
        is_pair = pair.shape == (2,) and pair.dtype.kind in "iuf" and np.isfinite(pair).all()
        if not (is_pair and pair[0] > -1 and pair[1] > 0):
            raise ValueError(
                f"shape_prior={given!r} is not known. Give 'geophysical', or the (mean, sd) of a "
                "normal prior on xi, with a mean above -1 and a positive sd, such as (0.1, 0.15)."
            )
        return float(pair[0]), float(pair[1])

    def _max_missing(self) -> float | None:
        if self.max_missing is None:
            return DISCARD_ABOVE if self.method == "discard" else None
        return fraction("max_missing", self.max_missing, 0.5, allows_ends=True)

    def as_attributes(self) -> dict[str, Any]:
        interval = self.interval_settings
        return {
            "method": self.method,
            "max_missing": self._max_missing(),
            "min_blocks": self.selection.min_blocks,
            "return_periods": tuple(as_periods(self.return_periods).tolist()),
            "interval": interval.method,
            "confidence": interval.confidence,
            "n_bootstrap": interval.n_bootstrap,
            "seed": interval.seed,
            "shape_prior": self.prior,
        }
