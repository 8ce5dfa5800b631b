"""What a handler is given, and what a request returns."""

import base64
from dataclasses import dataclass, field
from typing import NamedTuple

from quadpeer.api.results import Json, PeerInfo


@dataclass(slots=True)
class Request:
    """`sender` is the peer that asks. A client's request comes from the peer that it talks to."""

    payload: bytes
    sender: PeerInfo
    service: str


@dataclass(slots=True)
class Reply:
    payload: bytes
    peer: PeerInfo

    def to_json(self) -> Json:
        return {
            "peer": self.peer.to_json(),
            "payload": self.payload.decode(errors="replace"),
            "payload_base64": base64.b64encode(self.payload).decode(),
        }


class Failure(NamedTuple):
    """A peer that gave no reply, and why."""

    peer: PeerInfo
    error: str

    def to_json(self) -> Json:
        return {"peer": self.peer.to_json(), "error": self.error}


@dataclass(slots=True)
class RepliesResult:
    """Both lists are nearest first. Not `complete` if a peer failed or may have been missed, and
    then `problem` says why."""

    replies: list[Reply]
    failed: list[Failure]
    complete: bool
    problem: str | None = field(default=None, compare=False)

    def to_json(self) -> Json:
        return {
            "replies": [reply.to_json() for reply in self.replies],
            "failed": [failure.to_json() for failure in self.failed],
            "complete": self.complete,
        } | ({"problem": self.problem} if self.problem else {})
