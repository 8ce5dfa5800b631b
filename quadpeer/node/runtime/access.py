"""Who may use which operation, and the log of what clients change or are refused.

A caller with the cluster's key may do everything. A caller with a client key has that key's role.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from quadpeer import limits
from quadpeer.api.key_file import ROLES
from quadpeer.errors import QuadpeerError, QueryTimeout, Refused
from quadpeer.node.runtime.log import Log
from quadpeer.rpc.server import Caller
from quadpeer.wire.channel import Frame

PEER = "peer"  # for calls between peers, which only the cluster's key allows

# The least role for each operation. One that is missing here needs `admin`.
NEEDS = {
    "search": "read",
    "nearest": "read",
    "within": "read",
    "peers": "read",
    "resolve": "read",
    "status": "read",
    "edge_status": "read",
    "watch": "read",
    "watch_region": "read",
    "trace": "read",
    "send": "request",
    "request": "request",
    "request_all": "request",
    "tags": "admin",
    "move": "admin",
    "join": "admin",
    "leave": "admin",
    "offer": "admin",
    "withdraw": "admin",
    "drain": "admin",
    "resume": "admin",
    "forget": "admin",
    "scramble": "admin",
    "forgotten": PEER,
    "handle": PEER,
    "reserve": PEER,
}
_RANKS = *ROLES, PEER
# Only these arguments are logged. A payload never is.
_ARGUMENTS = (
    *("name", "host", "port", "weight", "ttl", "check", "reason", "wait"),
    *("set", "delete", "position", "address", "service", "step"),
)
_ARGUMENT_CHARACTERS = 1200
_FLOOD_SECONDS = 10.0


def may(caller: Caller, needed: str) -> bool:
    """A caller that is no named client has shown the cluster's key."""
    return caller.client is None or _RANKS.index(caller.client.role) >= _RANKS.index(needed)


def name_of(caller: Caller) -> str:
    """The client's name, or with the cluster's key the host that it called from."""
    return caller.client.name if caller.client else caller.source.rpartition(":")[0].strip("[]")


@dataclass
class LoggedChange:
    is_news: bool = True  # a request that turns out to change nothing is not logged


class Access:
    def __init__(self, peer_name: str, log: Log) -> None:
        self._peer_name = peer_name
        self._log = log
        self._refusals: Counter[str | None] = Counter()  # by client, since the last summary
        self._summary: asyncio.TimerHandle | None = None

    def check(self, caller: Caller, head: Frame, needed: str | None = None) -> None:
        """Raise unless the caller may make this request."""
        if (client := caller.client) is None:
            return
        op = str(head.get("op"))[:40]
        if not may(caller, needed := needed or NEEDS.get(op, "admin")):
            what = "the cluster's key" if needed == PEER else f"the role {needed}"
            error = Refused(
                f"{op} needs {what}, and {client.name} has the role {client.role} "
                f"on {self._peer_name}"
            )
            self._note_refusal(caller, head, error)
            raise error

    @contextlib.contextmanager
    def changing(self, caller: Caller, head: Frame) -> Iterator[LoggedChange]:
        """Log the change that the block makes, or its refusal. A change that times out, or whose
        client goes away, may still take effect."""
        try:
            yield (change := LoggedChange())
        except (QueryTimeout, asyncio.CancelledError) as error:
            problem = str(error) or "the client went away before the end"
            self._log.info("a client made a change", **_fields(caller, head), problem=problem)
            raise
        except QuadpeerError as error:
            self._note_refusal(caller, head, error)
            raise
        if change.is_news:
            self._log.info("a client made a change", **_fields(caller, head))

    def summarize(self) -> None:
        if self._summary:
            self._summary.cancel()
        for client, count in self._refusals.items():
            if (more := count - limits.REFUSALS_LOGGED) > 0:
                named = {"client": client} if client else {}
                self._log.info("further refusals were only counted", times=more, **named)
        self._refusals, self._summary = Counter(), None

    def _note_refusal(self, caller: Caller, head: Frame, error: QuadpeerError) -> None:
        client = caller.client.name if caller.client else None
        self._refusals[client] += 1
        if self._refusals[client] <= limits.REFUSALS_LOGGED:
            self._log.info("a client was refused", **_fields(caller, head), cause=str(error))
        if not self._summary:
            self._summary = asyncio.get_running_loop().call_later(_FLOOD_SECONDS, self.summarize)


def _fields(caller: Caller, head: Frame) -> dict[str, str]:
    given = (f"{key}={head[key]!r}" for key in _ARGUMENTS if head.get(key) not in (None, [], {}))
    return {
        "operation": str(head.get("op"))[:40],
        "arguments": " ".join(given)[:_ARGUMENT_CHARACTERS],
        "source": caller.source,
        **({"client": caller.client.name} if caller.client else {}),
    }
