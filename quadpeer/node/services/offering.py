"""Offering, withdrawing, draining and resuming, while a peer runs.

A change is checked before it is applied, so a mistake changes nothing. After each change and each
result of a health check, the core is told which instances are usable: healthy, and not drained.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple

from quadpeer import limits
from quadpeer.api.offers import InstanceId
from quadpeer.api.results import Instance, OffersResult
from quadpeer.errors import InvalidInput, QueryTimeout
from quadpeer.node.describing import describe, format_endpoint
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.registry import Drain, Offered, Record, Registry, as_services
from quadpeer.node.services.store import Change, Store
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import InstanceRecord
from quadpeer.query.services import Services

if TYPE_CHECKING:  # loaded with the first check, so that an idle peer is no larger
    from quadpeer.node.services.health.monitor import Monitor

_NOT_LASTING = "this will not last over a restart"


class Operator(NamedTuple):
    """The client that asks for a change, and how long it waits for the answer."""

    name: str
    seconds: float


class Offering:
    """`check_room` raises unless the peer's description has room for the services. Where a method
    takes an operator, None stands for the peer's own program."""

    def __init__(
        self, shared: Shared, incarnations: Incarnations, check_room: Callable[[Services], None]
    ) -> None:
        self._shared = shared
        self._incarnations = incarnations
        self._check_room = check_room
        self._jobs = shared.supervisor()
        self._store = Store(shared.log, self._on_change)
        self._monitors: dict[InstanceId, Monitor] = {}
        self._changed = asyncio.Event()
        self.offered: dict[InstanceId, Offered] = {}
        self.handlers: dict[str, Offered] = {}  # of the usable instances, by the service's name

    async def restore(self, directory: Path) -> None:
        """Take up what clients offered and drained before. A slow disk holds up only them."""
        self._store.path = directory / "offers.json"
        self._jobs.keep("saved offers", partial(self._store.run, self._without_excess))
        await self._store.why_unsaved(limits.DISK_SECONDS)

    async def flush(self) -> None:
        await self._store.why_unsaved(limits.DISK_SECONDS)

    async def stop(self) -> None:
        await self._jobs.stop()

    # For the daemon

    def services_after(self, added: Iterable[Offered], removed: Iterable[InstanceId]) -> Services:
        return self._services_of(self._edit(added, removed)(self._store.registry))

    def configure(self, added: Iterable[Offered], removed: Iterable[InstanceId]) -> None:
        """Apply a config file. It wins over saved offers if there is no room for both."""
        edit = self._edit(added, removed)
        self._store.apply(lambda registry: self._without_excess(edit(registry).without_leftovers()))

    # Changes

    def only_renews(self, offered: Offered) -> bool:
        """Whether a client's offer would change nothing but the time at which it lapses."""
        offered = self._placed(offered)
        old = self._store.registry.records.get(offered.id, Record()).client
        return bool(old and old.ttl and old == replace(offered, lapses_at=old.lapses_at))

    async def offer(
        self, offered: Offered, operator: Operator | None, *, replaces: bool = False
    ) -> OffersResult:
        """With `replaces`, it takes the place of the peer's own others of its name on its host."""
        offered, began = self._placed(offered), monotonic()
        id, earlier = offered.id, self.offered.get(offered.id)
        change: Change = partial(Registry.with_client, offered=offered)
        if operator is None:
            change = self._edit(
                [offered], [o for o in self.offered if replaces and o[:2] == id[:2]]
            )
        self._check_room(self._services_of(change(self._store.registry)))
        if operator and not earlier:
            await self._store.add(offered, operator.seconds)
        else:
            self._store.apply(change)
        # An offer with a ttl must return in good time for its next renewal.
        patience = operator.seconds if operator else limits.TIMEOUT_SECONDS_MAX
        deadline = began + min(patience, (offered.ttl or 2 * patience) / 2)
        warning = await self._warning(operator, (deadline - monotonic()) / 2)
        if not (offered.ttl and earlier):
            await self._until_found(id, deadline - monotonic())
        return OffersResult(self.instances(id.__eq__), warning)

    async def withdraw(self, id: InstanceId, operator: Operator | None) -> OffersResult:
        """With no port, all instances of the name. Only a client is told that there is none."""
        id = id.at_peer(self._host())
        if not (gone := self.instances(id.covers)) and operator:
            raise self._not_offered(id)
        is_own = any(id.covers(each) and r.own for each, r in self._store.registry.records.items())
        self._store.apply(lambda registry: registry.without(id))
        warning = await self._warning(operator)
        if operator and is_own:
            return OffersResult(gone, f"{_NOT_LASTING}, as the peer's own configuration offers it")
        return OffersResult(gone, warning if self._store.path else None)

    async def drain(self, name: str | None, reason: str, operator: Operator | None) -> str | None:
        """Returns any warning, as `resume` does."""
        self._require(name)
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        drain = Drain(reason, bool(operator), operator.name if operator else "its program", now)
        self._store.apply(lambda registry: registry.drained(name, drain))
        if operator is None:  # a client's changes are logged where they arrive
            self._shared.log.info("draining", service=name or "all", reason=reason)
        return await self._warning(operator)

    async def resume(self, name: str | None, operator: Operator | None) -> str | None:
        self._require(name if operator and name not in self._store.registry.drains else None)
        self._store.apply(lambda registry: registry.resumed(name))
        if operator is None:
            self._shared.log.info("resumed", service=name or "all")
        return await self._warning(operator) if self._store.path else None

    async def until_healthy(self, name: str | None, seconds: float) -> None:
        """Each check must pass anew, as its verdict may be from before its server was restarted."""
        began = monotonic()

        def fault() -> str | None:
            ids = [id for id in self.offered if name in (None, id.name)]
            for id in ids:
                (state, reason), monitor = self._state_of(id), self._monitors.get(id)
                if state != "healthy" or (monitor and monitor.passed_at < began):
                    return f"{id} is not healthy: {reason or 'its check has not passed again'}"
            return None if ids else "the peer offers no service"

        for monitor in self._monitors.values():
            monitor.hurry.set()
        if not await self._until(lambda: not fault(), seconds):
            raise QueryTimeout(f"the wait is over, and {fault()}")

    # What is offered

    def instances(self, is_wanted: Callable[[InstanceId], bool] = bool) -> list[Instance]:
        context, found = self._incarnations.current.core.context, []
        peer = describe(context.me, dict(context.own.tags), position=context.position)
        for id in filter(is_wanted, self.offered):
            offered, drain = self.offered[id], self._store.registry.drain_of(id.name)
            facts = format_endpoint(context.me, offered.endpoint), *self._state_of(id)
            found.append(Instance(id.name, peer, *facts, offered.weight, *(drain or ())[2:]))
        return found

    def problems(self) -> dict[str, str]:
        """For each service that is not drained and has no healthy instance, one reason."""
        down = [each for each in self.instances() if each.service not in self._shared.own.services]
        return {each.service: each.reason or "" for each in down if each.state == "unhealthy"}

    def _state_of(self, id: InstanceId) -> tuple[str, str | None]:
        monitor = self._monitors.get(id)
        problem = monitor.problem if monitor and monitor.stand_in != id else None
        if drain := self._store.registry.drain_of(id.name):
            reasons = drain.reason, problem and f"also unhealthy: {problem}"
            return "draining", "; ".join(filter(None, reasons)) or None
        return "unhealthy" if problem else "healthy", problem

    def _healthy(self) -> dict[InstanceId, Offered]:
        healthy = {}
        for id, offered in self.offered.items():
            monitor = self._monitors.get(id)
            if shown := monitor.stand_in if monitor and monitor.problem else id:
                healthy[shown] = replace(offered, id=shown)
        return healthy

    def _on_change(self) -> None:
        """An unchanged check goes on, with its verdict."""
        healthy, registry = self._healthy(), self._store.registry
        self.offered = offered = registry.instances()
        for id, monitor in list(self._monitors.items()):
            if id not in offered or offered[id].health != monitor.health:
                self._jobs.cancel(self._monitors.pop(id))
        for id, each in offered.items():
            if each.health and id not in self._monitors:
                from quadpeer.node.services.health.monitor import Monitor

                replaced = (old for old in healthy if old[:2] == id[:2] and old not in offered)
                monitor = Monitor(id, each.health, id if id in healthy else next(replaced, None))
                self._monitors[id] = monitor
                self._jobs.keep(
                    monitor, partial(monitor.run, self._shared, self._host, self._publish)
                )
        self._jobs.cancel("lapse")
        if lapses_at := registry.next_lapse():
            self._jobs.once("lapse", partial(self._lapse, lapses_at))
        self._publish()

    def _publish(self) -> None:
        drain_of, own = self._store.registry.drain_of, self._shared.own
        usable = [each for id, each in self._healthy().items() if not drain_of(id.name)]
        self.handlers = {each.id.name: each for each in usable if each.handler}
        services, names = as_services(usable), {id.name for id in self.offered}
        records = tuple(InstanceRecord(id.name, o.endpoint) for id, o in self.offered.items())
        is_news = services != own.services or names != set(own.offered)
        for core in self._incarnations.cores() if self._shared.protocol == "fast" else ():
            if is_news:
                core.context.offer(services, names)
            core.fast_for("services").profiles.publish(records)
        self._changed.set()
        self._changed.clear()

    async def _lapse(self, at: float) -> None:
        await asyncio.sleep(at - monotonic())
        left = self._store.registry.without_lapsed(at).records
        for id, record in self._store.registry.records.items():
            if left.get(id) != record:
                self._shared.log.info("an offer has lapsed", offer=str(id))
        self._store.apply(lambda registry: registry.without_lapsed(at))

    # Helpers

    def _host(self) -> str:
        return self._incarnations.fast_for("services").context.me.address[0]

    def _placed(self, offered: Offered) -> Offered:
        return replace(offered, id=offered.id.at_peer(self._host()))

    def _edit(self, added: Iterable[Offered], removed: Iterable[InstanceId]) -> Change:
        placed, gone = [*map(self._placed, added)], [id.at_peer(self._host()) for id in removed]
        return lambda registry: registry.with_own(placed, gone)

    def _services_of(self, registry: Registry) -> Services:
        return as_services(self._store.with_new_offers(registry).instances().values())

    def _without_excess(self, registry: Registry) -> Registry:
        for id in [id for id, each in reversed(registry.records.items()) if not each.own]:
            try:
                self._check_room(self._services_of(registry))
                break
            except InvalidInput as error:
                self._shared.log.recurring("a saved offer is left out", str(error), offer=str(id))
                registry = replace(registry, records=dict(registry.records))
                del registry.records[id]
        return registry

    def _require(self, name: str | None) -> None:
        self._incarnations.fast_for("services")
        if name and not any(id.name == name for id in self.offered):
            raise self._not_offered(InstanceId(name))

    def _not_offered(self, id: InstanceId) -> InvalidInput:
        alike = [str(each) for each in self.offered if each.name == id.name]
        known = ", ".join(alike or sorted({each.name for each in self.offered})) or "nothing"
        return InvalidInput(f"{self._shared.name} does not offer {id}: it offers {known}")

    async def _warning(self, operator: Operator | None, seconds: float | None = None) -> str | None:
        """The program waits for the disk too, as its change may have ended a client's."""
        most = operator.seconds / 2 if operator else limits.DISK_SECONDS
        cause = await self._store.why_unsaved(most if seconds is None else min(seconds, most))
        return f"{_NOT_LASTING}, as {cause}" if cause and (operator or self._store.path) else None

    async def _until(self, condition: Callable[[], bool], seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await self._changed.wait()
        return condition()

    async def _until_found(self, id: InstanceId, seconds: float) -> None:
        """Return when the check passes and every peer's index says so, or after two periods."""
        deadline = monotonic() + min(seconds, timing.SERVICE_SPREADING * self._shared.period)
        has_spread, monitor = asyncio.Event(), self._monitors.get(id)
        if monitor:
            await self._until(
                lambda: not monitor.problem or self._monitors.get(id) is not monitor,
                deadline - monotonic(),
            )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(deadline - monotonic()):
                if id in self.offered and self._incarnations.is_active:
                    with self._incarnations.current as core:
                        core.fast_for("services").announcements.announce(id.name, has_spread.set)
                    await has_spread.wait()
