"""A line on standard error that says how long work is going."""

import sys
import time
from typing import Self

import click

_TERMINAL_SECONDS, _LOG_SECONDS = 0.1, 2.0


class Progress:
    """On a terminal the line is rewritten in place. A pipe gets a new line now and then."""

    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._shown_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._in_place:
            click.echo("\r\x1b[K", err=True, nl=False)

    def show(self, text: str) -> None:
        now = time.monotonic()
        if now - self._shown_at >= (_TERMINAL_SECONDS if self._in_place else _LOG_SECONDS):
            self._shown_at = now
            click.echo(
                f"\r{text}\x1b[K" if self._in_place else text, err=True, nl=not self._in_place
            )
