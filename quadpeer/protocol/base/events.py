"""Events: what the protocol core tells its driver, apart from the messages to send."""

from enum import StrEnum
from typing import TypeAlias

from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct


class State(StrEnum):
    JOINING = "joining"
    READY = "ready"
    ISOLATED = "isolated"
    LEAVING = "leaving"


@struct
class StateChanged:
    state: State


@struct
class EdgeChanged:
    role: str  # left, right or quad
    old: Ref | None
    new: Ref | None


@struct
class Evicted:
    peer: Ref
    held: bool = True  # it was a neighbour, an edge or a contact


@struct
class Returned:
    """A peer that was evicted is running again, perhaps under another name."""

    peer: Ref


@struct
class FellSilent:
    """Under the paper's rules, which evict no one: a list neighbour seems to have stopped."""

    peer: Ref


@struct
class SeedsDue:
    """The driver should resolve the seeds, and send a join request to each address."""


@struct
class Welcomed:
    peer: Ref
    period: float | None = None  # None from 0.1.0


@struct
class JoinRequested:
    """A join request has come, perhaps one of many. 0.1.0 sends no `period` and no `is_new`."""

    peer: Ref
    period: float | None
    is_new: bool


@struct
class Outranked:
    """Another live peer has this one's name and position, and wins. This one must stop."""

    other: Ref


@struct
class PayloadReceived:
    sender: Ref
    payload: bytes
    position: Position | None = None  # the sender's, if it is not at its anchor


@struct
class AnchorDue:
    """Start another core for this peer, anchored there. See `Moving`."""

    anchor: Position


@struct
class AnchorTaken:
    """A move must fail: another live peer has this one's name at the new anchor."""

    other: Ref


@struct
class TookOver:
    """This core is now the peer's current incarnation."""


@struct
class Departed:
    """The graceful leave is over, and the driver may stop."""


@struct
class InternalError:
    """The driver has caught an exception. Work that was under way may never call back."""


Event: TypeAlias = (
    StateChanged
    | EdgeChanged
    | Evicted
    | Returned
    | FellSilent
    | SeedsDue
    | Welcomed
    | JoinRequested
    | Outranked
    | PayloadReceived
    | AnchorDue
    | AnchorTaken
    | TookOver
    | Departed
    | InternalError
)
