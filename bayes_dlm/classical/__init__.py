"""The classical estimates that a course sets beside the posterior."""

from bayes_dlm.classical.least_squares import least_squares_coefficients
from bayes_dlm.classical.moments import error_inflation, moment_variances
from bayes_dlm.classical.quadratic import quadratic_variances

__all__ = ["error_inflation", "least_squares_coefficients", "moment_variances", "quadratic_variances"]
