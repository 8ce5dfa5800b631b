"""A stand-in for a peer, whose choices a test controls and counts."""

import asyncio
from collections import Counter
from itertools import count

from quadpeer import PeerInfo
from quadpeer.node.asking.choosing import Candidate, Chosen
from quadpeer.query.services import Offer


class Source:
    """Each group lists (host, port) or (host, port, weight).

    Choices for a name that starts with `slow` last until `released` is set. One with `absent`
    in it has no instance.
    """

    def __init__(self, *groups):
        self.chooser = self
        self.groups = groups or ([("10.0.0.7", 80)],)
        self.period, self.problem = 1.0, None
        self.choices = Counter()
        self.released = asyncio.Event()

    def has_offered(self, name):
        return name == "own"

    async def choose(self, query, spread, seconds, *, patient):
        assert not patient
        service = query.filter.service
        self.choices[service] += 1
        if service.startswith("slow"):
            await self.released.wait()
        groups, distances = [], count()
        for group in () if "absent" in service else self.groups:
            if sum(map(len, groups)) < query.k:
                groups.append([_candidate(service, next(distances), *each) for each in group])
        return Chosen(groups, self.problem)


def _candidate(service, distance, host, port, weight=1):
    address = f"[{host}]:7420" if ":" in host else f"{host}:7420"
    services = {service: {"port": port} if port else {}}
    return Candidate(
        PeerInfo("p", (0.5, 0.5), address, None, distance, services), 1, Offer(port, False, weight)
    )
