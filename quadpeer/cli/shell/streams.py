"""Standard streams that never hold up or stop a long-running command.

A write only joins a bounded queue, which a thread empties. What does not fit, or cannot be written,
is dropped and counted. The descriptors' flags are never changed: other processes share them.
"""

import contextlib
import io
import logging
import os
import select
import sys
import threading
import time
from collections import deque
from typing import Any

from quadpeer.node.runtime.log import LogLine, count_dropped_lines

_QUEUE_BYTES = 256 << 10
_ATOMIC_BYTES = 4096  # a pipe keeps a write of this size apart from other processes' writes
_LINGER_SECONDS = 0.5
_DRAIN_SECONDS = 1.0


class _Outbox:
    """The queue for one destination. Its thread runs only while there is something to write."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._queue: deque[tuple[io.RawIOBase, bytes]] = deque()
        self._unwritten_bytes = 0
        self._has_thread = False
        self._unreported_lines = 0
        self._ends_mid_line = False

    def put(self, file: io.RawIOBase, data: bytes) -> None:
        with self._changed:
            if self._unwritten_bytes >= _QUEUE_BYTES:
                return self._drop(data)
            self._queue.append((file, data))
            self._unwritten_bytes += len(data)
            self._changed.notify_all()
            if not self._has_thread:
                with contextlib.suppress(RuntimeError):  # out of threads: the next line tries again
                    threading.Thread(target=self._write_queue, name="output", daemon=True).start()
                    self._has_thread = True

    def drain(self, deadline: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._unwritten_bytes, deadline - time.monotonic())

    def _write_queue(self) -> None:
        while batch := self._take():
            file, data = batch
            if lost := self._write(file, data):
                self._drop(lost)
            else:
                self._report_drops()
            with self._changed:
                self._unwritten_bytes -= len(data)
                self._changed.notify_all()

    def _take(self) -> tuple[io.RawIOBase, bytes] | None:
        with self._changed:
            queue = self._queue
            if not self._changed.wait_for(lambda: queue, _LINGER_SECONDS):
                self._has_thread = False
                return None
            file, data = queue.popleft()
            while queue and queue[0][0] is file and len(data) + len(queue[0][1]) <= _ATOMIC_BYTES:
                data += queue.popleft()[1]
            return file, data

    def _write(self, file: io.RawIOBase, data: bytes) -> bytes:
        """Returns the bytes that could not be written."""
        rest = b"\n" + data if self._ends_mid_line else data
        with contextlib.suppress(OSError, ValueError):
            while rest:
                if written := file.write(rest):
                    self._ends_mid_line = written < len(rest) and rest[written - 1] != ord("\n")
                    rest = rest[written:]
                else:  # the descriptor is non-blocking, and full
                    select.select([], [file], [])
        return rest[-len(data) :]

    def _drop(self, data: bytes) -> None:
        lines = data.count(b"\n") or 1
        count_dropped_lines(lines)
        with self._changed:
            self._unreported_lines += lines

    def _report_drops(self) -> None:
        with self._changed:
            if self._queue or not self._unreported_lines:
                return
            lines, self._unreported_lines = self._unreported_lines, 0
        entry = LogLine(event="lines of output were lost", lines=lines)
        logging.getLogger("quadpeer").warning(entry)


class _QueuedFile(io.RawIOBase):
    def __init__(self, file: io.RawIOBase, outbox: _Outbox) -> None:
        self._file = file
        self._outbox = outbox
        self._is_terminal = file.isatty()

    def write(self, data: Any) -> int:
        if data := bytes(data):
            self._outbox.put(self._file, data)
        return len(data)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._is_terminal

    def fileno(self) -> int:
        return self._file.fileno()


_outboxes: dict[tuple[int, int], _Outbox] = {}


def queue_output() -> None:
    """From now on, no write to `sys.stdout` or `sys.stderr` blocks or fails."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None or stream is not getattr(sys, f"__{name}__"):
            continue  # queued already, or replaced by a program that embeds this one
        # Two streams with one destination share a queue, so that their lines stay in order.
        facts = os.fstat(stream.fileno())
        outbox = _outboxes.setdefault((facts.st_dev, facts.st_ino), _Outbox())
        file: Any = _QueuedFile(getattr(stream.buffer, "raw", stream.buffer), outbox)
        queued = io.TextIOWrapper(file, stream.encoding, "backslashreplace", line_buffering=True)
        setattr(sys, name, queued)


def drain_output() -> None:
    """Give what is still queued a short while to be written."""
    deadline = time.monotonic() + _DRAIN_SECONDS
    for outbox in _outboxes.values():
        outbox.drain(deadline)
