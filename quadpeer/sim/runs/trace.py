"""A network that tells what its peers send and do, in the notation of the transcripts."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from quadpeer.protocol.base.events import Event
from quadpeer.protocol.base.messages import Message
from quadpeer.protocol.base.refs import Address
from quadpeer.protocol.notation import HIDDEN_KINDS, describe, describe_event, kind_of, name_of
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.network import Host, Network
from quadpeer.sim.searches import finish, search

TIMEOUTS = ("ListTimeout", "QuadTimeout")
_SEARCH_KINDS = frozenset({"Search", "Found"})


class Line(NamedTuple):
    """A message that was sent, or with no recipient, something that happened at the peer."""

    kind: str
    text: str
    peer: str
    recipient: str | None = None

    def at(self, periods: float) -> str:
        who = f"{self.peer} -> {self.recipient} " if self.recipient else f"* {self.peer}"
        return f"{periods:6.3f}  {who} {self.text}"


class TracedNetwork(Network):
    """Tracing draws no random number, so the run is the one that `Network` would make."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.on_line: Callable[[Line], None] | None = None
        self.placed: list[tuple[Host, Message]] = []  # what the start put into the channels
        # Unlike `hosts`, this keeps a peer that has gone, as others may still send to it.
        self._names: dict[Address, str] = {}

    def start_core(self, *args: Any, **options: Any) -> Host:
        host = super().start_core(*args, **options)
        self._names[host.ref.address] = name_of(host.ref)
        return host

    def _tick(self, host: Host, timeout: Callable[[float], None]) -> None:
        kind = TIMEOUTS[timeout == host.core.quad_timeout]
        self._tell(Line(kind, kind, name_of(host.ref)))
        super()._tick(host, timeout)

    def _handle(self, host: Host, event: Event) -> None:
        if text := describe_event(event):
            self._tell(Line(type(event).__name__, text, name_of(host.ref)))
        super()._handle(host, event)

    def _transmit(self, sender: Host, outbox: list[tuple[Address, int, Message]]) -> None:
        for address, _, message in outbox:
            recipient = self._names.get(address, "nobody")
            self._tell(Line(kind_of(message), describe(message), name_of(sender.ref), recipient))
        super()._transmit(sender, outbox)

    def place_in_channel(self, host: Host, message: Message, delay: float) -> None:
        def arrive(host: Host) -> None:
            text = f"takes {describe(message)} from its channel"
            self._tell(Line(kind_of(message), text, name_of(host.ref)))

        self.placed.append((host, message))
        self.later(delay, host, arrive)
        super().place_in_channel(host, message, delay)

    def _tell(self, line: Line) -> None:
        if self.on_line:
            self.on_line(line)


class Narrator:
    """Writes `simulate --trace`: the start, every step from there, the end, and one search."""

    def __init__(self, network: TracedNetwork, write: Callable[[str], object]) -> None:
        self._network, self._write = network, write

    def begin(self) -> None:
        self._section("The start", state_of(self._network.hosts.values()))
        for host, message in self._network.placed:
            self._write(f"{name_of(host.ref)} has {describe(message)} in its channel")
        self._section("Stabilization")
        # The checker of monotonicity searches all the time, which would bury the other lines.
        self._follow(lambda kind: kind not in HIDDEN_KINDS and kind not in _SEARCH_KINDS)

    def end(self, legitimacy: Legitimacy) -> None:
        self._network.on_line = None
        title = "The legitimate state" if legitimacy() else "The state at the limit"
        self._section(title, state_of(legitimacy.hosts))

    def show_a_search(self, legitimacy: Legitimacy) -> None:
        """From the first peer of the list to the last."""
        origin, target = (legitimacy.hosts[legitimacy.division.order[end]] for end in (0, -1))
        self._section(f"A search from {name_of(origin.ref)} for {name_of(target.ref)}")
        self._follow(lambda kind: kind in _SEARCH_KINDS)
        finish(self._network, [search(self._network, origin, target.ref.position)])
        self._network.on_line = None

    def _follow(self, is_shown: Callable[[str], bool]) -> None:
        network, began_at = self._network, self._network.now

        def write(line: Line) -> None:
            if is_shown(line.kind):
                self._write(line.at(network.now - began_at))

        network.on_line = write

    def _section(self, title: str, lines: Iterable[str] = ()) -> None:
        for line in (f"# {title}", *lines):
            self._write(line)


def state_of(hosts: Iterable[Host]) -> Iterator[str]:
    """A line for each peer, in list order, with its state, `left`, `right` and `Q` by level."""
    for host in sorted(hosts, key=lambda host: host.ref.key):
        table, state = host.core.table, host.core.context.state
        left, right = map(name_of, table.neighbours)
        quad = " ".join(f"{level}:{name_of(w)}" for level, w in sorted(table.quad.items()))
        yield f"{name_of(host.ref)}  {state}  left={left} right={right} Q={{{quad}}}"
