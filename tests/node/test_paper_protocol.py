"""Real peers that run the paper's literal rules."""

import asyncio
import random
import re

import pytest

import quadpeer
from quadpeer.web.metrics import render
from tests.support import PATIENCE, cli, cli_json, eventually, legitimate, overlay

FAST = 0.05
LACKS = "the paper's protocol has no [^:\n]+: run the peers without --protocol paper$"


def paper_overlay(count, seed=1):
    rng = random.Random(seed)
    positions = [(rng.random(), rng.random()) for _ in range(count)]
    return overlay(positions, protocol="paper", period=FAST)


async def test_they_form_the_quadtree_and_find_each_other():
    async with paper_overlay(12) as peers:
        for peer in peers:
            assert (await peers[3].search(peer.position)).peer.name == peer.name
        status = await peers[3].status()
    assert status.to_json()["protocol"] == "paper"
    sent = dict(re.findall(r'messages_sent_total{kind="(\w+)"} (\S+)', render(status).decode()))
    assert {kind for kind, count in sent.items() if float(count)} <= {
        *("Linearize", "QLinearize", "Search", "Found", "Ack", "JoinRequest")
    }
    assert float(sent["Linearize"]) and float(sent["Search"]) and sent["Ping"] == "0.0"


async def test_a_search_that_is_served_in_place_is_counted_too():
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as (asker, other):
        await asker.search(other.position)
        assert (await other.status()).messages_sent["Found"] >= 1
        assert (await other.status()).protocol == "fast"


async def test_join_merges_two_overlays():
    async with paper_overlay(3, seed=1) as these, paper_overlay(3, seed=2) as those:
        await these[1].join(those[2].address)
        await legitimate(these[0], 6)


async def test_a_peer_whose_seed_starts_later_joins_then():
    async with paper_overlay(1) as (first,):
        address = first.address
    async with quadpeer.Peer((0.2, 0.2), protocol="paper", period=FAST, join=[address]) as joiner:
        await eventually(lambda: joiner._node.bootstrapper.problem)
        assert joiner.state == "joining"
        async with quadpeer.Peer((0.7, 0.7), protocol="paper", period=FAST, listen=address):
            await joiner.ready(PATIENCE)
            await legitimate(joiner, 2)


async def watch(asker):
    async with asker.watch("here", radius=1):
        pass


LACKING = {
    "nearest": lambda asker: asker.nearest("here"),
    "within": lambda asker: asker.within("here", radius=1),
    "peers": lambda asker: asker.peers(),
    "send": lambda asker: asker.send("here", b"x", radius=1),
    "watch": watch,
    "move": lambda asker: asker.move((0.4, 0.4)),
    "offer": lambda asker: asker.offer("web", port=80),
    "withdraw": lambda asker: asker.withdraw("web"),
    "drain": lambda asker: asker.drain(),
    "resume": lambda asker: asker.resume(),
    "request": lambda asker: asker.request("web"),
    "request_all": lambda asker: asker.request_all("web"),
    "services": lambda asker: asker.services(),
}


async def test_what_the_paper_lacks_is_refused_in_one_line():
    async with paper_overlay(2) as (peer, _), quadpeer.connect(peer.address) as client:
        for name, call in LACKING.items():
            for asker in peer, client:
                print(name, asker)
                with pytest.raises(quadpeer.Refused, match=LACKS):
                    await call(asker)
        with pytest.raises(quadpeer.Refused, match="has no leaves"):
            await client.leave()
        await legitimate(client, 2)
        assert (await peer.status()).counters["internal_errors"] == 0


@pytest.mark.parametrize(
    "options", [["--service", "web=80"], ["--dns", "0"], ["--slack", "0.1"]], ids=lambda o: o[0]
)
def test_an_option_that_the_paper_lacks_is_refused(options):
    result = cli("run", "--at", "0.5,0.5", "--protocol", "paper", "--validate", *options)
    assert result.returncode and re.search(LACKS, result.stderr.strip())


def test_an_unknown_protocol_is_an_error():
    with pytest.raises(quadpeer.InvalidInput, match="must be fast or paper, not 'slow'"):
        quadpeer.Peer((0.5, 0.5), protocol="slow")


@pytest.mark.parametrize(("ours", "theirs"), [("paper", "fast"), ("fast", "paper")])
async def test_a_join_between_the_protocols_is_refused_with_the_cause(ours, theirs):
    cause = f"runs the protocol '{theirs}'.*same --protocol"
    async with quadpeer.Peer((0.1, 0.1), protocol=theirs, period=FAST) as other:
        async with quadpeer.Peer((0.9, 0.9), protocol=ours, period=FAST) as peer:
            with pytest.raises(quadpeer.Refused, match=cause):
                await peer.join(other.address)
        seeded = quadpeer.Peer((0.9, 0.9), protocol=ours, period=FAST, join=[other.address])
        async with seeded:
            await eventually(lambda: re.search(cause, seeded._node.bootstrapper.problem or ""))
        assert (await other.status()).right is None


async def test_a_peer_that_stops_is_named_and_the_default_protocol_is_advised(caplog):
    async with paper_overlay(2) as (stays, stops):
        await stops.leave()
        assert re.search("keep their edges.*no crashes or leaves", caplog.text)
        await eventually(lambda: "a neighbour has stopped" in caplog.text)
        problem = (await stays.status()).problem
        assert "no message from p1" in problem and re.search(LACKS, problem)
        with pytest.raises(quadpeer.QueryTimeout, match=LACKS):
            await stays.search(stops.position, timeout=FAST)


async def test_a_live_neighbour_is_not_taken_for_stopped(caplog):
    async with paper_overlay(6) as peers:
        sent = peers[0]._node.shared.messages_sent
        before = sum(sent.values())
        await eventually(lambda: sum(sent.values()) > before + 100)
        statuses = await asyncio.gather(*(peer.status() for peer in peers))
        assert [status.problem for status in statuses] == [None] * 6
        assert "has stopped" not in caplog.text


@pytest.mark.parametrize("protocol", ["paper", "fast"])
async def test_a_peer_that_is_its_own_neighbour_still_has_a_status(protocol):
    async with quadpeer.Peer((0.5, 0.5), protocol=protocol) as peer:
        with peer._node.incarnations.current as core:
            core.table.set_neighbour(0, core.context.me)
        status = await peer.status()
        assert status.left.name == peer.name and status.counters["internal_errors"] == 0


def test_the_daemon(run_peer):
    a = run_peer("a", "0.1,0.1", "--protocol", "paper")
    run_peer("b", "0.9,0.9", "--protocol", "paper", "--join", a.address).wait_for("ready")
    assert cli_json("status", "--via", a.address)["protocol"] == "paper"
    assert "paper" in cli("status", "--via", a.address).stdout
    assert a.stop() == 0
