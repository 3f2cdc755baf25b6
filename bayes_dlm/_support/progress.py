"""A progress bar that appears only when the work turns out to be long, and word of what a wait is for."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
_PATIENCE = 2.0  # seconds


def say(message: str) -> None:
    """Tell the user something that is not a warning, on the stream of the progress bars.

    A program silences this as it does the notices of other libraries, by the level of the logger "bayes_dlm".
    """
    if logging.getLogger("bayes_dlm").isEnabledFor(logging.WARNING):
        print(message, file=sys.stderr, flush=True)


def progress(items: Iterable[Item], total: int, description: str, show: bool) -> Iterator[Item]:
    """Yield the items."""
    rest, began = iter(items), time.monotonic()
    for done, item in enumerate(rest, 1):
        yield item
        if show and done < total and time.monotonic() - began > _PATIENCE:
            from rich.console import Console
            from rich.progress import track

            yield from track(rest, description, total=total, completed=done, console=Console(stderr=True))
