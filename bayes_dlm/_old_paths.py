"""The modules of earlier releases, so that what programs and pickles import from them is still there."""

import sys
from importlib import import_module
from types import ModuleType

_COMPONENTS = (
    "autoregressions component custom immutable interventions observation parameters priors regressions "
    "specification starts trends"
)
# Each old module, after its package, and the modules that now hold its contents.
_MOVED = {
    "comparing": ["api.comparing"],
    "estimates": ["api.mle", "api.whittaker"],
    "filtered": ["api.filtered"],
    "fit": ["api.fit"],
    "many": ["api.many"],
    "messages": ["_support.messages", "_support.arguments"],
    "model": ["api.model", "api.dlm"],
    "reports": ["api.reports"],
    "results": ["api.forecast", "api.smoothed"],
    "api.joint_fit": ["api.fit"],
    "dglm": [],
    "dglm.nonlinear": ["components.nonlinear"],
    "spec": [],
    **{f"spec.{name}": [f"components.{name}"] for name in _COMPONENTS.split()},
    "spec.seasons": ["components.seasons", "components.harmonics"],
}


def register() -> None:
    """Make each old module importable."""
    for old, homes in _MOVED.items():
        name = f"bayes_dlm.{old}"
        module = sys.modules[name] = ModuleType(name, f"Now in: {', '.join(homes) or 'bayes_dlm'}.")
        for home in homes:
            contents = vars(import_module(f"bayes_dlm.{home}"))
            vars(module).update({key: value for key, value in contents.items() if not key.startswith("_")})
        package, _, own_name = name.rpartition(".")
        setattr(sys.modules[package], own_name, module)
