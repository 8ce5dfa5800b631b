"""What the core tells its driver."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.refs import Ref


class State(StrEnum):
    JOINING = "joining"
    READY = "ready"
    ISOLATED = "isolated"
    LEAVING = "leaving"


@dataclass(slots=True)
class StateChanged:
    state: State


@dataclass(slots=True)
class EdgeChanged:
    role: str  # left, right or quad
    old: Ref | None
    new: Ref | None


@dataclass(slots=True)
class Evicted:
    peer: Ref
    held: bool = True  # it was a neighbour, an edge or a contact


@dataclass(slots=True)
class SeedsDue:
    """Resolve the seeds, and call `Core.knock` with their addresses."""


@dataclass(slots=True)
class Welcomed:
    peer: Ref
    period: float | None = None  # the first release does not say


@dataclass(slots=True)
class Knocked:
    """It may knock many times. The first release says neither its period nor why it knocks."""

    peer: Ref
    period: float | None
    is_new: bool


@dataclass(slots=True)
class Outranked:
    """An older peer has this one's name and position. This one must stop."""

    twin: Ref


@dataclass(slots=True)
class PayloadReceived:
    sender: Ref
    payload: bytes
    position: Position | None = None  # the sender's, if it is not at its anchor


@dataclass(slots=True)
class AnchorDue:
    """Start another core for this peer, anchored there. See `Moving`."""

    anchor: Position


@dataclass(slots=True)
class AnchorTaken:
    """What `Outranked` means in an instance that is not the current one: the move must fail."""

    twin: Ref


@dataclass(slots=True)
class TookOver:
    """This core is now the peer's current instance."""


@dataclass(slots=True)
class Departed:
    """The graceful leave is over, and the driver may stop."""


Event: TypeAlias = (
    StateChanged
    | EdgeChanged
    | Evicted
    | SeedsDue
    | Welcomed
    | Knocked
    | Outranked
    | PayloadReceived
    | AnchorDue
    | AnchorTaken
    | TookOver
    | Departed
)
