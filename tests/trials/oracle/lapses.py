"""What the network has done wrong, as it reports it, whichever fault lay behind it.

A *lapse* is a datagram that was dropped or late, or work that waited at a stalled peer. A *silence*
lasts from a lapse until the next timely datagram: from one peer to another, or from or to a peer
at all.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

from quadpeer.protocol.base.refs import Address

# No peer may be given up after less. The pings before an eviction take 1.5 periods or more.
LONG_SILENCE = 1.0
AFTERMATH = 1.0  # an eviction this soon after a silence still rests on the pings that it took

_Route: TypeAlias = tuple[Address | None, Address | None]  # from and to; None is any peer


class Lapses:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._silent_since: dict[_Route, float] = {}
        self._long_silent_until: dict[_Route, float] = {}
        self._other_end: dict[Address, Address] = {}
        self.are_only_dead_links = True  # all were drops, on links that have no peer in common

    def __bool__(self) -> bool:
        return bool(self._other_end)

    def on_lapse(self, a: Address, b: Address, until: float) -> None:
        now = self._now()
        for route in ((a, b), (a, None), (None, b)):
            self._silent_since.setdefault(route, now)
        if self.are_only_dead_links:
            ends = self._other_end
            is_one_link = ends.setdefault(a, b) == b and ends.setdefault(b, a) == a
            self.are_only_dead_links = is_one_link and until <= now

    def on_timely(self, a: Address, b: Address) -> None:
        if silent_since := self._silent_since:
            for route in ((a, b), (a, None), (None, b)):
                if route in silent_since and self._now() - silent_since.pop(route) >= LONG_SILENCE:
                    self._long_silent_until[route] = self._now()

    def have_silenced(self, a: Address, b: Address) -> bool:
        """Whether the two have just had a long silence, for more reason than a dead link."""
        return self._were_long_silent((a, b), (b, a))

    def have_cut_off(self, peer: Address) -> bool:
        """Whether it has just had a long silence with everyone."""
        return self._were_long_silent((peer, None), (None, peer))

    def _were_long_silent(self, *routes: _Route) -> bool:
        now = self._now()
        return not self.are_only_dead_links and any(
            now - self._silent_since.get(route, now) >= LONG_SILENCE
            or now - self._long_silent_until.get(route, -math.inf) <= AFTERMATH
            for route in routes
        )
