"""What peers say to each other. docs/wire.md gives the encoding. Never change one once sent.

A set of areas is a bit mask: bit `level` stands for that level's area of Q(v).
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

from quadpeer.protocol.refs import Ref, Tags

# The paper's three


@dataclass(slots=True)
class Linearize:
    peer: Ref


class Step(IntEnum):
    """The part that a QLinearize plays in getting a quad edge. The paper has the first two."""

    ASK = 0  # `peer` lacks an edge into `areas`; `hints` are its spares
    ANSWER = 1  # take `peer` as a quad edge
    GREET = 2  # ASK, from a list neighbour that awaits one in return
    HINT = 3  # `hints` are contacts; pass them on into your own `areas`
    CHOOSE = 4  # route to the best edge for `peer` in the one area named
    VACANT = 5  # nobody lies between `peer` and its list neighbour, `hints[0]`, or the list's end


@dataclass(slots=True)
class QLinearize:
    step: Step
    peer: Ref | None
    areas: int = 0
    hints: tuple[Ref, ...] = ()
    passes: int = 0
    careful: bool = False
    avoid: tuple[int, ...] = ()


@dataclass(slots=True)
class Search:
    """Ends at the first peer that shares `depth` bits with `target`, or where no edge leads on."""

    id: int
    origin: Ref
    target: int
    depth: int
    hops: int = 0
    trace: bool = False
    careful: bool = False
    avoid: tuple[int, ...] = ()


# Replies to a Search


@dataclass(slots=True)
class Found:
    id: int
    peer: Ref
    tags: Tags
    hops: int
    in_area: bool


@dataclass(slots=True)
class Hop:
    id: int
    peer: Ref
    hops: int


# Acknowledged delivery


@dataclass(slots=True)
class Parcel:
    ticket: int
    sender: Ref
    content: "Content"


@dataclass(slots=True)
class Ack:
    ticket: int


# Membership


@dataclass(slots=True)
class Ping:
    sender: Ref
    stamp: float  # the pinging peer's own clock
    follows: bool  # the sender has a quad edge to the recipient


@dataclass(slots=True)
class Pong:
    sender: Ref
    stamp: float
    follows: bool


@dataclass(slots=True)
class Inquiry:
    """A ping through a third peer. Its four legs: to helper, to suspect, to helper, to asker."""

    asker: Ref
    helper: Ref
    suspect: Ref
    leg: int


@dataclass(slots=True)
class Knock:
    sender: Ref


@dataclass(slots=True)
class Welcome:
    sender: Ref


@dataclass(slots=True)
class Twin:
    """The sender has the recipient's name and position."""

    sender: Ref
    joined: bool
    age: float


@dataclass(slots=True)
class Leave:
    sender: Ref
    successor: Ref | None  # its list neighbour on the side away from the recipient
    replacement: Ref | None  # another peer in the area where the recipient sees it


# Region queries and payloads


@dataclass(slots=True)
class Visit:
    """Report on the area that is the first `depth` bits of your key."""

    id: int
    origin: Ref
    depth: int
    first_page: bool


@dataclass(slots=True)
class Report:
    id: int
    peer: Ref
    tags: Tags | None  # None where the peer is no match: on later pages, and while it leaves
    stamp: float  # its own clock, to be quoted in a Deliver
    edges: tuple[Ref, ...]
    doubts: int  # areas that may be inhabited although it has no edge there
    rest: int | None  # the depth to ask for next, where not all edges fitted


@dataclass(slots=True)
class Deliver:
    id: int
    sender: Ref
    payload_id: int
    stamp: float
    payload: bytes


@dataclass(slots=True)
class Delivered:
    id: int


Content: TypeAlias = Linearize | QLinearize | Search | Leave
Message: TypeAlias = (
    Content
    | Found
    | Hop
    | Parcel
    | Ack
    | Ping
    | Pong
    | Inquiry
    | Knock
    | Welcome
    | Twin
    | Visit
    | Report
    | Deliver
    | Delivered
)
