"""Process set-up that comes before other imports: descriptors, signals and import time."""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# structlog imports these wherever they are installed, which takes longer than all of quadpeer.
_UNUSED_EXTRAS = ("rich", "better_exceptions", "greenlet", "twisted")


@contextmanager
def lean_imports() -> Iterator[None]:
    """Speeds up the imports in the block: hides unused extras, and keeps the garbage collector from
    scanning modules, which are never freed."""
    hidden = [name for name in _UNUSED_EXTRAS if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        for name in hidden:
            del sys.modules[name]


def fill_closed_descriptors() -> None:
    """Opens a closed stdin, stdout or stderr on the null device. Otherwise a socket would get its
    descriptor, and receive whatever is printed."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for descriptor, (name, mode) in enumerate([("stdin", "r"), ("stdout", "w"), ("stderr", "w")]):
        if getattr(sys, name) is None:
            stream = os.fdopen(descriptor, mode, errors="backslashreplace", closefd=False)
            setattr(sys, name, stream)


class _Hangups:
    """Keeps a SIGHUP until the command is ready for it.

    This does not use the event loop's signal handling, because a closing loop restores the default
    action, which kills the process.
    """

    def __init__(self) -> None:
        self.were_ignored = False  # as under nohup
        self._listener: Callable[[], object] | None = None
        self._is_pending = False

    def catch(self) -> None:
        self.were_ignored = _set_handler("SIGHUP", self._receive) == signal.SIG_IGN
        # Python also restores the default action as it exits, unless the signal is ignored.
        atexit.register(_set_handler, "SIGHUP", signal.SIG_IGN)

    def listen(self, listener: Callable[[], object]) -> None:
        self._listener = listener
        if self._is_pending:
            self._is_pending = False
            listener()

    def _receive(self, *_: object) -> None:
        if self._listener:
            self._listener()
        else:
            self._is_pending = True


hangups = _Hangups()


def exit_at_once_on_sigterm() -> None:
    """Makes SIGTERM exit at once during start-up, when there is no overlay to leave yet.

    The default action will not do, because process 1 of a container has none.
    """
    _set_handler("SIGTERM", _exit_at_once)
    if os.name == "posix":
        arrivals, wakeup = os.pipe()
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup)
        threading.Thread(target=_stand_in_for_main_thread, args=[arrivals], daemon=True).start()


def _exit_at_once(*_: object) -> None:
    os._exit(0)


def _stand_in_for_main_thread(arrivals: int) -> None:
    """Exits on SIGTERM even while the main thread hangs in a system call.

    Python runs handlers only on the main thread. A signal that arrives just before such a call, or
    on another thread, does not interrupt it.
    """
    while numbers := os.read(arrivals, 64):
        if signal.SIGTERM in numbers and signal.getsignal(signal.SIGTERM) is _exit_at_once:
            os._exit(0)


def write_from_the_background() -> None:
    """Ignores SIGTTOU, with which a terminal in `tostop` mode suspends a job that writes to it."""
    _set_handler("SIGTTOU", signal.SIG_IGN)


def keep_exit_status() -> None:
    """Ignores SIGINT and SIGTERM during shutdown, so that a second one cannot change the status."""
    for name in ("SIGINT", "SIGTERM"):
        _set_handler(name, lambda *_: None)
        atexit.register(_set_handler, name, signal.SIG_IGN)


def _set_handler(name: str, handler: Callable[..., object] | signal.Handlers) -> object:
    """Returns the previous handler. Does nothing for a signal that Windows lacks."""
    number = getattr(signal, name, None)
    return number and signal.signal(number, handler)
