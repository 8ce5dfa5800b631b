"""Offering, withdrawing, draining and resuming, while a peer runs.

Each change makes a new `Registry`, which is checked before it takes effect, so a mistake changes
nothing. A client's change is answered only once the state directory has it.
"""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING

from quadpeer import limits
from quadpeer.api.offers import InstanceId
from quadpeer.api.results import Instance, OffersResult
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.node.describing import describe, format_endpoint
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.offers import Check, Offered, Offers, as_services
from quadpeer.node.services.registry import Drain, Registration, Registry
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import InstanceRecord
from quadpeer.query.services import Services

if TYPE_CHECKING:
    from quadpeer.node.services.offers_file import OffersFile

_NOT_LASTING = "this will not last over a restart"


class Offering:
    """`check_room` raises unless the peer's description has room for the services."""

    def __init__(
        self, shared: Shared, incarnations: Incarnations, check_room: Callable[[Services], None]
    ) -> None:
        self._shared = shared
        self._incarnations = incarnations
        self._check_room = check_room
        self._jobs = shared.supervisor()
        self._monitored: dict[InstanceId, Check] = {}
        self._registry = Registry()
        self._file: OffersFile | None = None
        self._disk = asyncio.Lock()  # held from a client's change until it is saved
        self.offers = Offers(self._publish)

    async def restore(self, directory: str | os.PathLike[str]) -> None:
        """Take up what clients offered and drained before. A slow disk holds up only them."""
        from quadpeer.node.services.offers_file import OffersFile

        self._file = file = OffersFile(directory, self._shared.log)
        loaded = asyncio.Event()

        async def load() -> None:
            async with self._disk:
                saved = await file.load()
                drains = saved.drains | self._registry.drains
                self._adopt(self._fitting(replace(saved, own=self._registry.own, drains=drains)))
                loaded.set()

        self._jobs.once("saved offers", load)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(limits.DISK_SECONDS):
                await loaded.wait()

    async def stop(self) -> None:
        await self._jobs.stop()

    # The peer's own instances

    async def offer(self, entry: Registration, *, replaces: bool) -> OffersResult:
        """With `replaces`, it takes the place of the others of its name on its host."""
        entry, earlier = self._placed(entry), self.offers.instances
        id = entry.offered.id
        own = {
            other: each
            for other, each in self._registry.own.items()
            if not (replaces and other[:2] == id[:2])
        }
        self._adopt(self._checked(replace(self._registry, own=own | {id: entry})))
        await self._until_found(entry, earlier, limits.TIMEOUT_SECONDS_MAX)
        return OffersResult(self.instances([id]))

    def configure(self, added: Iterable[Offered], removed: Iterable[InstanceId]) -> None:
        """For the daemon: many changes in one step, which `services_after` has checked."""
        self._incarnations.active()
        self._adopt(self._configured(added, removed))

    def services_after(self, added: Iterable[Offered], removed: Iterable[InstanceId]) -> Services:
        return as_services(self._configured(added, removed).instances().values())

    def make_room_for(self, added: Iterable[Offered]) -> None:
        """At the start the configuration wins, as it may have grown since offers were saved."""
        clients = self._fitting(self._configured(added, ())).clients
        self._adopt(replace(self._registry, clients=clients))

    # Clients' instances, and what both may do

    async def offer_for_a_client(self, entry: Registration, seconds: float) -> OffersResult:
        deadline, earlier = monotonic() + seconds, self.offers.instances
        entry = self._placed(entry)
        id = entry.offered.id

        def with_it() -> Registry:
            clients = self._registry.clients | {id: entry}
            return self._checked(replace(self._registry, clients=clients))

        if failure := await self._save(with_it, seconds):
            raise QuadpeerError(f"nothing was offered, as {failure}")
        await self._until_found(entry, earlier, deadline - monotonic())
        return OffersResult(self.instances([id]), self._warning(None))

    async def withdraw(self, id: InstanceId, seconds: float | None) -> OffersResult:
        """With no port, all instances of the name. `seconds` is a client's timeout, here and in
        `set_drain`: its change is saved, and a name that is not offered is its mistake."""
        id = id.at_peer(self._host())
        gone = [each for each in self.offers.instances if id in (each, InstanceId(each.name))]
        if seconds and not gone:
            raise self._not_offered(id)
        result = OffersResult(self.instances(gone))
        is_own = any(each in self._registry.own for each in gone)
        warning = await self._change(
            lambda: self._registry.without(lambda entry: entry.offered.id in gone), seconds
        )
        if seconds and is_own:
            result.warning = f"{_NOT_LASTING}, as the peer's own configuration offers it"
        elif self._file:
            result.warning = warning
        return result

    async def set_drain(
        self, name: str | None, reason: str | None, seconds: float | None
    ) -> str | None:
        """No reason, as opposed to an empty one, resumes. Returns any warning."""
        self._incarnations.fast_for("services")
        if name and name not in self.offers.names and (reason is not None or seconds):
            raise self._not_offered(InstanceId(name))
        drain = Drain(reason, is_by_a_client=bool(seconds))
        warning = await self._change(lambda: self._registry.with_drain(name, drain), seconds)
        action = "resumed" if reason is None else "draining"
        self._shared.log.info(action, service=name or "all", **{"reason": reason} if reason else {})
        return warning if self._file or reason is not None else None

    def instances(self, ids: Iterable[InstanceId] | None = None) -> list[Instance]:
        context, offers = self._incarnations.current.core.context, self.offers
        me = context.me
        peer = describe(me, dict(context.own.tags), position=context.position)
        return [
            Instance(id.name, peer, format_endpoint(me, o.endpoint), *offers.state_of(id), o.weight)
            for id in (offers.instances if ids is None else ids)
            if (o := offers.instances.get(id))
        ]

    def _host(self) -> str:
        return self._incarnations.fast_for("services").context.me.address[0]

    def _placed(self, entry: Registration) -> Registration:
        offered = entry.offered
        return entry._replace(offered=replace(offered, id=offered.id.at_peer(self._host())))

    def _configured(self, added: Iterable[Offered], removed: Iterable[InstanceId]) -> Registry:
        gone = {id.at_peer(self._host()) for id in removed}
        own = {id: entry for id, entry in self._registry.own.items() if id not in gone}
        entries = (self._placed(Registration(each)) for each in added)
        return replace(self._registry, own=own | {each.offered.id: each for each in entries})

    def _checked(self, registry: Registry) -> Registry:
        self._check_room(as_services(registry.instances().values()))
        return registry

    def _fitting(self, registry: Registry) -> Registry:
        while registry.clients:
            try:
                return self._checked(registry)
            except InvalidInput as error:
                *kept, (last, _) = registry.clients.items()
                self._shared.log.error(
                    "a saved offer is left out", offer=str(last), cause=str(error)
                )
                registry = replace(registry, clients=dict(kept))
        return registry

    def _not_offered(self, id: InstanceId) -> InvalidInput:
        alike = [str(each) for each in self.offers.instances if each.name == id.name]
        known = ", ".join(alike or sorted(self.offers.names)) or "nothing"
        return InvalidInput(f"{self._shared.name} does not offer {id}: it offers {known}")

    async def _change(self, changed: Callable[[], Registry], seconds: float | None) -> str | None:
        """It takes effect whatever the disk does, as a machine with a bad disk must be drained."""
        self._adopt(changed())
        return self._warning(await self._save(changed, seconds)) if seconds else None

    async def _save(self, changed: Callable[[], Registry], seconds: float) -> str | None:
        """Save the change, and adopt it. Returns why it could not be saved.

        The change is made anew after each wait, as the registry may differ by then."""
        try:
            async with asyncio.timeout(seconds), self._disk:
                if self._file:
                    await self._file.save(changed())
                self._adopt(changed())
        except OSError as error:
            cause = error.strerror or "the disk does not answer"
            return f"the state directory cannot be written: {cause}"
        return None

    def _warning(self, failure: str | None) -> str | None:
        cause = failure if self._file else "the peer has no --state-dir"
        return cause and f"{_NOT_LASTING}, as {cause}"

    def _adopt(self, registry: Registry) -> None:
        self._registry = registry
        self.offers.update(registry.instances(), registry.drained())
        earlier, self._monitored = self._monitored, dict(self.offers.checks)
        for id, check in earlier.items():
            if self._monitored.get(id) is not check:
                self._jobs.cancel(id)
        for id, check in self._monitored.items():
            from quadpeer.node.services.health.monitor import monitor

            self._jobs.keep(
                id, partial(monitor, id, check, self._address, self.offers, self._shared)
            )
        self._jobs.cancel("lapse")
        if lapses_at := registry.next_lapse():
            self._jobs.once("lapse", partial(self._lapse, lapses_at))

    async def _lapse(self, at: float) -> None:
        await asyncio.sleep(at - monotonic())

        def has_lapsed(entry: Registration) -> bool:
            if is_due := entry.lapses_at == at:
                self._shared.log.info("an offer has lapsed", offer=str(entry.offered.id))
            return is_due

        self._adopt(self._registry.without(has_lapsed))

    def _address(self) -> str:
        return self._incarnations.current.address

    def _publish(self) -> None:
        offers = self.offers
        records = tuple(InstanceRecord(id.name, o.endpoint) for id, o in offers.instances.items())
        for core in self._incarnations.cores() if self._shared.protocol == "fast" else ():
            core.context.offer(offers.services, offers.names)
            core.fast_for("services").profiles.publish(records)

    async def _until_found(
        self, entry: Registration, earlier: dict[InstanceId, Offered], seconds: float
    ) -> None:
        """Return when every peer's index has the name and the check passes, or after two periods.
        An offer that only renews a ttl does not wait, or it might lapse meanwhile."""
        id, has_spread = entry.offered.id, asyncio.Event()
        if entry.ttl and earlier.get(id) == self.offers.instances.get(id):
            return
        check, patience = self.offers.checks.get(id), timing.SERVICE_SPREADING * self._shared.period
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(patience, seconds, (entry.ttl or patience * 2) / 2)):
                with self._incarnations.active() as core:
                    core.fast_for("services").announcements.announce(id.name, has_spread.set)
                await has_spread.wait()
                if check:
                    await check.settled.wait()
