"""The exact posterior for counts: Laplace's approximation, corrected by particles."""
