"""Peers that find each other by place, in a self-stabilizing quadtree overlay.

`Peer` joins an overlay, and `connect` queries one from outside. See docs/guide/library.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from quadpeer.errors import (
    Declined,
    DuplicatePeer,
    InvalidInput,
    ListenError,
    NoSuchService,
    Overloaded,
    QuadpeerError,
    QueryTimeout,
    Refused,
    RequestFailed,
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
    from quadpeer.api.requests import Failure, RepliesResult, Reply, Request
    from quadpeer.api.results import (
        Absence,
        Detour,
        Instance,
        OffersResult,
        PeerInfo,
        PeersResult,
        SearchResult,
        SendResult,
        ServicesResult,
        Status,
    )
    from quadpeer.api.watching import Entered, Exited, Stale, Synced, Updated, Watch
    from quadpeer.client.blocking import BlockingClient, connect_blocking
    from quadpeer.client.client import Client, connect
    from quadpeer.node.peer import Peer
else:
    _HOMES = {
        "BlockingClient": "client.blocking",
        "connect_blocking": "client.blocking",
        "Client": "client.client",
        "connect": "client.client",
        "Peer": "node.peer",
    }
    _VALUE_MODULES = ("api.results", "api.events", "api.requests", "api.watching")

    def __getattr__(name):
        # On first use, so that a client command does not pay for importing a whole peer.
        if name in __all__:
            for module in [_HOMES[name]] if name in _HOMES else _VALUE_MODULES:
                if value := getattr(import_module(f"quadpeer.{module}"), name, None):
                    globals()[name] = value
                    return value
        raise AttributeError(f"module 'quadpeer' has no attribute {name!r}")


__version__ = "0.4.0"

__all__ = [
    "Absence",
    "AreaChanged",
    "BlockingClient",
    "Client",
    "Declined",
    "Detour",
    "Disconnected",
    "DuplicatePeer",
    "Entered",
    "Event",
    "Exited",
    "Failure",
    "Instance",
    "InvalidInput",
    "ListenError",
    "Missed",
    "NeighbourGained",
    "NeighbourLost",
    "NoSuchService",
    "OffersResult",
    "Overloaded",
    "Peer",
    "PeerInfo",
    "PeersResult",
    "QuadpeerError",
    "QueryTimeout",
    "Received",
    "Reconnected",
    "Refused",
    "RepliesResult",
    "Reply",
    "Request",
    "RequestFailed",
    "SearchResult",
    "SendResult",
    "ServicesResult",
    "Stale",
    "Status",
    "Synced",
    "Unreachable",
    "Updated",
    "Watch",
    "connect",
    "connect_blocking",
]
