"""An overlay of released and new peers, and what brute force says of it."""

import json
import math
import shutil
from dataclasses import dataclass
from random import Random

import pytest

from scripts.measure.release import Version
from tests.compatibility.side import Side
from tests.support import PATIENCE, PERIOD


def only(*numbers):
    """Marks a test that runs with these releases alone."""
    return pytest.mark.parametrize("release", numbers, indirect=True)


@dataclass
class Member:
    side: Side
    name: str
    position: tuple[float, float]
    tags: dict[str, str]
    address: str

    def call(self, method, /, *arguments, **options):
        return self.side.peer(self.name, method, *arguments, **options)


class Mixed:
    """The sides take turns to start a peer, and the first peer is the seed of all.

    The last two peers, which are of different sides, share a position.
    """

    def __init__(self, sides, size, seed, key_file=None, prefix="p", **options):
        print(f"seed {seed}")
        self.rng, self.members, self._key_file = Random(seed), [], key_file
        self.sides, self._options = sides, options
        positions = [self.somewhere() for _ in range(size - 1)]
        for index, position in enumerate([*positions, positions[-1]]):
            tags = {"role": self.rng.choice(["cache", "store"]), "zone": "abc"[index % 3]}
            self.add(sides[index % len(sides)], f"{prefix}{index:02}", position, tags)
        for side in sides:
            side.record_payloads()
        self.settle()

    def add(self, side, name, position, tags):
        address = side.start(
            position,
            name=name,
            tags=tags,
            join=[first.address for first in self.members[:1]],
            period=PERIOD,
            timeout=PATIENCE,
            key_file=self._key_file,
            **self._options,
        )
        self.members.append(member := Member(side, name, position, tags, address))
        return member

    def settle(self):
        for member in self.members:
            assert member.call("ready", PATIENCE) is None
        first, size = self.members[0], len(self.members)
        checked = self.command(first.side, first, "check", "--expect", size, "--wait", PATIENCE)
        assert checked["legitimate"]

    def somewhere(self):
        return round(self.rng.random(), 4), round(self.rng.random(), 4)

    def of(self, side):
        return [member for member in self.members if member.side is side]

    def connection(self, asked):
        return {"address": asked.address, "key_file": self._key_file, "timeout": PATIENCE}

    def client(self, side, asked, method, /, *arguments, **options):
        return side.client(self.connection(asked), method, *arguments, **options)

    def command(self, side, asked, *words):
        key = ["--key-file", self._key_file] if self._key_file else []
        status, output, errors = side.command(
            *words, "--via", asked.address, "--timeout", PATIENCE, "--json", *key
        )
        assert status == 0, f"{side} asked {asked.name} for {words}: {output}{errors}"
        return json.loads(output)

    def brute_force(self, centre=None, k=None, radius=math.inf, passes=lambda member: True):
        ranked = sorted(
            (math.dist(centre, member.position) if centre else 0, member.name)
            for member in self.members
            if passes(member)
        )
        return [name for distance, name in ranked if distance <= radius][:k]

    def recipients(self, payload):
        sides = {member.side for member in self.members}
        return sorted(name for side in sides for name in side.recipients(payload))

    def counted(self, side, counter):
        return sum(member.call("status")["counters"][counter] for member in self.of(side))


def listed(answer, key="peers"):
    assert answer.get("complete"), answer
    return [peer["name"] for peer in answer[key]]


def altered(version, folder, *edits):
    """A copy of the version. Each edit is a file, a piece of it, and its replacement."""
    shutil.copytree(version.root / "quadpeer", folder / "quadpeer")
    for path, before, after in edits:
        file = folder / "quadpeer" / path
        assert before in file.read_text(), f"{path} has changed: choose another piece of it"
        file.write_text(file.read_text().replace(before, after))
    return Version(f"{version.name}, altered", folder).checked()
