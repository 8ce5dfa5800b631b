"""A peer's TCP side: connections, their limits, and replies in frames of bounded size."""

import asyncio
import socket
import traceback
from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol, TypeAlias, cast

from quadpeer import limits
from quadpeer.client.connection import error_frame, read_frame
from quadpeer.errors import Overloaded, QuadpeerError
from quadpeer.node.runtime.log import Log
from quadpeer.node.transport.inbound import Inbound
from quadpeer.wire import Foreign, Rejected
from quadpeer.wire.channel import Channel, Frame, PeerChannel, handshake_seconds, id_of

_ITEMS_PER_FRAME = 128
_PAUSE_AFTER_REFUSAL = 0.05
_CLOSING_SECONDS = 0.25
_LINE_READ_BYTES = 64 << 10

Note: TypeAlias = Callable[[Exception | None], None]


class Line(Protocol):
    """What takes over a connection whose hello asks for a line."""

    @property
    def is_idle(self) -> bool: ...
    async def serve(self) -> None: ...
    def close(self) -> None: ...


class Service(Protocol):
    def hello(self, request: Frame, source: str) -> Frame: ...
    async def answer(self, request: Frame, push: Callable[[Frame], Awaitable[None]]) -> Frame: ...
    def line(
        self, transport: asyncio.Transport, channel: Channel, hello: Frame, note: Note
    ) -> Line: ...
    async def finish(self, deadline: float) -> None: ...


class _Session:
    def __init__(
        self,
        inbound: Inbound,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        keys: Sequence[bytes],
    ) -> None:
        self.inbound = inbound
        self.reader = reader
        self.writer = writer
        self.channel = PeerChannel(keys)
        self.is_greeted = False
        self.requests: set[asyncio.Task[None]] = set()
        self.resume_at = 0.0
        self.line: Line | None = None
        self.requests_max = limits.REQUESTS_PER_CONNECTION

    @property
    def can_make_room(self) -> bool:
        return self.line.is_idle if self.line else not self.is_greeted

    async def push(self, frame: Frame) -> None:
        if self.writer.is_closing():
            raise ConnectionResetError
        self.writer.write(self.channel.pack(frame))
        async with asyncio.timeout(limits.IDLE_SECONDS):
            await self.writer.drain()


class Server:
    def __init__(
        self, service: Service, keys: Sequence[bytes], counters: dict[str, int], log: Log
    ) -> None:
        self._service = service
        self._keys = keys
        self._counters = counters
        self._log = log
        self._sessions: dict[_Session, asyncio.Task[None]] = {}  # oldest first

    async def start(self, tcp: socket.socket) -> None:
        # Accepted sockets inherit this. asyncio leaves Nagle's algorithm on for a socket made with
        # protocol 0, and a reply that follows another frame would wait 40 ms for a delayed ACK.
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._server = await asyncio.get_running_loop().create_server(
            self._new_protocol, sock=tcp, backlog=limits.CONNECTIONS
        )

    async def stop(self, deadline: float = 0.0) -> None:
        """Requests to handlers that are under way have until the deadline."""
        self._server.close()
        await self._service.finish(deadline)
        if requests := [request for session in self._sessions for request in session.requests]:
            await asyncio.wait(requests, timeout=_CLOSING_SECONDS)
        tasks = list(self._sessions.values())
        for session in list(self._sessions):
            self._drop(session)
        await asyncio.gather(*tasks, return_exceptions=True)

    def use_keys(self, keys: Sequence[bytes]) -> None:
        self._keys = keys
        for session in [s for s in self._sessions if s.channel.key not in (*keys, None)]:
            self._drop(session)

    def _new_protocol(self) -> Inbound:
        def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self._accept(_Session(inbound, reader, writer, self._keys))

        reader = asyncio.StreamReader(limit=limits.GREETING_BYTES)
        inbound = Inbound(asyncio.StreamReaderProtocol(reader, connected), self._note_vanished)
        return inbound

    def _note_vanished(self, source: str) -> None:
        self._log.recurring("a connection was closed", "the client has vanished", source=source)

    def _note_bug(self) -> None:
        self._counters["internal_errors"] += 1
        self._log.recurring("internal error", traceback.format_exc(limit=-3))

    def _accept(self, session: _Session) -> None:
        if len(self._sessions) >= limits.CONNECTIONS:
            self._counters["connections_refused"] += 1
            self._log.recurring("a connection was closed", "there are too many")
            # Idlers make room, so that they cannot lock clients out. Strangers go first.
            idlers = (s for s in self._sessions if s.can_make_room)
            if idler := min(idlers, key=lambda s: s.is_greeted, default=None):
                self._drop(idler)
            else:
                session.writer.write(session.channel.busy())
                session.writer.close()
                return
        self._sessions[session] = asyncio.create_task(self._serve(session))

    def _drop(self, session: _Session) -> None:
        task = self._sessions.pop(session, None)
        for running in (task, *session.requests):
            if running and running is not asyncio.current_task():
                running.cancel()
        if task and session.line:
            session.line.close()
        if session.writer.transport.get_write_buffer_size():
            session.writer.transport.abort()  # closing would wait for a client that does not read
        session.writer.close()

    async def _serve(self, session: _Session) -> None:
        source = session.inbound.source
        try:
            await self._shake_hands(session)
            await (session.line.serve() if session.line else self._read_requests(session))
        except Rejected as rejection:
            self._counters[f"frames_{rejection.counter}"] += 1
            self._log.recurring("a connection was closed", str(rejection), source=source)
        except TimeoutError:
            self._counters["connections_refused"] += not session.is_greeted
        except (EOFError, OSError):
            self._counters["frames_malformed"] += session.channel.is_mid_frame
        except Exception:
            self._note_bug()
        finally:
            self._drop(session)

    async def _shake_hands(self, session: _Session) -> None:
        async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
            greeting = await read_frame(session.reader, session.channel)
        try:
            session.channel.accept(greeting)
        finally:
            if not session.writer.is_closing():
                session.writer.write(session.channel.greet())
        patience = handshake_seconds(greeting)
        del greeting  # a stranger's, which may be far larger decoded than it was on the wire
        async with asyncio.timeout(patience):
            request = await read_frame(session.reader, session.channel)
        if request.get("op") != "hello":
            raise Rejected("the first request is not a hello")
        try:
            hello = self._service.hello(request, session.inbound.source)
            await session.push({"id": id_of(request), "result": hello})
        except QuadpeerError as error:
            await session.push(error_frame(id_of(request), error))
            raise Foreign("the client asked for another cluster") from None
        session.is_greeted = True
        session.inbound.read_bytes = limits.REQUEST_BYTES
        if request.get("polygon") is True:
            session.channel.frame_limit, session.requests_max = limits.FRAME_BYTES, 1
        if request.get("line") is True:
            if session.channel.key not in (*self._keys, None) or session.writer.is_closing():
                raise EOFError
            inbound = session.inbound
            session.line = self._service.line(
                inbound.transport, session.channel, request, self._note_request
            )
            inbound.hand_over(cast(asyncio.Protocol, session.line), _LINE_READ_BYTES)
            if session.reader.at_eof():
                raise EOFError

    def _note_request(self, trouble: Exception | None) -> None:
        if trouble is None:
            self._counters["requests"] += 1
        elif isinstance(trouble, Overloaded):
            self._counters["requests_refused"] += 1
            self._log.recurring("requests are being refused", "this peer is overloaded")
        else:
            self._note_bug()

    async def _read_requests(self, session: _Session) -> None:
        loop = asyncio.get_running_loop()
        idle_at = loop.time() + limits.IDLE_SECONDS
        while True:
            try:
                async with asyncio.timeout_at(idle_at):
                    request = await read_frame(session.reader, session.channel)
            except TimeoutError:
                if session.requests and not session.writer.is_closing():
                    idle_at = loop.time() + limits.IDLE_SECONDS
                    continue
                raise
            if session.channel.key not in (*self._keys, None):
                return
            request_id = id_of(request)
            if request.get("op") == "ping":  # no work, so the connection stays idle
                await session.push({"id": request_id, "result": {}})
                await asyncio.sleep(0)
                continue
            idle_at = loop.time() + limits.IDLE_SECONDS
            self._counters["requests"] += 1
            if len(session.requests) >= session.requests_max:
                limit = f"this connection already has {len(session.requests)} requests in flight"
                await self._refuse(session, request_id, Overloaded(limit))
            else:
                task = asyncio.create_task(self._answer(session, request_id, request))
                session.requests.add(task)
                task.add_done_callback(session.requests.discard)
            # One request a turn, so that no connection starves the overlay's upkeep.
            await asyncio.sleep(max(session.resume_at - loop.time(), 0))

    async def _answer(self, session: _Session, request_id: int, request: Frame) -> None:
        try:
            await self._reply(session, request_id, request)
        except OSError:
            self._drop(session)
        except Exception:
            self._note_bug()
            self._drop(session)

    async def _reply(self, session: _Session, request_id: int, request: Frame) -> None:
        try:
            result = await self._service.answer(
                request, lambda frame: session.push({"id": request_id, **frame})
            )
            await _push_result(session, request_id, result)
        except Overloaded as error:
            await self._refuse(session, request_id, error)
        except QuadpeerError as error:
            await session.push(error_frame(request_id, error))
        except OSError:
            raise
        except Exception:
            self._note_bug()
            await session.push(error_frame(request_id, QuadpeerError("the peer met a bug")))

    async def _refuse(self, session: _Session, request_id: int, error: Overloaded) -> None:
        self._note_request(error)
        session.resume_at = asyncio.get_running_loop().time() + _PAUSE_AFTER_REFUSAL
        await session.push(error_frame(request_id, error))


async def _push_result(session: _Session, request_id: int, result: Frame) -> None:
    for key, items in list(result.items()):
        if isinstance(items, list) and len(items) > _ITEMS_PER_FRAME:
            del result[key]
            for start in range(0, len(items), _ITEMS_PER_FRAME):
                part = {key: items[start : start + _ITEMS_PER_FRAME]}
                await session.push({"id": request_id, "part": part})
    await session.push({"id": request_id, "result": result})
