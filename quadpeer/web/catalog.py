"""The catalog over HTTP, and its instances as targets in Prometheus's `http_sd` format."""

import asyncio
import math
import re
from collections.abc import Callable
from time import monotonic

from quadpeer.api.results import Instance, Json, Status
from quadpeer.client.crawler.catalog import Catalog, as_lost
from quadpeer.client.crawler.crawling import Crawling
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import Unreachable
from quadpeer.geometry.notation import format_position

_META = "__meta_quadpeer_"
_PERIOD_TO_WAIT = 10.0  # with a longer one, the wait would look like a hang
_FIRST_LIST_SECONDS = 60.0  # after which a list that may be short is better than none


async def settled_status(source: Crawling) -> Status:
    """A peer with no seed that has restarted is alone until its overlay finds it. A list that was
    made meanwhile would lack every other peer."""
    while (status := await source.status()).just_started and status.period <= _PERIOD_TO_WAIT:
        await asyncio.sleep(status.period / 8)
    return status


class SharedCatalog:
    """One crawl at a time, as each asks every peer. Requests that wait share the next."""

    def __init__(self, source: Callable[[], Crawling], roster: Roster) -> None:
        self._source = source
        self._roster = roster
        self._turn = asyncio.Lock()
        self._latest: tuple[float, Catalog] | None = None  # with the time at which it began
        self._is_roster_whole = False
        self._doubted_since = math.inf

    async def get(self) -> Catalog:
        arrived = monotonic()
        async with self._turn:
            if self._latest is None or self._latest[0] < arrived:
                self._latest = monotonic(), await self._source().catalog(None, self._roster)
            return self._latest[1]

    async def targets(self, service: str | None) -> list[Json]:
        """A target that leaves the list fires no alert. So until the roster has seen the whole
        overlay, a doubt is an error, at which Prometheus keeps its last list."""
        if not self._is_roster_whole:
            await settled_status(self._source())
        catalog = await self.get()
        if not self._is_roster_whole and catalog.problem:
            self._doubted_since = min(self._doubted_since, monotonic())
            is_patient = monotonic() < self._doubted_since + _FIRST_LIST_SECONDS
            if is_patient or catalog.statuses[0].state != "ready":
                raise Unreachable(catalog.problem)
        self._is_roster_whole = True
        silent = {peer.address for peer in catalog.silent}
        instances = catalog.instances() + [
            as_lost(each) if absence.peer.address in silent else each
            for absence in catalog.unseen
            for each in absence.instances
        ]
        return [_target(i) for i in instances if i.endpoint and service in (None, i.service)]


def _target(instance: Instance) -> Json:
    peer = instance.peer
    labels = {
        "service": instance.service,
        "state": instance.state,
        "weight": str(instance.weight),
        "peer": peer.name,
        "address": peer.address,
        "position": format_position(peer.position),
    }
    for key, value in sorted((peer.tags or {}).items()):
        labels.setdefault("tag_" + re.sub(r"[^A-Za-z0-9_]", "_", key), value)
    return {
        "targets": [instance.endpoint],
        "labels": {_META + name: value for name, value in labels.items()},
    }
