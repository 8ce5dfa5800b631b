"""Datagrams that arrive late, and peers that are slow, on top of the plan's latency."""

from collections.abc import Callable
from typing import TypeAlias

from quadpeer.sim.network import Host, Network

# The periods that one copy of a datagram is held up, from its sender and its recipient.
Delay: TypeAlias = Callable[[Host, Host], float]


class Delays:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._usual = network.latency
        self._in_force: list[Delay] = []
        self.last_arrival = 0.0  # of any datagram that was held up

    def add(self, delay: Delay) -> None:
        self._in_force.append(delay)
        self._network.latency = self._latency

    def remove(self, delay: Delay) -> None:
        self._in_force.remove(delay)
        if not self._in_force:
            self._network.latency = self._usual

    def _latency(self, sender: Host, recipient: Host) -> float:
        network = self._network
        usual = self._usual(sender, recipient) if self._usual else network.rng.uniform(0.001, 0.005)
        if extra := max(delay(sender, recipient) for delay in self._in_force):
            self.last_arrival = max(self.last_arrival, network.now + usual + extra)
        return usual + extra
