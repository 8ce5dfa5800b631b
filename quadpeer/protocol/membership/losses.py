"""The record of peers that were lost, behind `peers --lost` and `services`.

A peer notes each peer that it evicts, with its profile. It also notes each that leaves, because
another peer may miss that Leave and evict the leaver. A crawl reads the records of all peers over
TCP, and merges them. A peer that is back need have no edge to this one, so the addresses of the
lost are tried now and then.

When a whole site fails, most of its peers were nobody's neighbour outside it. But each had a quad
edge into the area beside the site. So a peer that evicts another probes its in-neighbours from the
same area, and between them the peers beside the site account for all of it.
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Returned
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import Profile
from quadpeer.protocol.base.refs import Identity, Ref, is_same_machine, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.membership.profiles import Profiles


@struct
class Loss:
    peer: Ref
    at: float
    profile: Profile | None = None


class LossRecord:
    """Both tables are oldest first. They are kept apart so that many leaves displace no crash."""

    def __init__(self) -> None:
        self.evicted: dict[Identity, Loss] = {}
        self.departed: dict[Identity, Loss] = {}


class Losses(Mechanism):
    def __init__(self, links: Links, profiles: Profiles) -> None:
        self._context = links.context
        self._table = links.table
        self._detector = links.detector
        self._reverse_edges = links.reverse_edges
        self._profiles = profiles
        record = links.context.own.part(LossRecord)
        self.evicted, self.departed = record.evicted, record.departed
        self._has_had_a_return = False

    def on_evicted(self, dead: Ref) -> None:
        """Call this while the dead peer is still in the table."""
        table = self._table
        # Other suspects, such as the origin of a search, need never have been members.
        if dead not in self._reverse_edges and not any(same(w, dead) for w in table.known()):
            return
        self._add(self.evicted, Loss(dead, self._context.now, self._profiles.of(dead)))
        for peer in self._reverse_edges:
            if table.level(peer.key) == table.level(dead.key):
                self._detector.suspect(peer)

    def on_left(self, leaver: Ref) -> None:
        self.evicted.pop(leaver.identity, None)
        self._add(self.departed, Loss(leaver, self._context.now))

    def on_heard(self, peer: Ref) -> None:
        """The peer is running, although perhaps as another incarnation."""
        if self.departed:
            self.departed.pop(peer.identity, None)
        for identity, loss in list(self.evicted.items()) if self.evicted else ():
            if is_same_machine(loss.peer, peer):
                del self.evicted[identity]
                self._has_had_a_return = True
                self._context.events.append(Returned(peer))

    def tick(self) -> None:
        context, lost = self._context, [loss.peer.address for loss in self.evicted.values()]
        if context.is_leaving:
            return
        if lost and self._has_had_a_return:  # peers that were lost together return together
            for address in lost:
                context.request_join(address)
        elif lost and context.draws(timing.LOSS_RETRY):
            context.request_join(context.rng.choice(lost))
        self._has_had_a_return = False
        for record in self.evicted, self.departed:
            for identity, loss in list(record.items()):
                if not 0 <= self._context.now - loss.at <= limits.LOSS_SECONDS:
                    del record[identity]

    def _add(self, record: dict[Identity, Loss], loss: Loss) -> None:
        identity = loss.peer.identity
        old = record.get(identity)
        if identity == self._context.me.identity or (old and same(old.peer, loss.peer)):
            return
        record.pop(identity, None)
        record[identity] = loss
        if len(record) > limits.LOSSES:
            del record[next(iter(record))]
