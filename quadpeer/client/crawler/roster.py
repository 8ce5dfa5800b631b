"""`Roster`: the peers that a process has listed for the map or for `/v1/targets`.

The overlay keeps no record of most peers on the far side of a partition, so a crawl alone would let
them vanish. A roster keeps a peer until it leaves, is forgotten, or has been lost for a day.
"""

import math
from dataclasses import dataclass, replace
from time import monotonic
from typing import TYPE_CHECKING

from quadpeer import limits
from quadpeer.api.results import Absence

if TYPE_CHECKING:  # loaded with the first crawl, so that an idle peer is no larger
    from quadpeer.client.crawler.catalog import Catalog
    from quadpeer.client.crawler.crawl import Crawled

# A crawl may miss a healthy peer, as when the overlay is being repaired. So a peer that no one has
# evicted counts as lost only when it has been missing for this long.
_GRACE_PERIODS = 5


@dataclass(slots=True)
class _Listed:
    absence: Absence  # what to say of it if it is missing
    seen_at: float
    lost_at: float = math.inf  # from when it counts as lost

    def now(self) -> Absence:
        seconds = round(monotonic() - self.seen_at, 3)
        return replace(self.absence, peer=replace(self.absence.peer, seconds=seconds))


class Roster:
    def __init__(self) -> None:
        self._overlay: object = None
        self._listed: dict[str, _Listed] = {}  # by incarnation
        self._forgotten: dict[str, _Listed] = {}

    def catalog(self, crawled: "Crawled") -> "Catalog":
        """The catalog of this crawl, with the peers of earlier ones that it lacks."""
        from quadpeer.client.crawler.catalog import Catalog, instances_of

        now, first = monotonic(), crawled.statuses[0]
        overlay = first.cluster, first.space, len(first.peer.position)
        names = {status.peer.name for status in crawled.statuses}
        # Another cluster may have been started at the address that a map's server asks.
        is_familiar = any(each.absence.peer.name in names for each in self._listed.values())
        if self._overlay != overlay or not is_familiar:
            self._overlay, self._listed = overlay, {}
        listed = {
            s.instance: _Listed(
                Absence(replace(s.peer, services={}), s.instance, False, instances_of(s)), now
            )
            for s in crawled.statuses
        }
        missing = {n: each for n, each in _unexpired(self._listed).items() if n not in listed}
        silent = {peer.address for peer in crawled.failures}
        for each in missing.values():
            if each.absence.peer.address not in silent:
                each.lost_at = min(each.lost_at, now + _GRACE_PERIODS * first.period)
        unsure = {number for number, each in missing.items() if each.lost_at > now}
        catalog = Catalog(crawled, {number: each.now() for number, each in missing.items()}, unsure)
        listed |= {each.incarnation: missing[each.incarnation] for each in catalog.unseen}
        for lost in catalog.lost:
            listed[lost.incarnation] = _Listed(lost, now - (lost.peer.seconds or 0), -math.inf)
        self._forgotten = {n: each for n, each in self._forgotten.items() if n not in listed}
        self._listed = listed
        return catalog

    def forget(self, absence: Absence) -> None:
        """Say from now on that this incarnation has left. That outweighs any record of its loss,
        also at a peer that is too old to forget, or that could not be told."""
        number, seen_at = absence.incarnation, monotonic() - (absence.peer.seconds or 0)
        self._listed.pop(number, None)
        self._forgotten[number] = _Listed(Absence(absence.peer, number, True, []), seen_at)
        if len(self._forgotten) > limits.FORGOTTEN_PEERS:
            del self._forgotten[next(iter(self._forgotten))]

    def absences(self) -> list[Absence]:
        """For a peer's status, so that every command lists the lost peers that its map shows."""
        lost = [each for each in _unexpired(self._listed).values() if each.lost_at == -math.inf]
        return [e.now() for e in (*lost[: limits.LOSSES], *_unexpired(self._forgotten).values())]


def _unexpired(entries: dict[str, _Listed]) -> dict[str, _Listed]:
    oldest = monotonic() - limits.LOSS_SECONDS
    return {number: each for number, each in entries.items() if each.seen_at > oldest}
