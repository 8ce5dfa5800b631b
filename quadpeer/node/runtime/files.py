"""The state directory: one peer at a time, and files that a crash leaves either old or new."""

import asyncio
import contextlib
import os
import sys
import threading
from pathlib import Path

from quadpeer import limits
from quadpeer.api.hosting import close_in_children
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import QuadpeerError

_draft_locks: dict[Path, threading.Lock] = {}  # a cancelled save leaves its thread running


class FolderLock:
    """Keeps other peers out of a folder. A folder that cannot be locked is used all the same, as
    trouble with the disk must not stop a peer."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._descriptors: list[int] = []
        self._is_released = False
        close_in_children(self)

    def fileno(self) -> int:
        return self._descriptors[0] if self._descriptors else -1

    async def acquire(self) -> None:
        try:
            async with asyncio.timeout(limits.DISK_SECONDS):
                await off_loop(self, self._lock)
        except BlockingIOError:
            raise QuadpeerError(
                f"another peer is using the state directory {self._folder}: give each its own"
            ) from None
        except OSError:
            pass

    def release(self) -> None:
        self._is_released = True
        with contextlib.suppress(IndexError):
            os.close(self._descriptors.pop())

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            self._folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            finally:
                self._descriptors.append(descriptor)
                if self._is_released:  # the peer has stopped while the disk was slow
                    self.release()


def write_atomically(path: Path, text: str) -> None:
    write_draft(path, text)
    rename_draft(path)
    sync_folder(path.parent)


def write_draft(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        _draft_locks.setdefault(path, threading.Lock()),
        path.with_suffix(".new").open("w") as file,
    ):
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def rename_draft(path: Path) -> None:
    with _draft_locks[path]:
        path.with_suffix(".new").replace(path)


def sync_folder(folder: Path) -> None:
    """A rename outlasts a power cut only once its folder is synced."""
    if hasattr(os, "O_DIRECTORY"):
        descriptor = os.open(folder, os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
