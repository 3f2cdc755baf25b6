"""A call of every public method, and the table of methods against kinds of model in docs/methods.md.

`python -m tests.conformance.methods` prints that table. test_posteriors.py makes every call.
"""

import pandas as pd
import pymc as pm

import bayes_dlm as dlm
from tests.conformance.kinds import KINDS, SEVERAL, N


def each(reports, name="table"):
    """Return a table of one report, or of those of several series."""
    return pd.concat([getattr(one, name) for one in (reports.values() if isinstance(reports, dict) else [reports])])


def calls(kind, sampler):
    """Return a call of each public method that takes arguments, or that needs the parameters free or fixed."""
    y, X, fixed, fit = kind.y, kind.X, kind.model, kind.fit(sampler)
    free, few = fit.model, type(fit)(fit._posterior.thinned(200))
    filtered, quiet = kind.has_filter and fixed.filter(y, X), {"seed": 0, "tune": 20, "progressbar": False}
    index, index_X = kind.index, None if X is None else X.iloc[:N]

    def observe():
        with pm.Model():
            return free.observe("series", y, X)

    found = {
        fixed: {
            "backtest": lambda: each(fixed.backtest(y, X, origins=index[[65, 70]], horizon=2, draws=20, **quiet)),
            "calibrate": lambda: (
                fixed.calibrate(
                    y if isinstance(index, pd.DatetimeIndex) or y.ndim > 1 else N,
                    index_X,
                    simulations=10,
                    draws=99,
                    **quiet,
                ).table
            ),
            "filter": lambda: fixed.filter(y, X).mean,
            "fit": fit.summary,
            "impact": lambda: each(fixed.impact(y, X, at=index[70], draws=20, **quiet), "pointwise"),
            "loglik": lambda: fixed.loglik(y, X),
            "mle": lambda: free.mle(y, X).loglik,
            "observe": observe,
            "prior_predictive": lambda: each(free.prior_predictive(y, X, draws=10, seed=0)),
            "priors": lambda: free.priors(y, X),
            "profile": lambda: free.profile(y, X, **{kind.free: [fit.summary()["mean"][kind.free]]}).table,
            "replace": fixed.replace,
            "sample_states": lambda: fixed.sample_states(y, X, draws=2),
            "mean_correction": lambda: fixed.sample_states(y, X, draws=2, method="mean_correction"),
            "simulate": lambda: fixed.simulate(index, index_X, seed=0).y,
            "smooth": lambda: fixed.smooth(y, X).mean,
            "to_pymc": lambda: free.to_pymc(y, X),
            **({"structure": lambda: fixed.structure().W} if isinstance(fixed, dlm.DLM) else {}),
        },
        fit: {
            "components": lambda: few.components(draws=4),
            "coverage": lambda: each(few.coverage(draws=4)),
            "diagnostics": lambda: each(few.diagnostics(draws=4))["p_value"],
            "filtered_states": lambda: few.filtered_states(draws=4).to_dataarray().isel(time=-1),
            "forecast": lambda: few.forecast(2, X, draws=4).to_frame(),
            "forecast(origin=)": lambda: few.forecast(2, X, draws=4, origin=index[69]).to_frame(),
            "forecast(...).sum": lambda: few.forecast(2, X, draws=4).sum().mean,
            "lfo": lambda: fit.lfo(N - 4).table["elpd"],
            "log_likelihood": few.log_likelihood,
            "loo": lambda: few.loo().elpd,
            "outliers": lambda: few.outliers(draws=4).verdict,
            "plot": lambda: few.plot(draws=4),
            "plot_components": lambda: few.plot_components(draws=4),
            "plot_forecast": lambda: few.plot_forecast(2, X),
            "plot_priors": few.plot_priors,
            "predictive_check": lambda: each(few.predictive_check(draws=4)),
            "relevance": lambda: few.relevance().table,
            "sensitivity": lambda: few.sensitivity(2, X).table.drop(columns="diagnosis"),
            "states": lambda: few.states(draws=4),
            "summarize_components": lambda: few.summarize_components(draws=4).to_dataarray(),
            "summarize_states": lambda: few.summarize_states(draws=4).to_dataarray(),
            "summary": fit.summary,
            "try_priors": lambda: few.try_priors(**{kind.free: kind.prior}).table["mean"],
            "update": lambda: fixed.fit(y.iloc[:69], X, draws=20, **quiet).update(y.iloc[69:], X).forecast(1, X).mean,
        },
    }
    if filtered:
        found[filtered] = {
            "diagnostics": lambda: each(filtered.diagnostics())["p_value"],
            "forecast": lambda: filtered.forecast(2, X, draws=4).draws,
            "plot": filtered.plot,
            "update": lambda: filtered.update(y.dropna().iloc[-1:].to_numpy(), X).mean[-1],
        }
    if isinstance(filtered, dlm.Filtered):
        found[filtered] |= {
            "monitor": lambda: filtered.monitor(intervene=True).filtered.loglik,
            "table": filtered.table,
        }
    return found


def refusals_of(kind):
    """Return the methods that a kind refuses, each with a part of its message."""
    found = kind.refusals | ({} if "Student" in kind.name else {"outliers": "give obs_dof"})
    parts = kind.model.components
    if not any(isinstance(part, dlm.Regression) and "discount" not in part.slots for part in parts):
        found["relevance"] = "needs a Regression"
    return found


NAMED = {kind.name: kind for kind in KINDS}
COLUMNS = {
    "`DLM`": NAMED["level"],
    "Student-t": NAMED["Student-t noise and shocks"],
    "`DGLM`, linear Bayes": NAMED["small counts"],
    "`DGLM`, exact": NAMED["exact poisson"],
    "`MDLM`": SEVERAL,
}
OF_A_MODEL = (
    "fit observe to_pymc priors prior_predictive calibrate mle profile loglik filter smooth sample_states simulate "
    "backtest impact"
)
OF_A_FIT = (
    "summary states components summarize_states summarize_components filtered_states forecast forecast(origin=) "
    "forecast(...).sum update log_likelihood loo lfo coverage diagnostics outliers relevance predictive_check "
    "sensitivity try_priors plot plot_forecast plot_components plot_priors"
)
# Why a kind refuses a method: the number of a note under the table.
NOTES = {
    "Student-t": {"mle": 1, "profile": 1, "loglik": 1, "log_likelihood": 1}
    | dict.fromkeys(["filter", "filtered_states", "coverage", "forecast(origin=)"], 2),
    "`DGLM`, linear Bayes": {"loo": 3, "outliers": 4},
    "`DGLM`, exact": {"log_likelihood": 1, "outliers": 4} | dict.fromkeys(["filter", "filtered_states", "coverage"], 2),
    "`DLM`": {"outliers": 4},
    "`MDLM`": {"outliers": 4},
}
# These rows of KINDS have no regressor, or no free parameter once it is fixed. Others of their kind take the method.
ONLY_THIS_MODEL = {"needs a Regression", "Free a parameter"}


def table():
    """Return the table in Markdown."""
    lines = [f"| Method | {' | '.join(COLUMNS)} | `Combination` |", "|---" * (len(COLUMNS) + 2) + "|"]
    for owner, methods in (("model", OF_A_MODEL), ("fit", OF_A_FIT)):
        for method in methods.split():
            cells = []
            for column, kind in COLUMNS.items():
                is_refused = refusals_of(kind).get(method, "needs a Regression") not in ONLY_THIS_MODEL
                cells.append(f"note {NOTES[column][method]}" if is_refused else "✓")
            is_pooled = method.partition("(")[0] in dir(dlm.Combination)
            cells.append("✓" if is_pooled else "" if owner == "model" else "note 5")
            lines.append(f"| `{owner}.{method}` | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
