"""A stand-in for a peer, whose look-ups a test controls and counts."""

import asyncio
from collections import Counter

from quadpeer.protocol.base.messages import PeerRecord
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.choosing.resolving import Breadth, Resolution
from quadpeer.protocol.queries.collector import Match
from quadpeer.query.services import Offer


class Source:
    """Each group lists (host, port) or (host, port, weight).

    The first look-up of a name waits, and later ones are answered at once. One of a name that
    starts with `slow` waits until `released` is set. A name with `absent` in it has no instance.
    """

    def __init__(self, *groups):
        self.chooser = self
        self.groups = groups or ([("10.0.0.7", 80)],)
        self.period, self.problem = 1.0, None
        self.lookups = Counter()
        self.resolutions = {}
        self.released = asyncio.Event()

    def distance(self, spread):
        return float(spread)

    def why_incomplete(self):
        return self.problem

    def current(self, lookup):
        return self.resolutions.get(lookup)

    async def look_up(self, lookup):
        self.lookups[lookup.service] += 1
        if lookup.service.startswith("slow"):
            await self.released.wait()
        return self.resolutions.setdefault(lookup, self.resolution(lookup))

    def resolution(self, lookup):
        groups = self.groups if lookup.breadth is Breadth.NEAREST else self.groups[:1]
        matches = [
            [_match(lookup.service, distance, *each) for each in group]
            for distance, group in enumerate(() if "absent" in lookup.service else groups)
        ]
        return Resolution(matches, not self.problem)


def _match(service, distance, host, port, weight=1):
    peer = Ref(1, 1, "p", (0.5, 0.5), (host, 7420))
    return Match.of(PeerRecord(peer, {}, 0.0, {service: Offer(port, False, weight)}), distance)
