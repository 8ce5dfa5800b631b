"""Ground truth about one run of a peer. A restart is a new life under the same name.

A peer has *joined* once it has been ready, whatever its state is now. It is *gone* once it has
crashed or begun to leave. What happens at the very instant of a question counts as meanwhile.
A peer may be at a position from when it is told to move there, until a later move has returned.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.refs import Address, Tags
from quadpeer.sim.network import Host

_NAMES_SHOWN = 12


@dataclass(slots=True)
class Stay:
    position: Position
    since: float
    until: float = math.inf


@dataclass(slots=True, eq=False)
class Life:
    host: Host  # its current incarnation
    tags: Tags
    joined_at: float = math.inf
    gone_at: float = math.inf
    has_crashed: bool = False
    offers: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # from, until
    track: list[Stay] = field(default_factory=list)  # empty until it moves

    @property
    def name(self) -> str:
        return self.host.ref.name

    @property
    def position(self) -> Position:
        return self.track[-1].position if self.track else self.host.ref.position

    def positions(self, since: float) -> list[Position]:
        """All that it may have held from then on."""
        return [stay.position for stay in self.track if stay.until >= since] or [self.position]

    @property
    def address(self) -> Address:
        return self.host.ref.address

    @property
    def has_joined(self) -> bool:
        return self.joined_at < math.inf

    @property
    def is_original(self) -> bool:
        """It was a member before the trial began."""
        return self.joined_at == -math.inf

    @property
    def is_present(self) -> bool:
        return self.gone_at == math.inf

    def offered_during(self, service: str, began: float, ended: float) -> bool:
        return any(start <= ended and began <= stop for start, stop in self.offers.get(service, ()))

    def offering_since(self, service: str) -> float:
        """Without a break, and as a member. Infinite if it does not offer it now."""
        start, stop = self.offers.get(service, [(0.0, 0.0)])[-1]
        return max(start, self.joined_at) if stop == math.inf else math.inf

    def spans(self, began: float, ended: float) -> bool:
        return self.joined_at < began and ended < self.gone_at


def in_list_order(lives: Iterable[Life]) -> list[Life]:
    return sorted(lives, key=lambda life: life.host.ref.key)


def names(lives: Iterable[Life]) -> str:
    every = [life.name for life in lives]
    more = f" and {len(every) - _NAMES_SHOWN} more" if len(every) > _NAMES_SHOWN else ""
    return " ".join(every[:_NAMES_SHOWN]) + more or "no one"
