"""The catalog over HTTP, and its instances as targets in Prometheus's `http_sd` format."""

import asyncio
import re
from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from quadpeer.api.results import Instance, Json
from quadpeer.client.crawler.catalog import Catalog
from quadpeer.client.crawler.crawling import Crawling
from quadpeer.errors import Unreachable
from quadpeer.geometry.notation import format_position

_META = "__meta_quadpeer_"


class SharedCatalog:
    """One crawl at a time, as each asks every peer. Requests that wait share the next."""

    def __init__(self, source: Callable[[], Crawling]) -> None:
        self._source = source
        self._turn = asyncio.Lock()
        self._latest: tuple[float, Catalog] | None = None  # with the time at which it began
        self._targets: list[Instance] = []

    async def get(self) -> Catalog:
        arrived = monotonic()
        async with self._turn:
            if self._latest is None or self._latest[0] < arrived:
                self._latest = monotonic(), await self._source().catalog()
            return self._latest[1]

    async def targets(self, service: str | None) -> list[Json]:
        """A target that leaves the list fires no alert. So those of a silent peer stay, and a peer
        that has not joined gives an error, at which Prometheus keeps its last list."""
        catalog = await self.get()
        if catalog.is_partial:
            raise Unreachable(catalog.problem)
        silent = {peer.address for peer in catalog.silent}
        silent |= {each.peer.address for each in catalog.lost if not each.instances}
        kept = [replace(i, state="lost") for i in self._targets if i.peer.address in silent]
        self._targets = [each for each in catalog.instances() if each.endpoint] + kept
        return [_target(each) for each in self._targets if service in (None, each.service)]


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
