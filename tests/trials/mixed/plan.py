"""What a seed draws before anything runs: the peers, the network, and when each fault begins.

A seed uses only some kinds of fault, so that rare pairings come up often and no kind always hides
another. Whom a fault strikes is drawn when it begins, from the peers that are there.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from random import Random

from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.protocol.base.refs import Tags
from quadpeer.sim.placement import random_position
from tests.trials.oracle.question import diameter

COMMON_TAGS: list[Tags] = [{"role": "cache"}, {"role": "store"}]
RARE_TAG: Tags = {"gpu": "yes"}

_SIZES = {(3, 5): 18, (6, 12): 30, (13, 32): 32, (33, 64): 15, (65, 128): 5}
_SPACES = [("unit", 2)] * 4 + [("geo", 2)] * 3 + [("unit", 1), ("unit", 3), ("box:-5,0:20,3", 2)]


class Population:
    """Draws positions and tags, for the first peers and for later ones alike."""

    def __init__(self, space: Space, rng: Random, clusters: int = 0, sharing: float = 0.0) -> None:
        self.space = space
        self._rng = rng
        self._sharing = sharing
        self._clusters = [
            (random_position(space, rng), 10 ** rng.uniform(-4, -1)) for _ in range(clusters)
        ]
        self._taken: list[Position] = []

    def __str__(self) -> str:
        spread = f"{len(self._clusters)} clusters" if self._clusters else "uniform"
        return (
            f"{self.space}, slack {self.space.slack:.3g}, {spread}, {self._sharing:.0%} co-located"
        )

    def position(self) -> Position:
        rng = self._rng
        if self._taken and rng.random() < self._sharing:
            position = rng.choice(self._taken)
        elif self._clusters:
            position = scatter(self.space, *rng.choice(self._clusters), rng)
        else:
            position = random_position(self.space, rng)
        self._taken.append(position)
        return position

    def tags(self) -> Tags:
        return self._rng.choice(COMMON_TAGS) | (RARE_TAG if self._rng.random() < 0.06 else {})


def scatter(space: Space, centre: Position, spread: float, rng: Random) -> Position:
    """A position near the centre. `spread` is a share of each axis, and the edges wrap round."""
    return tuple(
        low + (rng.gauss(x, spread * (high - low)) - low) % (high - low)
        for x, low, high in zip(centre, space.low, space.high, strict=True)
    )


@dataclass
class Plan:
    seed: int
    peers: int
    population: Population
    latency: str = "lan"
    loss: float = 0.0
    duplication: float = 0.0
    faults: tuple[tuple[float, str], ...] = ()  # each one's delay and kind

    def __str__(self) -> str:
        return (
            f"seed {self.seed}: {self.peers} peers ({self.population}), latency {self.latency}, "
            f"loss {self.loss:.0%}, duplication {self.duplication:.0%}"
        )


def draw(seed: int, fault_weights: Mapping[str, float]) -> Plan:
    rng = Random(f"plan {seed}")
    peers = rng.randint(*rng.choices(list(_SIZES), list(_SIZES.values()))[0])
    space = parse_space(*rng.choice(_SPACES))
    space.slack = diameter(space) * Random(f"slack {seed}").choice([0, 0, 0.01, 0.05])
    population = Population(
        space,
        Random(f"population {seed}"),
        clusters=rng.choice([0, 0, 0, 1, 3, 6]),
        sharing=rng.choice([0, 0, 0, 0.1, 0.4]),
    )
    kinds = rng.choices(list(fault_weights), list(fault_weights.values()), k=rng.randint(1, 5))
    kinds += rng.choices(kinds, k=rng.randint(0, 4))
    span = rng.choice([2, 6, 12])
    return Plan(
        seed,
        peers,
        population,
        latency=rng.choice(["lan", "lan", "geo", "geo", "tail"]),
        loss=rng.choice([0, 0, 0, 0.01, 0.03, 0.1]),
        duplication=rng.choice([0, 0, 0.02, 0.2]),
        faults=tuple(sorted((rng.uniform(0.5, span), kind) for kind in kinds)),
    )
