"""Breadth-first search over every order in which messages arrive and timeouts fire.

The messages in flight are a set, of which any may arrive next. A timeout may fire at any peer while
no more than `backlog` messages are in flight; without such a bound there are too many states.
docs/internals/protocol.md states what this does and does not show.
"""

import math
from collections.abc import Iterable, Iterator
from enum import Enum
from functools import cache
from itertools import product
from typing import NamedTuple

from tests.trials.orders.model import NAMES, InFlight, Model, Peer, Table, Timeout

Peers = tuple[Peer, ...]
Channel = frozenset[InFlight]
State = tuple[Peers, Channel]
Move = tuple[int, Timeout | InFlight]  # a peer, and its input
Links = frozenset[tuple[int, int]]


class Check(Enum):
    CONNECTIVITY = "the graph has come apart"
    MONOTONICITY = "a search that worked now fails, or takes another path"
    CLOSURE = "an edge of a legitimate state has changed"
    REACHABILITY = "no order leads from here to a legitimate state"


class Violation(NamedTuple):
    check: Check
    trace: list[str]  # from an initial state

    def __str__(self) -> str:
        return "\n".join([*self.trace, self.check.value])


class _View(NamedTuple):
    """What the checks need to know of the peers, whatever is in flight."""

    edges: tuple[Table, ...]
    links: Links
    paths: frozenset[tuple[int, ...]]  # of the searches that reach the peer that they are for
    is_legitimate: bool


class Explorer:
    def __init__(self, model: Model, backlog: int) -> None:
        self._model = model
        self._backlog = backlog
        self.states: list[State] = []
        self._indices: dict[State, int] = {}
        self._sources: list[list[int]] = []  # of the moves into each state; the first one found it
        self._starts = 0
        self._view = cache(self._view)
        self._moves = cache(self._moves)
        self._channel_after = cache(self._channel_after)
        self._is_connected = cache(self._is_connected)

    def connected_states(self, references: float = math.inf) -> Iterator[State]:
        """Every weakly connected choice of the peers' initial states that holds no more than so
        many references. Nothing is in flight."""
        empty: Channel = frozenset()
        for peers in product(*map(self._model.initial_states, self._model.numbers)):
            held = sum(len(peer.table.peers()) for peer in peers)
            if held <= references and self._is_connected(_links(peers), empty):
                yield peers, empty

    def violations(self, starts: Iterable[State]) -> Iterator[Violation]:
        """Explore all that can follow from the starts. The shortest traces come first."""
        for start in starts:
            self._add(start)
        self._starts = len(self.states)
        for index, state in enumerate(self.states):  # the list grows meanwhile
            for move in self._moves(state[1]):
                after = self._apply(state, move)
                self._sources[self._add(after)].append(index)
                for check in self._broken(state, after):
                    yield Violation(check, [*self._trace(index), _describe(move, after)])
        for index in self._dead_ends():
            yield Violation(Check.REACHABILITY, self._trace(index))

    def _add(self, state: State) -> int:
        index = self._indices.setdefault(state, len(self.states))
        if index == len(self.states):
            self.states.append(state)
            self._sources.append([])
        return index

    def _moves(self, channel: Channel) -> list[Move]:
        moves: list[Move] = [(message.to, message) for message in sorted(channel, key=repr)]
        if len(channel) <= self._backlog:
            moves += product(self._model.numbers, Timeout)
        return moves

    def _apply(self, state: State, move: Move) -> State:
        (peers, channel), (number, action) = state, move
        peer, sent = self._model.step(peers[number], action)
        if peer is not peers[number]:
            peers = (*peers[:number], peer, *peers[number + 1 :])
        return peers, self._channel_after(channel, action, sent)

    def _channel_after(self, channel: Channel, taken: Timeout | InFlight, sent: Channel) -> Channel:
        return (channel - {taken}) | sent

    def _broken(self, before: State, after: State) -> Iterator[Check]:
        old, new = self._view(before[0]), self._view(after[0])
        if not self._is_connected(new.links, after[1]):
            yield Check.CONNECTIVITY
        if old is not new:
            if not old.paths <= new.paths:
                yield Check.MONOTONICITY
            if old.is_legitimate and old.edges != new.edges:
                yield Check.CLOSURE

    def _view(self, peers: Peers) -> _View:
        paths = (self._path(peers, *pair) for pair in product(self._model.numbers, repeat=2))
        return _View(
            tuple(peer.table for peer in peers),
            _links(peers),
            frozenset(filter(None, paths)),
            all(map(self._model.is_legitimate, peers)),
        )

    def _path(self, peers: Peers, origin: int, target: int) -> tuple[int, ...] | None:
        path = [origin]
        while (hop := self._model.next_hop(peers[path[-1]], target)) is not None:
            if hop in path:
                return None
            path.append(hop)
        return tuple(path) if path[-1] == target else None

    def _is_connected(self, links: Links, channel: Channel) -> bool:
        links |= {(message.to, message.peer) for message in channel}
        reached = {0}
        for _ in self._model.numbers:
            reached.update(*(link for link in links if not reached.isdisjoint(link)))
        return len(reached) == len(self._model.numbers)

    def _dead_ends(self) -> list[int]:
        """The states that a search backwards from the legitimate ones does not reach."""
        reached = [self._view(peers).is_legitimate for peers, _ in self.states]
        frontier = [index for index, is_reached in enumerate(reached) if is_reached]
        while frontier:
            for source in self._sources[frontier.pop()]:
                if not reached[source]:
                    reached[source] = True
                    frontier.append(source)
        return [index for index, is_reached in enumerate(reached) if not is_reached]

    def _trace(self, index: int) -> list[str]:
        state = self.states[index]
        if index < self._starts:
            return [f"start: {' '.join(map(str, state[0]))}"]
        source = self._sources[index][0]
        before = self.states[source]
        move = next(move for move in self._moves(before[1]) if self._apply(before, move) == state)
        return [*self._trace(source), _describe(move, state)]


def _links(peers: Peers) -> Links:
    return frozenset((peer.number, w) for peer in peers for w in peer.table.peers())


def _describe(move: Move, after: State) -> str:
    number, action = move
    what = action.value if isinstance(action, Timeout) else action
    return f"{what} at {NAMES[number]}: {after[0][number]}"
