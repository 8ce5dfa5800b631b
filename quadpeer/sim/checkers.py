"""Checkers of the overlay's shape. They judge by the literal QuadDivision, never by keys."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Generic, Protocol, TypeVar

from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.paper.legitimacy import Edges, problems_of
from quadpeer.sim.network import Host


class Placed(Protocol):
    """A simulated peer or a real one."""

    @property
    def site(self) -> Site: ...


P = TypeVar("P", bound=Placed)


class EdgeChecker(ABC, Generic[P]):
    """Whether a fixed set of peers is in a legitimate state. A subclass reads their edges."""

    def __init__(self, space: Space, hosts: Iterable[P]) -> None:
        self.hosts = list(hosts)
        self._sites = [host.site for host in self.hosts]
        self.division = QuadDivision(space, self._sites)
        self._last_offender = 0

    def __call__(self) -> bool:
        # Starting with the peer that failed last time makes most calls cheap.
        for offset in range(len(self.hosts)):
            index = (self._last_offender + offset) % len(self.hosts)
            if any(self._problems_of(index)):
                self._last_offender = index
                return False
        return True

    def problems(self) -> list[str]:
        return [line for index in range(len(self.hosts)) for line in self._problems_of(index)]

    def edges(self) -> list[Edges]:
        return [self._edges_of(index) for index in range(len(self.hosts))]

    def answer_to(self, origin: P, point: Position) -> P:
        """Where SearchQuad ends, over the present edges."""
        division, at = self.division, self.hosts.index(origin)
        around_target = division.cells_around(point)
        while area := next((a for a in division.areas(at) if a in around_target), None):
            edges = (w for w in self._edges_of(at).quad if isinstance(w, int))
            onward = next((w for w in edges if division.holds(area, w)), None)
            if onward is None:
                break
            at = onward
        return self.hosts[at]

    def _problems_of(self, index: int) -> Iterator[str]:
        return problems_of(self.division, self._sites, index, self._edges_of(index))

    @abstractmethod
    def _edges_of(self, index: int) -> Edges: ...


class Legitimacy(EdgeChecker[Host]):
    """Judges simulated peers by their tables."""

    def __init__(self, space: Space, hosts: Iterable[Host]) -> None:
        super().__init__(space, hosts)
        self._index = {host.ref.incarnation: index for index, host in enumerate(self.hosts)}

    def _edges_of(self, index: int) -> Edges:
        table = self.hosts[index].core.table
        left, right = (self._identify(w) if w else None for w in table.neighbours)
        return Edges(left, right, [self._identify(w) for w in table.quad.values()])

    def _identify(self, peer: Ref) -> int | str:
        return self._index.get(peer.incarnation, peer.name)
