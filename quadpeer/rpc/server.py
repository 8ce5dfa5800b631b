"""The serving end: accepting connections, their handshake, and the pace at which they are read.

Until a client has proved any key and said hello, it gets small reads, little time, and is the
first to make room for another. After that, each turn of the event loop reads only a few frames, so
that no flood of calls starves the overlay's upkeep.
"""

import asyncio
import socket
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from quadpeer import limits
from quadpeer.api.key_file import ClientKey
from quadpeer.errors import QuadpeerError
from quadpeer.rpc.dialects import FOR_REQUESTS, LONG_READ_BYTES, Dialect, dialect_of
from quadpeer.rpc.dispatch import PAUSE_SECONDS, Accounts, Dispatcher, Router, Warnings
from quadpeer.rpc.endpoint import ConnectionEnd
from quadpeer.rpc.errors import error_frame
from quadpeer.rpc.inbound import SocketReader
from quadpeer.wire import Foreign, Rejected, WrongKey
from quadpeer.wire.channel import Frame, PeerChannel, fingerprint, handshake_seconds, id_of

_CLOSING_SECONDS = 0.25
_SIGN_OF_LIFE_SECONDS = 1.0


class Caller(NamedTuple):
    """The other end of a connection. `source` is its address, and `is_local` says that it is on
    this machine. `client` is its line in the client keys, unless it has the cluster's key."""

    hello: Frame
    dialect: Dialect
    source: str
    is_local: bool
    client: ClientKey | None = None


class Service(Protocol):
    """What a server offers."""

    def hello(self, caller: Caller) -> Frame:
        """The result of a hello. Raises `Refused` if the caller may not go on."""

    def router(self, caller: Caller) -> Router:
        """The operations that this caller may use."""

    async def finish(self, deadline: float) -> None:
        """Let work that should outlast a stop go on until the deadline."""


class Server:
    def __init__(
        self, service: Service, keys: Sequence[bytes], counters: dict[str, int], log: Warnings
    ) -> None:
        self.service = service
        self.keys = keys
        self.clients: dict[bytes, ClientKey] = {}  # by key
        self.client_keys: dict[str, bytes] = {}  # by fingerprint
        self._listener: asyncio.Server | None = None
        self.accounts = Accounts(counters, log)
        self.connections: dict[Accepted, None] = {}  # oldest first
        self.count_by_dialect: Counter[Dialect] = Counter()

    async def start(self, tcp: socket.socket) -> None:
        # Accepted sockets inherit this. asyncio leaves Nagle's algorithm on for a socket made with
        # protocol 0, and a reply that follows another frame would wait 40 ms for a delayed ACK.
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._listener = await asyncio.get_running_loop().create_server(
            lambda: Accepted(self).inbound, sock=tcp, backlog=limits.CONNECTIONS
        )

    async def stop(self, deadline: float = 0.0) -> None:
        """The service has until the deadline, and other calls get a moment more to be answered."""
        if self._listener:
            self._listener.close()
        await self.service.finish(deadline)
        if tasks := [task for connection in self.connections for task in connection.tasks]:
            await asyncio.wait(tasks, timeout=_CLOSING_SECONDS)
        for connection in list(self.connections):
            connection.close()
        await asyncio.sleep(0)  # sockets close, and cancelled tasks end, in the next turn

    def use_keys(self, keys: Sequence[bytes], clients: Sequence[ClientKey] = ()) -> None:
        """Connections that use any other key are closed, as are those of a client whose name or
        role has changed."""
        self.keys, self.clients = keys, {each.key: each for each in clients if each.key not in keys}
        self.client_keys = {fingerprint(key): key for key in self.clients}
        for connection in [c for c in self.connections if c.has_stale_key]:
            connection.close()

    def note_closed(self, cause: str, **fields: object) -> None:
        self.accounts.log.recurring("a connection was closed", cause, **fields)

    def make_room(self) -> bool:
        """Whether another connection may come. At the limit, one that is unused is closed."""
        if len(self.connections) < limits.CONNECTIONS:
            return not self._listener or self._listener.is_serving()
        self.accounts.counters["connections_refused"] += 1
        self.note_closed("there are too many")
        unused = (connection for connection in self.connections if connection.is_expendable)
        if victim := min(unused, key=lambda c: c.dispatcher is not None, default=None):
            victim.close()
        return victim is not None


class Accepted(ConnectionEnd):
    """One connection to a server. It has a `dispatcher` once its hello has been answered."""

    _channel: PeerChannel

    def __init__(self, server: Server) -> None:
        super().__init__(PeerChannel(server.keys, server.client_keys))
        self.inbound = SocketReader(
            self, lambda source: server.note_closed("the client has vanished", source=source)
        )
        self.dialect = dialect_of({})
        self.dispatcher: Dispatcher | None = None
        self._server = server
        self._client: ClientKey | None = None
        self._counters = server.accounts.counters
        self._take: Callable[[Frame], None] = self._take_greeting
        self._next_read: asyncio.Handle | None = None
        self._stall_timer: asyncio.TimerHandle | None = None
        self._is_at_eof = self._is_paused = False
        self._sign_of_life_at = 0.0

    @property
    def is_idle(self) -> bool:
        return not (self.dispatcher and self.dispatcher.calls)

    @property
    def is_expendable(self) -> bool:
        """Whether closing it loses nothing: a tracked call that crosses the close is repeated."""
        return not self.dispatcher or (self.dialect.tracks_calls and self.is_idle)

    @property
    def has_stale_key(self) -> bool:
        key, server = self._channel.key, self._server
        if self._client:
            return server.clients.get(self._client.key) != self._client
        return key not in (*server.keys, None) and bool(
            self.dispatcher or key not in server.clients
        )

    @property
    def tasks(self) -> list[asyncio.Task[None]]:
        calls = self.dispatcher.calls.values() if self.dispatcher else ()
        return [call.task for call in calls if call.task and not call.is_answered]

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if not self._server.make_room():
            self._write(self._channel.busy(), at_once=True)
            return self.close()
        self._server.connections[self] = None
        self._close_if_stalled(limits.HANDSHAKE_SECONDS)

    def data_received(self, data: bytes) -> None:
        self._channel.feed(data)
        if not self._next_read:
            self._read()
        elif not self._is_paused:
            self._is_paused = True
            self.transport.pause_reading()

    def eof_received(self) -> bool:
        """The frames that came before the end are still read, and then the connection closes."""
        self._is_at_eof = True
        if not self._next_read:
            self._read()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.is_closed and not self._next_read:
            self._counters["frames_malformed"] += self._channel.is_mid_frame
        self.close()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._close_if_stalled(limits.IDLE_SECONDS)

    def resume_writing(self) -> None:
        super().resume_writing()
        self._close_if_stalled(None)

    def close(self) -> None:
        if self.is_closed:
            return
        super().close()
        self._server.connections.pop(self, None)
        if dispatcher := self.dispatcher:
            self._server.count_by_dialect[self.dialect] -= 1
            for call_id in list(dispatcher.calls):
                dispatcher.cancel(call_id)
            if self.dialect.tracks_calls:  # so that later calls can safely go elsewhere
                self.send({"id": dispatcher.last_id, "closing": True})
        self._flush()
        self._close_if_stalled(None)
        if self.transport.get_write_buffer_size():
            self.transport.abort()  # closing would wait for a client that does not read
        self.transport.close()

    def _close_if_stalled(self, seconds: float | None) -> None:
        """Give the client this long to go on with the handshake or to read. None lifts that."""
        if self._stall_timer:
            self._stall_timer.cancel()
        self._stall_timer = self._loop.call_later(seconds, self._stalled) if seconds else None

    def _stalled(self) -> None:
        self._counters["connections_refused"] += not self.dispatcher
        self.close()

    def _read(self) -> None:
        self._next_read = None
        if self.is_closed or self.transport.is_closing():
            return
        if self.transport.get_write_buffer_size() > limits.FRAME_BYTES:
            self._next_read = self._loop.call_later(PAUSE_SECONDS, self._read)
            return
        has_more = self._take_frames()
        if self.dispatcher and self.dispatcher.resume_at > self._loop.time():
            self._next_read = self._loop.call_at(self.dispatcher.resume_at, self._read)
        elif has_more:
            self._next_read = self._loop.call_soon(self._read)
        elif self._is_at_eof:  # a turn later, so that the last call can start
            self._loop.call_soon(self.connection_lost, None)
        elif self._is_paused and not self.is_closed:
            self._is_paused = False
            self.transport.resume_reading()

    def _take_frames(self) -> bool:
        """Take this turn's share of frames, and say whether more may be waiting."""
        sharers = self._server.count_by_dialect[self.dialect] or 1
        try:
            for _ in range(self.dialect.frames_per_turn // sharers or 1):
                if self.is_closed or (frame := self._channel.next_frame()) is None:
                    return False
                self._take(frame)
            return self._channel.is_mid_frame
        except Rejected as rejection:
            self._counters[f"frames_{rejection.counter}"] += 1
            self._server.note_closed(str(rejection), source=self.inbound.source)
        except Exception:
            self._server.accounts.note_bug()
        self.close()
        return False

    def _take_greeting(self, frame: Frame) -> None:
        try:
            self._channel.accept(frame)
        finally:
            self._write(self._channel.greet(), at_once=True)
        self._take = self._take_hello
        self._close_if_stalled(handshake_seconds(frame))

    def _take_hello(self, frame: Frame) -> None:
        if frame.get("op") != "hello":
            raise Rejected("the first request is not a hello")
        server, dialect = self._server, dialect_of(frame)
        self._client = server.clients.get(self._channel.key or b"")
        if self.has_stale_key:  # the keys changed before the client had shown which one it took
            raise WrongKey("the client's key has just been removed")
        caller = Caller(frame, dialect, self.inbound.source, self.inbound.is_local, self._client)
        try:
            result = server.service.hello(caller) | (FOR_REQUESTS if dialect.tracks_calls else {})
        except QuadpeerError as error:
            self.send(error_frame(id_of(frame), error))
            raise Foreign("the client asked for another cluster, or for more than it may") from None
        self.send({"id": id_of(frame), "result": result}, at_once=True)
        route = server.service.router(caller)
        self.dialect, self._channel.frame_limit = dialect, dialect.frame_bytes
        self.dispatcher = Dispatcher(self, dialect, route, server.accounts)
        server.count_by_dialect[dialect] += 1
        self.inbound.widen(dialect.read_bytes)
        self._take = partial(self._take_call, self.dispatcher)
        self._last_call_at = self._loop.time()
        self._close_if_stalled(None)
        self._close_when_idle(limits.IDLE_SECONDS)

    def _take_call(self, dispatcher: Dispatcher, frame: Frame) -> None:
        call_id, op, now = id_of(frame), frame.get("op"), self._loop.time()
        if "more" in frame:
            dispatcher.take_chunk(call_id, frame["more"])
            self.inbound.widen(LONG_READ_BYTES)
            # On a slow link the caller's pings wait behind its body, so answer one unasked.
            if now > self._sign_of_life_at:
                self._sign_of_life_at = now + _SIGN_OF_LIFE_SECONDS
                self.send({"id": 0, "result": {}})
        elif op == "ping":
            self.send({"id": call_id, "result": {}})
        elif op == "cancel" and self.dialect.tracks_calls:
            dispatcher.cancel(call_id)
        else:
            self._last_call_at = now
            dispatcher.take_head(call_id, frame)
