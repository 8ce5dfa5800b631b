"""The DNS server: one port, for UDP and TCP."""

import contextlib
from collections.abc import AsyncIterator, Callable

from quadpeer.api.addresses import format_address, is_loopback, parse_address
from quadpeer.node.peer import Peer
from quadpeer.node.runtime.log import Log
from quadpeer.node.transport import sockets
from quadpeer.resolver.answers import Answers
from quadpeer.resolver.datagrams import DatagramServer
from quadpeer.resolver.responder import Responder
from quadpeer.resolver.streams import StreamServer

DEFAULT_PORT = 53


@contextlib.asynccontextmanager
async def serve(address: str, source: Callable[[], Peer], spread: str = "0") -> AsyncIterator[str]:
    """Serve for the length of the block, and give the bound address.

    `source` is the peer to ask just now. While it is not running, a service is SERVFAIL.
    Instances up to `spread` farther than the nearest share its load.
    """
    written = parse_address(address, DEFAULT_PORT, listen=True)
    host, port = await sockets.resolve_own(written, "serve DNS on")
    log = Log()
    responder = Responder(Answers(lambda: source().chooser, spread, log))
    udp, tcp = sockets.bind((host, port))
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(responder.stop)
        datagrams = DatagramServer(stack.enter_context(udp), responder)
        streams = StreamServer(stack.enter_context(tcp), responder)
        bound = format_address((host, udp.getsockname()[1]))
        datagrams.start()
        stack.callback(datagrams.stop)
        await streams.start()
        stack.push_async_callback(streams.stop)
        if not is_loopback(host):
            log.warning("DNS takes no key: whoever can reach it can find services", address=bound)
        yield bound
