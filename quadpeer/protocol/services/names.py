"""A set of service names as a Bloom filter of 512 bits: false positives, but no false negatives.

Sets are joined with `|`. With 30 names in an area, 1 absent name in 200 seems present.

A summary is two such filters in one integer. The lower has every name that is offered, and the
upper those that have a healthy instance. `healthy(name)` stands for a name in both of them. On the
wire the upper one is given by the bits that it lacks, so that a peer which does not send it is
taken to say that all its names may be healthy.
"""

from collections.abc import Iterable
from functools import lru_cache

from quadpeer.geometry.keys import name_hash

NAMES_BITS = 512
ANY_NAME = (1 << NAMES_BITS) - 1
HEALTHY_BITS = ANY_NAME << NAMES_BITS
_BITS_PER_NAME = 3
_HEALTHY = "+"  # no service's name has this character


def healthy(name: str) -> str:
    return _HEALTHY + name


@lru_cache(maxsize=512)
def _bits_of(name: str) -> int:
    if name.startswith(_HEALTHY):
        return from_wire(_bits_of(name[1:]), 0)
    bits, rest = 0, name_hash(name)
    for _ in range(_BITS_PER_NAME):
        rest, index = divmod(rest, NAMES_BITS)
        bits |= 1 << index
    return bits


def summarize(names: Iterable[str]) -> int:
    bits = 0
    for name in names:
        bits |= _bits_of(name)
    return bits


def may_hold(summary: int, name: str) -> bool:
    return summary & _bits_of(name) == _bits_of(name)


def to_wire(summary: int) -> tuple[int, int]:
    """The offered names, and those of their bits that no healthy name has."""
    names = summary & ANY_NAME
    return names, names & ~(summary >> NAMES_BITS)


def from_wire(names: int, unhealthy: int) -> int:
    return names | (names & ~unhealthy) << NAMES_BITS


def digest(bits: int) -> int:
    return bits % ((1 << 61) - 1)
