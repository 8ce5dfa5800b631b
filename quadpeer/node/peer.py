"""`Peer`: the public face of one member of the overlay.

It checks its settings, and starts a `Node`. Each method then calls one of the node's parts.
"""

import asyncio
import os
import socket
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from time import monotonic
from typing import TYPE_CHECKING, Self, Unpack

from quadpeer import limits
from quadpeer.api import events
from quadpeer.api.addresses import format_address, is_ip, is_loopback, parse_address
from quadpeer.api.arguments import DEFAULT_TIMEOUT, check_period, check_timeout
from quadpeer.api.asking import Requester
from quadpeer.api.hosting import uninterrupted
from quadpeer.api.offers import InstanceId, check_reason, check_ttl, check_wait, optional_service
from quadpeer.api.results import (
    Instance,
    OffersResult,
    PeerInfo,
    PeersResult,
    SearchResult,
    SendResult,
    Status,
)
from quadpeer.client.calls import fetch_status
from quadpeer.client.crawler.crawling import Crawling
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import InvalidInput, QuadpeerError, Unreachable, paper_lacks
from quadpeer.geometry.notation import Position, format_position, to_position
from quadpeer.geometry.spaces import parse_space
from quadpeer.node.asking.choosing import Chooser
from quadpeer.node.bootstrap.own_address import OwnAddress
from quadpeer.node.describing import check_fit
from quadpeer.node.moving import first_fix, receiver_of
from quadpeer.node.node import Node
from quadpeer.node.runtime.keyring import Keyring
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.service import PeerService
from quadpeer.node.services.offering import Offering
from quadpeer.node.services.registry import Handler, Offered
from quadpeer.node.transport import sockets
from quadpeer.protocol.base.peer_state import PeerState
from quadpeer.protocol.core import PROTOCOLS
from quadpeer.query.query import PositionLike, Query
from quadpeer.query.values import check_name, check_tags
from quadpeer.rpc.connection import Credentials
from quadpeer.rpc.server import Server

if TYPE_CHECKING:  # loaded at first use
    from quadpeer.api.watching import Changes
    from quadpeer.node.services.checks import CheckOptions

DEFAULT_CLUSTER = "default"

_HOST_NAME_CHARACTERS = 40
_WIDEST_PORT = 65535


class Peer(Crawling):
    """A member of the overlay, for the length of an `async with` block, or from `start` to `leave`.

    The arguments are the options of `quadpeer run`, except that `listen` defaults to a free port.
    `name` defaults to the host's name and the port. `timeout` is the default for each query.
    """

    def __init__(
        self,
        position: PositionLike,
        *,
        name: str | None = None,
        space: str = "unit",
        listen: str = "127.0.0.1:0",
        advertise: str | None = None,
        join: Iterable[str] = (),
        period: float = 1.0,
        tags: Mapping[str, str] | None = None,
        cluster: str = DEFAULT_CLUSTER,
        state_dir: str | os.PathLike[str] | None = None,
        key_file: str | os.PathLike[str] | None = None,
        insecure: bool = False,
        discover: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
        slack: float | str = 0.0,
        gpsd: str | bool | None = None,
        gpsd_device: str | None = None,
        protocol: str = "fast",
        allow_scramble: bool = False,
        client_keys: str | os.PathLike[str] | None = None,
    ) -> None:
        position = to_position(position)
        self._space = parse_space(space, len(position), slack)
        self._timeout = check_timeout(timeout)
        self._first_position = self._space.position(position)
        self._receiver = receiver_of(gpsd, gpsd_device, self._space)
        self.space, self.slack = self._space.name, self._space.slack
        self.name = "" if name is None else check_name(name)
        self.cluster = check_name(cluster, "the cluster's name")
        self._listen = parse_address(listen, listen=True)
        self._advertise = None if advertise is None else parse_address(advertise, 0, listen=True)
        self._seed_names = [parse_address(s) for s in ([join] if isinstance(join, str) else join)]
        self._period = check_period(period)
        self._own = PeerState()
        self._own.tags = check_tags(tags or {})
        self._state_dir = state_dir
        self._keyring = Keyring(key_file, client_keys, lambda: self._node.use_keys())
        self._insecure = insecure
        self._discover = discover
        self._allow_scramble = allow_scramble
        self.protocol = protocol
        if not isinstance(protocol, str) or protocol not in PROTOCOLS:
            raise InvalidInput(f"the protocol must be fast or paper, not {protocol!r:.40}")
        if protocol == "paper" and (self.slack or self._receiver):
            raise InvalidInput(paper_lacks("moves, which --slack and --gpsd are for"))
        if key_file is not None and insecure:
            raise InvalidInput("give either a key file or insecure, not both")
        if len(self._seed_names) > limits.SEEDS:
            raise InvalidInput(f"there are more seeds than the limit of {limits.SEEDS}")
        if is_ip(self._listen[0]):
            self._check_exposure(self._listen[0])
        self._hub = events.EventHub()
        self._started: Node | None = None
        self._is_starting = False
        self._has_started = asyncio.Event()

    def __repr__(self) -> str:
        return f"<Peer {self.name!r} at {format_position(self.position)} {self.address}>"

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._started:
            await uninterrupted(self._started.close())

    async def start(self) -> None:
        """Listen and begin to join, without a `with` block. `leave` ends it.

        If this raises or is cancelled, nothing is left running, and it may be called again.
        """
        if self._started or self._is_starting:
            raise QuadpeerError("a Peer runs once: make a new one")
        self._is_starting = True
        try:
            node, tcp = await self._prepare()
            try:
                await uninterrupted(self._run(node, tcp))
            except BaseException:
                self._started = None
                await uninterrupted(node.abandon_start(tcp))
                raise
        finally:
            self._is_starting = False
        self._has_started.set()
        if self._receiver:
            node.mover.follow(self._receiver)
        node.shared.log.info(
            "listening",
            listen=format_address(node.shared.listening),
            advertise=self.address,
            position=format_position(self.position),
            space=self.space,
            encrypted=bool(self._keyring.keys),
        )

    @property
    def address(self) -> str:
        """Where other peers reach this one. It is empty until the peer has started."""
        return self._started.incarnations.current.address if self._started else ""

    @property
    def state(self) -> str:
        """joining, ready, isolated or leaving; stopped outside the block."""
        if self._started and self._started.incarnations.is_active:
            return self._started.incarnations.current.core.context.state.value
        return "stopped"

    @property
    def position(self) -> Position:
        """Where queries find this peer now."""
        return self._started.mover.position if self._started else self._first_position

    @position.setter
    def position(self, _: object) -> None:
        raise AttributeError(
            "a peer's position cannot be assigned: use `await peer.move(position)`"
        )

    @property
    def tags(self) -> dict[str, str]:
        return dict(self._own.tags)

    @property
    def chooser(self) -> Chooser:
        """The part that chooses instances, for the DNS server."""
        return self._node.chooser

    @property
    def roster(self) -> Roster:
        """The peers that its HTTP server has listed."""
        return self._own.part(Roster)

    @property
    def offering(self) -> Offering:
        """The part that holds the offers, for the daemon."""
        return self._node.offering

    async def ready(self, timeout: float | None = None) -> None:
        """Wait until this peer has joined. It keeps trying for as long as it runs."""
        await self._node.ready(timeout)

    async def join(self, address: str, *, timeout: float | None = None) -> PeerInfo:
        """Introduce this peer to another, which merges their overlays. Returns the other."""
        return await self._node.join(address, self._seconds(timeout))

    async def leave(self) -> None:
        """Leave the overlay gracefully, and stop. Cancelling this does not interrupt the leave."""
        if self._started:
            await asyncio.shield(self._started.close())

    async def stopped(self) -> None:
        """Wait until this peer has stopped, as when a client tells it to leave."""
        await self._has_started.wait()
        await self._node.stopped()

    def events(self) -> events.EventStream:
        """Events from now on, after any payloads that arrived while no one was listening."""
        return self._hub.subscribe()

    async def status(self, *, timeout: float | None = None) -> Status:
        """This peer's state, edges and counters. `timeout` is only there to match the client."""
        return self._node.status()

    async def status_at(
        self, address: str, *, through: str | None = None, timeout: float | None = None
    ) -> Status:
        """The status of another peer, asked over TCP with this one's key."""
        source = self._started.shared.source() if self._started else None
        credentials = Credentials(self._keyring.keys, self.cluster, source)
        return await fetch_status(address, credentials, self._seconds(timeout), through)

    async def search(
        self, position: PositionLike, *, trace: bool = False, timeout: float | None = None
    ) -> SearchResult:
        """The paper's SearchQuad: the peer whose area holds the position.

        In an empty area it ends at a peer beside it, which need not be the nearest.
        """
        return await self._node.queries.search(position, bool(trace), self._seconds(timeout))

    async def answer(self, query: Query, timeout: float | None = None) -> PeersResult:
        return await self._node.queries.answer(query, self._seconds(timeout))

    async def move(self, position: PositionLike, *, timeout: float | None = None) -> Position:
        """Returns when queries find this peer there, or where a later move has put it.

        A move that times out or is cancelled is still carried out, unless a later one replaces it.
        """
        return await self._node.mover.move(position, timeout)

    async def place_at_first_fix(self) -> None:
        """Before a peer with `gpsd` starts: wait for a fix, and take that as its position."""
        if self._started or not self._receiver:
            raise QuadpeerError("only a peer with gpsd that has not started can wait for a fix")
        self._first_position = self._space.position(await first_fix(self._receiver))

    async def update_tags(
        self, set: Mapping[str, str] | None = None, delete: Iterable[str] = ()
    ) -> dict[str, str]:
        """Delete some tags and set others, at once. Returns all the tags."""
        return self._node.update_tags(set, delete)

    async def offer(
        self,
        name: str,
        handler: Handler | None = None,
        *,
        port: int | None = None,
        host: str | None = None,
        weight: int = 1,
        health: str | Sequence[str] | None = None,
        capacity: int | None = None,
        ttl: float | str | None = None,
        replace: bool = True,
        **options: Unpack["CheckOptions"],
    ) -> OffersResult:
        """Offer a service, with a handler for requests, a port, both or neither.

        The port is one of this machine, or of `host`. `health` is "tcp", a URL, or a command as a
        list of words: the instance is then found only while that check passes. `interval`,
        `timeout`, `rise`, `fall`, `status` and `server_name` adjust it. The handler takes
        `capacity` requests at once, and further ones go to the next instance. With a `ttl`, the
        offer ends unless it is repeated in that time. Unless `replace` is false, it takes the
        place of earlier offers of the name on that host.

        On a peer that has joined, it returns when every peer can find the service, or after two
        periods.
        """
        id, check, seconds = InstanceId.of(name, host, port), None, check_ttl(ttl)
        if health is not None or options:
            from quadpeer.node.services.checks import parse_check

            check = parse_check(health, port, options)
        lapses_at = seconds and monotonic() + seconds
        offered = Offered(id, weight, check, handler, capacity, seconds, lapses_at)
        return await self._node.offering.offer(offered, None, replaces=replace)

    async def withdraw(
        self, name: str, *, port: int | None = None, host: str | None = None
    ) -> OffersResult:
        """From now on no query finds the service here, or with a `port` that one instance.
        Requests that it has begun go on."""
        return await self._node.offering.withdraw(InstanceId.of(name, host, port), None)

    async def drain(
        self, name: str | None = None, *, reason: str | None = None, timeout: float | None = None
    ) -> OffersResult:
        """Take the service, or all that this peer offers, out of look-ups and requests.

        Returns when its handlers are idle and DNS names it no more. `timeout` limits the wait for
        the handlers, after which it raises `QueryTimeout` and stays drained.
        """
        wait = limits.TIMEOUT_SECONDS_MAX if timeout is None else check_timeout(timeout)
        node, name = self._node, optional_service(name)
        warning = await node.offering.drain(name, check_reason(reason), None)
        return await node.drained(name, wait, warning)

    async def resume(
        self, name: str | None = None, *, wait: float | str | None = None
    ) -> OffersResult:
        """End the drain of the service, or every drain.

        With `wait`, it returns once those instances are healthy. If one is not healthy in that
        time, it raises `QueryTimeout` with the reason. The drain has ended all the same.
        """
        node, name, seconds = self._node, optional_service(name), check_wait(wait)
        return await node.resumed(name, seconds, await node.offering.resume(name, None))

    async def forget(self, name: str, *, timeout: float | None = None) -> list[PeerInfo]:
        """Take the lost peer of that name, and its instances, off every list. Returns it, or
        several if they share the name. A peer that is alive is `Refused`."""
        return await self._node.forgetting().forget(name, self._seconds(timeout))

    def has_offered(self, name: str) -> bool:
        """Whether this peer offers the service, in whatever state."""
        return bool(self._started and any(id.name == name for id in self.offering.offered))

    def check_fit(self, tags: Mapping[str, str], services: Iterable[str]) -> None:
        """Raise unless this peer could have these tags and services. It need not be running."""
        if services and self.protocol == "paper":
            raise InvalidInput(paper_lacks("services"))
        if self._started:
            self._started.check_fit(tags, services)
        else:
            name = self.name or _default_name(_WIDEST_PORT)
            check_fit(self._space, name, self.position, tags, services, moves=bool(self.slack))

    def reload_keys(self) -> None:
        """Read both files of keys again. If one is unusable, this raises and its old keys stay."""
        self._keyring.reload()

    async def reload_keys_off_loop(self, *, timeout: float | None = None) -> None:
        """As `reload_keys`, but the peer goes on serving while the disk is slow."""
        await self._keyring.reload_off_loop(self._seconds(timeout))

    @property
    def _node(self) -> Node:
        if self._started is None:
            raise Unreachable("this peer is not running: start it with `async with peer:`")
        return self._started

    async def _resolve(
        self, service: str, spread: float | str, local: bool, seconds: float
    ) -> Instance:
        return await self._node.chooser.resolve(service, spread, seconds, local=local)

    def _requester(self) -> Requester:
        self._node.incarnations.active()
        return self._node.requests()

    def _changes_in(
        self, query: Query, margin: str, changes: "Changes"
    ) -> AbstractAsyncContextManager[None]:
        return self._node.watchers().follow(query, margin, changes)

    async def _deliver(
        self, query: Query, payload: bytes, id: str | None, timeout: float | None
    ) -> SendResult:
        return await self._node.queries.deliver(query, payload, id, self._seconds(timeout))

    def _check_exposure(self, host: str) -> None:
        if not is_loopback(host) and not self._keyring.keys and not self._insecure:
            raise InvalidInput(
                f"listening on {host} exposes this peer to the network: give --key-file "
                "(see `quadpeer keygen`), or --insecure to let anyone in"
            )

    async def _prepare(self) -> tuple[Node, socket.socket]:
        """The steps that may wait long for a resolver. The event loop gets no socket in them, so
        they can be cancelled anywhere."""
        listen = await sockets.resolve_own(self._listen, "listen on")
        self._check_exposure(listen[0])
        udp, tcp = sockets.bind(listen)
        try:
            bound = listen[0], udp.getsockname()[1]
            self.name = self.name or _default_name(bound[1])
            log = Log(peer=self.name)
            own = OwnAddress(self._listen[0], bound, self._advertise, log)
            await own.choose(self._seed_names)
            shared = Shared(
                name=self.name,
                space=self._space,
                cluster=self.cluster,
                period=self._period,
                protocol=self.protocol,
                allow_scramble=self._allow_scramble,
                timeout=self._timeout,
                listening=bound,
                source=own.source,
                own=self._own,
                hub=self._hub,
                log=log,
            )
            node = Node(shared, udp, own, self._keyring, self._first_position)
        except BaseException:
            udp.close()
            tcp.close()
            raise
        node.server = Server(PeerService(node), self._keyring.keys, shared.counters, log)
        node.server.use_keys(self._keyring.keys, self._keyring.clients)
        return node, tcp

    async def _run(self, node: Node, tcp: socket.socket) -> None:
        await node.start(self._seed_names, self._state_dir, discover=self._discover)
        self._started = node
        await node.server.start(tcp)


def _default_name(port: int) -> str:
    return f"{socket.gethostname().partition('.')[0][:_HOST_NAME_CHARACTERS]}-{port}"
