"""Checks a peer's edges against the legitimate state (Definition 6 of the paper).

It uses the paper's literal QuadDivision, and not the keys that the protocol uses, so that it is an
independent check. The simulator and `quadpeer check` call it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from quadpeer.geometry.division import Cell, QuadDivision, Site
from quadpeer.geometry.notation import format_position


class Edges(NamedTuple):
    """One peer's edges. Each is the index of a site, or the name of a peer that is not there."""

    left: int | str | None
    right: int | str | None
    quad: Sequence[int | str]


def problems_of(
    division: QuadDivision, sites: Sequence[Site], site: int, edges: Edges
) -> Iterator[str]:
    """One line for each edge of this peer that is missing or wrong."""

    def name(peer: int | str | None) -> str:
        if isinstance(peer, int):
            return sites[peer].name
        return "nobody" if peer is None else f"{peer}, which is not there"

    me, rank, order = sites[site].name, division.rank[site], division.order
    left = order[rank - 1] if rank > 0 else None
    right = order[rank + 1] if rank + 1 < len(order) else None
    for side, held, due in (("left", edges.left, left), ("right", edges.right, right)):
        if held != due:
            yield f"{me}: {side} is {name(held)}, and should be {name(due)}"
    present = [w for w in edges.quad if isinstance(w, int)]
    for w in edges.quad:
        if isinstance(w, str) or w == site:
            yield f"{me}: has a quad edge to {'itself' if w == site else name(w)}"
    ranks = [(division.rank[w], w) for w in present]
    for area in division.areas(site):
        inside = [w for rank, w in ranks if area.start <= rank < area.stop]
        if len(inside) > 1:
            yield f"{me}: has several quad edges into {_box(area)}: {', '.join(map(name, inside))}"
        elif not inside and area.stop > area.start:
            yield f"{me}: has no quad edge into {_box(area)}, where {name(order[area.start])} is"


def _box(cell: Cell) -> str:
    return f"{format_position(cell.low)}:{format_position(cell.high)}"
