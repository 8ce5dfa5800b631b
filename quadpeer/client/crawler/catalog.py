"""The catalog: every instance and every lost peer, merged from the statuses of all peers.

This is the one place that decides who is lost. No peer keeps the catalog. Each says what it offers,
and which of its acquaintances it has seen go. Such a record is of one *incarnation*, which is one
run of a peer. A machine is lost if its latest incarnation was evicted, and did not leave.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Generic, TypeVar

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
from quadpeer.client.crawler.crawl import REFUSES, Crawled, some_names
from quadpeer.protocol.base.refs import is_same_machine
from quadpeer.query.filters import Filter
from quadpeer.query.services import Offer

T = TypeVar("T")


class Catalog:
    """`silent` are the peers that some edge leads to, and that did not answer.

    `remembered` has, by incarnation, the peers that a `Roster` listed earlier and that this crawl
    has not found. One of them is lost too, unless there is a record that it has left. If it is
    among the `unsure`, and no peer has evicted it, it is only `unseen` so far.
    """

    def __init__(
        self,
        crawled: Crawled,
        remembered: Mapping[str, Absence] = {},
        unsure: Collection[str] = (),
    ) -> None:
        self.statuses = crawled.statuses
        self._first = first = crawled.statuses[0]
        self._unanswering = list(crawled.failures)
        records = _by_incarnation(each for s in self.statuses for each in s.absences)
        self.lost: list[Absence] = []
        self.unseen: list[Absence] = []
        for each in sorted(self._gone(records, remembered), key=lambda a: _name_of(a.peer)):
            is_unseen = each.incarnation in unsure and each.incarnation not in records
            (self.unseen if is_unseen else self.lost).append(each)
        self.refusing, self.warnings = crawled.refusing, crawled.warnings
        addresses = {peer.address for peer in (*self.refusing, *(a.peer for a in self.lost))}
        silent = {p.address: p for p in self._unanswering if p.address not in addresses}
        self.silent = list(silent.values())
        problems = [f"no answer from {some_names(self.silent)}"] if self.silent else []
        if self.refusing:
            problems.append(f"{some_names(self.refusing)} {REFUSES}")
        if first.state != "ready" or first.problem:
            problems.append(f"{first.peer.name} may be cut off: {first.problem or first.state}")
        self.problem = "; ".join(problems) or None

    def instances(self) -> list[Instance]:
        """An endpoint that a running peer offers is not also listed as lost."""
        live = [each for status in self.statuses for each in instances_of(status)]
        taken = {(each.service, each.endpoint) for each in live if each.endpoint}
        lost = [
            as_lost(each, f"its peer was lost {ago(absence.peer.seconds)}")
            for absence in self.lost
            for each in absence.instances
            if (each.service, each.endpoint) not in taken
        ]
        return sorted(live + lost, key=lambda i: (i.service, i.peer.name, i.endpoint or ""))

    def services(self, name: str | None) -> ServicesResult:
        instances = [each for each in self.instances() if name in (None, each.service)]
        return ServicesResult(instances, not self.problem, self.problem, self.silent, self.warnings)

    def lost_peers(self, wanted: Filter) -> PeersResult:
        peers = []
        for peer, instances in ((each.peer, each.instances) for each in self.lost):
            names = dict.fromkeys((each.service for each in instances), Offer())
            if wanted.admits(peer.name, peer.tags or {}, names, was_asked=False):
                peers.append(replace(peer, services={name: {} for name in names}))
        return PeersResult(peers, not self.problem, len(self.statuses), self.problem)

    def _gone(
        self, records: Mapping[str, list[Absence]], remembered: Mapping[str, Absence]
    ) -> Iterator[Absence]:
        """The latest incarnation of each machine that is not running, unless it has left."""
        runs = {number: [each] for number, each in remembered.items()} | dict(records)
        live = _Index((status.peer, status) for status in self.statuses)
        later: _Index[None] = _Index(())
        held = {number for status in self.statuses for number in status.edge_instances}
        # An incarnation ended no later than the first record of its end.
        for number, notes in sorted(runs.items(), key=lambda run: max(map(_age, run[1]))):
            absence = _merged(notes, remembered.get(number))
            peer = absence.peer
            # An edge to the same machine that is not to this incarnation is to a later one.
            is_back = number not in held and any(
                is_same_machine(peer, w) for w in self._unanswering
            )
            is_back |= any(_continues(status, absence) for _, status in live.near(peer))
            is_back |= any(is_same_machine(peer, other) for other, _ in later.near(peer))
            later.add(peer, None)
            if not is_back and not absence.has_left:
                yield absence


def _continues(status: Status, absence: Absence) -> bool:
    """Whether the running peer is the machine that was recorded as absent."""
    gone, peer = absence.peer, status.peer
    places = peer, replace(peer, position=status.anchor or peer.position)
    if any(is_same_machine(gone, place) for place in places):
        return True
    # Where peers move, one may restart with another position and another address. A namesake that
    # was already running at the time of the loss is another machine.
    has_restarted = status.uptime is None or status.uptime <= _age(absence)
    is_namesake = gone.name == peer.name and bool(status.slack) and has_restarted
    return is_namesake or absence.incarnation in status.former_instances


class _Index(Generic[T]):
    """Peers by name and by address, as two runs of one machine agree in at least one of those."""

    def __init__(self, entries: Iterable[tuple[PeerInfo, T]]) -> None:
        self._entries: dict[str, list[tuple[PeerInfo, T]]] = {}
        for peer, value in entries:
            self.add(peer, value)

    def add(self, peer: PeerInfo, value: T) -> None:
        for key in _name_of(peer):
            self._entries.setdefault(key, []).append((peer, value))

    def near(self, peer: PeerInfo) -> list[tuple[PeerInfo, T]]:
        return [entry for key in _name_of(peer) for entry in self._entries.get(key, ())]


def _by_incarnation(absences: Iterable[Absence]) -> dict[str, list[Absence]]:
    records: dict[str, list[Absence]] = {}
    for each in absences:
        records.setdefault(each.incarnation, []).append(each)
    return records


def _merged(notes: list[Absence], remembered: Absence | None) -> Absence:
    """One record from those of several peers. A peer that missed a Leave took it for a crash, and
    one that missed a return still has the time of an earlier loss."""
    best = remembered or max(notes, key=lambda each: len(each.instances))
    peer = replace(best.peer, seconds=min(map(_age, notes)))
    instances = [replace(each, peer=peer) for each in best.instances]
    return Absence(peer, best.incarnation, any(each.has_left for each in notes), instances)


def _age(absence: Absence) -> float:
    return absence.peer.seconds or 0.0


def _name_of(peer: PeerInfo) -> tuple[str, str]:
    return peer.name, peer.address


def as_lost(instance: Instance, reason: str | None = None) -> Instance:
    return replace(instance, state="lost", reason=reason, drained_by=None, drained_at=None)


def instances_of(status: Status) -> list[Instance]:
    peer = replace(status.peer, services={})
    if status.instances:
        return [replace(each, peer=peer) for each in status.instances]
    # Release 0.2.0 lists no instances, and does not say the port of an unhealthy service.
    host, instances = parse_address(peer.address)[0], []
    for name, offer in status.peer.services.items():
        endpoint = format_address((host, offer["port"])) if "port" in offer else None
        instances.append(Instance(name, peer, endpoint, "healthy", None, 1))
    for name, why in status.unhealthy.items():
        instances.append(Instance(name, peer, None, "unhealthy", why, 1))
    return instances
