"""`Peer`: one member of the overlay, from binding its sockets to leaving."""

import asyncio
import contextlib
import os
import socket
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Self

from quadpeer import limits
from quadpeer.api import events
from quadpeer.api.addresses import format_address, is_ip, is_loopback, parse_address
from quadpeer.api.arguments import DEFAULT_TIMEOUT, check_period, check_timeout
from quadpeer.api.key_file import read_keys
from quadpeer.api.results import PeerInfo, Status
from quadpeer.client.client import fetch_status
from quadpeer.errors import DuplicatePeer, InvalidInput, QuadpeerError, QueryTimeout, Unreachable
from quadpeer.geometry.notation import format_position, to_position
from quadpeer.geometry.spaces import parse_space
from quadpeer.node.bootstrap.own_address import OwnAddress
from quadpeer.node.choosing import Chooser
from quadpeer.node.keyring import Keyring
from quadpeer.node.member import Member
from quadpeer.node.moving import Motion, gpsd_address
from quadpeer.node.queries import Queries, describe
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.service import PeerService
from quadpeer.node.services.offering import Offering
from quadpeer.node.services.offers import Offers
from quadpeer.node.transport import sockets
from quadpeer.protocol.base import events as core_events
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.queries.reports import room_for_edges
from quadpeer.query.query import PositionLike, Query
from quadpeer.query.services import Offer, Services
from quadpeer.query.values import check_name, check_tags
from quadpeer.rpc.server import Server

if TYPE_CHECKING:  # loaded with the first watch
    from quadpeer.api.watching import Changes
    from quadpeer.node.watching import Watchers

DEFAULT_CLUSTER = "default"

_HOST_NAME_CHARACTERS = 40
_WIDEST_ADDRESS = ("f" * 45, 65535)


class Peer(Queries, Offering, Motion, Keyring):
    """A member of the overlay, for the length of an `async with` block.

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
    ) -> None:
        position = to_position(position)
        super().__init__(parse_space(space, len(position), slack), check_timeout(timeout))
        self._first_position = self._space.position(position)
        self._gpsd_address = gpsd_address(gpsd, self._space)
        self._moves = set()
        self.space, self.slack = self._space.name, self._space.slack
        self.name = "" if name is None else check_name(name)
        self.cluster = check_name(cluster, "the cluster's name")
        self.address = ""  # known once it runs
        self._listen = parse_address(listen, listen=True)
        self._advertise = None if advertise is None else parse_address(advertise, 0, listen=True)
        self._seed_names = [parse_address(s) for s in ([join] if isinstance(join, str) else join)]
        self._period = check_period(period)
        self._tags = check_tags(tags or {})
        self._state_dir = state_dir
        self._key_file = key_file
        self._keys = read_keys(key_file)
        self._insecure = insecure
        self._discover = discover
        if key_file is not None and insecure:
            raise InvalidInput("give either a key file or insecure, not both")
        if len(self._seed_names) > limits.SEEDS:
            raise InvalidInput(f"there are more seeds than the limit of {limits.SEEDS}")
        if is_ip(self._listen[0]):
            self._check_exposure(self._listen[0])

        self.chooser = Chooser(self, self._space, self._period)
        self._hub = events.EventHub()
        self._offers = Offers(self._publish)
        self._watchers: Watchers | None = None
        self._state_changed = asyncio.Event()
        self._departed = asyncio.Event()
        self._closing: asyncio.Task[None] | None = None
        self._failure: QuadpeerError | None = None

    def __repr__(self) -> str:
        return f"<Peer {self.name!r} at {format_position(self.position)} {self.address}>"

    async def __aenter__(self) -> Self:
        if self.address:
            raise QuadpeerError("a Peer runs once: make a new one")
        self._loop = asyncio.get_running_loop()
        listen = await sockets.resolve_own(self._listen, "listen on")
        self._check_exposure(listen[0])
        udp, tcp = sockets.bind(listen)
        try:
            await self._start(udp, tcp, listen[0])
        except BaseException:
            self._engine = None
            udp.close()
            tcp.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.leave()

    @property
    def state(self) -> str:
        """joining, ready, isolated or leaving; stopped outside the block."""
        return self._engine.core.context.state.value if self._engine else "stopped"

    @property
    def tags(self) -> dict[str, str]:
        return dict(self._tags)

    async def ready(self, timeout: float | None = None) -> None:
        """Wait until this peer has joined. It keeps trying for as long as it runs."""
        try:
            async with asyncio.timeout(timeout):
                while not self._failure and self._running().core.context.state is not State.READY:
                    self._state_changed.clear()
                    await self._state_changed.wait()
        except TimeoutError:
            problem = self._why_outside() or "its neighbours have not all answered yet"
            raise QueryTimeout(f"not joined after {timeout:g} s: {problem}") from None
        if self._failure:
            raise self._failure

    async def join(self, address: str, *, timeout: float | None = None) -> PeerInfo:
        """Introduce this peer to another, which merges their overlays. Returns the other."""
        self._running()
        seeds = self._member.instance.seeds
        return describe(await seeds.join(parse_address(address), self._seconds(timeout)))

    async def leave(self) -> None:
        """Leave the overlay gracefully, and stop. Cancelling this does not interrupt the leave."""
        if self.address:
            await asyncio.shield(self._close_once())

    async def stopped(self) -> None:
        """Wait until this peer has stopped, as when a client tells it to leave."""
        while self._closing is None:
            self._state_changed.clear()
            await self._state_changed.wait()
        await asyncio.shield(self._closing)
        if self._failure:
            raise self._failure

    def events(self) -> events.EventStream:
        """Events from now on, after any payloads that arrived while no one was listening."""
        return self._hub.subscribe()

    async def update_tags(
        self, set: Mapping[str, str] | None = None, delete: Iterable[str] = ()
    ) -> dict[str, str]:
        """Delete some tags and set others, at once. Returns all the tags."""
        if not isinstance(delete, Iterable):
            raise InvalidInput("the tags to delete must be a list of keys")
        unwanted = [delete] if isinstance(delete, str) else list(delete)
        kept = {key: value for key, value in self._tags.items() if key not in unwanted}
        tags = check_tags(kept | check_tags(set or {}))
        self.check_fit(tags, self._offers.all())
        self._running()
        self._tags = tags
        for core in self._member.instances.cores():
            core.context.describe(tags)
        return dict(tags)

    def check_fit(self, tags: Mapping[str, str], services: Iterable[str]) -> None:
        """Raise unless this peer could have these tags and services. It need not be running."""
        has_moved = self._engine and self._engine.core.moving.has_moved
        self._check_fit(tags, services, moving=bool(self.slack or has_moved))

    def _check_room_to_move(self) -> None:
        self._check_fit(self._tags, self._offers.all(), moving=True)

    def _check_fit(self, tags: Mapping[str, str], services: Iterable[str], *, moving: bool) -> None:
        offers = dict.fromkeys(services, Offer())
        if len(offers) > limits.SERVICES:
            raise InvalidInput(f"there are more services than the limit of {limits.SERVICES}")
        name = self.name or _default_name(_WIDEST_ADDRESS[1])
        key = self._space.peer_key(self.position, name)
        widest = Ref(key, 1 << 63, name, self.position, _WIDEST_ADDRESS)  # its address may change
        position = self.position if moving else None
        if (room := room_for_edges(widest, self._space.bits, dict(tags), offers, position)) < 0:
            raise InvalidInput(
                f"the tags and services are {-room} bytes over the limit of one datagram together"
            )

    async def status(self, *, timeout: float | None = None) -> Status:
        """This peer's state, edges and counters. `timeout` is only there to match the client."""
        self._running()
        member, gpsd = self._member, self._gpsd.problem if self._gpsd else None
        status = member.instance.reporter.status(member.problem, self._offers.problems(), gpsd)
        status.refusals = member.instance.seeds.refusals
        return status

    async def status_at(
        self, address: str, *, through: str | None = None, timeout: float | None = None
    ) -> Status:
        """The status of another peer, asked over TCP with this one's key."""
        seconds = self._seconds(timeout)
        return await fetch_status(address, self._keys, self.cluster, seconds, through)

    def _use_keys(self, keys: tuple[bytes, ...]) -> None:
        self._running()
        self._member.instances.use_keys(keys)
        self._server.use_keys(keys)
        self._log.info("keys reloaded", keys=len(keys))

    def _check_exposure(self, host: str) -> None:
        if not is_loopback(host) and not self._keys and not self._insecure:
            raise InvalidInput(
                f"listening on {host} exposes this peer to the network: give --key-file "
                "(see `quadpeer keygen`), or --insecure to let anyone in"
            )

    async def _start(self, udp: socket.socket, tcp: socket.socket, listening: str) -> None:
        bound = listening, udp.getsockname()[1]
        self.name = self.name or _default_name(bound[1])
        self._log = log = Log(peer=self.name)
        own = OwnAddress(self._listen[0], bound, self._advertise, log)
        await own.choose(self._seed_names)
        self._shared = shared = Shared(
            name=self.name,
            space=self._space,
            cluster=self.cluster,
            period=self._period,
            timeout=self._timeout,
            listening=bound,
            counters=defaultdict(int),
            hub=self._hub,
            log=log,
            on_event=self._on_event,
        )
        self._monitors = shared.supervisor()
        self._member = Member(shared, own, self.position, self._tags, self._keys)
        self._member.instances.on_change = self._on_new_instance
        self._member.instances.on_end = lambda instance: self._take_queries_from(instance.core)
        self._service = PeerService(self, self._depart)
        self._server = Server(self._service, self._keys, shared.counters, log)
        try:
            await self._member.start(
                udp, self._seed_names, self._state_dir, discover=self._discover
            )
            self._engine = self._member.instance.engine
            await self._server.start(tcp)
        except BaseException:
            await self._member.stop()
            raise
        self.address = format_address(own.address)
        if self._gpsd_address:
            self._follow(self._gpsd_address, self._monitors)
        log.info(
            "listening",
            listen=format_address(bound),
            advertise=self.address,
            position=format_position(self.position),
            space=self.space,
            encrypted=bool(self._keys),
        )

    def _on_new_instance(self) -> None:
        instance = self._member.instance
        self.address, self._engine = format_address(instance.me.address), instance.engine
        self._state_changed.set()

    def _publish(self, services: Services, names: Iterable[str] = ()) -> None:
        self._running()
        for core in self._member.instances.cores():
            core.context.offer(services, names)

    async def _announce(self, name: str) -> None:
        """Return when every peer's index has the name, or must have it by now."""
        has_spread = asyncio.Event()
        with self._running() as core:
            core.announcements.announce(name, has_spread.set)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timing.SERVICE_SPREADING * self._period):
                await has_spread.wait()

    def _changes_in(
        self, query: Query, margin: str, changes: "Changes"
    ) -> AbstractAsyncContextManager[None]:
        from quadpeer.node.watching import Watchers

        self._watchers = self._watchers or Watchers(self._space, self._running)
        return self._watchers.follow(query, margin, changes)

    def _was(self, instance: object) -> bool:
        return type(instance) is int and instance in self._member.instances.numbers

    def _why_outside(self) -> str | None:
        member = self._member
        is_unheard = self.state == State.JOINING and member.instance.core.table.alone
        return member.problem or ("no seed has answered yet" if is_unheard else None)

    def _on_event(self, event: core_events.Event) -> None:
        match event:
            case core_events.StateChanged():
                self._state_changed.set()
            case core_events.Outranked(twin):
                self._failure = DuplicatePeer(
                    f"a live peer named {twin.name!r} already has this position, at "
                    f"{format_address(twin.address)}: give this one another name"
                )
                self._close_once()
            case core_events.AnchorTaken(twin):
                self._turn_back(twin)
            case core_events.InternalError():
                self._enforce_timeouts()
            case core_events.Departed():
                self._departed.set()

    def _close_once(self) -> asyncio.Task[None]:
        self._closing = self._closing or asyncio.create_task(self._close())
        self._state_changed.set()
        return self._closing

    async def _depart(self) -> None:
        self._close_once()
        await self._departed.wait()

    async def _close(self) -> None:
        deadline = self._loop.time() + limits.LEAVE_SECONDS
        try:
            await self._monitors.stop()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(deadline):
                    await self._member.begin_leaving()
                    self._service.begin_leaving()
                    await self._departed.wait()
        finally:
            self._departed.set()
            cause = self._failure or Unreachable("this peer has left the overlay")
            self._stop_queries(cause)
            self._fail_moves(cause)
            self._state_changed.set()
            self._hub.close()
            if self._watchers:
                self._watchers.end()
            await self._member.stop()
            await self._server.stop(deadline)
            self._log.info("stopped")


def _default_name(port: int) -> str:
    return f"{socket.gethostname().partition('.')[0][:_HOST_NAME_CHARACTERS]}-{port}"
