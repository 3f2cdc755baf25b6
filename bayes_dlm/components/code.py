"""A model as code that a user can copy."""

import re

from bayes_dlm.components.holidays import Holidays, with_every_date
from bayes_dlm.components.specification import Specification

_TEXT_OR_CLASS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?P<name>\b[A-Z]\w*\()""")


def as_code(spec: Specification) -> str:
    """Return a model's repr with the package's usual prefix on each class, and all the dates of its holidays."""
    text = repr(spec)
    for part in spec.components:
        if isinstance(part, Holidays):
            text = text.replace(repr(part), with_every_date(part))
    return _TEXT_OR_CLASS.sub(lambda found: "dlm." * bool(found["name"]) + found[0], text)
