"""The state that one of the simulator's starts gives to real peers.

The start runs on simulated peers with the same names and positions. Their variables and channels
are then read off, so a start and a seed give the same graph here as in `quadpeer simulate`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from quadpeer.api.results import Json
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.messages import Linearize, Message, QLinearize
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import PROTOCOLS, Core
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.network import Host, Network
from quadpeer.sim.starts import Start


class _Recorder(Network):
    """A network that remembers what a start has scheduled, and has not yet seen happen."""

    def __init__(self, space: Space, seed: int, protocol: type[Core]) -> None:
        super().__init__(space, seed, protocol)
        self._messages: list[tuple[float, Host, Message]] = []
        self._actions: list[tuple[float, Host, Callable[[Host], None]]] = []
        self._joins_after: float | None = None

    def place_in_channel(self, host: Host, message: Message, delay: float) -> None:
        super().place_in_channel(host, message, delay)
        self._messages.append((self.now + delay, host, message))

    def later(self, delay: float, host: Host, action: Callable[[Host], None]) -> None:
        super().later(delay, host, action)
        self._actions.append((self.now + delay, host, action))

    def run(self, periods: float) -> None:
        super().run(periods)
        self._messages = [each for each in self._messages if each[0] > self.now]
        self._actions = [each for each in self._actions if each[0] > self.now]

    def join(self, host: Host, seeds: Iterable[Host]) -> None:
        if self._joins_after is None:
            super().join(host, seeds)
        else:
            for seed in seeds:
                self.place_in_channel(host, Linearize(seed.ref), self._joins_after)

    def channels(self) -> dict[Host, list[tuple[float, Message]]]:
        """Each peer's waiting messages, with their delays. A real peer has joined already, so a
        join that is still to come becomes a Linearize of the seed, as it is in the paper."""
        while self._actions:
            time, host, action = self._actions.pop(0)
            self._joins_after = time - self.now
            action(host)
        channels: dict[Host, list[tuple[float, Message]]] = {h: [] for h in self.hosts.values()}
        for time, host, message in self._messages:
            channels[host].append((time - self.now, message))
        return channels


class Recording:
    """Every peer's `left`, `right`, Q and channel, as a start has left them."""

    def __init__(
        self, space: Space, sites: Sequence[Site], protocol: str, start: Start, seed: int
    ) -> None:
        network = _Recorder(space, seed, PROTOCOLS[protocol])
        self._hosts = [network.add(site) for site in sites]
        start(network, self._hosts)
        self._channels = network.channels()
        self.problems = Legitimacy(space, self._hosts).problems()

    def states(self, references: Sequence[Json]) -> list[Json]:
        """What the step `set` takes, for each peer. `references` are those of the real peers, in
        the order of the sites."""
        real = {h.ref.incarnation: each for h, each in zip(self._hosts, references, strict=True)}
        return [self._state_of(host, lambda w: real[w.incarnation]) for host in self._hosts]

    def _state_of(self, host: Host, real: Callable[[Ref], Json]) -> Json:
        table = host.core.table
        left, right = (real(w) if w else None for w in table.neighbours)
        channel: list[list[Any]] = []
        # The paper's channels hold only these two. The rest belongs to the added mechanisms.
        for delay, message in self._channels[host]:
            if isinstance(message, Linearize):
                channel.append([delay, "Linearize", real(message.peer)])
            elif isinstance(message, QLinearize) and message.peer:
                asked = int(message.step), message.areas, message.careful
                channel.append([delay, "QLinearize", real(message.peer), *asked])
        quad = [[level, real(w)] for level, w in table.quad.items()]
        return {"left": left, "right": right, "quad": quad, "channel": channel}
