"""Seeds that are late, dead or foreign; twins; the state file; and the wall clock."""

import json
import shutil
import socket
import threading
import time
from pathlib import Path

import pytest

import quadpeer
from tests.support import PATIENCE, PERIOD, eventually, free_port, legitimate, overlay


def joiner(*seeds, at=(0.9, 0.9), name="joiner", **options):
    return quadpeer.Peer(at, name=name, join=seeds, period=PERIOD, **options)


async def problem_of(peer, text):
    async def reported():
        return text in ((await peer.status()).problem or "")

    await eventually(reported)


@pytest.fixture
def dns(monkeypatch):
    """The addresses of seeds.example, as a list that the test may change."""
    hosts = []

    def getaddrinfo(host, port, **_):
        assert threading.current_thread() is not threading.main_thread()
        if host != "seeds.example" or not hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (ip, port)) for ip in hosts]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return hosts


async def test_a_joiner_says_that_it_is_not_joined_until_its_seed_starts(caplog):
    address = f"127.0.0.1:{free_port()}"
    async with joiner(address) as peer:
        await problem_of(peer, f"no peer at {address}")
        with pytest.raises(quadpeer.QueryTimeout, match=r"not joined .* no peer at"):
            await peer.ready(0.01)
        assert peer.state == "joining"
        async with overlay([(0.1, 0.1)], listen=address) as (seed,):
            await legitimate(seed, 2)
    assert caplog.text.count(f"no peer at {address}") == 1


async def test_a_seeds_name_is_resolved_again_until_one_of_its_addresses_is_alive(dns):
    async with (
        overlay([(0.1, 0.1)]) as (seed,),
        joiner(seed.address.replace("127.0.0.1", "seeds.example")) as peer,
    ):
        await problem_of(peer, "seeds.example does not resolve")
        dns[:] = ["127.0.0.2"]
        await problem_of(peer, "no peer at seeds.example")
        dns[:] = ["127.0.0.3", "127.0.0.1", "127.0.0.4"]
        await legitimate(seed, 2)


async def test_a_peer_that_is_its_own_seed_founds_an_overlay():
    address = f"127.0.0.1:{free_port()}"
    async with joiner(address, listen=address) as peer:
        await peer.ready(PATIENCE)
        assert (await peer.search((0, 0))).in_area


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"cluster": "other"}, "another cluster"), ({"space": "geo"}, "another space")],
)
async def test_a_stranger_at_a_known_address_is_counted_and_logged_once(options, cause, caplog):
    address = f"127.0.0.1:{free_port()}"
    async with (
        overlay([(0.1, 0.1)], listen=address, **options) as (stranger,),
        joiner(address) as peer,
    ):
        await problem_of(peer, "the cluster 'other'" if "cluster" in options else "the space geo")
        with pytest.raises(quadpeer.Refused):
            await peer.join(address, timeout=30)
        status = await stranger.status()
        assert status.counters["datagrams_foreign"] > 1
        assert (status.left, status.right, status.quad, peer.state) == (None, None, [], "joining")
    assert (
        caplog.text.count(f"the sender belongs to {cause}") + caplog.text.count(f"uses {cause}")
        == 1
    )


async def test_a_second_peer_with_the_same_name_and_position_is_refused():
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as peers:
        async with joiner(peers[0].address, name="p1") as twin:
            with pytest.raises(quadpeer.DuplicatePeer, match=f"'p1' .* {peers[1].address}"):
                await twin.ready(PATIENCE)
        await legitimate(peers[0], 2)
        assert (await peers[0].search((0.9, 0.9))).peer.address == peers[1].address


async def test_the_version_1_state_file_opens_and_unknown_fields_are_ignored(tmp_path):
    async with overlay([(0.1, 0.1)]) as (seed,):
        sample = (Path(__file__).parent / "samples/peers-v1.json").read_text()
        (tmp_path / "peers.json").write_text(sample.replace("127.0.0.1:7420", seed.address))
        async with joiner(state_dir=tmp_path):
            await legitimate(seed, 2)


async def test_a_restart_needs_no_seed(tmp_path):
    async with overlay([(0.1, 0.1)]) as (seed,):
        for seeds in ([seed.address], []):
            async with joiner(*seeds, state_dir=tmp_path / "new"):
                await legitimate(seed, 2)
    assert [file.name for file in (tmp_path / "new").iterdir()] == ["peers.json"]
    saved = json.loads((tmp_path / "new/peers.json").read_text())
    assert saved == {"version": 1, "peers": [{"address": seed.address}]}


@pytest.mark.parametrize(
    "content", [b"", b'{"version": 1, "peers": [{"addr', bytes(200), b"[1]", None]
)
async def test_an_unusable_state_file_costs_one_warning(content, tmp_path, caplog):
    if content is None:  # cannot be written, even by root
        shutil.rmtree(tmp_path)
        tmp_path.write_text("a file where the directory should be")
    else:
        (tmp_path / "peers.json").write_bytes(content)
    async with overlay([(0.1, 0.1)]) as (seed,), joiner(seed.address, state_dir=tmp_path):
        await legitimate(seed, 2)
    assert caplog.text.count("the state file") == 1
    assert content is None or seed.address in (tmp_path / "peers.json").read_text()


async def test_a_wall_clock_that_jumps_has_no_effect(monkeypatch):
    real, jumps = time.time, iter(lambda: 3600 * (time.monotonic_ns() % 5 - 2), None)
    monkeypatch.setattr(time, "time", lambda: real() + next(jumps))
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as peers:

        async def many_periods_have_passed():
            return (await peers[0].status()).counters["datagrams_received"] > 30

        await eventually(many_periods_have_passed)
        assert (await peers[0].send((1, 1), b"hello")).complete
        assert [(await peer.status()).counters["evictions"] for peer in peers] == [0, 0]
