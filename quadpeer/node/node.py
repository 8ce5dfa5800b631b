"""`Node`: the parts of a running peer, wired together, and started and stopped in order.

`Peer` makes one when it starts, and passes each call to the part that does the job. No part knows
of `Node` or of `Peer`: each is given the other parts and the callbacks that it needs.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import Iterable, Mapping
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address, parse_address
from quadpeer.api.results import OffersResult, PeerInfo, Status
from quadpeer.client.calls import fetch_status
from quadpeer.errors import DuplicatePeer, InvalidInput, QuadpeerError, QueryTimeout, Unreachable
from quadpeer.geometry.notation import Position
from quadpeer.node.asking.choosing import Chooser
from quadpeer.node.asking.queries import Queries
from quadpeer.node.bootstrap.own_address import OwnAddress
from quadpeer.node.bootstrapping import Bootstrapper
from quadpeer.node.describing import check_fit, describe
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.moving import Mover
from quadpeer.node.reporter import Reporter
from quadpeer.node.runtime.files import FolderLock
from quadpeer.node.runtime.keyring import Keyring
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.offering import Offering
from quadpeer.node.services.registry import as_services
from quadpeer.protocol.base import events
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.refs import Tags
from quadpeer.protocol.base.timing import time_to_forget
from quadpeer.query.services import Services
from quadpeer.query.values import check_tags
from quadpeer.rpc.server import Server
from quadpeer.wire.channel import fingerprint

if TYPE_CHECKING:  # each is loaded at its first use, so that an idle peer is no larger
    from quadpeer.node.asking.forgetting import Forgetting
    from quadpeer.node.asking.watching import Watchers
    from quadpeer.node.services.requests.routing import Requests


class Node:
    server: Server  # set before `start`, as the operations that it serves need this node

    def __init__(
        self,
        shared: Shared,
        udp: socket.socket,
        own: OwnAddress,
        keyring: Keyring,
        position: Position,
    ) -> None:
        self.shared = shared
        self._keyring = keyring
        self.incarnations = incarnations = Incarnations(
            shared,
            udp,
            position,
            own.address,
            keyring.keys,
            self._on_event,
            lambda incarnation, event: self.bootstrapper.joins.on_event(incarnation, event),
            lambda core: self.queries.on_core_ended(core),
        )
        self.bootstrapper = Bootstrapper(shared, own, incarnations, keyring.keys)
        self.queries = Queries(shared, incarnations, self.bootstrapper.why_outside)
        self.chooser = Chooser(shared, incarnations, self.queries)
        self.mover = Mover(shared, incarnations, self._check_room_to_move, self.queries.own_trouble)
        self.offering = Offering(shared, incarnations, self._check_room_for)
        self._reporter = Reporter(shared, incarnations.current.core)
        self._watchers: Watchers | None = None
        self._requests: Requests | None = None
        self._state_lock: FolderLock | None = None
        self._jobs = shared.supervisor()
        self._state_changed = asyncio.Event()
        self._departed = asyncio.Event()
        self._closing: asyncio.Task[None] | None = None
        self._failure: QuadpeerError | None = None

    @property
    def tags(self) -> Tags:
        return self.shared.own.tags

    def watchers(self) -> "Watchers":
        if self._watchers is None:
            from quadpeer.node.asking.watching import Watchers

            self._watchers = Watchers(self.shared.space, self.incarnations)
        return self._watchers

    def requests(self) -> "Requests":
        if self._requests is None:
            from quadpeer.node.services.requests.handling import Handlers
            from quadpeer.node.services.requests.routing import Requests
            from quadpeer.node.services.requests.sending import Sender

            handlers = Handlers(self.shared, self.incarnations, self.offering)
            sender = Sender(self.shared, self.incarnations, self._keyring, handlers)
            self._requests = Requests(self.incarnations, self.chooser, handlers, sender)
        return self._requests

    def forgetting(self) -> "Forgetting":
        from quadpeer.node.asking.forgetting import Forgetting

        return Forgetting(self.shared, self.incarnations, self._keyring, self.status)

    async def start(
        self, seeds: list[Address], state_dir: str | os.PathLike[str] | None, *, discover: bool
    ) -> None:
        if state_dir is not None:
            self._state_lock = FolderLock(Path(state_dir))
            await self._state_lock.acquire()
        await self.bootstrapper.start(seeds, state_dir, discover=discover)
        if state_dir is not None and self.shared.protocol == "fast":
            await self.offering.restore(Path(state_dir))
        self._jobs.keep("log summaries", self._summarize_log)

    async def abandon_start(self, tcp: socket.socket) -> None:
        """Undo as much of the start as has happened, and wait for no other peer."""
        try:
            self.incarnations.current.end_abruptly()
            await self.stop_overlay()
            await self.server.stop()
        finally:
            tcp.close()

    async def ready(self, timeout: float | None) -> None:
        try:
            async with asyncio.timeout(timeout):
                while not self._failure and not self._is_ready():
                    self._state_changed.clear()
                    await self._state_changed.wait()
        except TimeoutError:
            problem = self.bootstrapper.why_outside() or "its neighbours have not all answered yet"
            raise QueryTimeout(f"not joined after {timeout:g} s: {problem}") from None
        if self._failure:
            raise self._failure

    def status(self) -> Status:
        self.incarnations.active()
        status = self._reporter.status(self.bootstrapper.problem)
        status.unhealthy = self.offering.problems()
        status.instances = self.offering.instances()
        status.gpsd = self.mover.gpsd_problem
        joins = self.bootstrapper.joins
        status.refusals, seeds = joins.diagnosis.refusals, set(joins.seeds.names)
        status.seeds, status.seeds_answering = len(seeds), len(seeds & joins.answering)
        status.keys = [*map(fingerprint, self._keyring.keys)]
        status.former_instances = [f"{each:016x}" for each in self.incarnations.former_numbers()]
        return status

    async def status_at(self, address: str, seconds: float, through: str | None = None) -> Status:
        return await fetch_status(
            address, self.shared.credentials(self._keyring.keys), seconds, through
        )

    async def join(self, address: str, seconds: float) -> PeerInfo:
        self.incarnations.active()
        return describe(await self.bootstrapper.joins.join(parse_address(address), seconds))

    async def drained(self, name: str | None, wait: float, warning: str | None) -> OffersResult:
        """After `Offering.drain`: returns when no request is running, and DNS names the instances
        no more. `wait` is for the requests."""
        forgotten_at = monotonic() + time_to_forget(self.shared.period)
        try:
            async with asyncio.timeout(wait):
                if self._requests:
                    await self._requests.handlers.until_idle(name)
        except TimeoutError:
            raise QueryTimeout(f"it is draining, but still busy after {wait:g} s") from None
        if self.offering.offered:
            await asyncio.sleep(forgotten_at - monotonic())
        return self._offers_of(name, warning)

    async def resumed(
        self, name: str | None, wait: float | None, warning: str | None
    ) -> OffersResult:
        """After `Offering.resume`: with `wait`, returns when the instances are healthy."""
        if wait is not None:
            await self.offering.until_healthy(name, wait)
        return self._offers_of(name, warning)

    def update_tags(self, set: Mapping[str, str] | None, delete: Iterable[str]) -> dict[str, str]:
        if not isinstance(delete, Iterable):
            raise InvalidInput("the tags to delete must be a list of keys")
        unwanted = [delete] if isinstance(delete, str) else list(delete)
        kept = {key: value for key, value in self.tags.items() if key not in unwanted}
        tags = check_tags(kept | check_tags(set or {}))
        self.check_fit(tags, self._all_services())
        self.incarnations.active()
        for core in self.incarnations.cores():
            core.context.describe(tags)
        return dict(tags)

    def check_fit(
        self, tags: Mapping[str, str], services: Iterable[str], *, moves: bool = False
    ) -> None:
        space = self.shared.space
        moves = moves or bool(space.slack) or self.mover.has_moved
        check_fit(space, self.shared.name, self.mover.position, tags, services, moves=moves)

    def use_keys(self) -> None:
        """The keyring has been read again."""
        keys, clients = self._keyring.keys, self._keyring.clients
        self.incarnations.active()
        self.incarnations.use_keys(keys)
        self.bootstrapper.joins.diagnosis.use_keys(keys)
        self.server.use_keys(keys, clients)
        self.shared.log.info("keys reloaded", keys=len(keys), clients=len(clients))

    def close(self) -> asyncio.Task[None]:
        """Leave the overlay and stop every part, in a task that no caller can cut short."""
        self._closing = self._closing or asyncio.create_task(self._close())
        self._state_changed.set()
        return self._closing

    async def depart(self) -> None:
        """As `close`, but it returns while the TCP server can still answer the caller."""
        self.close()
        await self._departed.wait()

    async def stopped(self) -> None:
        while self._closing is None:
            self._state_changed.clear()
            await self._state_changed.wait()
        await asyncio.shield(self._closing)
        if self._failure:
            raise self._failure

    async def stop_overlay(self) -> None:
        """Stop taking part in the overlay at once, with no farewell."""
        parts = self.incarnations, self.bootstrapper, self.offering, self._jobs
        try:
            await asyncio.gather(*(part.stop() for part in parts))
        finally:
            if self._state_lock:
                self._state_lock.release()

    async def _close(self) -> None:
        deadline = asyncio.get_running_loop().time() + limits.LEAVE_SECONDS
        try:
            await self.mover.stop_following()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(deadline):
                    self.incarnations.leave()
                    await self.bootstrapper.begin_leaving()
                    if self._requests:
                        self._requests.handlers.end_reservations()
                    await self._departed.wait()
            await self.offering.flush()
        finally:
            self._departed.set()
            self.incarnations.is_active = False
            cause = self._failure or Unreachable("this peer has left the overlay")
            self.queries.interrupt(cause)
            self.mover.fail_moves(cause)
            self._state_changed.set()
            self.shared.hub.close()
            if self._watchers:
                self._watchers.end()
            await self.stop_overlay()
            await self.server.stop(deadline)
            self.shared.log.info("stopped")

    async def finish_requests(self, deadline: float) -> None:
        if self._requests:
            await self._requests.close(deadline)

    def _is_ready(self) -> bool:
        return self.incarnations.active().core.context.state is State.READY

    def _check_room_to_move(self) -> None:
        self.check_fit(self.tags, self._all_services(), moves=True)

    def _all_services(self) -> Services:
        return as_services(self.offering.offered.values())

    def _offers_of(self, name: str | None, warning: str | None) -> OffersResult:
        instances = [each for each in self.offering.instances() if name in (None, each.service)]
        return OffersResult(sorted(instances, key=lambda each: each.service), warning)

    def _check_room_for(self, services: Services) -> None:
        self.check_fit(self.tags, services)

    def _on_event(self, event: events.Event) -> None:
        self._reporter.report(event)
        match event:
            case events.StateChanged():
                self._state_changed.set()
            case events.TookOver():
                self._reporter.follow(self.incarnations.current.core)
                self._state_changed.set()
            case events.Outranked(twin):
                self._failure = DuplicatePeer(
                    f"a live peer named {twin.name!r} already has this position, at "
                    f"{format_address(twin.address)}: give this one another name"
                )
                self.close()
            case events.AnchorTaken(twin):
                self.mover.on_anchor_taken(twin)
            case events.InternalError():
                self.queries.enforce_timeouts()
            case events.Departed():
                self._departed.set()

    async def _summarize_log(self) -> None:
        while True:
            await asyncio.sleep(self.shared.period)
            self.shared.log.summarize_if_due()
