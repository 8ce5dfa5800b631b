"""The core's state and events, as users see them: the status, the event stream and the log."""

from collections import deque
from time import monotonic

from quadpeer.api import events
from quadpeer.api.addresses import format_address
from quadpeer.api.results import COUNTERS, Absence, Detour, Instance, Status
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import paper_lacks
from quadpeer.geometry.keys import Area
from quadpeer.geometry.spaces import Bounds
from quadpeer.node.describing import describe, format_endpoint
from quadpeer.node.runtime.log import dropped_lines
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base import events as core_events
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import Core
from quadpeer.protocol.membership.introduction import Introduction
from quadpeer.protocol.membership.losses import Loss, LossRecord

_JOINERS_REMEMBERED = 1024
_PERIODS_REMEMBERED = 16
_NO_REPAIR = paper_lacks("crashes or leaves")


class Reporter:
    def __init__(self, shared: Shared, core: Core) -> None:
        self._space = shared.space
        self._cluster = shared.cluster
        self._protocol = shared.protocol
        self._messages_sent = shared.messages_sent
        self._losses = shared.own.part(LossRecord)
        self._roster = shared.own.part(Roster)
        self._started_at = monotonic()
        self._hub = shared.hub
        self._log = shared.log
        self._read_from(core)
        self._announced_area = self._area()
        self._joiners: deque[int] = deque(maxlen=_JOINERS_REMEMBERED)
        self._periods_seen = {shared.period}

    def follow(self, core: Core) -> None:
        """Report on a new incarnation. Event streams see only the edges in which the two differ."""
        before = self._edges()
        self._read_from(core)
        after = self._edges()
        for role, number in before.keys() - after.keys():
            self._report_edge(role, before[role, number], None)
        for role, number in after.keys() - before.keys():
            self._report_edge(role, None, after[role, number])
        self._report_area()

    def status(self, problem: str | None) -> Status:
        context, table = self._context, self._table
        left, right = (describe(w) if w else None for w in table.neighbours)
        edges = [*filter(None, table.neighbours), *table.quad.values()]
        context.counters["log_lines_dropped"] = dropped_lines()
        return Status(
            peer=describe(
                context.me, dict(context.own.tags), context.own.services, context.position
            ),
            left=left,
            right=right,
            quad=[describe(table.quad[level]) for level in sorted(table.quad)],
            area=self._area(),
            state=context.state.value,
            counters={name: context.counters[name] for name in COUNTERS},
            space=self._space.name,
            cluster=self._cluster,
            period=context.period,
            problem=problem or self._silence(),
            instance=f"{context.me.incarnation:016x}",
            edge_instances=sorted({f"{w.incarnation:016x}" for w in edges}),
            detours=[Detour(describe(d.peer), describe(d.helper)) for d in self._detours.broken()],
            protocol=self._protocol,
            messages_sent={kind.__name__: count for kind, count in self._messages_sent.items()},
            slack=self._space.slack,
            anchor=context.position and context.me.position,
            spares=[describe(w) for state in table.neighbour_states for w in state.spares],
            absences=[
                *(self._absence(loss, has_left=False) for loss in self._losses.evicted.values()),
                *(self._absence(loss, has_left=True) for loss in self._losses.departed.values()),
                *self._roster.absences(),
            ],
            uptime=round(monotonic() - self._started_at, 3) if self._space.slack else None,
            just_started=table.alone and self._placement.may_yet_be_discovered,
            peers_lost=len(self._losses.evicted),
        )

    def report(self, event: core_events.Event) -> None:
        match event:
            case core_events.EdgeChanged(role, old, new):
                self._report_edge(role, old, new)
            case core_events.PayloadReceived(sender, payload, position):
                self._hub.publish(events.Received(describe(sender, position=position), payload))
            case core_events.StateChanged(state):
                (self._log.warning if state is State.ISOLATED else self._log.info)(state.value)
            case core_events.Evicted(peer, held=True):
                self._log.info("evicted", name=peer.name, address=format_address(peer.address))
            case core_events.Returned(peer):
                self._log.info("returned", name=peer.name, address=format_address(peer.address))
            case core_events.FellSilent(peer):
                address = format_address(peer.address)
                self._log.warning(
                    "a neighbour has stopped", name=peer.name, address=address, cause=_NO_REPAIR
                )
            case core_events.Departed() if self._protocol == "paper" and not self._table.alone:
                self._log.warning("the other peers keep their edges to this one", cause=_NO_REPAIR)
            case core_events.JoinRequested(peer, period, is_new):
                self._compare_periods(peer, period)
                self._report_join_request(peer, is_new=is_new, is_released=period is None)
            case core_events.Welcomed(peer, period):
                self._compare_periods(peer, period)

    def _read_from(self, core: Core) -> None:
        self._context = core.context
        self._table = core.table
        self._joining = core.joining
        self._placement = core.links.placement
        self._detours = core.links.detours
        self._detector = core.links.detector
        self._reverse_edges = core.links.reverse_edges

    def _absence(self, loss: Loss, *, has_left: bool) -> Absence:
        gone, profile = loss.peer, loss.profile
        peer = describe(gone, dict(profile.tags) if profile else None)
        peer.seconds = round(self._context.now - loss.at, 3)
        instances = [
            Instance(service, peer, format_endpoint(gone, endpoint), "lost", None, endpoint.weight)
            for service, endpoint in (profile.instances if profile else ())
        ]
        return Absence(peer, f"{gone.incarnation:016x}", has_left, instances)

    def _silence(self) -> str | None:
        if self._context.state is State.ISOLATED:
            return "it has lost all its peers"
        if isinstance(self._joining, Introduction):
            stopped = ", ".join(w.name for w in self._joining.silent_neighbours())
            return f"no message from {stopped}, and {_NO_REPAIR}" if stopped else None
        # Queries go round one silent peer, and its crash must not fail others' readiness probes.
        routes, detector = self._table.routes(), self._detector
        silent = {
            f"{w.name} ({format_address(w.address)})" for w in routes if detector.is_unreachable(w)
        }
        if silent and (detector.has_lost_touch() or all(map(detector.is_unreachable, routes))):
            return f"no answer from {', '.join(sorted(silent))}"
        return None

    def _report_join_request(self, peer: Ref, *, is_new: bool, is_released: bool) -> None:
        if self._is_this_peer(peer) or peer.incarnation in self._joiners:
            return
        # Members send join requests too, now and then, and 0.1.0 does not say which it is.
        known = (w.incarnation for w in (*self._table.known(), *self._reverse_edges))
        if peer.incarnation not in known if is_released else is_new:
            self._joiners.append(peer.incarnation)
            event = "a peer knocks" if is_released else "a peer joins through this one"
            self._log.info(event, name=peer.name, address=format_address(peer.address))

    def _compare_periods(self, peer: Ref, period: float | None) -> None:
        seen = self._periods_seen
        if period is not None and period not in seen and len(seen) < _PERIODS_REMEMBERED:
            seen.add(period)
            self._log.warning(
                "a peer has another period, and all should have the same",
                name=peer.name,
                address=format_address(peer.address),
                theirs=period,
                ours=self._context.period,
            )

    def _report_edge(self, role: str, old: Ref | None, new: Ref | None) -> None:
        self._log.debug("edge changed", role=role, old=old and old.name, new=new and new.name)
        if old and not self._is_this_peer(old):
            self._hub.publish(events.NeighbourLost(describe(old), role))
        if new and not self._is_this_peer(new):
            self._hub.publish(events.NeighbourGained(describe(new), role))
        if role != "quad":
            self._report_area()

    def _report_area(self) -> None:
        if (area := self._area()) != self._announced_area:
            self._announced_area = area
            self._hub.publish(events.AreaChanged(*area))

    def _is_this_peer(self, peer: Ref) -> bool:
        """At this anchor, or at another."""
        return peer.identity == self._context.me.identity

    def _edges(self) -> dict[tuple[str, int], Ref]:
        left, right = self._table.neighbours
        edges = [
            ("left", left),
            ("right", right),
            *(("quad", w) for w in self._table.quad.values()),
        ]
        return {(role, w.incarnation): w for role, w in edges if w}

    def _area(self) -> Bounds:
        context = self._context
        return self._space.bounds(Area.around(context.me.key, self._table.depth, context.bits))
