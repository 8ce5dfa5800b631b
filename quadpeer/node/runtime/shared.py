"""What all of a `Peer`'s instances have in common."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from quadpeer.api.addresses import Address
from quadpeer.api.events import EventHub
from quadpeer.geometry.spaces import Space
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.protocol.base import events as core_events


@dataclass(frozen=True, slots=True)
class Shared:
    name: str
    space: Space
    cluster: str
    period: float
    timeout: float
    listening: Address
    counters: defaultdict[str, int]
    hub: EventHub
    log: Log
    on_event: Callable[[core_events.Event], None]

    def supervisor(self) -> Supervisor:
        def count_failure() -> None:
            self.counters["internal_errors"] += 1

        return Supervisor(self.log, count_failure)
