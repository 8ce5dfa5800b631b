"""`Shared`: the settings, state, event hub and log that each part of a peer is given."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from quadpeer.api.addresses import Address
from quadpeer.api.arguments import check_timeout
from quadpeer.api.events import EventHub
from quadpeer.geometry.spaces import Space
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.protocol.base.peer_state import PeerState
from quadpeer.rpc.connection import Credentials


@dataclass(frozen=True, slots=True)
class Shared:
    name: str
    space: Space
    cluster: str
    period: float
    protocol: str
    allow_scramble: bool
    timeout: float
    listening: Address
    source: Callable[[], str | None]  # the host that its traffic must leave from, if one
    own: PeerState
    hub: EventHub
    log: Log
    messages_sent: defaultdict[type, int] = field(default_factory=lambda: defaultdict(int))

    @property
    def counters(self) -> defaultdict[str, int]:
        return self.own.counters

    def credentials(self, keys: Sequence[bytes]) -> Credentials:
        return Credentials(keys, self.cluster, self.source())

    def seconds(self, timeout: object) -> float:
        """A caller's timeout, checked, or else the default."""
        return self.timeout if timeout is None else check_timeout(timeout)

    def supervisor(self) -> Supervisor:
        def count_failure() -> None:
            self.counters["internal_errors"] += 1

        return Supervisor(self.log, count_failure)
