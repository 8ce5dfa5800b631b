"""Writing a file so that a crash or a power cut leaves either the old content or the new."""

import os
import threading
from pathlib import Path

_draft_locks: dict[Path, threading.Lock] = {}  # a cancelled save leaves its thread running


def write_atomically(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    with _draft_locks.setdefault(draft, threading.Lock()):
        with draft.open("w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        if hasattr(os, "O_DIRECTORY"):  # the rename is durable only once its folder is synced
            folder = os.open(path.parent, os.O_DIRECTORY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
