"""When counts are said to vary more than their family allows, and the warning."""

from bayes_dlm.families.counts import Counts, Poisson

LEAST_RATIO = 1.5  # of the counts' variance to the family's
LEAST_GAIN = 5.0  # in the log-likelihood; by chance, about one time in a thousand


def overdispersion_message(family: Counts, noise: str = "ARMA(0)") -> str:
    """Return the warning, with the ``noise`` that it suggests."""
    own_family = 'Use family="negative_binomial". Or add' if isinstance(family, Poisson) else "Add"
    return (
        f"The counts show over-dispersion: from one step to the next they vary more than the {family.name} family "
        "allows. Discounts and sigmas take that up, so forecasts can be far too high and wide. "
        f"{own_family} {noise} to the components: it is independent noise, which gives the counts the spread of a "
        f"{family.overdispersed}. If most counts are zero, also fix any discounts near 1. A season or regressor that "
        "the model lacks does the same harm."
    )
