"""Who could find whom. A link counts in both directions, as the paper needs weak connectivity."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

from quadpeer.sim.oracle.truth import Life

Link: TypeAlias = tuple[Life, Life]


def references(lives: list[Life]) -> Iterator[Link]:
    """Edges, contacts, spares and followers, among these peers."""
    hosts = {life: life.host.instances or [life.host] for life in lives}  # it may have crashed
    by_instance = {host.ref.instance: life for life in lives for host in hosts[life]}
    for life in lives:
        for core in (host.fast for host in hosts[life]):
            for ref in (*core.table.known(), *core.links.followers):
                if other := by_instance.get(ref.instance):
                    yield life, other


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
