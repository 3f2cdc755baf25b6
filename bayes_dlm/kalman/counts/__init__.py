"""The filters for counts: linear Bayes, Laplace's method and particles."""
