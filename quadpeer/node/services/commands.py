"""Running a command, as a health check or as a handler. A request's payload is its standard input,
and its standard output the reply.

Its arguments are fixed before any request comes. So is its environment, but for the name of the
client that asks. Each run has a `subreaper`, which does the killing. The pipes are made here
because uvloop would give the command sockets, on which /dev/stdin and /dev/stderr cannot be opened.
"""

import asyncio
import contextlib
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from quadpeer import limits
from quadpeer.api.requests import Request
from quadpeer.errors import Declined, InvalidInput, RequestFailed
from quadpeer.node.runtime.open_files import original_limit
from quadpeer.query.values import inert

_SUBREAPER = (sys.executable, "-I", "-S", str(Path(__file__).with_name("subreaper.py")))
_CHUNK_BYTES = 64 << 10
_REAP_SECONDS = 2.0
_REAP_PAUSE_SECONDS = 0.002


def parse_command(text: str) -> tuple[str, ...]:
    return check_command(split_command(text))


def split_command(text: str) -> list[str]:
    """Its words, as a shell would split them."""
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InvalidInput(f"the command cannot be split: {str(error).lower()}") from None


def check_command(words: Sequence[object]) -> tuple[str, ...]:
    """The program must exist."""
    if os.name != "posix":
        raise InvalidInput("a peer cannot run a command on Windows")
    command = tuple(word for word in words if isinstance(word, str))
    if len(command) < len(words):
        raise InvalidInput("each word of a command must be text")
    if not command:
        raise InvalidInput("the command is empty")
    if any("\0" in word for word in command):
        raise InvalidInput("the command holds a null character")
    if not shutil.which(program := command[0]):
        fault = "is not executable" if "/" in program and os.path.exists(program) else None
        raise InvalidInput(f"the command {program!r:.200} {fault or 'is not found'}")
    return command


async def failure_of(command: Sequence[str]) -> str | None:
    """Run it with no input. Returns how it ended, or None if it exited with 0."""
    async with contextlib.AsyncExitStack() as stack:
        run = _Execution(command, stack)
        try:
            await run.reply(b"")
        except RequestFailed:
            return run.failure
        return None


async def run_command(command: Sequence[str], request: Request) -> bytes:
    async with contextlib.AsyncExitStack() as stack:
        try:
            run = _Execution(command, stack, request.client)
        except OSError as error:  # this machine is short of something, and another may not be
            raise Declined(f"the command cannot be started: {error.strerror}") from None
        return await run.reply(request.payload)


class _Execution:
    """One run of a command. It lasts until the stack closes."""

    def __init__(
        self, command: Sequence[str], stack: contextlib.AsyncExitStack, client: str | None = None
    ) -> None:
        # With this variable, a command could speak to systemd in the peer's name.
        environment = {k: v for k, v in os.environ.items() if k != "NOTIFY_SOCKET"}
        environment["QUADPEER_CLIENT_NAME"] = client or ""
        self._loop = asyncio.get_running_loop()
        self._stack = stack
        self._output = bytearray()
        self._error_tail = self._exit_code = b""
        self._is_over = asyncio.Event()
        self._lifeline, far_end = socket.socketpair()
        stack.enter_context(self._lifeline)
        with far_end:
            self._subreaper = subprocess.Popen(
                [*_SUBREAPER, str(far_end.fileno()), str(original_limit() or 0), *command],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=environment,
                pass_fds=[far_end.fileno()],
                start_new_session=True,  # Ctrl-C is for the peer
            )
        # The pipes close after the kill, or the command could take half a payload for the whole.
        for pipe in filter(
            None, (self._subreaper.stdin, self._subreaper.stdout, self._subreaper.stderr)
        ):
            stack.enter_context(pipe)
        stack.push_async_callback(self._reap)

    async def reply(self, payload: bytes) -> bytes:
        subreaper = self._subreaper
        assert subreaper.stdin and subreaper.stdout and subreaper.stderr
        self._feed(subreaper.stdin.fileno(), memoryview(payload), subreaper.stdin.close)
        read_output = self._follow(subreaper.stdout.fileno(), self._on_output)
        read_errors = self._follow(subreaper.stderr.fileno(), self._on_errors)
        self._follow(self._lifeline.fileno(), self._on_lifeline)
        await self._is_over.wait()
        while len(self._output) <= limits.BODY_BYTES and read_output():
            pass
        read_errors()
        if failure := self.failure:
            said = inert(self._error_tail.decode(errors="replace").strip())
            said = said[-limits.COMMAND_ERROR_BYTES :]
            raise RequestFailed(f"{failure}{said and ': '}{said}")
        return bytes(self._output)

    @property
    def failure(self) -> str | None:
        if len(self._output) > limits.BODY_BYTES:
            return f"the command's output is over the limit of {limits.BODY_BYTES:,} bytes"
        return None if self._exit_code == b"0" else f"the command {_ending(self._exit_code)}"

    def _feed(self, descriptor: int, rest: memoryview, close: Callable[[], None]) -> None:
        def write() -> None:
            nonlocal rest
            try:
                rest = rest[os.write(descriptor, rest) :]
            except BlockingIOError:
                return
            except OSError:  # it need not read its input
                rest = rest[:0]
            if not rest:
                writing.close()
                close()

        os.set_blocking(descriptor, False)
        writing = self._stack.enter_context(contextlib.ExitStack())
        writing.callback(self._loop.remove_writer, descriptor)
        self._loop.add_writer(descriptor, write)

    def _follow(self, descriptor: int, take: Callable[[bytes], None]) -> Callable[[], bool]:
        """`take` gets each chunk, and an empty one at the end. Returns the function that reads
        one, and says whether there was any."""

        def read() -> bool:
            try:
                chunk = os.read(descriptor, _CHUNK_BYTES)
            except BlockingIOError:
                return False
            if not chunk:
                self._loop.remove_reader(descriptor)
            take(chunk)
            return bool(chunk)

        os.set_blocking(descriptor, False)
        self._loop.add_reader(descriptor, read)
        self._stack.callback(self._loop.remove_reader, descriptor)
        return read

    def _on_output(self, chunk: bytes) -> None:
        self._output += chunk
        if len(self._output) > limits.BODY_BYTES:
            self._is_over.set()

    def _on_errors(self, chunk: bytes) -> None:
        self._error_tail = (self._error_tail + chunk)[-limits.COMMAND_ERROR_BYTES :]

    def _on_lifeline(self, chunk: bytes) -> None:
        self._exit_code += chunk
        if not chunk:
            self._is_over.set()

    async def _reap(self) -> None:
        self._lifeline.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REAP_SECONDS):
                while self._subreaper.poll() is None:
                    await asyncio.sleep(_REAP_PAUSE_SECONDS)


def _ending(exit_code: bytes) -> str:
    if not exit_code:
        return "was killed"
    if (code := int(exit_code)) > 0:
        return f"exited with status {code}"
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"
