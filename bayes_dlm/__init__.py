"""Bayesian dynamic linear models as PyMC models.

Add components such as `Level`, `Trend` and `Seasonal` to make a `DLM`, or a `DGLM` for counts. ``model.fit(y)``
samples the free parameters, and ``model.mle(y)`` estimates them. With all of them fixed, ``model.filter(y)`` and
``model.smooth(y)`` give the textbook analysis. ``auto(y)`` chooses and combines models by itself, and an
`MDLM` takes several series at once.

Examples
--------
>>> import bayes_dlm as dlm
>>> nile = dlm.datasets.load("nile")
>>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
>>> fit.forecast(3).to_frame().index.tolist()
[1971, 1972, 1973]
"""

from bayes_dlm import _old_paths, checks, classical, datasets, limits
from bayes_dlm._support.folders import redirect_caches
from bayes_dlm._support.messages import DLMWarning
from bayes_dlm.api.automatic import auto
from bayes_dlm.api.combination import Combination, combine
from bayes_dlm.api.comparing import compare, model_probabilities
from bayes_dlm.api.dlm import DGLM, DLM
from bayes_dlm.api.filtered import Filtered
from bayes_dlm.api.fit import Fit
from bayes_dlm.api.forecast import Forecast
from bayes_dlm.api.many import fit_many
from bayes_dlm.api.mdlm import MDLM
from bayes_dlm.api.mle import MLE
from bayes_dlm.api.smoothed import Smoothed
from bayes_dlm.api.whittaker import hodrick_prescott, whittaker
from bayes_dlm.classical.structure import Structure
from bayes_dlm.components.autoregressions import ARMA, ARTrend
from bayes_dlm.components.custom import Custom
from bayes_dlm.components.harmonics import Cycle, Fourier
from bayes_dlm.components.holidays import Holidays
from bayes_dlm.components.interventions import Intervention
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.components.observation import Conjugate
from bayes_dlm.components.priors import Prior, Ratio
from bayes_dlm.components.regressions import Pulse, Regression, Step
from bayes_dlm.components.seasons import Seasonal
from bayes_dlm.components.starts import ConsistentStart, DiffuseStart, NormalStart
from bayes_dlm.components.trends import Level, Trend
from bayes_dlm.families.transforms import Logit

__version__ = "0.3.0"
__all__ = [
    "ARMA",
    "DGLM",
    "DLM",
    "MDLM",
    "MLE",
    "ARTrend",
    "Combination",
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
    "Holidays",
    "Intervention",
    "Level",
    "Logit",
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
    "auto",
    "checks",
    "classical",
    "combine",
    "compare",
    "datasets",
    "fit_many",
    "hodrick_prescott",
    "limits",
    "model_probabilities",
    "whittaker",
]

redirect_caches()
_old_paths.register()
del redirect_caches
