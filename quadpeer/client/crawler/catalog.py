"""The catalog: every instance and every lost peer, merged from the statuses of all peers.

No peer keeps it. Each says what it offers, and which of its acquaintances it has seen go. So a lost
peer is known only while a peer that knew it is still running.
"""

from collections.abc import Iterator
from dataclasses import replace

from quadpeer.api.addresses import format_address, parse_address
from quadpeer.api.results import (
    Absence,
    Instance,
    PeerInfo,
    PeersResult,
    ServicesResult,
    Status,
    ago,
)
from quadpeer.client.crawler.crawl import some_names
from quadpeer.query.filters import Filter
from quadpeer.query.services import Offer


class Catalog:
    """`silent` are the peers that some edge leads to, and that did not answer."""

    def __init__(self, first: Status, statuses: list[Status], silent: list[PeerInfo]) -> None:
        self._statuses = statuses
        self._may_move = bool(first.slack)
        self.lost = sorted(self._lost(), key=lambda each: (each.peer.name, each.peer.address))
        addresses = {each.peer.address for each in self.lost}
        self.silent = list({p.address: p for p in silent if p.address not in addresses}.values())
        problems = [f"no answer from {some_names(self.silent)}"] if self.silent else []
        self.is_partial = first.state == "joining"  # the peer that was asked knows too little
        if first.state != "ready" or first.problem:
            problems.append(f"{first.peer.name} may be cut off: {first.problem or first.state}")
        self.problem = "; ".join(problems) or None

    def instances(self) -> list[Instance]:
        live = [each for status in self._statuses for each in instances_of(status)]
        lost = [
            replace(each, reason=f"its peer was lost {ago(absence.peer.seconds)}")
            for absence in self.lost
            for each in absence.instances
        ]
        return sorted(live + lost, key=lambda i: (i.service, i.peer.name, i.endpoint or ""))

    def services(self, name: str | None) -> ServicesResult:
        instances = [each for each in self.instances() if name in (None, each.service)]
        return ServicesResult(instances, not self.problem, self.problem, self.silent)

    def lost_peers(self, wanted: Filter) -> PeersResult:
        peers = []
        for peer, instances in ((each.peer, each.instances) for each in self.lost):
            names = dict.fromkeys((each.service for each in instances), Offer())
            if wanted.admits(peer.name, peer.tags or {}, names, was_asked=False):
                peers.append(replace(peer, services={name: {} for name in names}))
        return PeersResult(peers, not self.problem, len(self._statuses), self.problem)

    def _lost(self) -> Iterator[Absence]:
        live: dict[str, list[PeerInfo]] = {}
        records: dict[str, list[Absence]] = {}
        for status in self._statuses:
            peer = status.peer
            live.setdefault(peer.name, []).append(replace(peer, position=_anchor(status)))
            for absence in status.absences:
                records.setdefault(absence.peer.name, []).append(absence)
        for name, absences in records.items():
            accounted_for = live.get(name, [])
            # Only a peer's latest run counts, and that went when the first record of it was made.
            for absence in sorted(_by_incarnation(absences), key=lambda a: a.peer.seconds or 0):
                if not any(self._is_same(absence.peer, other) for other in accounted_for):
                    accounted_for.append(absence.peer)
                    if not absence.has_left:
                        yield absence

    def _is_same(self, one: PeerInfo, namesake: PeerInfo) -> bool:
        """A peer may come back at another address, or at another position."""
        is_there = one.address == namesake.address or one.position == namesake.position
        return is_there or self._may_move


def _by_incarnation(absences: list[Absence]) -> list[Absence]:
    """One record for each run. A peer that missed the Leave of another takes it for lost."""
    merged: dict[str, Absence] = {}
    for each in sorted(absences, key=lambda absence: -(absence.peer.seconds or 0)):
        first = merged.setdefault(each.incarnation, each)
        best = first if first.instances or not each.instances else each
        peer = replace(best.peer, seconds=first.peer.seconds)
        instances = [replace(instance, peer=peer) for instance in best.instances]
        merged[each.incarnation] = Absence(
            peer, each.incarnation, first.has_left or each.has_left, instances
        )
    return list(merged.values())


def _anchor(status: Status) -> tuple[float, ...]:
    return status.anchor or status.peer.position


def instances_of(status: Status) -> list[Instance]:
    peer = replace(status.peer, services={})
    if status.instances:
        return [replace(each, peer=peer) for each in status.instances]
    # A released peer lists no instances, and does not say the port of an unhealthy service.
    host, instances = parse_address(peer.address)[0], []
    for name, offer in status.peer.services.items():
        endpoint = format_address((host, offer["port"])) if "port" in offer else None
        instances.append(Instance(name, peer, endpoint, "healthy", None, 1))
    for name, why in status.unhealthy.items():
        instances.append(Instance(name, peer, None, "unhealthy", why, 1))
    return instances
