"""Which of the instances that were found get the traffic.

The nearest *group* is the instances at the least distance, or within the spread of it. Chance
decides within a group and never between groups, so an operator can predict where traffic goes.
"""

from collections.abc import Iterable

from quadpeer.protocol.queries.collector import Match


def in_groups(matches: Iterable[Match], spread: float) -> list[list[Match]]:
    """The matches must come nearest first, as the groups then do."""
    groups: list[list[Match]] = []
    for match in matches:
        if groups and match.distance <= groups[-1][0].distance + spread:
            groups[-1].append(match)
        else:
            groups.append([match])
    return groups
