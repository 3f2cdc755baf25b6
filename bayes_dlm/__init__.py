"""Bayesian dynamic linear models as PyMC models."""

from bayes_dlm import checks, classical, datasets, limits
from bayes_dlm.classical.structure import Structure
from bayes_dlm.comparing import compare, model_probabilities
from bayes_dlm.dglm.nonlinear import NonLinear
from bayes_dlm.estimates import MLE, hodrick_prescott, whittaker
from bayes_dlm.filtered import Filtered
from bayes_dlm.fit import Fit
from bayes_dlm.folders import redirect_caches
from bayes_dlm.many import fit_many
from bayes_dlm.messages import DLMWarning
from bayes_dlm.model import DGLM, DLM
from bayes_dlm.results import Forecast, Smoothed
from bayes_dlm.spec.autoregressions import ARMA, ARTrend
from bayes_dlm.spec.custom import Custom
from bayes_dlm.spec.interventions import Intervention
from bayes_dlm.spec.observation import Conjugate
from bayes_dlm.spec.priors import Prior, Ratio
from bayes_dlm.spec.regressions import Pulse, Regression, Step
from bayes_dlm.spec.seasons import Cycle, Fourier, Seasonal
from bayes_dlm.spec.starts import ConsistentStart, DiffuseStart, NormalStart
from bayes_dlm.spec.trends import Level, Trend

__version__ = "0.1.0"
__all__ = [
    "ARMA",
    "DGLM",
    "DLM",
    "MLE",
    "ARTrend",
    "Conjugate",
    "ConsistentStart",
    "Custom",
    "Cycle",
    "DLMWarning",
    "DiffuseStart",
    "Filtered",
    "Fit",
    "Forecast",
    "Fourier",
    "Intervention",
    "Level",
    "NonLinear",
    "NormalStart",
    "Prior",
    "Pulse",
    "Ratio",
    "Regression",
    "Seasonal",
    "Smoothed",
    "Step",
    "Structure",
    "Trend",
    "checks",
    "classical",
    "compare",
    "datasets",
    "fit_many",
    "hodrick_prescott",
    "limits",
    "model_probabilities",
    "whittaker",
]

redirect_caches()
del redirect_caches
