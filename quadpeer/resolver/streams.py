"""DNS over TCP: each message follows its length, and replies go out as they are ready."""

import asyncio
import socket

from quadpeer import limits
from quadpeer.resolver.responder import Responder, Route

_LENGTH_BYTES = 2
_QUERIES_PER_CONNECTION = 8  # further ones wait in the socket


class StreamServer:
    def __init__(self, tcp: socket.socket, responder: Responder) -> None:
        self._tcp = tcp
        self._respond = responder.respond
        self._connections: dict[asyncio.Task[None], None] = {}  # oldest first

    async def start(self) -> None:
        self._tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, limits.REQUEST_BYTES)
        self._server = await asyncio.start_server(
            self._accept,
            sock=self._tcp,
            limit=limits.DATAGRAM_BYTES,
            backlog=limits.DNS_CONNECTIONS,
        )

    async def stop(self) -> None:
        self._server.close()
        for connection in self._connections:
            connection.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client, server = map(writer.get_extra_info, ("peername", "sockname"))
        if not (client and server and self._tcp.fileno() >= 0):  # either end has gone already
            return writer.transport.abort()
        # The oldest give way, so that idle connections can never lock a resolver out.
        if len(self._connections) >= limits.DNS_CONNECTIONS:
            oldest = next(iter(self._connections))
            del self._connections[oldest]
            oldest.cancel()

        def forget(connection: asyncio.Task[None]) -> None:
            self._connections.pop(connection, None)
            writer.transport.abort()

        # With no buffer, `drain` waits until the system has a reply, and an abort loses none.
        writer.transport.set_write_buffer_limits(0)
        route = Route(client[0], server[0], is_stream=True)
        connection = asyncio.create_task(self._converse(reader, writer, route))
        self._connections[connection] = None
        connection.add_done_callback(forget)

    async def _converse(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, route: Route
    ) -> None:
        slots = asyncio.Semaphore(_QUERIES_PER_CONNECTION)

        async def reply(query: bytes) -> None:
            answer = self._respond(query, route)
            wire = await answer if isinstance(answer, asyncio.Future) else answer
            if wire and not writer.is_closing():
                writer.write(len(wire).to_bytes(_LENGTH_BYTES) + wire)
                async with asyncio.timeout(limits.DNS_IDLE_SECONDS):
                    await writer.drain()
            slots.release()

        try:
            async with asyncio.TaskGroup() as replies:
                while await slots.acquire() and (query := await _next_query(reader)):
                    replies.create_task(reply(query))
        except* OSError:
            pass  # the client has gone, or does not read


async def _next_query(reader: asyncio.StreamReader) -> bytes | None:
    """None once the client has no more to ask. It still gets the replies that it is owed."""
    try:
        async with asyncio.timeout(limits.DNS_IDLE_SECONDS):
            return await reader.readexactly(int.from_bytes(await reader.readexactly(_LENGTH_BYTES)))
    except (asyncio.IncompleteReadError, TimeoutError):
        return None
