"""A set of service names as a Bloom filter of 512 bits: false positives, but no false negatives.

Sets are joined with `|`. With 30 names in an area, 1 absent name in 200 seems present.
"""

from collections.abc import Iterable
from functools import lru_cache

from quadpeer.geometry.keys import name_hash

NAMES_BITS = 512
ANY_NAME = (1 << NAMES_BITS) - 1
_BITS_PER_NAME = 3


@lru_cache(maxsize=256)
def _bits_of(name: str) -> int:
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


def digest(summary: int) -> int:
    return summary % ((1 << 61) - 1)
