"""Finding a seedless peer again after it restarts.

A *seedless* peer was started with no seed but itself, as the first peer usually is. After a restart
it knows no one, so the overlay must find it. Its heartbeats say that it is seedless. When it falls
silent or leaves, its two list neighbours send a join request to its address once a period. That
costs the same whatever the overlay's size.
"""

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import Welcome
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.membership.repair import Repair


@struct
class Missing:
    peer: Ref
    since: float
    request_at: float


class Seedless(Mechanism):
    def __init__(self, links: Links, repair: Repair) -> None:
        self._context = links.context
        self._table = links.table
        self._detector = links.detector
        self._tombstones = links.tombstones
        self._repair = repair
        self._beside: dict[int, Ref] = {}  # the seedless peers that are list neighbours, by side
        self._absences: dict[int, Missing] = {}  # by side

    def on_welcome(self, welcome: Welcome) -> None:
        sender, stamp = welcome.sender, welcome.stamp
        for side, absence in list(self._absences.items()):
            seedless = absence.peer
            if seedless.address == sender.address and (stamp is None or stamp >= absence.since):
                del self._absences[side]
                # Two incarnations cannot share a key and an address, so the old one has ended.
                is_restart = seedless.key == sender.key and not same(seedless, sender)
                if is_restart and self._detector.suspects(seedless):
                    self._repair.evict(seedless)

    def tick(self) -> None:
        context = self._context
        for side, absence in list(self._absences.items()):
            absence.request_at = context.no_later(absence.request_at, context.period)
            if not 0 <= context.now - absence.since < timing.SEEDLESS_AWAITED * context.period:
                del self._absences[side]

    def poll(self) -> None:
        context, (left, right) = self._context, self._table.neighbour_states
        if not (left.is_seedless or right.is_seedless or self._beside or self._absences):
            return
        for side in SIDES:
            self._note_an_absence(side)
        for absence in () if context.is_leaving else self._absences.values():
            if context.is_due(absence.request_at):
                absence.request_at = context.now + context.period
                context.wake_by(absence.request_at)
                context.request_join(absence.peer.address)

    def _note_an_absence(self, side: int) -> None:
        now, seedless = self._context.now, self._beside.pop(side, None)
        if seedless and (self._detector.suspects(seedless) or seedless in self._tombstones):
            absence = self._absences.get(side)
            if absence is None or not same(absence.peer, seedless):
                self._absences[side] = Missing(seedless, now, now)
        if self._table.neighbour_states[side].is_seedless and (
            neighbour := self._table.neighbours[side]
        ):
            self._beside[side] = neighbour
