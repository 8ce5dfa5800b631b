"""Random positions."""

from collections.abc import Sequence
from random import Random

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space


def random_position(space: Space, rng: Random) -> Position:
    return tuple(rng.uniform(low, high) for low, high in zip(space.low, space.high, strict=True))


def random_sites(space: Space, count: int, rng: Random) -> list[Site]:
    return [Site(f"p{number}", random_position(space, rng)) for number in range(count)]


def sites_for(space: Space, peers: int | Sequence[str], seed: int) -> list[Site]:
    """So many peers, or the peers with these names, at the random positions of this seed."""
    rng = Random(f"sites {seed}")
    if isinstance(peers, int):
        return random_sites(space, peers, rng)
    return [Site(name, random_position(space, rng)) for name in peers]
