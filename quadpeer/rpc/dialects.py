"""The kinds of connection that a hello can ask for. Released versions fixed how they differ."""

import sys
from typing import NamedTuple

from quadpeer import limits
from quadpeer.wire.channel import Frame

# What to add to a hello. With neither, the connection is for queries and controls.
FOR_REQUESTS = {"line": True}
LONG_FRAMES = {"polygon": True}  # only for 0.2.0, which takes a long polygon in a single frame

LONG_READ_BYTES = 64 << 10


class Dialect(NamedTuple):
    frame_bytes: int  # the longest frame that the server accepts
    read_bytes: int  # how much the server reads from the socket at once
    frames_per_turn: int  # of the server's event loop, shared by all connections of the dialect
    window: int  # the caller queues calls beyond this many in flight
    most_calls: int  # the server refuses calls beyond this many in flight
    # Whether the ends keep track of which calls may have run. Then ids must rise, a call can be
    # cancelled, each call gets a last frame, and a server that closes names the last call it took.
    tracks_calls: bool = False


def dialect_of(hello: Frame) -> Dialect:
    short = limits.REQUEST_BYTES
    if hello.get("line") is True:
        # The server bounds these calls over all connections, by the budgets of their operations.
        window = limits.WINDOW_REQUESTS
        return Dialect(short, LONG_READ_BYTES, 256, window, sys.maxsize, tracks_calls=True)
    if hello.get("polygon") is True:
        return Dialect(limits.FRAME_BYTES, short, 1, window=1, most_calls=1)
    # Half is left spare for calls that the caller has abandoned and the server still runs.
    most = limits.REQUESTS_PER_CONNECTION
    return Dialect(short, short, 1, window=most // 2, most_calls=most)
