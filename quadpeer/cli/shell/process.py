"""What must be settled before anything else is imported: descriptors, signals, and its cost."""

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
    """What is imported stays for good, so the collector need not walk it, now or later."""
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
    """Or the first sockets would take them, and receive whatever is printed."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for descriptor, (name, mode) in enumerate([("stdin", "r"), ("stdout", "w"), ("stderr", "w")]):
        if getattr(sys, name) is None:
            stream = os.fdopen(descriptor, mode, errors="backslashreplace", closefd=False)
            setattr(sys, name, stream)


class _Hangups:
    """Keeps a SIGHUP until the command is ready for it.

    The event loop is not given this signal: as it closes, it would restore the deadly default.
    """

    def __init__(self) -> None:
        self.were_ignored = False  # as under nohup
        self._listener: Callable[[], object] | None = None
        self._is_pending = False

    def catch(self) -> None:
        self.were_ignored = _set_handler("SIGHUP", self._receive) == signal.SIG_IGN
        # Python, too, restores the default as it exits, unless the signal is ignored.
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
    """For the start, when there is nothing to leave yet. Process 1 has no default action."""
    _set_handler("SIGTERM", _exit_at_once)
    if os.name == "posix":
        arrivals, wakeup = os.pipe()
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup)
        threading.Thread(target=_stand_in_for_main_thread, args=[arrivals], daemon=True).start()


def _exit_at_once(*_: object) -> None:
    os._exit(0)


def _stand_in_for_main_thread(arrivals: int) -> None:
    """A signal that comes just before a call that hangs, or to another thread, interrupts nothing.

    Its handler would then wait for as long as that call.
    """
    while numbers := os.read(arrivals, 64):
        if signal.SIGTERM in numbers and signal.getsignal(signal.SIGTERM) is _exit_at_once:
            os._exit(0)


def write_from_the_background() -> None:
    """A terminal in `tostop` mode would otherwise suspend the whole process at a log line."""
    _set_handler("SIGTTOU", signal.SIG_IGN)


def keep_exit_status() -> None:
    """For the end, so that a repeated request to stop changes nothing."""
    for name in ("SIGINT", "SIGTERM"):
        _set_handler(name, lambda *_: None)
        atexit.register(_set_handler, name, signal.SIG_IGN)


def _set_handler(name: str, handler: Callable[..., object] | signal.Handlers) -> object:
    """Returns the previous one. Windows lacks most signals."""
    number = getattr(signal, name, None)
    return number and signal.signal(number, handler)
