"""A client that is given several peers."""

import asyncio
import signal
import socket

import pytest

import quadpeer
from quadpeer import InvalidInput, Refused, Unreachable, connect, connect_blocking
from tests.support import PATIENCE, cli, cli_json, eventually, free_port, legitimate, overlay

NEVER = 10 * PATIENCE  # a timeout that no test could wait out


@pytest.fixture
async def peers():
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as running:
        yield running


@pytest.fixture
def dead():
    return f"127.0.0.1:{free_port()}"


@pytest.fixture
def frozen():
    """As with a stopped process, the kernel takes the connection and nothing answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


async def asked(address, **options):
    async with asyncio.timeout(PATIENCE), connect(address, **options) as client:
        peer = (await client.status()).peer
        assert client.address == peer.address
        return peer.name


async def until(watch, kind):
    async with asyncio.timeout(PATIENCE):
        while (await anext(watch)).kind != kind:
            pass


async def test_the_first_peer_that_answers_is_asked(peers, dead, frozen):
    a, b = (peer.address for peer in peers)
    assert await asked([a, dead]) == "p0"
    assert await asked((dead, b)) == "p1"
    assert await asked(f"{frozen}, {dead},{b}", timeout=NEVER) == "p1"


async def test_a_later_peer_is_left_alone_while_the_first_answers(peers, monkeypatch):
    monkeypatch.setattr("quadpeer.client.failover._HEAD_START_SECONDS", PATIENCE)
    with socket.create_server(("127.0.0.1", 0)) as later:
        later.setblocking(False)
        assert await asked([peers[1].address, str(later.getsockname()[1])], timeout=NEVER) == "p1"
        with pytest.raises(BlockingIOError):
            later.accept()


async def test_a_peer_of_another_cluster_is_passed_over(peers):
    async with overlay([(0.5, 0.5)], names=["wanted"], cluster="other") as (wanted,):
        assert await asked([peers[0].address, wanted.address], cluster="other") == "wanted"
    with pytest.raises(Refused, match="belongs to the cluster"):
        await asked([peer.address for peer in peers], cluster="other")


async def test_when_none_answers_the_error_names_each(dead, frozen):
    with pytest.raises(Unreachable) as failure:
        await asked([dead, frozen], timeout=1)
    assert f"no peer at {dead}" in str(failure.value)
    assert f"{frozen} accepted a connection" in str(failure.value)


@pytest.mark.parametrize("address", [[], "", ",", ["7420", "no such"], ("localhost", 7420), None])
def test_a_wrong_list_is_refused(address):
    for make in connect, connect_blocking:
        with pytest.raises(InvalidInput, match="address"):
            make(address)


async def test_what_changes_a_peer_takes_one_address(peers, dead):
    live = peers[0]
    await live.update_tags({"role": "cache"})
    for client in connect([dead, live.address]), connect(live.address, discover=True):
        for change in (
            client.leave(),
            client.move((0.5, 0.5)),
            client.join(dead),
            client.update_tags(delete="role"),
        ):
            with pytest.raises(InvalidInput, match="acts on one peer"):
                await change
    async with connect([dead, live.address]) as client:
        assert await client.update_tags() == {"role": "cache"}
    async with connect([live.address, live.address]) as client:
        assert await client.update_tags(delete="role") == {}
    assert live.position == (0.1, 0.1)


async def test_no_query_fails_while_its_peer_leaves(peers):
    async def echo(request):
        return request.payload

    await peers[1].offer("echo", echo)
    async with connect([peer.address for peer in peers], timeout=PATIENCE) as client:
        first = next(peer for peer in peers if peer.address == client.address)
        assert (await client.request("echo", b"1")).payload == b"1"
        leaving = asyncio.create_task(first.leave())
        while not leaving.done():
            await asyncio.gather(client.status(), client.peers())
        assert (await client.status()).peer.address == client.address != first.address


async def test_a_region_is_watched_at_the_next_peer_but_here_stays_where_it_was(peers):
    async with (
        connect([peers[0].address, peers[1].address], timeout=PATIENCE) as client,
        client.watch((0.5, 0.5), radius=1) as fixed,
        client.watch("here", radius=0.1) as here,
    ):
        await until(fixed, "synced")
        await until(here, "synced")
        first, other = sorted(peers, key=lambda peer: peer.name != here.peers[0].name)
        await first.leave()
        assert "enter" not in [event.kind async for event in here]
        await eventually(lambda: fixed.synced and [p.name for p in fixed.peers] == [other.name])


async def test_the_blocking_client_takes_a_list(peers, dead):
    def ask():
        with connect_blocking(iter([dead, peers[1].address])) as client:
            return client.status().peer.name, client.address

    assert await asyncio.to_thread(ask) == ("p1", peers[1].address)


@pytest.mark.slow
async def test_a_client_turns_from_a_peer_that_freezes_under_it(run_peer, monkeypatch):
    monkeypatch.setattr(quadpeer.limits, "SILENCE_SECONDS", NEVER)  # or keep-alive would notice
    first = run_peer("first", "0.1,0.1", "--handler", "echo=cat")
    second = run_peer("second", "0.9,0.9", "--handler", "echo=cat", "--join", first.address)
    async with connect(first.address) as client:
        await legitimate(client, 2)
    async with connect([first.address, second.address], timeout=NEVER) as client:
        sender = (await client.request("echo", b"")).peer
        frozen, other = sorted((first, second), key=lambda peer: peer.address != sender.address)
        frozen.popen.send_signal(signal.SIGSTOP)
        async with asyncio.timeout(PATIENCE):
            assert (await client.status()).peer.address == other.address
            assert (await client.request("echo", b"")).peer.address == other.address


@pytest.mark.slow
def test_the_commands_take_several_peers(run_peer, dead, frozen):
    live = run_peer("live", "0.1,0.1").address
    for words, env in (
        (["--via", live, "--via", dead], {}),
        (["--via", f"{frozen},{live}", "--timeout", NEVER], {}),
        ([], {"QUADPEER_VIA": f"{dead}, {live}"}),
    ):
        assert cli_json("status", *words, env=env)["self"]["name"] == "live"

    refused = cli("leave", "--via", dead, "--via", live)
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert "leave acts on one peer" in refused.stderr
    assert cli("leave", "--via", live, env={"QUADPEER_DISCOVER": "1"}).returncode == 0
