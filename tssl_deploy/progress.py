"""Progress bars, on standard error and only on a terminal."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

_T = TypeVar("_T")

stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def counting(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances a bar."""
    if not stderr.is_terminal:
        yield lambda count: None
        return
    with Progress(console=stderr, transient=True, refresh_per_second=4) as bar:
        yield partial(bar.advance, bar.add_task(description, total=total))


def track(items: Sequence[_T], description: str) -> Iterator[_T]:
    with counting(description, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
