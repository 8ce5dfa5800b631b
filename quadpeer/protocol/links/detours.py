"""Detours: relaying through a third peer when the link between two live peers is dead.

A suspect that does not answer pings gets an indirect probe through a third peer, the *helper*. If
that succeeds, each end wraps all its messages for the other in a Relay to the helper, which keeps
no state. Each end keeps testing the direct link, and drops its detour at the first direct answer.
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context, IndirectRoute
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import IndirectProbe, Ping, Relay
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.reverse_edges import ReverseEdges
from quadpeer.protocol.links.round_trips import RoundTrips

_AT_SUSPECT, _BACK_AT_ASKER = 1, 3  # legs of an IndirectProbe


class Detours(Mechanism):
    def __init__(
        self,
        context: Context,
        table: Table,
        detector: Detector,
        round_trips: RoundTrips,
        reverse_edges: ReverseEdges,
    ) -> None:
        self._context = context
        self._table = table
        self._detector = detector
        self._round_trips = round_trips
        self._reverse_edges = reverse_edges
        detector.probe_indirectly = self._probe_indirectly

    def handlers(self) -> Handlers:
        return {IndirectProbe: self.on_indirect_probe, Relay: self.on_relay}

    def broken(self) -> list[IndirectRoute]:
        """The detours whose direct link has failed more tests than packet loss can explain."""
        detours = self._context.detours.values()
        return [
            detour
            for detour in detours
            if detour.tests > timing.TESTS_TO_REPORT
            and not self._detector.is_unreachable(detour.peer)
        ]

    def forget(self, peer: Ref) -> None:
        self._context.detours.pop(peer.incarnation, None)

    def on_relay(self, relay: Relay) -> None:
        self._context.counters["datagrams_relayed"] += 1
        self._context.outbox.append((relay.address, relay.recipient, relay.content))

    def on_indirect_probe(self, probe: IndirectProbe) -> None:
        asker, helper, suspect, leg = probe.asker, probe.helper, probe.suspect, probe.leg
        all_relay = asker.edition and helper.edition and suspect.edition  # 0.1.0 cannot
        if leg < _BACK_AT_ASKER:
            if leg == _AT_SUSPECT and all_relay:
                self._open_detour(asker, helper)
            onward = IndirectProbe(asker, helper, suspect, leg + 1)
            self._context.send_direct((suspect, helper, asker)[leg], onward)
        elif all_relay:
            self._open_detour(suspect, helper)
            self._detector.heard(suspect)
        elif self._detector.is_long_unreachable(suspect):
            # It is alive, but there can be no detour. Clear it only now, when the messages that
            # were pending for it have bounced and taken another route.
            self._detector.heard(suspect)

    def tick(self) -> None:
        context = self._context
        for incarnation, detour in list(context.detours.items()):
            detour.test_at = context.no_later(detour.test_at, self._pause(detour))
            detour.used_at = context.no_later(detour.used_at)
            if any(w.incarnation == incarnation for w in self._table.routes()):
                detour.used_at = context.now
            unused = context.now - detour.used_at > timing.DETOUR_LIFE * context.period
            if unused or incarnation != detour.peer.incarnation:
                del context.detours[incarnation]

    def poll(self) -> None:
        context = self._context
        for detour in context.detours.values():
            if context.is_due(detour.test_at):
                detour.tests = max(detour.tests, 0) + 1
                detour.test_at = context.now + self._pause(detour)
                context.wake_by(detour.test_at)
                context.send_direct(detour.peer, Ping(context.me, context.now, False, direct=True))
                if detour.tests > timing.TESTS_TO_REPORT:
                    self._detector.suspect(detour.peer)  # it, or the helper, may have gone

    def _pause(self, detour: IndirectRoute) -> float:
        wait = self._round_trips.timeout(detour.peer)
        if detour.tests > timing.TESTS_TO_REPORT:
            return max(wait, timing.DETOUR_TEST * self._context.period)
        return wait

    def _probe_indirectly(self, suspect: Ref) -> None:
        context = self._context
        proven = [detour.helper for detour in context.detours.values()]
        helpers = [
            w
            for w in (*self._table.known(), *self._reverse_edges, *proven)
            if not self._detector.suspects(w) and w.incarnation not in context.detours
        ]
        if helpers:
            helper = context.rng.choice(helpers)
            context.send_direct(helper, IndirectProbe(context.me, helper, suspect, 0))

    def _open_detour(self, peer: Ref, helper: Ref) -> None:
        context, detours = self._context, self._context.detours
        if detour := detours.get(peer.incarnation):
            detour.helper = helper
        elif context.me.incarnation not in (peer.incarnation, helper.incarnation):
            if len(detours) >= limits.DETOURS:
                del detours[min(detours, key=lambda incarnation: detours[incarnation].used_at)]
            detours[peer.incarnation] = IndirectRoute(peer, helper, context.now, context.now)
            context.wake_by(context.now)
