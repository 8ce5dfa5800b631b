"""What the core tells its driver."""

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
class SeedsDue:
    """Resolve the seeds, and call `Core.knock` with their addresses."""


@struct
class Welcomed:
    peer: Ref
    period: float | None = None  # the first release does not say


@struct
class JoinRequested:
    """It may knock many times. The first release says neither its period nor why it knocks."""

    peer: Ref
    period: float | None
    is_new: bool


@struct
class Outranked:
    """An older peer has this one's name and position. This one must stop."""

    twin: Ref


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
    """What `Outranked` means in an incarnation that is not the current one: the move must fail."""

    twin: Ref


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
