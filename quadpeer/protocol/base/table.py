"""A peer's routing state: the paper's `left`, `right` and `Q`, and what acceleration adds.

The areas of Q(v) are numbered by *level*: the area at level i holds the keys that share exactly i
leading bits with this peer's. A set of areas is a bit mask of levels.

Invariant 2: while they are in the overlay, a list neighbour is replaced only by a closer one and
a quad edge is never replaced. Monotonic searchability rests on this.
"""

import math
from collections.abc import Callable, Iterator

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import EdgeChanged, State
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct

LEFT, RIGHT = SIDES = 0, 1


@struct
class NeighbourState:
    """What the heartbeats to and from one list neighbour need. `Placement` has the proofs."""

    changed_at: float = -math.inf
    last_sent: tuple[int, ...] = ()  # the flags, range and other neighbour in the last heartbeat
    warned_at: float = -math.inf  # when a heartbeat to it last had bad news
    is_seedless: bool = False  # from its last heartbeat
    lacks: int = 0  # the areas that it last asked for
    spares: tuple[Ref, ...] = ()  # the next peers beyond it, closest first


class Table:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._key = context.me.key
        self._bits = context.bits
        # The area at a level lies to the left where this peer's key has a one.
        on_left = int(f"{self._key:0{self._bits}b}"[::-1], 2)
        self.areas_on = on_left, on_left ^ ((1 << self._bits) - 1)

        self.neighbours: list[Ref | None] = [None, None]
        self.quad: dict[int, Ref] = {}  # by level

        self.neighbour_states = NeighbourState(), NeighbourState()
        # An area of Q(v) has an edge, or a contact that stands in until an edge is chosen, or is
        # in doubt until it is explored. Any other area is believed to be empty.
        self.contacts: dict[int, Ref] = {}
        self.doubts = 0  # the areas in doubt
        self.evicted_at = -math.inf  # when it last evicted a neighbour, an edge or a contact
        self.settled_at = -math.inf, 0  # when an edge last came into an empty area, and which areas
        self.before_new_neighbour: Callable[[int, Ref | None], None] = lambda side, w: None

    def level(self, key: int) -> int:
        """The level of the area that holds this key."""
        return self._bits - (self._key ^ key).bit_length()

    def side(self, key: int) -> int:
        return RIGHT if key > self._key else LEFT

    def side_of_level(self, level: int) -> int:
        return self.areas_on[RIGHT] >> level & 1

    @property
    def depth(self) -> int:
        """The number of areas in Q(v), by QuadDivision({v, left, right}). A(v) is the rest."""
        left, right = self.neighbours
        deepest = max(self.level(left.key) if left else -1, self.level(right.key) if right else -1)
        return min(1 + deepest, self._bits)  # a corrupt neighbour may have this peer's own key

    @property
    def alone(self) -> bool:
        return not any(self.neighbours)

    @property
    def changed_at(self) -> float:
        return max(self.neighbour_states[LEFT].changed_at, self.neighbour_states[RIGHT].changed_at)

    def is_closer(self, w: Ref) -> bool:
        """Whether w lies between this peer and its neighbour on that side."""
        if w.key > self._key:
            right = self.neighbours[RIGHT]
            return right is None or w.key < right.key
        left = self.neighbours[LEFT]
        return w.key < self._key and (left is None or w.key > left.key)

    def ref_at(self, level: int) -> Ref | None:
        return self.quad.get(level) or self.contacts.get(level)

    def routes(self) -> list[Ref]:
        """The references that messages are normally routed over."""
        return [*self.quad.values(), *self.contacts.values(), *filter(None, self.neighbours)]

    def known(self) -> list[Ref]:
        return [
            *self.routes(),
            *self.neighbour_states[LEFT].spares,
            *self.neighbour_states[RIGHT].spares,
        ]

    def newly_settled(self) -> int:
        """Areas that were empty until just now. Their peers may belong to a partition that is still
        merging with this one."""
        at, areas = self.settled_at
        return areas if 0 <= self._context.now - at < timing.MERGING * self._context.period else 0

    def set_neighbour(self, side: int, w: Ref | None) -> None:
        self.before_new_neighbour(side, w)
        old, self.neighbours[side] = self.neighbours[side], w
        state = self.neighbour_states[side]
        state.changed_at, state.is_seedless, state.lacks = self._context.now, False, 0
        self._context.events.append(EdgeChanged("right" if side else "left", old, w))

    def add_edge(self, level: int, w: Ref) -> None:
        context = self._context
        if context.state is State.READY and not self.doubts >> level & 1:
            self.settled_at = context.now, self.newly_settled() | 1 << level
        self.quad[level] = w
        self.doubts &= ~(1 << level)
        self._context.events.append(EdgeChanged("quad", None, w))

    def doubt_areas_without_an_edge(self, side: int) -> None:
        self.doubts |= self.areas_on[side]
        for level in self.quad:
            self.doubts &= ~(1 << level)

    def lose_edge(self, level: int) -> None:
        self.doubts |= 1 << level
        self._context.events.append(EdgeChanged("quad", self.quad.pop(level), None))


def levels_in(areas: int) -> Iterator[int]:
    """The levels in a mask, deepest first."""
    while areas:
        level = areas.bit_length() - 1
        yield level
        areas ^= 1 << level
