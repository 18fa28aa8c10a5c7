"""The simulation study of Simpson and Northrop (2026), and scenarios with realistic gaps."""

from xevmiss.study.scores import plot_histograms, report, summarise
from xevmiss.study.simulation import run

__all__ = ["plot_histograms", "report", "run", "summarise"]
