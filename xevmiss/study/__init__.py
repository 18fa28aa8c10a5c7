"""The simulation study of Simpson and Northrop (2026), and scenarios with realistic gaps."""

from xevmiss.study.histograms import plot_histograms
from xevmiss.study.replicates import run
from xevmiss.study.scores import summarise
from xevmiss.study.study_tables import report

__all__ = ["plot_histograms", "report", "run", "summarise"]
