"""Structured logging through the standard `quadpeer` logger, which the application configures."""

import logging
import threading
import time
from typing import Any

_SUMMARY_SECONDS = 60.0
_KINDS_REMEMBERED = 128

# `logging` refuses an extra field that has the name of one of a record's own.
_RESERVED = {*vars(logging.makeLogRecord({})), "message", "asctime"}

_logger = logging.getLogger("quadpeer")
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


class Log:
    """A line's fields are also attributes of its record, where JSON formatters look for them."""

    def __init__(self, **bound: object) -> None:
        self._bound = bound
        self._repeats: dict[tuple[str, str], int] = {}
        self._summarized_at = time.monotonic()

    def debug(self, event: str, /, **fields: object) -> None:
        self._log(logging.DEBUG, event, fields)

    def info(self, event: str, /, **fields: object) -> None:
        self._log(logging.INFO, event, fields)

    def warning(self, event: str, /, **fields: object) -> None:
        self._log(logging.WARNING, event, fields)

    def error(self, event: str, /, **fields: object) -> None:
        self._log(logging.ERROR, event, fields)

    def recurring(self, event: str, cause: str, **fields: object) -> None:
        """Warn at once the first time. Repeats are counted, and summed up once a minute."""
        if (event, cause) in self._repeats:
            self._repeats[event, cause] += 1
        elif len(self._repeats) < _KINDS_REMEMBERED:
            self._repeats[event, cause] = 0
            self._log(logging.WARNING, event, {"cause": cause, **fields})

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

    def _log(self, level: int, event: str, fields: dict[str, Any]) -> None:
        """The field `exc_info` is an exception, whose traceback goes with the record."""
        if _logger.isEnabledFor(level):
            error = fields.pop("exc_info", None)
            line = LogLine(self._bound, **fields, event=event)
            extra = {f"quadpeer_{k}" if k in _RESERVED else k: value for k, value in line.items()}
            _logger.log(level, line, exc_info=error, extra=extra, stacklevel=3)
