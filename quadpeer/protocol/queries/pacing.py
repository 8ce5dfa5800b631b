"""How a walk trades messages for time. These rules change its speed, and never its answer.

On a LAN a round trip is cheap, so a walk is frugal with visits, and stays with the peer that was
asked. On a *wide* network (see `RoundTrips`) a round trip costs more than a wasted visit, so a walk
opens more areas at once, and hands work to peers that are closer to it.
"""

import math

_LONG_WALK = 256  # visits without k matches, after which a walk hurries
_VAIN_WALK = 96  # the same on a wide network, without any match
_SUBQUERY_POPULATION = 16  # the fewest peers that are worth a subquery
_COORDINATED_ON_A_LAN = 4  # walks at once


def parallelism(
    k: int | None, matches: int, visited: int, *, is_wide: bool, is_indexed: bool
) -> float:
    """How many visits to have in flight.

    Without a k, every area in the region must be visited anyway. With one, a visit is wasted if
    nearer matches turn up meanwhile, so the number grows in step with the visits made so far.
    An index leaves only areas that hold a match, so a walk that uses one has no cause to hurry.
    """
    if k is None:
        return math.inf
    if matches < k:
        if visited >= _LONG_WALK or (is_wide and not matches and visited >= _VAIN_WALK):
            return math.inf if is_wide else 4 * visited
        if is_wide and not is_indexed:
            return 1 + visited
    return 1 + visited // (2 if is_wide else 8)


def should_delegate(population: int, spare_parallelism: float, *, is_wide: bool) -> bool:
    """Whether to hand an area of about so many peers to one inside it, as a subquery. All of them
    may then be visited, so they count against the walk's parallelism."""
    return is_wide and _SUBQUERY_POPULATION <= population <= spare_parallelism


def should_route(k: int | None, *, is_lan: bool) -> bool:
    """Whether to send a whole question towards its centre. On a LAN that pays only for the one
    nearest peer, where reaching the centre is most of the work."""
    return k == 1 or not is_lan


def should_coordinate(running: int, *, is_wide: bool) -> bool:
    """Whether to take a routed question while coordinating so many others. Walks on one peer share
    its window, and on a LAN the origin is faster by itself than in that queue."""
    return is_wide or running < _COORDINATED_ON_A_LAN
