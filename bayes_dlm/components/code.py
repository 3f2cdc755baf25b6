"""A model as code that a user can copy."""

import re
import sys

import numpy as np

from bayes_dlm.components.holidays import Holidays, with_every_date
from bayes_dlm.components.immutable import call_text
from bayes_dlm.components.parameters import PARTIAL
from bayes_dlm.components.specification import Specification, layout_of

_TEXT_OR_CLASS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?P<name>\b[A-Z]\w*\()""")


def as_code(spec: Specification) -> str:
    """Return a model's repr with the package's usual prefix on each class, and all of its dates and arrays."""
    # No constructor takes a prior on a partial autocorrelation.
    partials = {p.name: p.value for p in layout_of(spec).parameters if p.role is PARTIAL and p.value is not None}
    with np.printoptions(threshold=sys.maxsize):
        text = repr(spec.replace(**dict.fromkeys(partials))) + call_text(".replace", **partials) * bool(partials)
    for part in spec.components:
        if isinstance(part, Holidays):
            text = text.replace(repr(part), with_every_date(part))
    return _TEXT_OR_CLASS.sub(lambda found: "dlm." * bool(found["name"]) + found[0], text)
