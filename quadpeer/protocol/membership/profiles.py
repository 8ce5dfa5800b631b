"""Profiles: what a peer offers, left with other peers so that they can say so if it is lost.

A peer that offers a service sends its tags and instances to its list neighbours and quad edges.
Those will notice its crash, and some of them are outside its site. A profile says nothing of
health, so a service that flaps causes no traffic, and a peer that never offers one sends nothing.

Each change is delivered reliably. Now and then the profile is also repeated to one recipient, which
repairs a copy that is missing or wrong (invariant 4).
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import InstanceRecord, Profile
from quadpeer.protocol.base.refs import Ref, same, tags_size
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links

_FIXED_BYTES = 32  # of the envelope's ticket, the serial and the lengths


@struct
class HeldProfile:
    profile: Profile
    serial: int
    needed_at: float  # when its sender was last a neighbour or an in-neighbour


@struct
class _Published:
    instances: tuple[InstanceRecord, ...] | None = None  # until the first offer


class Profiles(Mechanism):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._table = links.table
        self._reliable = links.reliable
        self._reverse_edges = links.reverse_edges
        self._tombstones = links.tombstones
        self._published = links.context.own.part(_Published)
        self._sent: Profile | None = None
        self._sent_instances: tuple[InstanceRecord, ...] = ()
        self._sent_to: set[int] = set()
        self._next_change_at = self._context.now
        self._periods = 0
        self._held: dict[int, HeldProfile] = {}  # by the sender's incarnation

    def handlers(self) -> Handlers:
        return {Profile: self.on_profile}

    def publish(self, instances: tuple[InstanceRecord, ...]) -> None:
        """Set this peer's own instances, whatever their state."""
        if instances or self._published.instances:
            self._published.instances = instances
            self._context.wake_by(self._context.now)

    def of(self, peer: Ref) -> Profile | None:
        held = self._held.get(peer.incarnation)
        return held.profile if held else None

    def on_profile(self, profile: Profile) -> None:
        sender = profile.sender.incarnation
        old = self._held.get(sender)
        if profile.serial >= old.serial if old else len(self._held) < limits.PROFILES:
            self._held[sender] = HeldProfile(profile, profile.serial, self._context.now)

    def tick(self) -> None:
        context = self._context
        for incarnation, held in list(self._held.items()):
            held.serial = 0  # it only guards against reordering
            if self._is_needed(held.profile.sender):
                held.needed_at = context.now
            if not 0 <= context.now - held.needed_at < timing.PROFILE_LINGER * context.period:
                del self._held[incarnation]
        self._next_change_at = context.no_later(self._next_change_at, self._pause())
        if self._sent and context.state is State.READY and (recipients := self._recipients()):
            self._sent_to &= recipients.keys()
            self._periods += 1
            turn, rest = divmod(self._periods, timing.PROFILE_REPEAT)
            if rest == 0:
                context.send([*recipients.values()][turn % len(recipients)], self._sent)

    def poll(self) -> None:
        context, sent, published = self._context, self._sent, self._published.instances
        if published is None or context.state is not State.READY:
            return
        if sent is None or sent.tags != context.own.tags or published != self._sent_instances:
            if not context.is_due(self._next_change_at):
                return
            self._next_change_at = context.now + self._pause()
            self._sent_instances, instances = published, self._fitting(published)
            sent = self._sent = Profile(context.me, context.new_id(), context.own.tags, instances)
            self._sent_to.clear()
        for incarnation, peer in self._recipients().items():
            if incarnation not in self._sent_to:
                self._sent_to.add(incarnation)
                self._reliable.deliver(peer, sent)

    def _recipients(self) -> dict[int, Ref]:
        peers = *filter(None, self._table.neighbours), *self._table.quad.values()
        return {peer.incarnation: peer for peer in peers if self._context.knows_instances(peer)}

    def _is_needed(self, sender: Ref) -> bool:
        # An eviction may be a mistake, and the sender would not know to send its profile again.
        return (
            sender in self._reverse_edges
            or any(same(neighbour, sender) for neighbour in self._table.neighbours)
            or self._tombstones.has_evicted(sender)
        )

    def _fitting(self, instances: tuple[InstanceRecord, ...]) -> tuple[InstanceRecord, ...]:
        """As many as fit in a datagram. The envelope and the profile each name the sender."""
        context = self._context
        room = (
            limits.MESSAGE_BYTES - _FIXED_BYTES - 2 * context.me.size - tags_size(context.own.tags)
        )
        for count, instance in enumerate(instances):
            if (room := room - instance.size) < 0:
                return instances[:count]
        return instances

    def _pause(self) -> float:
        return timing.PROFILE_PAUSE * self._context.period
