"""Results go to standard output; progress, warnings and errors to standard error."""

from __future__ import annotations

import json
import logging
import os
import shlex
import subprocess
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from tssl_deploy.progress import stderr

stdout = Console(markup=False, highlight=False, emoji=False)


class _Messages(logging.Handler):
    """Prints log records to standard error, and each warning only once."""

    def __init__(self) -> None:
        super().__init__()
        self.warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            stderr.print(message)
        elif message not in self.warned:
            self.warned.add(message)
            stderr.print(f"warning: {message}", style="yellow")


def show_messages() -> None:
    handler = _Messages()
    for package in ("tssl_deploy", "exporters", "hardware_models"):
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


def say(text: str = "", style: str | None = None) -> None:
    """A line that is never wrapped, so that a command in it can be copied."""
    stdout.print(text, style=style, soft_wrap=True)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False))


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        table.add_column(column, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    stdout.print(table)


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.2f} %"


def command_line(*words: object) -> str:
    texts = [str(word) for word in words]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)
