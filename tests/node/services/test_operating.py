"""Weights, drains, saved offers, and what a client may not do."""

import asyncio
import random
import shutil
import signal
from collections import Counter
from pathlib import Path

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.client.crawler.crawl import crawl
from quadpeer.node.runtime import files
from quadpeer.resolver.server import serve
from quadpeer.rpc.inbound import SocketReader
from scripts.measure.resolvers import ask
from tests.support import PERIOD, eventually, free_port, legitimate, overlay


def answering(name):
    async def handler(_):
        return name.encode()

    return handler


@pytest.mark.slow
async def test_weights_split_look_ups_and_requests(seed=1):
    print("seed", seed)
    random.seed(seed)
    async with overlay([(0.1, 0.1), (0.5, 0.5), (0.5, 0.5)]) as (asker, *site):
        for peer, weight in zip(site, (1, 3), strict=True):
            host = f"127.0.0.{weight}0"
            await peer.offer("web", answering(host), port=80, host=host, weight=weight)
        replies = [(await asker.request("web")).payload.decode() for _ in range(2000)]
        async with serve("0", lambda: asker) as address:
            port, name = int(address.rpartition(":")[2]), "web.service.quadpeer.internal"
            addresses = [str((await ask(port, name, "A")).answer[0][0]) for _ in range(2000)]
            records = (await ask(port, name, "SRV")).answer[0]
    for counts in map(Counter, (replies, addresses)):
        print(counts)
        assert counts.keys() == {"127.0.0.10", "127.0.0.30"}
        assert counts["127.0.0.10"] / 2000 == pytest.approx(0.25, abs=0.05)
    assert sorted(record.weight for record in records) == [256, 768]  # as HAProxy reads them


async def test_a_drain_finishes_what_has_begun_and_takes_nothing_new():
    begun, finish = asyncio.Event(), asyncio.Event()

    async def slow(_):
        begun.set()
        await finish.wait()
        return b"near"

    async with (
        overlay([(0.1, 0.1), (0.2, 0.2), (0.9, 0.9)]) as (asker, near, far),
        quadpeer.connect(near.address) as client,
    ):
        await near.offer("job", slow)
        await far.offer("job", answering("far"))
        first = asyncio.create_task(asker.request("job"))
        await begun.wait()
        with pytest.raises(quadpeer.QueryTimeout, match="draining, but still busy"):
            await near.drain("job", timeout=0.01)
        draining = asyncio.create_task(client.drain("job"))
        assert (await asker.request("job")).payload == b"far"
        with pytest.raises(quadpeer.NoSuchService, match="is draining"):
            await asker.request("job", to=(await near.status()).peer)
        assert not draining.done()
        finish.set()
        assert ((await first).payload, (await draining)[0].state) == (b"near", "draining")
        await near.resume()
        assert (await asker.request("job")).payload == b"near"


async def test_a_client_installs_no_command_and_no_check_from_afar(monkeypatch):
    async with quadpeer.Peer((0.5, 0.5)) as peer:
        async with quadpeer.connect(peer.address) as client:
            for given in {"check": {"health": ["true"]}}, {"handler": ["true"]}:
                with pytest.raises(quadpeer.InvalidInput, match="cannot install a command"):
                    await client._call("offer", None, name="web", **given)
        monkeypatch.setattr(SocketReader, "is_local", False)
        async with quadpeer.connect(peer.address) as client:
            with pytest.raises(quadpeer.Refused, match="own machine"):
                await client.offer("web", port=80, health="tcp")
            assert not (await peer.status()).instances
            assert (await client.offer("web", port=80))[0].state == "healthy"


async def test_a_clients_offer_keeps_the_peers_own_check():
    async with quadpeer.Peer((0.5, 0.5), period=PERIOD) as peer:
        await peer.offer("web", port=(port := free_port()), health="tcp")
        async with quadpeer.connect(peer.address) as client:
            (instance,) = await client.offer("web", port=port, weight=3)
    assert (instance.state, instance.weight) == ("unhealthy", 3)


async def test_a_programs_offer_replaces_its_last_unless_told_not_to():
    async with quadpeer.Peer((0.5, 0.5)) as peer:
        for options in {"port": 80}, {"port": 81}, {"port": 82, "replace": False}:
            await peer.offer("web", **options)
        await peer.offer("web", port=83, host="127.0.0.9")
        assert [i.endpoint[-2:] for i in await peer.services("web")] == ["81", "82", "83"]


async def test_the_most_that_is_accepted_fits_every_message():
    async with overlay([(0.1, 0.1), (0.9, 0.9)], tags=[{}, {"k": "v" * 200}]) as (asker, peer):
        with pytest.raises(quadpeer.InvalidInput, match="one datagram"):
            for port in range(60_000, 60_000 + limits.INSTANCES):
                await peer.offer("web", port=port, host="fd00::1", weight=port, replace=False)
        accepted = len((await peer.status()).instances)
        assert len((await asker.peers(service="web"))[0].endpoints) == accepted > 8


async def test_the_saved_file_of_version_1_opens(tmp_path):
    shutil.copy(Path(__file__).parent / "samples/offers-1.json", tmp_path / "offers.json")
    async with quadpeer.Peer((0.5, 0.5), state_dir=tmp_path) as peer:
        found = [(i.endpoint, i.state, i.weight) for i in (await peer.status()).instances]
    assert found == [("127.0.0.9:443", "draining", 2), ("127.0.0.1:81", "healthy", 1)]


@pytest.mark.parametrize(
    "content",
    ["", "[]", '{"offers": [{"name": "a", "check": {"health": ["true"]}}], "drains": {}}'],
)
async def test_a_damaged_file_is_kept_aside(tmp_path, content):
    (tmp_path / "offers.json").write_text(content)
    async with quadpeer.Peer((0.5, 0.5), state_dir=tmp_path) as peer:
        assert not (await peer.status()).instances
    assert (tmp_path / "offers.damaged").read_text() == content


async def test_a_full_disk_refuses_an_offer_and_lets_a_drain_through(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "write_draft", full)
    async with (
        quadpeer.Peer((0.5, 0.5), state_dir=tmp_path, period=PERIOD) as peer,
        quadpeer.connect(peer.address) as client,
    ):
        await peer.offer("db")
        with pytest.raises(quadpeer.QuadpeerError, match=r"nothing was offered.*No space"):
            await client.offer("web", port=80)
        result = await client.drain()
    assert [(i.service, i.state) for i in result] == [("db", "draining")]
    assert "will not last" in result.warning


async def test_a_kill_while_saving_loses_no_acknowledged_offer(run_peer, tmp_path, seed=1):
    print("seed", seed)
    rng, acknowledged = random.Random(seed), {}

    async def keep_offering(client, port):
        while True:
            weight = acknowledged.get(port, 0) + 1
            await client.offer("web", port=port, weight=weight)
            acknowledged[port] = weight

    for _ in range(4):
        process = run_peer("a", "0.5,0.5", "--state-dir", tmp_path / "state")
        async with quadpeer.connect(process.address, timeout=60) as client:
            saved = {int(i.endpoint[-2:]): i.weight for i in (await client.status()).instances}
            assert all(saved[port] >= weight for port, weight in acknowledged.items())
            target = sum(acknowledged.values()) + rng.randint(8, 30)
            writers = asyncio.gather(
                *(keep_offering(client, port) for port in range(80, 84)), return_exceptions=True
            )
            await eventually(lambda: sum(acknowledged.values()) >= target)  # noqa: B023
            process.stop(signal.SIGKILL)
            await writers


async def test_a_whole_site_that_dies_is_listed_as_lost(run_peer):
    async with overlay([(0.1, 0.1), (0.2, 0.8), (0.9, 0.2)]) as peers:
        options = "--join", peers[0].address, "--service", "web=80"
        site = {f"s{n}": run_peer(f"s{n}", "0.7,0.7", *options) for n in range(5)}
        await legitimate(peers[0], 8)
        for machine in site.values():
            machine.popen.kill()

        async def all_are_lost():
            return [i.peer.name for i in await peers[0].services() if i.state == "lost"] == [*site]

        await eventually(all_are_lost)
        assert len(await peers[1].peers(lost=True)) == 5


async def test_a_crawl_does_not_wait_again_for_a_peer_that_is_frozen():
    async with overlay([(0.1, 0.1), (0.5, 0.6), (0.9, 0.9)]) as peers:
        relayed = asyncio.Event()

        async def status_with_spares():  # its only edges lead to the frozen peer
            return (status := await peers[0].status()).spares and status

        async def status_at(address, through=None):
            if address != peers[1].address:
                return await peers[0].status_at(address)
            if through:  # its timeout would end after that of the direct call
                relayed.set()
                await asyncio.Event().wait()
            await relayed.wait()
            raise quadpeer.Unreachable("it does not answer")

        found = await crawl(await eventually(status_with_spares), status_at)
    assert (len(found.statuses), [peer.name for peer in found.failures]) == (2, ["p1"])
