"""The public names and signatures.

A program written against a release must keep working. Adding a line to data/public_api.txt is safe; changing or
removing one may break that promise. `python -m tests.test_public_api` prints the list.
"""

import importlib
import inspect
import pickle
from functools import cached_property
from pathlib import Path

import bayes_dlm as dlm
from bayes_dlm import estimates, many, reports, results
from bayes_dlm.api import fit, impact, joint_filtered, joint_forecast
from bayes_dlm.classical import moments, quadratic, structure

RETURNED = [
    *(kind for kind in vars(reports).values() if inspect.isclass(kind) and issubclass(kind, reports.Report)),
    *(estimates.Whittaker, estimates.LikelihoodRatio, many.Fits, impact.Impact, impact.Placebo, results.Simulation),
    *(moments.MomentEstimates, quadratic.QuadraticEstimates, structure.SteadyState, structure.ARIMA),
    *(fit.JointFit, joint_filtered.JointFiltered, joint_filtered.JointSmoothed, joint_forecast.JointForecast),
]
MADE_FOR_YOU = [
    *RETURNED,
    *(dlm.Fit, dlm.Combination, dlm.Filtered, dlm.Smoothed, dlm.Forecast, dlm.MLE, dlm.Structure, dlm.DLMWarning),
]


def public():
    """Yield every public name with its object."""
    found = {name: getattr(dlm, name) for name in dlm.__all__} | {kind.__name__: kind for kind in RETURNED}
    for name, item in sorted(found.items()):
        yield name, item
        for member in getattr(item, "__all__", ()):
            yield f"{name}.{member}", getattr(item, member)
        for member in dir(item) if inspect.isclass(item) else ():
            ours = any(member in vars(base) and base.__module__.startswith("bayes_dlm") for base in item.__mro__)
            if ours and not member.startswith("_") and member != "default_name":
                yield f"{name}.{member}", getattr(item, member)


def describe(name, item):
    if not callable(item) or item in MADE_FOR_YOU:
        fields = (
            inspect.getdoc(item).partition("Attributes\n----------\n")[2].splitlines() if inspect.isclass(item) else []
        )
        return " ".join([name, *(line.partition(" :")[0] for line in fields if line[:1].strip())])
    signature = inspect.signature(item)
    plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return f"{name}{signature.replace(parameters=plain, return_annotation=signature.empty)}"


def test_names_and_signatures_are_pinned():
    pinned = (Path(__file__).parent / "data" / "public_api.txt").read_text().splitlines()
    assert [describe(*entry) for entry in public()] == pinned


def test_every_public_name_is_documented():
    documentable = [
        (name, item) for name, item in public() if callable(item) or isinstance(item, property | cached_property)
    ]
    assert [name for name, item in documentable if not inspect.getdoc(item)] == []
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert [name for name in dlm.__all__ if f"`{name}" not in page] == []


def test_every_pinned_name_imports_from_where_the_first_release_had_it():
    current = dict(public())
    for line in (Path(__file__).parent / "data" / "first_release_paths.txt").read_text().splitlines():
        module, name = line.split()
        assert getattr(importlib.import_module(module), name) is current[name]


def test_a_model_that_the_first_release_pickled_opens():
    """This file must open in every later version. Never write it again."""
    with (Path(__file__).parent / "data" / "first_release_model.pickle").open("rb") as file:
        model = pickle.load(file)
    assert model == dlm.DLM(dlm.Trend(sigma=(dlm.Prior("HalfNormal", sigma=1), 0)) + dlm.Seasonal(4), obs_sigma=2)


if __name__ == "__main__":
    print(*(describe(*entry) for entry in public()), sep="\n")
