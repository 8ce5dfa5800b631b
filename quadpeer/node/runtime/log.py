"""Structured logging through the standard `quadpeer` logger, which the application configures."""

import logging
import threading
import time
from collections.abc import MutableMapping
from typing import Any

import structlog

_SUMMARY_SECONDS = 60.0
_KINDS_REMEMBERED = 128

_dropped = 0
_dropped_lock = threading.Lock()


def dropped_lines() -> int:
    """How many lines this process could not write to its standard streams, and gave up."""
    return _dropped


def count_dropped_lines(lines: int) -> None:
    global _dropped
    with _dropped_lock:
        _dropped += lines


class LogLine(dict[str, Any]):
    """A record's message. Its fields are there for a formatter that wants them."""

    def __str__(self) -> str:
        fields = (f"{key}={value!r}" for key, value in self.items() if key != "event")
        return " ".join([self["event"], *fields])


def _as_entry(_logger: object, _method: str, fields: MutableMapping[str, Any]) -> Any:
    return (LogLine(fields),), {}


class Log:
    def __init__(self, **bound: object) -> None:
        logger: structlog.stdlib.BoundLogger = structlog.wrap_logger(
            logging.getLogger("quadpeer"),
            processors=[structlog.stdlib.filter_by_level, _as_entry],
            wrapper_class=structlog.stdlib.BoundLogger,
        ).bind(**bound)
        self.debug, self.info = logger.debug, logger.info
        self.warning, self.error = logger.warning, logger.error
        self._repeats: dict[tuple[str, str], int] = {}
        self._summarized_at = time.monotonic()

    def recurring(self, event: str, cause: str, **fields: object) -> None:
        """Warn at once the first time. Repeats are counted, and summed up once a minute."""
        if (event, cause) in self._repeats:
            self._repeats[event, cause] += 1
        elif len(self._repeats) < _KINDS_REMEMBERED:
            self._repeats[event, cause] = 0
            self.warning(event, cause=cause, **fields)

    def end(self, event: str, cause: str | None = None) -> None:
        """The trouble is over, so it gets no summary. If it returns, it is logged at once."""
        for kind in [kind for kind in self._repeats if kind[0] == event]:
            if cause in (None, kind[1]):
                del self._repeats[kind]

    def summarize_if_due(self) -> None:
        if time.monotonic() - self._summarized_at < _SUMMARY_SECONDS:
            return
        self._summarized_at = time.monotonic()
        self._repeats = {kind: repeats for kind, repeats in self._repeats.items() if repeats}
        for (event, cause), repeats in self._repeats.items():
            self.warning(event, cause=cause, repeats_in_last_minute=repeats)
        self._repeats = dict.fromkeys(self._repeats, 0)
