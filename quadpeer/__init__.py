"""Peers that find each other by place, in a self-stabilizing quadtree overlay.

`Peer` joins an overlay, and `connect` queries one from outside. See docs/library.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from quadpeer.errors import (
    DuplicatePeer,
    InvalidInput,
    ListenError,
    Overloaded,
    QuadpeerError,
    QueryTimeout,
    Refused,
    Unreachable,
)

if TYPE_CHECKING:
    from quadpeer.api.events import (
        AreaChanged,
        Disconnected,
        Event,
        Missed,
        NeighbourGained,
        NeighbourLost,
        Received,
        Reconnected,
    )
    from quadpeer.api.results import (
        Detour,
        PeerInfo,
        PeersResult,
        SearchResult,
        SendResult,
        Status,
    )
    from quadpeer.client.client import Client, connect
    from quadpeer.node.peer import Peer
else:

    def __getattr__(name):
        # On first use, so that a client command does not pay for importing a whole peer.
        if name in __all__:
            for module in ("api.results", "api.events", "client.client", "node.peer"):
                if value := getattr(import_module(f"quadpeer.{module}"), name, None):
                    globals()[name] = value
                    return value
        raise AttributeError(f"module 'quadpeer' has no attribute {name!r}")


__version__ = "0.1.0"

__all__ = [
    "AreaChanged",
    "Client",
    "Detour",
    "Disconnected",
    "DuplicatePeer",
    "Event",
    "InvalidInput",
    "ListenError",
    "Missed",
    "NeighbourGained",
    "NeighbourLost",
    "Overloaded",
    "Peer",
    "PeerInfo",
    "PeersResult",
    "QuadpeerError",
    "QueryTimeout",
    "Received",
    "Reconnected",
    "Refused",
    "SearchResult",
    "SendResult",
    "Status",
    "Unreachable",
    "connect",
]
