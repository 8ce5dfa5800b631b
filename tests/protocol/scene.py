"""A small overlay with known edges and a network that a test directs, message by message."""

import math
from itertools import pairwise

from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base.events import EdgeChanged, Evicted
from quadpeer.protocol.base.messages import unwrapped
from quadpeer.sim import searches
from quadpeer.sim.network import Network

HOP = 0.005  # what every datagram takes, in periods
# Each peer's quad edges, from the largest area down. Few edges across the middle have a reverse.
_EDGES = dict(
    zip("abcdefgh", ["fcb", "gda", "had", "ebc", "dgf", "bhe", "ceh", "afg"], strict=True)
)


class Scene:
    """The peers a to h, evenly spaced on a line, in the legitimate state."""

    def __init__(self):
        self.network = network = Network(parse_space("unit", 1), seed=1)
        self.hosts = {name: self.add(name, (n + 0.5) / 8) for n, name in enumerate(_EDGES)}
        for left, right in pairwise(self.hosts.values()):
            left.core.table.neighbours[1], right.core.table.neighbours[0] = right.ref, left.ref
        for name, edges in _EDGES.items():
            for level, edge in enumerate(edges):
                self.hosts[name].core.table.quad[level] = self.hosts[edge].ref
                self.hosts[edge].fast.links.reverse_edges.register(self.hosts[name].ref)
        self.evictions, self.adoptions, self.sent = [], [], []
        self._drops = []
        network.latency, network.is_cut = lambda *_: HOP, self._is_dropped
        network.on_event = self._on_event
        network.on_send = lambda host, message: self.sent.append((host, unwrapped(message)))
        network.run(3)

    def __getitem__(self, names):
        return self.hosts[names] if len(names) == 1 else [self.hosts[name] for name in names]

    def add(self, name, x):
        return self.network.add(Site(name, (x,)))

    def ghost(self, x):
        """A reference to a peer that has stopped."""
        self.network.crash(host := self.add("ghost", x))
        return host.ref

    def run(self, periods):
        self.network.run(periods)

    def leave(self, *hosts):
        for host in hosts:
            self.network.leave(host)

    def drop(self, sender, recipient, kind=object, *, periods=math.inf):
        """Lose the messages of that kind from one peer, or with None from all, for so long."""
        ends = sender and sender.ref.address, recipient.ref.address
        self._drops.append((ends, kind, self.network.now + periods))

    def hand(self, host, message):
        """Have the peer receive this message now."""
        self.network.place_in_channel(host, message, 0)
        self.run(0.0005)

    def search(self, origin, target):
        outcome = searches.search(self.network, origin, target.ref.position)
        searches.finish(self.network, [outcome])
        return outcome

    def is_gone_after(self, periods, *hosts):
        self.run(periods)
        return not any(host.alive for host in hosts)

    def no_one_is_evicted(self):
        """Runs until every edge to a peer that has stopped has been probed."""
        self.run(7)
        return not self.evictions

    def _is_dropped(self, *ends):
        message, now = self.sent[-1][1], self.network.now
        return any(
            pair in (ends, (None, ends[1])) and isinstance(message, kind) and now < until
            for pair, kind, until in self._drops
        )

    def _on_event(self, host, event):
        if isinstance(event, Evicted) and event.held and not host.core.context.is_leaving:
            self.evictions.append((host, event.peer))
        elif isinstance(event, EdgeChanged) and event.new:
            self.adoptions.append((host, event.new))
