"""Fit the airline passengers on logs and the default priors, print the results and write the plots to output/."""

import logging
from pathlib import Path

import bayes_dlm as dlm

if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the libraries' notices of a first run; warnings about the fit still show
    y = dlm.datasets.load("air_passengers").rename("passengers (thousands)")
    print("Fitting. The first run also compiles, which takes up to a minute.", flush=True)
    fit = dlm.DLM(dlm.Trend() + dlm.Seasonal(12), transform="log").fit(y, seed=1, progressbar=False)
    forecast = fit.forecast(24)
    print(fit, forecast, sep="\n\n")

    Path("output").mkdir(exist_ok=True)
    plots = {
        "fit": fit.plot(),
        "components": fit.plot_components(),
        "forecast": forecast.plot(),
        "priors": fit.plot_priors(),
    }
    for name, plot in plots.items():
        plot.figure.savefig(f"output/{name}.png", dpi=110)
        print(f"Wrote output/{name}.png")
