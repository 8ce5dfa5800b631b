"""Plays a transcript: a script of commands, each followed by what it makes the peers say and do.

    # A comment.
    > command argument ...
    the output, up to the next command or comment

The peers run in the simulator, on links of 0.002 periods. The commands are the methods of `Player`.
"""

from pathlib import Path

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import to_position
from quadpeer.protocol.notation import describe, describe_event, name_of
from quadpeer.sim import searches, starts
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.experiment import PROTOCOLS
from quadpeer.sim.network import Network
from tests.trials.scenarios import PLANE, periods_to_legitimate

TRANSCRIPTS = sorted(Path(__file__).parent.glob("transcripts/*.txt"))


class _Tapped(Network):
    tap = None

    def _transmit(self, sender, outbox):
        for address, _, message in outbox:
            self.tap(sender, address, message)
        super()._transmit(sender, outbox)


class Player:
    def __init__(self):
        self._hosts, self._lines, self._hidden, self._began = {}, [], set(), 0.0
        self.protocol("fast")

    def play(self, command):
        verb, *arguments = command.split()
        self._lines = []
        getattr(self, verb)(*arguments)
        return self._lines

    def protocol(self, name):
        self._network = network = _Tapped(PLANE, seed=1, protocol=PROTOCOLS[name])
        network.latency = lambda sender, recipient: 0.002
        network.tap, network.on_event = self._on_send, self._on_event

    def peers(self, *places):
        """As NAME=X,Y. They know no one."""
        for name, _, place in (text.partition("=") for text in places):
            self._hosts[name] = self._network.add(Site(name, to_position(place)))

    def settle(self):
        """Let the peers form an overlay, unseen, and start the clock again."""
        starts.star(self._network, list(self._hosts.values()))
        periods_to_legitimate(self._network)
        self._network.run(4)
        self._began, self._lines = self._network.now, []
        self.state()

    def hide(self, *prefixes):
        """Leave out the messages that start with one of these. `_` stands for a space."""
        self._hidden = {prefix.replace("_", " ") for prefix in prefixes}

    def point(self, name, side, other):
        self._hosts[name].core.table.neighbours[side == "right"] = self._hosts[other].ref

    def join(self, name, seed):
        self._network.join(self._hosts[name], [self._hosts[seed]])

    def leave(self, name):
        self._network.leave(self._hosts[name])

    def crash(self, name):
        self._network.crash(self._hosts[name])

    def search(self, name, place):
        outcome = searches.search(self._network, self._hosts[name], to_position(place))
        self._network.run_until(lambda: outcome.is_over, searches.TIMEOUT + 1, step=0.002)

    def run(self, periods):
        self._network.run(float(periods))

    def state(self):
        hosts = sorted(self._network.hosts.values(), key=lambda host: host.ref.key)
        for host in hosts:
            table = host.core.table
            left, right = map(name_of, table.neighbours)
            quad = " ".join(f"{level}:{w.name}" for level, w in sorted(table.quad.items()))
            state = host.core.context.state
            self._lines.append(f"{host.ref.name}  {state}  left={left} right={right} Q={{{quad}}}")
        legitimate = Legitimacy(PLANE, hosts)()
        self._lines.append("legitimate" if legitimate else "not legitimate")

    def _note(self, text):
        self._lines.append(f"{self._network.now - self._began:6.3f}  {text}")

    def _on_send(self, sender, address, message):
        recipient = next(h for h in self._hosts.values() if h.ref.address == address)
        if not (text := describe(message)).lstrip("[").startswith(tuple(self._hidden)):
            self._note(f"{sender.ref.name} -> {recipient.ref.name}  {text}")

    def _on_event(self, host, event):
        if change := describe_event(event):
            self._note(f"* {host.ref.name} {change}")


def replay(text):
    """The transcript with the output that its commands give today."""
    player, lines = Player(), []
    for line in text.splitlines():
        if line.startswith("#"):
            lines += [line] if not lines or lines[-1].startswith("#") else ["", line]
        elif line.startswith(">"):
            lines += [line, *player.play(line[1:])]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for path in TRANSCRIPTS:
        path.write_text(replay(path.read_text()))
