"""Where the peers of `distance` stand, how long their messages take, and what they are asked."""

import math
from collections.abc import Callable
from itertools import combinations, cycle, islice
from random import Random
from statistics import median
from typing import Any, NamedTuple

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Ball, Box
from quadpeer.geometry.spaces import parse_space
from quadpeer.sim import latency
from quadpeer.sim.network import Network
from scripts.measure.common import placed
from tests.trials.checks import brute_force

GEO = parse_space("geo")
CROWD = 200

Delays = list[list[float]]  # one way, in seconds, by the indexes of sender and recipient


class Case(NamedTuple):
    title: str
    target: float  # in median round trips
    share: float  # the share of the peers that ask it
    k: int | None = 1
    radius: float | None = None
    tag: str | None = None
    is_heavy: bool = False  # two at once would queue at the peers that coordinate them

    @property
    def is_listing(self) -> bool:
        return self.k is None and self.radius is None


NEAREST = Case("nearest", 2.2, 1 / 2)
AGAIN = Case("the same nearest again", 1.3, 1 / 2)
LISTING = Case("peers", 15, 1 / 32, k=None, is_heavy=True)
SPREAD_CASES = (
    NEAREST,
    AGAIN,
    Case("nearest, k=10", 4, 1 / 4, k=10),
    Case("within 500 km", 3, 1 / 4, k=None, radius=500_000),
    Case("nearest, a tag of 1 in 100", 10, 1 / 8, tag="rare", is_heavy=True),
    LISTING,
    Case("nearest, a tag of no one", 15, 1 / 16, tag="absent", is_heavy=True),
)
IN_A_CROWD = Case(f"nearest among {CROWD} at one position", 4, 1 / 8, is_heavy=True)
CASES = (*SPREAD_CASES, IN_A_CROWD)


class Round(NamedTuple):
    case: Case
    questions: list[tuple[int, Position]]  # the index of the peer that is asked, and the centre
    loss: float = 0.0
    timeout: float = 60.0  # long, so that a slow answer is measured and not cut off


class Scene(NamedTuple):
    sites: list[Site]
    tags: list[dict[str, str]]
    delays: Delays | None  # None on a LAN
    rounds: list[Round]
    in_turn: bool = True  # the heavy questions are put one at a time

    def to_json(self) -> dict[str, Any]:
        rounds = [r._asdict() | r.case._asdict() for r in self.rounds]
        return self._asdict() | {"rounds": rounds}

    def round_trip(self) -> float:
        """The median between two positions, so that a crowd does not shorten it."""
        delays, at = self.delays, {site.position: i for i, site in enumerate(self.sites)}
        assert delays
        return median(delays[a][b] + delays[b][a] for a, b in combinations(at.values(), 2))

    def due(self, case: Case, centre: Position) -> list[str]:
        tagged = zip(self.sites, self.tags, strict=True)
        sites = [site for site, tags in tagged if case.tag is None or case.tag in tags]
        ball = Ball(GEO, centre, case.radius or math.inf)
        return brute_force(sites, Box(GEO, GEO.low, GEO.high) if case.is_listing else ball, case.k)


def airports(count: int, rng: Random) -> list[Site]:
    return placed("airports", count, rng.getrandbits(32))[1]


def shared_sites(count: int, rng: Random) -> list[Site]:
    """Sites of 1 to 16 peers. At every other site they share a position, and else a few streets."""
    sites = []
    for index, (code, position) in enumerate(airports(count, rng)):
        for number in range(rng.choice([1, 2, 3, 4, 8, 16])):
            sites.append(Site(f"{code}/{number}", _near(position, 0.01 * (index % 2), rng)))
    return sites[:count]


def geo_delays(sites: list[Site], rng: Random) -> Delays:
    network = Network(GEO, seed=0)
    hosts, delay = [network.add(site) for site in sites], latency.geo(network)
    return [[round(delay(a, b), 5) for b in hosts] for a in hosts]


def rough_delays(sites: list[Site], rng: Random) -> Delays:
    """Each site has an access link of 0 to about 30 ms, and each route a detour of its own, by a
    factor of 0.8 to about 3 that differs with the direction. Within a site it is 0.3 ms."""
    homes = [site.name.partition("/")[0] for site in sites]
    access = {home: rng.expovariate(1 / 0.006) for home in dict.fromkeys(homes)}
    detour = {(a, b): 0.8 + rng.lognormvariate(-1.2, 0.9) for a in access for b in access}
    return [
        [
            0.0003 if a == b else round(access[a] + detour[a, b] * direct + access[b], 5)
            for b, direct in zip(homes, row, strict=True)
        ]
        for a, row in zip(homes, geo_delays(sites, rng), strict=True)
    ]


def scenes(
    peers: int,
    place: Callable[[int, Random], list[Site]] = airports,
    delay: Callable[[list[Site], Random], Delays] = geo_delays,
    seed: int = 1,
) -> list[Scene]:
    """Two scenes: one with the peers spread out, and one with a crowd at one position."""
    rng = Random(seed)
    sites, rare = place(peers, rng), rng.sample(range(peers), round(peers / 100))
    tags = [{"rare": "yes"} if index in rare else {} for index in range(peers)]
    # Peers take turns, since one that has asked before may remember a short cut.
    origins, rounds = cycle(rng.sample(range(peers), peers)), []
    for case in SPREAD_CASES:
        if case is AGAIN:
            rounds.append(Round(case, rounds[-1].questions))
        else:
            asked = islice(origins, round(case.share * peers))
            rounds.append(
                Round(case, [(i, _near(rng.choice(sites).position, 0.5, rng)) for i in asked])
            )

    outside, spot = peers - CROWD, sites[-1].position
    gathered = sites[:outside] + [Site(f"crowd/{number}", spot) for number in range(CROWD)]
    asked = rng.sample(range(outside), round(IN_A_CROWD.share * peers))
    at_the_crowd = Round(IN_A_CROWD, [(index, _near(spot, 0.01, rng)) for index in asked])
    return [
        Scene(sites, tags, delay(sites, rng), rounds),
        Scene(gathered, tags, delay(gathered, rng), [at_the_crowd]),
    ]


def _near(position: Position, degrees: float, rng: Random) -> Position:
    latitude, longitude = (x + rng.uniform(-degrees, degrees) for x in position)
    return max(-90.0, min(latitude, 90.0)), max(-180.0, min(longitude, 180.0))
