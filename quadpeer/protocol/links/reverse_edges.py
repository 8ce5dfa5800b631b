"""This peer's *in-neighbours*: the peers that have a quad edge to it.

They are counted to spread new edges evenly, and told when this peer leaves. The table is bounded
and may be incomplete. An in-neighbour that is missing from it sees this peer's leave as a crash.
"""

from collections.abc import Iterator

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.refs import Ref


class ReverseEdges(Mechanism):
    def __init__(self, context: Context) -> None:
        self._context = context
        self._heard: dict[int, tuple[Ref, float]] = {}

    def __len__(self) -> int:
        return len(self._heard)

    def __iter__(self) -> Iterator[Ref]:
        return iter([peer for peer, _ in self._heard.values()])

    def __contains__(self, peer: Ref) -> bool:
        return peer.incarnation in self._heard

    def register(self, peer: Ref) -> bool:
        """Returns whether the peer was added now."""
        new = peer.incarnation not in self._heard
        if new and len(self._heard) >= limits.REVERSE_EDGES:
            return False
        self._heard[peer.incarnation] = peer, self._context.now
        return new

    def heard(self, peer: Ref) -> None:
        if peer.incarnation in self._heard:
            self._heard[peer.incarnation] = peer, self._context.now

    def forget(self, peer: Ref) -> None:
        self._heard.pop(peer.incarnation, None)

    def count_beside(self, peer: Ref) -> int:
        """How many in-neighbours lie in the same area of Q(v) as `peer`."""
        height = (peer.key ^ self._context.me.key).bit_length()
        return sum((w.key ^ peer.key).bit_length() < height for w, _ in self._heard.values())

    def tick(self) -> None:
        now, life = self._context.now, timing.REVERSE_EDGE_LIFE * self._context.period
        for incarnation, (peer, heard_at) in list(self._heard.items()):
            if not 0 <= now - heard_at <= life or incarnation != peer.incarnation:
                del self._heard[incarnation]
