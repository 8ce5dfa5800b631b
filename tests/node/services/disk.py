"""A state disk that a test can make slow, full or hung."""

import errno
import threading
import time

from quadpeer.node.runtime import files


class Disk:
    def __init__(self, monkeypatch):
        self.state, self.waiting = "well", 0
        self._answers = threading.Event()
        self._answers.set()
        write = files.write_draft

        def write_draft(path, text):
            if path.name == "offers.json":
                self.waiting += 1
                self._answers.wait()
                self.waiting -= 1
                time.sleep(0.004 * (self.state == "slow"))
                if self.state == "full":
                    raise OSError(errno.ENOSPC, "No space left on device")
            write(path, text)

        monkeypatch.setattr(files, "write_draft", write_draft)

    def become(self, state):
        self.state = state
        (self._answers.clear if state == "hung" else self._answers.set)()
