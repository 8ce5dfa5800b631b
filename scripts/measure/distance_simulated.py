"""Plays a scene of `distance` in the simulator.

As a program it reads the scene's JSON, and prints the answers and what they cost.
"""

import gc
import json
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball, Box, Region
from quadpeer.geometry.spaces import parse_space
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from quadpeer.sim import starts
from quadpeer.sim.network import Host, Network
from tests.trials.scenarios import periods_to_legitimate

Json = dict[str, Any]

GEO = parse_space("geo")
_SETTLING_PERIODS = _IDLE_PERIODS = _PERIODS_TO_EVICT = 10


class Delayed(Network):
    """A network whose delays come from a table, with one for each sender and recipient."""

    def __init__(self, sites: list[Site], delays: list[list[float]]) -> None:
        super().__init__(GEO, seed=1)
        self._index, self._delays = {site.name: i for i, site in enumerate(sites)}, delays

    def _transmit(self, sender: Host, outbox: list[Any]) -> None:
        self.messages_sent += len(outbox)
        delays = self._delays[self._index[sender.ref.name]]
        for address, _, message in outbox:
            if self.rng.random() >= self.loss:
                host = self.hosts[address]
                self.place_in_channel(host, message, delays[self._index[host.ref.name]])


def _ask(network: Network, origin: Host, centre: Any, asked: Json, done: Callable) -> None:
    region: Region = Ball(GEO, tuple(centre), asked["radius"] or math.inf)
    if asked["k"] is None and asked["radius"] is None:
        region = Box(GEO, GEO.low, GEO.high)
    tags = {asked["tag"]: "yes"} if asked["tag"] else {}
    question = Question(region, asked["k"], Filter(tags or None))
    with network.driving(origin):
        origin.fast.walks.start(question, asked["timeout"], done)


def _play_round(
    network: Network, hosts: list[Host], asked: Json, idle_rate: float, *, in_turn: bool
) -> Json:
    began, sent_before, answers = network.now, network.messages_sent, {}

    def note(number: int, asked_at: float, answer: Any) -> None:
        names = [match.name for match in answer.matches]
        answers[number] = network.now - asked_at, names, answer.complete

    def await_answers(count: int) -> None:
        network.run_until(lambda: len(answers) == count, asked["timeout"] + 1, step=0.02)

    network.loss, count = asked["loss"], len(asked["questions"])
    for number, (origin, centre) in enumerate(asked["questions"]):
        _ask(network, hosts[origin], centre, asked, partial(note, number, network.now))
        if in_turn:
            await_answers(number + 1)
    await_answers(count)
    network.run(_PERIODS_TO_EVICT if network.loss else 1)  # for what is still on its way
    # The queries cost every message beyond the idle rate, whatever its kind.
    messages = network.messages_sent - sent_before - idle_rate * (network.now - began)
    return {"answers": [answers[number] for number in range(count)], "messages": messages / count}


def play(scene: Json) -> Json:
    sites = [Site(name, tuple(position)) for name, position in scene["sites"]]
    network = Delayed(sites, scene["delays"]) if scene["delays"] else Network(GEO, seed=1)
    hosts = [network.add(site) for site in sites]
    for host, tags in zip(hosts, scene["tags"], strict=True):
        host.core.context.own.tags = tags
    starts.star(network, hosts)
    assert periods_to_legitimate(network) is not None, "the overlay did not form"
    network.run(_SETTLING_PERIODS)

    def evictions() -> int:
        return sum(host.core.context.counters["evictions"] for host in hosts)

    sent_before, evicted_before = network.messages_sent, evictions()
    network.run(_IDLE_PERIODS)
    idle_rate = (network.messages_sent - sent_before) / _IDLE_PERIODS
    rounds = [
        _play_round(
            network, hosts, asked, idle_rate, in_turn=scene["in_turn"] and asked["is_heavy"]
        )
        for asked in scene["rounds"]
    ]
    return {
        "rounds": rounds,
        "idle": idle_rate / len(hosts),
        "evictions": evictions() - evicted_before,
    }


if __name__ == "__main__":
    gc.disable()
    print(json.dumps(play(json.load(sys.stdin))))
