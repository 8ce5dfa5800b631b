"""The succession of one peer's incarnations. The sockets and the simulator both drive a move by it.

An *incarnation* is one run of the core, under a reference that never changes. A peer that moves far
needs a new key, so it starts another incarnation at the new anchor. That one joins while the
*current* one still serves, then takes over, and the old one lingers before it leaves.
`protocol/moving/` decides when each step is due, and this class carries the steps out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Generic, TypeVar

from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.events import AnchorDue, Departed, Event, Outranked, TookOver
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import Core, FastCore
from quadpeer.protocol.moving.moving import Moving

Run = TypeVar("Run")  # a driver's record of one incarnation


class Succession(ABC, Generic[Run]):
    """A driver fills in the abstract methods, and gives every event of each core to `handle`."""

    def __init__(self, space: Space, first: Run) -> None:
        self._space = space
        self.current = first
        self.running = [first]
        self._current_has_departed = False

    def cores(self) -> Iterator[Core]:
        """For a change to all of them. Each is given the time, and then sends what it has to."""
        for run in list(self.running):
            if run in self.running:
                with self._driving(run) as core:
                    yield core

    def move(self, position: Position, done: Callable[[], None] | None = None) -> None:
        with self._driving(self.current) as core:
            _moving(core).move(self._space, position, done)
        self._wake_all()

    def leave(self) -> None:
        for core in self.cores():
            core.context.is_superseded = False
            core.leave()

    def handle(self, run: Run, event: Event) -> None:
        match event:
            case AnchorDue(anchor):
                self.running.append(successor := self._start_successor(run, anchor))
                with self._driving(successor) as core:
                    _moving(core).succeed(_moving(self._core(run)))
            case TookOver():
                self._make_current(run)
            case Outranked(twin) if run is not self.current:
                self._on_anchor_taken(twin)
                self.move(self._core(self.current).context.whereabouts)
                self._end(run)
            case Departed() if run is not self.current:
                self._end(run)
            case Departed():
                self._current_has_departed = True
                self._check_departure()

    def _make_current(self, run: Run) -> None:
        old, self.current = self.current, run
        self._on_takeover(old)
        with self._driving(run) as core:
            if isinstance(core, FastCore):
                core.watches.take_over(self._core(old).fast_for("watches").watches)
        self._wake_all()

    def _end(self, run: Run) -> None:
        if run not in self.running:
            return
        self.running.remove(run)
        self._stop(run)
        core = self._core(run)
        if isinstance(core, FastCore) and (journey := core.moving.journey):
            journey.drop(core.context)
            self._wake_all()
        self._check_departure()

    def _check_departure(self) -> None:
        if self._current_has_departed and len(self.running) == 1:
            self._on_departure()

    def _wake_all(self) -> None:
        """The cores share the state of a move, so a change by one may make work for another."""
        for core in self.cores():
            core.context.wake_by(core.context.now)

    @abstractmethod
    def _core(self, run: Run) -> Core: ...

    @abstractmethod
    def _driving(self, run: Run) -> AbstractContextManager[Core]:
        """Give the core the time on entry, and carry out its effects on exit."""

    @abstractmethod
    def _start_successor(self, old: Run, anchor: Position) -> Run:
        """Start a core at the anchor, with the name and address of the old one."""

    @abstractmethod
    def _stop(self, run: Run) -> None:
        """Give the core no more messages or timers."""

    @abstractmethod
    def _on_takeover(self, old: Run) -> None:
        """`current` has changed."""

    @abstractmethod
    def _on_anchor_taken(self, twin: Ref) -> None:
        """A live peer of the same name is at the new anchor, so this one stays where it is."""

    @abstractmethod
    def _on_departure(self) -> None:
        """Every incarnation has left the overlay."""


def _moving(core: Core) -> Moving:
    return core.fast_for("moves").moving
