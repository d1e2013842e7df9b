"""Progress bars, on standard error and only on a terminal."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

import rich.progress
from rich.console import Console

_T = TypeVar("_T")

stderr = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)


def track(
    items: Iterable[_T], description: str, *, total: int | None = None, show: bool = True
) -> Iterable[_T]:
    if not (show and stderr.is_terminal):
        return items
    return rich.progress.track(
        items, description, total, console=stderr, transient=True, refresh_per_second=4
    )
