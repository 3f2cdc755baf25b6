"""A progress bar that appears only when the work turns out to be long."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
_PATIENCE = 2.0  # seconds


def progress(items: Iterable[Item], total: int, description: str, show: bool) -> Iterator[Item]:
    """Yield the items."""
    rest, began, done = iter(items), time.monotonic(), 0
    for item in rest:
        yield item
        done += 1
        if show and done < total and time.monotonic() - began > _PATIENCE:
            from rich.console import Console
            from rich.progress import track

            yield from track(rest, description, total=total, completed=done, console=Console(stderr=True))
