"""Dynamic generalised linear models: conjugate updating with linear Bayes."""
