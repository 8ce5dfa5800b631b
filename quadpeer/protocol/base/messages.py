"""The messages that peers send each other. docs/internals/wire.md gives their encoding.

A message is never modified once it is sent. A field that was added after 0.1.0 has a default, which
is what its absence means. A set of areas is a bit mask, where bit `level` is that area of Q(v).
"""

from enum import IntEnum
from typing import NamedTuple, TypeAlias

from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.refs import Address, Ref, Tags, tags_size
from quadpeer.protocol.base.structs import struct
from quadpeer.query.question import Question
from quadpeer.query.services import Endpoint, Services, services_size

# The paper's three messages


@struct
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


# A heartbeat's proof flags. *Behind* the sender is its side away from the recipient.
UNSURE = 1  # the sender cannot prove the gap between it and the recipient
NO_MEMBER_BEHIND = 2  # the sender is a joiner, and knows of no member behind it
BEHIND = 4  # a multiplier: flags // BEHIND is the first unproven gap behind it, or 0 if none


@struct
class QLinearize:
    step: Step
    peer: Ref | None
    areas: int = 0
    hints: tuple[Ref, ...] = ()
    passes: int = 0  # how often a crowded peer has passed this CHOOSE on
    careful: bool = False  # every hop is acknowledged
    avoid: tuple[int, ...] = ()  # incarnations to route round
    proof_flags: int = 0
    proven_range: int = 0  # while either is unsure: how much of the gap the sender can prove
    is_seedless: bool = False  # the sender has no seed, and must be found if it restarts


@struct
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


@struct
class Found:
    id: int
    peer: Ref
    tags: Tags
    hops: int
    in_area: bool
    services: Services | None = None
    position: Position | None = None  # if the peer is not at its anchor


@struct
class Hop:
    id: int
    peer: Ref
    hops: int


# Acknowledged delivery


@struct
class Envelope:
    ticket: int
    sender: Ref
    content: "Content"


@struct
class Ack:
    ticket: int


# Membership


@struct
class Ping:
    sender: Ref
    stamp: float  # the pinging peer's own clock
    has_edge: bool  # the sender has a quad edge to the recipient
    direct: bool = False  # a test of the link itself: neither it nor its Pong takes a detour


@struct
class Pong:
    sender: Ref
    stamp: float
    has_edge: bool
    direct: bool = False


@struct
class IndirectProbe:
    """A ping through a third peer. Its four legs: to helper, to suspect, to helper, to asker."""

    asker: Ref
    helper: Ref
    suspect: Ref
    leg: int


@struct
class Relay:
    """Pass this on, for a sender that cannot reach the recipient itself."""

    recipient: int
    address: Address
    content: "Message"


@struct
class JoinRequest:
    sender: Ref
    stamp: float | None = None
    again: bool = False  # its earlier requests went unanswered
    period: float | None = None
    is_new: bool = True  # it is joining, not just looking for other parts of the overlay


@struct
class Welcome:
    sender: Ref
    stamp: float | None = None  # the JoinRequest's
    knows_a_member: bool = True  # the sender is a member, or its list leads to one
    period: float | None = None


@struct
class IdentityClaim:
    """The sender has the recipient's name and position."""

    sender: Ref
    joined: bool
    age: float


@struct
class Leave:
    sender: Ref
    successor: Ref | None  # its list neighbour on the side away from the recipient
    replacement: Ref | None  # another peer in the area where the recipient sees it
    unsure: bool = False  # members may be hidden between it and its neighbours


class InstanceRecord(NamedTuple):
    service: str
    endpoint: Endpoint

    @property
    def size(self) -> int:
        return 3 + len(self.service) + self.endpoint.size


@struct
class Profile:
    """What the sender offers, for the recipient to tell of if the sender is lost."""

    sender: Ref
    serial: int
    tags: Tags
    instances: tuple[InstanceRecord, ...]


# Region queries and payloads


class Lease(NamedTuple):
    """For a while, tell this watcher of any change."""

    watch: int
    watcher: Ref


@struct
class Visit:
    """Report on the area that is the first `depth` bits of your key."""

    id: int
    origin: Ref
    depth: int
    first_page: bool
    service: str | None = None  # an area without it is as good as empty
    lease: Lease | None = None
    only_healthy: bool = False  # so is an area where no instance of it was healthy just now


@struct
class Report:
    id: int
    peer: Ref
    tags: Tags | None  # None where the peer is no match: on later pages, and while it leaves
    stamp: float  # its own clock, to be quoted in a Deliver
    edges: tuple[Ref, ...]
    doubts: int  # areas that may be inhabited although it has no edge there
    rest: int | None  # the depth to ask for next, where not all edges fitted
    vacant: int | None = None  # areas that lie in its own proven gaps
    services: Services | None = None  # sent along with the tags
    position: Position | None = None  # sent along too, if the peer is not at its anchor
    max_walk_age: float | None = None  # an older walk may have missed a peer that moved
    monitor: Ref | None = None  # with a lease: a neighbour that would see this peer crash
    is_leased: bool = False

    @property
    def added_size(self) -> int:
        """The bytes of the optional fields that leave less room for edges."""
        return self.monitor.size if self.monitor else 0


@struct
class Ask:
    """A subquery: walk the area that is the first `depth` bits of `target`, and tell the origin."""

    id: int
    origin: Ref
    question: Question
    target: int
    depth: int
    routed: bool  # if so, first pass this on to a peer that is closer to `target`
    reach: float  # the origin has k matches that rank no worse than this
    seconds: float = 0.0
    cursor: int = 0  # the origin has the matches before this one
    again: bool = False  # its last Ask went unanswered
    hops: int = 0
    lease: Lease | None = None  # to leave with each peer, which is then a match wherever it is
    remembered: float | None = None  # the recipient coordinated for the origin so many seconds ago


class PeerRecord(NamedTuple):
    """A peer, as it reported itself."""

    peer: Ref
    tags: Tags
    stamp: float
    services: Services | None = None
    position: Position | None = None

    @property
    def size(self) -> int:
        fixed = 14 + 9 * len(self.position or ())
        return fixed + self.peer.size + tags_size(self.tags) + services_size(self.services or {})


class Progress(IntEnum):
    WORKING = 0
    DONE = 1
    GAVE_UP = 2


@struct
class Results:
    """A page of the `total` matches that one walk for an Ask has found so far, from `start` on."""

    id: int
    run: int  # tells this walk from another for the same Ask
    coordinator: Ref | None  # on the first page of a burst
    progress: Progress
    visited: int = 0
    total: int = 0
    start: int = 0
    matches: tuple[PeerRecord, ...] = ()
    ends_burst: bool = True
    max_walk_age: float | None = None  # the least of its reports'
    is_leased: bool = True


@struct
class Deliver:
    id: int
    sender: Ref
    payload_id: int
    stamp: float
    payload: bytes
    position: Position | None = None  # the sender's, if it is not at its anchor


@struct
class Delivered:
    id: int


# The index of services


@struct
class Subscribe:
    """The sender has an edge to the recipient, and wants its Summary whenever that changes."""

    sender: Ref
    serial: int  # of the Summary that this acknowledges, or 0
    digest: int | None  # of the whole summary that it holds
    unhealthy_digest: int | None = None


@struct
class Summary:
    """The names that are offered in the area where the recipient sees the sender."""

    sender: Ref
    serial: int
    names: int
    is_whole: bool
    unhealthy: int = 0  # the bits of `names` that no name with a healthy instance has


@struct
class Announce:
    """New service names, for every peer whose key starts with `depth` bits of `target`."""

    source: int  # the key of the peer that offers them
    names: int
    target: int
    depth: int
    avoid: tuple[int, ...] = ()
    confirm_to: Ref | None = None  # gets an Announced with this id, when all in the area have heard
    id: int = 0
    unhealthy: int = 0  # as in a Summary


@struct
class Announced:
    id: int


# Moving and watching


@struct
class MoveMarker:
    """For each mover beside the recipient: the seconds since it took over, and until it goes."""

    recipient: int
    moves: tuple[tuple[float, float], ...]


class Why(IntEnum):
    CHANGED = 0
    LEFT = 1
    MOVED = 2


@struct
class Invalidation:
    """From a lease's holder: it is leaving, or has seen a change that only a walk can tell."""

    watch: int
    sender: Ref
    why: Why


@struct
class Update:
    """From a lease's holder: its own record, which has changed or is new to the watcher."""

    watch: int
    record: PeerRecord


@struct
class Sublease:
    """Hold this lease too, and pass it on to any list neighbour whose key is between these two."""

    lease: Lease
    seconds: float
    low: int
    high: int


Content: TypeAlias = (
    Linearize
    | QLinearize
    | Search
    | Leave
    | Announce
    | Announced
    | MoveMarker
    | Invalidation
    | Update
    | Sublease
    | Profile
)
Message: TypeAlias = (
    Content
    | Found
    | Hop
    | Envelope
    | Ack
    | Ping
    | Pong
    | IndirectProbe
    | Relay
    | JoinRequest
    | Welcome
    | IdentityClaim
    | Visit
    | Report
    | Ask
    | Results
    | Deliver
    | Delivered
    | Subscribe
    | Summary
)


def unwrapped(message: Message) -> Message:
    """The message itself, if it travels in an Envelope or a Relay."""
    while type(message) is Envelope or type(message) is Relay:
        message = message.content
    return message
