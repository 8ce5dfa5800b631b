"""One peer under random changes, faults of its disk and kills, beside a model of what it offers.

A kill copies the state directory as it is at that moment, and starts a new peer on the copy. The
disk may then hold any state since the last one that is known to be saved. So the test keeps every
model that is still possible, and fails when none of them matches the peer.
"""

import asyncio
import contextlib
import copy
import random
import shutil
import time
from dataclasses import dataclass, field
from types import SimpleNamespace

import pytest

import quadpeer
from quadpeer.api.offers import InstanceId
from quadpeer.cli.running.services import Offerer, Planned
from quadpeer.node.services import offers_file
from quadpeer.node.services.registry import Record, Registry
from tests.support import PATIENCE, eventually
from tests.undoing import edited

OWN = [("a", 80), ("a", 81), ("b", 90)]
CLIENTS = [("a", 200), ("b", 201), ("c", 202)]


@dataclass
class Model:
    own: dict = field(default_factory=dict)  # the weight of each instance
    clients: dict = field(default_factory=dict)  # the weight, and the own one that it overrides
    drains: dict = field(default_factory=dict)  # for each service, whether a client drained it

    def shown(self):
        weights = self.own | {id: weight for id, (weight, _) in self.clients.items()}
        return {id: (weight, id[0] in self.drains) for id, weight in weights.items()}

    def names(self):
        return {name for name, _ in self.shown()}

    def offer_own(self, id, weight):
        if id in self.clients and self.clients[id][1] != weight:
            self.clients[id] = weight, weight
        self.own[id] = weight

    def offer(self, id, weight):
        self.clients[id] = weight, self.own.get(id)

    def withdraw(self, id):
        self.own.pop(id, None)
        self.clients.pop(id, None)

    def drain(self, name, is_a_clients):
        if name in self.names():
            self.drains[name] = is_a_clients or self.drains.get(name, False)

    def configure(self, old, new):
        for id in old.keys() - new.keys():
            self.withdraw(id)
        for id, weight in new.items() - old.items():
            self.offer_own(id, weight)
        self.clients = {id: c for id, c in self.clients.items() if id in self.own or id in CLIENTS}

    def end_drains(self):
        self.drains = {name: saved for name, saved in self.drains.items() if name in self.names()}

    def on_disk(self):
        return Model({}, dict(self.clients), {name: True for name, s in self.drains.items() if s})


class Trial:
    def __init__(self, seed, folder, disk, clock):
        self.rng, self.folder, self.disk, self.clock = random.Random(seed), folder, disk, clock
        self.models, self.saved, self.config = [Model()], [Model()], {}
        self.calls, self.new_offers, self.runs = [], {}, 0

    async def run(self, steps):
        actions = [getattr(self, name) for name in sorted(vars(Trial)) if name.startswith("do_")]
        await self.start()
        try:
            for _ in range(steps):
                await (action := self.rng.choice(actions))()
                await self.compare(action.__name__)
        finally:
            await self.stop()

    async def start(self):
        self.peer = quadpeer.Peer((0.5, 0.5), state_dir=self.folder / str(self.runs), period=0.01)
        await self.peer.__aenter__()
        self.client = await quadpeer.connect(self.peer.address, timeout=PATIENCE).__aenter__()
        await self.until_saved()
        self.offerer = Offerer(self.peer)
        self.configure({}, self.config)

    async def stop(self):
        for call in self.calls:
            call.cancel()
        await asyncio.gather(*self.calls, return_exceptions=True)
        await self.client.close()
        self.disk.become("well")
        await self.peer.leave()

    async def until_saved(self):
        assert await self.peer.offering._store.why_unsaved(PATIENCE) is None

    def change(self, step):
        for model in self.models:
            step(model)
            model.end_drains()
            if model.on_disk() not in self.saved:
                self.saved.append(model.on_disk())

    async def begin(self, call):
        """The call goes on while later ones are made. A status queues behind a client's call."""
        self.calls.append(task := asyncio.create_task(call))
        await asyncio.sleep(0)
        await self.client.status()
        return task

    async def compare(self, after):
        instances = (await self.client.status()).instances
        shown = {
            (i.service, int(i.endpoint.rpartition(":")[2])): (i.weight, i.state == "draining")
            for i in instances
        }
        possible = [model for model in self.models if model.shown() == shown]
        assert possible, f"after {after}, it shows {shown}, and not {self.models[0].shown()}"
        self.models = possible

    def configure(self, old, new):
        self.offerer.apply({InstanceId(n, None, p): Planned(w) for (n, p), w in new.items()})
        self.change(lambda model: model.configure(old, new))
        self.config = new

    def either(self):
        return self.rng.choice([self.client, self.peer])

    async def do_offer_or_renew(self):
        id, weight = self.rng.choice(OWN + CLIENTS), self.rng.randint(1, 4)
        call = {"port": id[1], "weight": weight, "ttl": self.rng.choice([None, "1h"])}
        if id in self.models[0].shown():
            await self.begin(self.client.offer(id[0], **call))
            self.change(lambda model: model.offer(id, weight))

    async def do_new_offer(self):
        id, weight = self.rng.choice(CLIENTS), self.rng.randint(1, 4)
        if id in self.models[0].shown() or id in self.new_offers:
            return
        offer = {"port": id[1], "weight": weight, "ttl": "1h"}
        if self.disk.state == "hung" and self.rng.random() < 0.5:
            async with quadpeer.connect(self.peer.address) as hasty:
                hasty._timeout = 0.02
                with pytest.raises(quadpeer.QuadpeerError):
                    await hasty.offer(id[0], **offer)
            await self.client.status()
            store = self.peer.offering._store
            return await eventually(lambda: len(store._new) == len(self.new_offers))
        self.new_offers[id] = weight, await self.begin(self.client.offer(id[0], **offer))
        if self.disk.state == "slow" and self.rng.random() < 0.3:
            await asyncio.sleep(self.rng.uniform(0, 0.008))
            await self.do_kill()
        elif self.disk.state != "hung":
            await self.settle_new_offers()

    async def settle_new_offers(self):
        for id, (weight, call) in self.new_offers.items():
            with contextlib.suppress(quadpeer.QuadpeerError):
                await call
                self.change(lambda model, id=id, weight=weight: model.offer(id, weight))
        self.new_offers = {}

    async def do_programs_offer(self):
        id, weight = self.rng.choice(OWN), self.rng.randint(1, 4)
        await self.begin(self.peer.offer(id[0], port=id[1], weight=weight, replace=False))
        self.change(lambda model: model.offer_own(id, weight))

    async def do_withdraw(self):
        id = self.rng.choice(OWN + CLIENTS)
        await self.begin(self.either().withdraw(id[0], port=id[1]))
        self.change(lambda model: model.withdraw(id))

    async def do_drain(self):
        name, who = self.rng.choice("abc"), self.either()
        await self.begin(who.drain(name))
        self.change(lambda model: model.drain(name, who is self.client))

    async def do_resume(self):
        name = self.rng.choice("abc")
        await self.begin(self.either().resume(name))
        self.change(lambda model: model.drains.pop(name, None))

    async def do_reload(self):
        self.configure(self.config, self.edited_config())

    def edited_config(self):
        config = self.config | {self.rng.choice(OWN): self.rng.randint(0, 4)}
        return {id: weight for id, weight in config.items() if weight}

    async def do_disk(self):
        self.disk.become(self.rng.choice(["well", "well", "slow", "full", "hung"]))
        if self.disk.state != "hung":
            await self.settle_new_offers()
        if self.disk.state == "well":
            await self.until_saved()
            self.saved = [model.on_disk() for model in self.models]

    async def do_clock_step(self):
        self.clock.offset += self.rng.choice([-1, 1]) * 86_400

    async def do_kill(self):
        old, self.runs = self.folder / str(self.runs), self.runs + 1
        (self.folder / str(self.runs)).mkdir()
        with contextlib.suppress(FileNotFoundError):
            shutil.copy(old / "offers.json", self.folder / str(self.runs))
        for id, (weight, _) in self.new_offers.items():  # neither acknowledged nor refused
            self.saved += [
                Model({}, m.clients | {id: (weight, None)}, m.drains) for m in self.saved
            ]
        await self.stop()
        self.models, self.calls, self.new_offers = copy.deepcopy(self.saved), [], {}
        self.config = self.edited_config() if self.rng.random() < 0.3 else self.config
        await self.start()
        await self.until_saved()
        await self.compare("a restart")
        self.saved = [model.on_disk() for model in self.models]


@pytest.fixture
def trial(tmp_path, disk, monkeypatch):
    clock = SimpleNamespace(offset=0, monotonic=time.monotonic)
    clock.time = lambda: time.time() + clock.offset
    monkeypatch.setattr(offers_file, "time", clock)

    async def run(seed, steps=150):
        print("seed", seed)
        await Trial(seed, tmp_path / str(seed), disk, clock).run(steps)

    return run


@pytest.mark.parametrize("seed", range(4))
async def test_the_peer_offers_what_the_model_says(trial, seed):
    await trial(seed)


PLANTED = {
    "an override outlives an edit": lambda: edited(
        Record, "with_own", "old.weight != new.weight", "False"
    ),
    "a drain is not saved": lambda: edited(Registry, "saved_part", "if d.is_saved", "if False"),
}


@pytest.mark.parametrize("bug", PLANTED)
async def test_a_planted_bug_is_found(trial, bug):
    with PLANTED[bug](), pytest.raises(AssertionError, match="it shows"):
        for seed in range(20):
            await trial(seed)
