"""A line on standard error that says how long work is going."""

import sys
import time
from collections.abc import Callable
from typing import Self

import click

_TERMINAL_SECONDS, _LOG_SECONDS = 0.1, 2.0
_SHARE_OF_TIME = 0.04


class ProgressLine:
    """On a terminal the line is rewritten in place. A pipe gets a new line now and then."""

    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._interval = _TERMINAL_SECONDS if self._in_place else _LOG_SECONDS
        self._due_at = time.monotonic() + self._interval

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._in_place:
            click.echo("\r\x1b[K", err=True, nl=False)

    def show(self, text: str | Callable[[], str]) -> None:
        """Text that is costly to work out can be a function. It is called only when the line is
        due, and so seldom that it takes little of the time."""
        began_at = time.monotonic()
        if began_at >= self._due_at:
            line = text if isinstance(text, str) else text()
            click.echo(
                f"\r{line}\x1b[K" if self._in_place else line, err=True, nl=not self._in_place
            )
            cost = time.monotonic() - began_at
            self._due_at = began_at + max(self._interval, cost / _SHARE_OF_TIME)
