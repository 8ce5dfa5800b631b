"""`Shared`: the settings, counters, event hub and log that each part of a peer is given."""

from collections import defaultdict
from dataclasses import dataclass

from quadpeer.api.addresses import Address
from quadpeer.api.events import EventHub
from quadpeer.geometry.spaces import Space
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.supervisor import Supervisor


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

    def supervisor(self) -> Supervisor:
        def count_failure() -> None:
            self.counters["internal_errors"] += 1

        return Supervisor(self.log, count_failure)
