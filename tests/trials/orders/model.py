"""A few peers of the paper's `Core` as values, so that their states can be enumerated.

No rule of the protocol is repeated here. Each step loads one peer's variables into a real `Core`,
gives it one input, and reads them back. That is done once for each distinct state and input, which
is what makes the exploration fast.

The channel is the paper's: it loses nothing, so an envelope stands for its content. No time passes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from itertools import permutations, product
from random import Random
from typing import NamedTuple

from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base.messages import Envelope, Linearize, Message, QLinearize, Search, Step
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import Core
from quadpeer.protocol.paper.legitimacy import Edges, problems_of

NAMES = "abcdefgh"
_SPACE = parse_space("unit", 1)
_ASKER = Ref(0, len(NAMES) + 1, "asker", (0.0,), ("asker", 0))


class Timeout(Enum):
    LIST = "ListTimeout"
    QUAD = "QuadTimeout"


class InFlight(NamedTuple):
    """A Linearize, or with a step a QLinearize. Peers are numbered from 0, here and below."""

    to: int
    peer: int
    step: Step | None = None
    areas: int = 0

    def __str__(self) -> str:
        peer = NAMES[self.peer]
        if self.step is None:
            return f"Linearize({peer})"
        return f"QLinearize({self.step.name}, {peer}, areas {self.areas:b})"


class Table(NamedTuple):
    left: int | None
    right: int | None
    quad: tuple[tuple[int, int], ...]  # the level that each edge is filed under, and its peer

    def peers(self) -> list[int]:
        return [w for w in (self.left, self.right, *dict(self.quad).values()) if w is not None]


@dataclass(frozen=True, eq=False, slots=True)
class Peer:
    """All of one peer's variables. `Model.peer` makes each value once, so identity is equality."""

    number: int
    table: Table
    turns: tuple[int, int]  # of the two round robins

    def __str__(self) -> str:
        left, right = ("-" if w is None else NAMES[w] for w in self.table[:2])
        quad = " ".join(f"{level}:{NAMES[w]}" for level, w in self.table.quad)
        return f"{NAMES[self.number]}(left {left}, right {right}, Q {quad or '-'})"


class Model:
    def __init__(self, positions: Sequence[float]) -> None:
        self.numbers = range(len(positions))
        self._sites = [Site(NAMES[n], (x,)) for n, x in enumerate(positions)]
        self._division = QuadDivision(_SPACE, self._sites)
        self._refs = [
            Ref(_SPACE.peer_key(position, name), n + 1, name, position, (name, 0))
            for n, (name, position) in enumerate(self._sites)
        ]
        # The caches belong to the model, so that a planted bug leaves nothing behind in them.
        self.peer = cache(Peer)
        self.step = cache(self._step)
        self.next_hop = cache(self._next_hop)
        self.is_legitimate = cache(self._is_legitimate)

    def initial_states(self, number: int) -> Iterator[Peer]:
        """Any other peer or none as `left` and as `right`, and any of the others in `Q`. Where
        two edges share an area, either may be the one that is filed under it."""
        others = [n for n in self.numbers if n != number]
        level_of = self._load(self.peer(number, Table(None, None, ()), (-1, -1))).table.level
        quads = set()
        for edges in (p for size in self.numbers for p in permutations(others, size)):
            quad: dict[int, int] = {}
            for w in edges:
                level = level_of(self._refs[w].key)
                while level in quad:
                    level += 1
                quad[level] = w
            quads.add(tuple(sorted(quad.items())))
        for left, right, edges in product([None, *others], [None, *others], sorted(quads)):
            yield self.peer(number, Table(left, right, edges), (-1, -1))

    def _step(self, peer: Peer, action: Timeout | InFlight) -> tuple[Peer, frozenset[InFlight]]:
        """The peer afterwards, and what it has sent."""
        core = self._load(peer)
        if action is Timeout.LIST:
            core.list_timeout(0.0)
        elif action is Timeout.QUAD:
            core.quad_timeout(0.0)
        elif action.step is None:
            core.receive(Linearize(self._refs[action.peer]), 0.0)
        else:
            core.receive(QLinearize(action.step, self._refs[action.peer], action.areas), 0.0)
        sent = frozenset(_in_flight(to, message) for _, to, message in core.context.outbox)
        return self._read(core), sent

    def _next_hop(self, peer: Peer, target: int) -> int | None:
        """Where this peer sends a search for that one. None if it answers it."""
        core, point = self._load(peer), _SPACE.point_key(self._sites[target].position)
        core.receive(Search(1, _ASKER, point, _SPACE.position_bits), 0.0)
        hops = (to - 1 for _, to, message in core.context.outbox if type(message) is Search)
        return next(hops, None)

    def _is_legitimate(self, peer: Peer) -> bool:
        left, right, quad = peer.table
        edges = Edges(left, right, [w for _, w in quad])
        return not any(problems_of(self._division, self._sites, peer.number, edges))

    def _load(self, peer: Peer) -> Core:
        refs = self._refs
        core = Core(refs[peer.number], _SPACE.bits, 1.0, Random(0), 0.0)
        core.table.neighbours[:] = [None if w is None else refs[w] for w in peer.table[:2]]
        core.table.quad.update((level, refs[w]) for level, w in peer.table.quad)
        core.quad_tree.last_offered, core.quad_tree.last_asked = peer.turns
        return core

    def _read(self, core: Core) -> Peer:
        left, right = (w and _number(w) for w in core.table.neighbours)
        quad = tuple((level, _number(w)) for level, w in core.table.quad.items())
        turns = core.quad_tree.last_offered, core.quad_tree.last_asked
        return self.peer(_number(core.context.me), Table(left, right, quad), turns)


def _number(w: Ref) -> int:
    return w.incarnation - 1


def _in_flight(instance: int, message: Message) -> InFlight:
    match message.content if type(message) is Envelope else message:
        case Linearize(peer=peer):
            return InFlight(instance - 1, _number(peer))
        case QLinearize(step=step, peer=peer, areas=areas):
            return InFlight(instance - 1, _number(peer), step, areas)
    raise AssertionError(f"the paper has no such message: {message}")
