"""What the checks return: a table, a plot and a sentence of verdict."""

from bayes_dlm.api.reports.base import Report
from bayes_dlm.api.reports.one_model import Coverage, Diagnostics, Monitor, PredictiveCheck
from bayes_dlm.api.reports.outliers import Outliers
from bayes_dlm.api.reports.priors import Calibration, PriorStudy, Sensitivity
from bayes_dlm.api.reports.relevance import Relevance
from bayes_dlm.api.reports.scores import Backtest, Comparison, Criteria, LeaveFutureOut, ModelProbabilities, Profile

__all__ = [
    "Backtest",
    "Calibration",
    "Comparison",
    "Coverage",
    "Criteria",
    "Diagnostics",
    "LeaveFutureOut",
    "ModelProbabilities",
    "Monitor",
    "Outliers",
    "PredictiveCheck",
    "PriorStudy",
    "Profile",
    "Relevance",
    "Report",
    "Sensitivity",
]
