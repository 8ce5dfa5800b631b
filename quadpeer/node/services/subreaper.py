"""A program that runs one command, and sees that nothing it started outlives it or the peer.

    python -I -S subreaper.py LIFELINE OPEN_FILES PROGRAM [ARGUMENT]...

LIFELINE is a socket's descriptor. When its far end closes, as it does however the peer dies, the
command is killed. The command's exit code, or minus its signal, is written to it. On Linux orphans
become this process's children, so that even a daemon cannot get away.
OPEN_FILES is the command's soft limit of open files, or 0 to leave that as it is.

It starts once a request, so it imports little, and nothing of quadpeer.
"""

import os
import resource
import select
import signal
import sys

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_CANNOT_RUN = 127  # as in a shell


def main() -> None:
    inherited, open_files, command = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    lifeline = os.dup(inherited)  # low enough for select, and closed at exec
    os.close(inherited)
    signals = _signal_pipe()
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    if not (child := os.fork()):
        _become(command, open_files)
    try:
        if (code := _wait(child, lifeline, signals)) is None:
            _kill(child)  # it may not have its own group yet
        else:
            os.write(lifeline, b"%d" % code)
    finally:
        _kill_descendants(child)
        os._exit(0)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        try:
            import ctypes
        except ImportError:  # some small builds of Python lack it
            return
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _signal_pipe() -> int:
    """It gives a byte for each signal: its number."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    return reading


def _become(command: list[str], open_files: int) -> None:
    try:
        os.setsid()
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        for ignored in (signal.SIGPIPE, signal.SIGXFSZ, signal.SIGTTOU):
            signal.signal(ignored, signal.SIG_DFL)
        if open_files:
            hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (open_files, hard))
        os.execvp(command[0], command)
    except OSError as error:
        os.write(2, f"it cannot be run: {error.strerror}".encode())
    finally:
        os._exit(_CANNOT_RUN)


def _wait(child: int, lifeline: int, signals: int) -> int | None:
    """The child's exit code, or None if it is to be killed."""
    while lifeline not in select.select([lifeline, signals], [], [])[0]:
        if set(os.read(signals, 4096)) != {signal.SIGCHLD}:
            break
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                return os.waitstatus_to_exitcode(ended[1])
    return None


def _kill_descendants(child: int) -> None:
    _kill(-child)
    try:
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                # The children of each that dies become this one's, for the next round.
                killed = [pid for pid in _children() if _kill(pid)]
                if not killed:
                    return
                for pid in killed:
                    os.waitpid(pid, 0)
    except ChildProcessError:
        return


def _kill(pid: int) -> bool:
    try:
        os.kill(pid, signal.SIGKILL)
    except OSError:
        return False
    return True


def _children() -> list[int]:
    processes = os.listdir("/proc") if os.path.isdir("/proc") else []
    return [int(pid) for pid in processes if pid.isdigit() and _parent(pid) == os.getpid()]


def _parent(pid: str) -> int | None:
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return int(file.read().rpartition(b")")[2].split()[1])
    except (OSError, IndexError):
        return None


if __name__ == "__main__":
    main()
