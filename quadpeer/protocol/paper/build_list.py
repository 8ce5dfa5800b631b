"""BuildList (Algorithm 2 of the paper): keep the closest peer on each side, pass on the rest.

A reference is never dropped, only delegated to a peer that lies closer to it, so the graph stays
weakly connected and ends as the sorted list.
"""

from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Linearize
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import LEFT, RIGHT, Table
from quadpeer.protocol.links.reliable_sender import ReliableSender


class BuildList(Mechanism):
    """Every name here is public, because a variant of these rules may use or override it."""

    def __init__(self, context: Context, table: Table, reliable: ReliableSender) -> None:
        self.context = context
        self.table = table
        self.reliable = reliable

    def handlers(self) -> Handlers:
        return {Linearize: lambda message: self.linearize(message.peer)}

    def list_timeout(self) -> None:
        self.consistency_check()
        for neighbour in filter(None, self.table.neighbours):
            self.context.send(neighbour, Linearize(self.context.me))

    def linearize(self, w: Ref) -> None:
        self.consistency_check()
        side = self.table.side(w.key)
        neighbour = self.table.neighbours[side]
        if self.table.is_closer(w):
            self.adopt(side, w)
            if neighbour:
                self.reliable.deliver(w, Linearize(neighbour))
        elif neighbour and w.key != self.context.me.key and w.incarnation != neighbour.incarnation:
            self.delegate(w, neighbour)

    def consistency_check(self) -> None:
        """Clear a neighbour that is on the wrong side, and linearize it."""
        key = self.context.me.key
        left, right = self.table.neighbours
        misplaced = {}
        if left and left.key >= key:
            misplaced[LEFT] = left
        if right and right.key <= key:
            misplaced[RIGHT] = right
        if misplaced:
            for side in misplaced:
                self.table.set_neighbour(side, None)
            for w in misplaced.values():
                self.relinearize(w)

    def adopt(self, side: int, w: Ref) -> None:
        self.table.set_neighbour(side, w)

    def relinearize(self, w: Ref) -> None:
        self.linearize(w)

    def delegate(self, w: Ref, neighbour: Ref) -> None:
        """Pass on a reference that lies beyond the neighbour."""
        self.reliable.deliver(neighbour, Linearize(w))
