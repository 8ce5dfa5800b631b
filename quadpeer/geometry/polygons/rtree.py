"""A static R-tree, packed by Sort-Tile-Recursive (Leutenegger, Lopez and Edgington, 1997)."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Generic, TypeAlias, TypeVar

from quadpeer.geometry.polygons.segments import Rectangle

T = TypeVar("T")

# West, south, east, north, and then an item or a list of nodes. Plain tuples are the smallest.
_Node: TypeAlias = tuple[float, float, float, float, Any]

_FAN_OUT = 8


class RTree(Generic[T]):
    """Items with their bounds. There must be at least one, and no item may be a list."""

    def __init__(self, items: Iterable[tuple[float, float, float, float, T]]) -> None:
        nodes: list[_Node] = list(items)
        while len(nodes) > 1:
            nodes = [_parent(group) for group in _tiles(nodes)]
        self._root = nodes[0]
        self.box = Rectangle(*self._root[:4])

    def near(self, box: Rectangle) -> Iterator[T]:
        """The items whose bounds meet the box."""
        west, south, east, north = box
        waiting = [self._root]
        while waiting:
            w, s, e, n, content = waiting.pop()
            if s <= north and south <= n and w <= east and west <= e:
                if type(content) is list:
                    waiting += content
                else:
                    yield content


def _tiles(nodes: list[_Node]) -> Iterator[list[_Node]]:
    per_strip = _FAN_OUT * math.ceil(math.sqrt(len(nodes) / _FAN_OUT))
    nodes.sort(key=lambda node: node[0] + node[2])
    for first in range(0, len(nodes), per_strip):
        strip = sorted(nodes[first : first + per_strip], key=lambda node: node[1] + node[3])
        yield from (strip[n : n + _FAN_OUT] for n in range(0, len(strip), _FAN_OUT))


def _parent(children: list[_Node]) -> _Node:
    wests, souths, easts, norths, _ = zip(*children, strict=True)
    return min(wests), min(souths), max(easts), max(norths), children
