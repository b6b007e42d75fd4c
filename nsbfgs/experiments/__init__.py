"""The functions behind the commands `solve`, `compare`, `sweep` and `report`."""

from nsbfgs.experiments._cell import solve
from nsbfgs.experiments._compare import Comparison, compare
from nsbfgs.experiments._report import report
from nsbfgs.experiments._results_file import ResultsFileError, read_results
from nsbfgs.experiments._sweep import SweepSummary, sweep

__all__ = [
    "Comparison",
    "ResultsFileError",
    "SweepSummary",
    "compare",
    "read_results",
    "report",
    "solve",
    "sweep",
]
