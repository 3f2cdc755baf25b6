"""Warnings, and the lists and counts in messages."""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any


class DLMWarning(UserWarning):
    """The result stands, but something about the data, the model or the sampling needs a look.

    The package gives its warnings in this category, so one filter can silence them or turn them into errors.

    Examples
    --------
    >>> import warnings
    >>> import bayes_dlm as dlm
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", dlm.DLMWarning)
    ...     season = dlm.Seasonal(365)
    >>> caught[0].category.__name__
    'DLMWarning'
    """


_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that takes the messages of `warn` in this thread, in place of their being raised.

    ``warnings.catch_warnings`` cannot do this: it changes the whole process, so threads undo each other.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Hold back warnings until the end, and then give each different one once."""
    with collecting_warnings() as messages:
        yield
    warn_of(*dict.fromkeys(messages))


def warn(message: str) -> None:
    """Raise a ``DLMWarning`` that points at the user's own line."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame = sys._getframe()
    level = 1
    ours = str(Path(__file__).parents[1]), contextlib.__file__
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DLMWarning, stacklevel=level)


def warn_of(*messages: str) -> None:
    """Raise a warning for each message that is not empty."""
    for message in filter(None, messages):
        warn(message)


def counted(count: float, thing: str) -> str:
    """Return "1 step" or "2 steps"."""
    number = f"{count:.0f}" if count >= 10**4 else f"{count:.4g}"
    return f"{number} {thing}{'s' * (number != '1')}"


def listing(items: Iterable[Any], most: int = 40) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "") or "none"
