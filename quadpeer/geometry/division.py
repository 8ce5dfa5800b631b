"""The paper's QuadDivision (Algorithm 1), taken literally: recursive cuts of real rectangles.

Peers never run this; they compare keys. It shares no arithmetic with keys, so the checkers use
it as an independent reference for ≺, A(v) and Q(v), and the map uses it to draw the cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from quadpeer.errors import InvalidInput
from quadpeer.geometry.keys import NAME_BITS, name_hash
from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import Space


class Site(NamedTuple):
    name: str
    position: Position


@dataclass(slots=True, eq=False)
class Cell:
    """A node of the tree T. Its sites are `order[start:stop]` of the division."""

    low: Position
    high: Position
    depth: int
    parent: "Cell | None"
    start: int = 0
    stop: int = 0
    halves: "tuple[Cell, Cell] | None" = None

    @property
    def sibling(self) -> "Cell":
        assert self.parent and self.parent.halves
        first, second = self.parent.halves
        return second if first is self else first


_Spans: TypeAlias = list[tuple[Fraction, Fraction]]  # a cell's exact extent on each coordinate
_Half: TypeAlias = tuple[list[int], Cell, _Spans]


class QuadDivision:
    """The tree over some sites. Sites are referred to by their index in the given sequence."""

    def __init__(self, space: Space, sites: Sequence[Site]) -> None:
        self._space = space
        self._sites = sites
        self.order: list[int] = []
        self.leaf: dict[int, Cell] = {}
        self.root = Cell(space.low, space.high, 0, None)
        exact = [(Fraction(a), Fraction(b)) for a, b in zip(space.low, space.high, strict=True)]
        self._divide(list(range(len(sites))), self.root, exact)
        self.rank = {site: rank for rank, site in enumerate(self.order)}

    def _divide(self, sites: list[int], cell: Cell, exact: _Spans) -> None:
        cell.start = len(self.order)
        if len(sites) <= 1:
            self.order += sites
            self.leaf |= dict.fromkeys(sites, cell)
        else:
            cut = self._cut if cell.depth < self._space.position_bits else self._cut_by_name
            first, second = cut(sites, cell, exact)
            cell.halves = first[1], second[1]
            self._divide(*first)
            self._divide(*second)
        cell.stop = len(self.order)

    def _cut(self, sites: list[int], cell: Cell, exact: _Spans) -> list[_Half]:
        axis = cell.depth % self._space.dimensions
        index = self._space.axes[axis]
        low, high = exact[index]
        middle = (low + high) / 2
        rounded = float(middle)
        below: list[int] = []
        above: list[int] = []
        for site in sites:
            x = self._sites[site].position[index]
            (above if x > rounded or (x == rounded and x >= middle) else below).append(site)
        halves = []
        for members, span in ((below, (low, middle)), (above, (middle, high))):
            spans = [*exact[:index], span, *exact[index + 1 :]]
            corners = zip(*((float(a), float(b)) for a, b in spans), strict=True)
            halves.append(
                (members, Cell(next(corners), next(corners), cell.depth + 1, cell), spans)
            )
        return halves[::-1] if axis == 1 else halves

    def _cut_by_name(self, sites: list[int], cell: Cell, exact: _Spans) -> list[_Half]:
        digit = cell.depth - self._space.position_bits
        if digit == NAME_BITS:
            name, position = self._sites[sites[0]]
            raise InvalidInput(f"two peers are named {name!r} at {format_position(position)}")
        digits = {site: f"{name_hash(self._sites[site].name):0{NAME_BITS}b}" for site in sites}
        return [
            (
                [site for site in sites if digits[site][digit] == value],
                Cell(cell.low, cell.high, cell.depth + 1, cell),
                exact,
            )
            for value in "01"
        ]

    def areas(self, site: int) -> list[Cell]:
        """Q(v), largest area first. A(v) is `leaf[site]`."""
        cell, areas = self.leaf[site], []
        while cell.parent:
            areas.append(cell.sibling)
            cell = cell.parent
        return areas[::-1]

    def holds(self, cell: Cell, site: int) -> bool:
        return cell.start <= self.rank[site] < cell.stop

    def cells_around(self, point: Position) -> list[Cell]:
        """The cells that hold a point, from the root down to the last cut through space."""
        cells = [self.root]
        while (halves := cells[-1].halves) and cells[-1].depth < self._space.position_bits:
            index = self._space.axes[cells[-1].depth % self._space.dimensions]
            below, above = sorted(halves, key=lambda half: half.low[index])
            cells.append(above if point[index] >= above.low[index] else below)
        return cells

    def leaves(self) -> Iterator[Cell]:
        """Every leaf of T, the empty ones too, in the order ≺."""
        stack = [self.root]
        while stack:
            cell = stack.pop()
            if cell.halves:
                stack += cell.halves[::-1]
            else:
                yield cell
