"""Plays a transcript: a script of commands, each followed by what it makes the peers say and do.

    # A comment.
    > command argument ...
    the output, up to the next command or comment

The peers run in the simulator, on links of 0.002 periods. The commands are the methods of `Player`.
"""

from pathlib import Path

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import to_position
from quadpeer.sim import searches, starts
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.runs.experiment import PROTOCOLS
from quadpeer.sim.runs.trace import TIMEOUTS, TracedNetwork, state_of
from tests.trials.scenarios import PLANE, periods_to_legitimate

TRANSCRIPTS = sorted(Path(__file__).parent.glob("transcripts/*.txt"))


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
        self._network = network = TracedNetwork(PLANE, seed=1, protocol=PROTOCOLS[name])
        network.latency = lambda sender, recipient: 0.002
        network.on_line = self._on_line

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
        hosts = self._network.hosts.values()
        self._lines += state_of(hosts)
        legitimate = Legitimacy(PLANE, hosts)()
        self._lines.append("legitimate" if legitimate else "not legitimate")

    def _on_line(self, line):
        is_hidden = line.recipient and line.text.lstrip("[").startswith(tuple(self._hidden))
        if not is_hidden and line.kind not in TIMEOUTS:
            self._lines.append(line.at(self._network.now - self._began))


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
