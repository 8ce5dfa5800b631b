"""References: the name, position and address by which one peer knows another."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from quadpeer.geometry.notation import Position

Address: TypeAlias = tuple[str, int]
Identity: TypeAlias = tuple[str, Address]  # what a peer keeps when it moves: its name and address
Tags: TypeAlias = dict[str, str]

ANYONE = 0  # in place of an incarnation: whoever listens at the address
EDITION = 3  # what a peer can do; docs/internals/wire.md lists the editions
INSTANCES_EDITION = 2  # the first that knows weights, further endpoints and profiles


@dataclass(slots=True, frozen=True, eq=False)
class Ref:
    """`key` is made of the position and the name, and orders the list. `incarnation` is drawn at
    random at each start, so that no message to or about one run of a peer applies to the next."""

    key: int
    incarnation: int
    name: str
    position: Position
    address: Address
    edition: int = EDITION
    size: int = field(init=False, repr=False)  # an upper bound on its bytes in a message

    def __post_init__(self) -> None:
        size = 25 + len(self.name.encode()) + 9 * len(self.position) + len(self.address[0])
        object.__setattr__(self, "size", size)

    @property
    def identity(self) -> Identity:
        return self.name, self.address


class Described(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def position(self) -> Position: ...
    @property
    def address(self) -> object: ...


def is_same_machine(a: Described, b: Described) -> bool:
    """Whether two runs of a peer agree in at least two of name, position and address. A machine may
    be renamed, moved or given another address, but seldom two of those at once."""
    return (a.name == b.name) + (a.position == b.position) + (a.address == b.address) >= 2


def same(a: Ref | None, b: Ref) -> bool:
    """Whether both refer to the same incarnation."""
    return a is not None and a.incarnation == b.incarnation


def tags_size(tags: Tags) -> int:
    """An upper bound on their bytes in a message."""
    if not tags:
        return 3
    return 3 + sum(6 + len(key.encode()) + len(value.encode()) for key, value in tags.items())


def fitting(refs: Iterable[Ref], room: int) -> tuple[Ref, ...]:
    """As many of the first references as fit in `room` bytes."""
    taken = []
    for ref in refs:
        room -= ref.size
        if room < 0:
            break
        taken.append(ref)
    return tuple(taken)
