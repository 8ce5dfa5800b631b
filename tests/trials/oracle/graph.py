"""Who could find whom. A link counts in both directions, as the paper needs weak connectivity."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import TypeAlias

from quadpeer.protocol.base.refs import Ref
from tests.trials.oracle.truth import Life, in_list_order

Link: TypeAlias = tuple[Life, Life]


def references(lives: list[Life]) -> Iterator[Link]:
    """Edges, contacts, spares and in-neighbours, among these peers."""
    hosts = {life: life.host.incarnations or [life.host] for life in lives}  # it may have crashed
    by_instance = {host.ref.incarnation: life for life in lives for host in hosts[life]}
    for life in lives:
        for core in (host.fast for host in hosts[life]):
            for ref in (*core.table.known(), *core.links.reverse_edges):
                if other := by_instance.get(ref.incarnation):
                    yield life, other


class Duties:
    """The references that peers must still hold, whatever their tables say.

    A quad edge is kept until the network gives cause to drop it. And an original member knows the
    next two along the list, as long as none of the three has moved or had such cause.
    """

    def __init__(self, lives: dict[int, Life]) -> None:
        self._lives = lives
        self._edges: dict[tuple[int, int], None] = {}  # the incarnations of holder and edge
        self._disturbed: set[Life] = set()

    def on_edge(self, holder: Ref, edge: Ref) -> None:
        self._edges[holder.incarnation, edge.incarnation] = None

    def release(self, a: Life, b: Life) -> None:
        """The network has given a cause to give b up."""
        self._disturbed |= {a, b}
        self._edges.pop((a.host.ref.incarnation, b.host.ref.incarnation), None)

    def links(self, lives: list[Life]) -> Iterator[Link]:
        """Among these peers."""
        among = {life.host.ref.incarnation: life for life in lives}
        for holder, edge in self._edges:
            if holder in among and edge in among:
                yield among[holder], among[edge]
        ordered = in_list_order(dict.fromkeys(self._lives.values()))
        for row in (*pairwise(ordered), *zip(ordered, ordered[1:], ordered[2:], strict=False)):
            is_settled = all(w.is_original and not (w.track or w in self._disturbed) for w in row)
            if is_settled and all(w.host.ref.incarnation in among for w in (row[0], row[-1])):
                yield row[0], row[-1]


def addresses(lives: list[Life], *, seeds: bool = True) -> Iterator[Link]:
    """Lost addresses and seeds, among these peers."""
    by_address = {life.address: life for life in lives}
    for life in lives:
        for address in (*life.host.fast.joining.lost, *(life.host.seeds if seeds else ())):
            if other := by_address.get(address):
                yield life, other


def components(lives: list[Life], links: Iterable[Link]) -> list[list[Life]]:
    """The largest first."""
    group = {life: [life] for life in lives}
    for a, b in links:
        large, small = group[a], group[b]
        if large is not small:
            if len(large) < len(small):
                large, small = small, large
            large += small
            group |= dict.fromkeys(small, large)
    return sorted((group[life] for life in lives if group[life][0] is life), key=len, reverse=True)
