"""A peer that knows why it is not in its overlay says so, for as long as that is true."""

import asyncio
import json
from unittest.mock import Mock

import msgpack
import pytest

import quadpeer
from quadpeer.api.key_file import write_new_key
from quadpeer.node.bootstrap.refusals import Refusals
from quadpeer.node.runtime import log
from quadpeer.node.transport import nat
from quadpeer.protocol.base.messages import JoinRequest
from tests.node.bootstrap.test_seeds_and_state import joiner, problem_of
from tests.support import PATIENCE, PERIOD, eventually, free_port, legitimate, overlay

FAST = 0.1
A, B, C = (("192.0.2.1", port) for port in (1, 2, 3))


def remember(folder, address):
    (folder / "peers.json").write_text(json.dumps({"version": 1, "peers": [{"address": address}]}))


async def no_refusals_at(peer):
    async def is_clear():
        status = await peer.status()
        return not status.problem and not status.refusals

    await eventually(is_clear)


@pytest.mark.slow
async def test_two_peers_that_miss_a_rotation_say_that_their_seed_has_another_key(tmp_path, caplog):
    write_new_key(old := tmp_path / "old")
    write_new_key(new := tmp_path / "new")
    (current := tmp_path / "current").touch(0o600)
    current.write_bytes(old.read_bytes())
    async with (
        overlay([(0.1, 0.1), (0.2, 0.6), (0.4, 0.3)], key_file=current) as rotated,
        joiner(rotated[0].address, name="a", key_file=old) as a,
        joiner(rotated[0].address, name="b", at=(0.8, 0.9), key_file=old) as b,
    ):
        await legitimate(a, 5)
        current.write_bytes(new.read_bytes())
        for peer in rotated:
            peer.reload_keys()
        for peer in a, b:
            await problem_of(peer, f"seed cannot be joined: cannot talk to {rotated[0].address}")
        await legitimate(rotated[0], 3)
        async with quadpeer.connect(a.address, key_file=old) as client:
            assert "wrong key" in (await client.status()).refusals[0]
        assert "wrong key" in caplog.text
        for peer in rotated:
            await eventually(lambda peer=peer: not peer._node.bootstrapper.problem)

        old.write_bytes(new.read_bytes())
        for peer in a, b:
            peer.reload_keys()
        await legitimate(a, 5)
        for peer in (a, b, *rotated):
            await no_refusals_at(peer)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slack": 0.05}, "a slack of 0.05; this peer has 0,"),
        ({"space": "geo"}, "the space geo"),
        ({"cluster": "other"}, "the cluster 'other'"),
    ],
)
@pytest.mark.parametrize("told_by", ["seed", "state file"])
async def test_a_founder_says_why_it_is_alone(told_by, options, cause, tmp_path, caplog):
    own = f"127.0.0.1:{free_port()}"
    async with quadpeer.Peer((0.1, 0.1), **options) as other:
        remember(tmp_path, other.address)
        way = {"join": [own, other.address]} if told_by == "seed" else {"state_dir": tmp_path}
        async with quadpeer.Peer((0.9, 0.9), listen=own, period=FAST, **way) as peer:
            await peer.ready(PATIENCE)
            await problem_of(peer, cause)
            assert cause in caplog.text
            await other.leave()
            await no_refusals_at(peer)


async def test_a_joiner_says_that_its_seed_has_not_joined_either():
    address = f"127.0.0.1:{free_port()}"
    async with (
        joiner(address, name="first") as first,
        joiner(first.address, name="second", at=(0.2, 0.2)) as second,
    ):
        await problem_of(second, "have not joined an overlay themselves")
        async with quadpeer.Peer((0.1, 0.1), listen=address, period=PERIOD):
            await second.ready(PATIENCE)
            await no_refusals_at(second)


async def test_another_wire_version_is_named(tmp_path):
    async def greet(reader, writer):
        await reader.read(1)
        body = msgpack.packb({"quadpeer": 2})
        writer.write(len(body).to_bytes(4) + body)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
        remember(tmp_path, f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with quadpeer.Peer((0.9, 0.9), period=FAST, state_dir=tmp_path) as peer:
            await peer.ready(PATIENCE)
            await problem_of(peer, "wire version 2")


@pytest.mark.parametrize(
    ("seeds", "evicted", "known", "is_problem"),
    [
        ([], [], 0, True),
        ([], [], 1, False),  # discovered, and perhaps meant to be apart
        ([A], [], 5, True),
        ([A, C], [A, B], 1, False),  # the seed C answers
        ([], [A], 1, False),
        ([], [A, B], 1, True),
    ],
)
def test_which_refusals_are_a_problem(seeds, evicted, known, is_problem):
    refusals = Refusals(PERIOD, Mock())
    for address in A, B, C:
        refusals.doubt(address)
    for address in A, B:
        refusals.refused(address, "wrong key", "refused", is_urgent=False)
    refusals.answered(C)
    assert bool(refusals.problem(seeds, evicted, known)) == is_problem


async def test_a_join_that_succeeds_ends_the_summaries_of_its_trouble(caplog, monkeypatch):
    address = f"127.0.0.1:{free_port()}"
    async with quadpeer.Peer((0.9, 0.9), join=[address], period=FAST / 2) as peer:
        await eventually(lambda: any(peer._node.shared.log._repeats.values()))
        async with quadpeer.Peer((0.1, 0.1), listen=address, period=FAST / 2):
            await peer.ready(PATIENCE)
            caplog.clear()
            monkeypatch.setattr(log, "_SUMMARY_SECONDS", 0)
            peer._node.shared.log.summarize_if_due()
    assert "not joined" not in caplog.text


@pytest.mark.parametrize(
    ("own", "seed", "source", "is_nat"),
    [
        ("10.0.0.2", "10.1.0.1", "10.1.0.9", True),
        ("10.0.0.2", "10.1.0.1", "::ffff:10.0.0.2", False),
        ("10.0.0.2", "1.2.3.4", None, True),  # a seed of 0.2.0 gives no source
        ("10.0.0.2", "10.1.0.1", None, False),
    ],
)
def test_when_a_joiner_suspects_nat(own, seed, source, is_nat):
    assert bool(nat.hint_for_a_joiner((own, 1), (seed, 1), source and (source, 2))) == is_nat


@pytest.mark.parametrize(
    ("source", "again", "warnings"), [(B, True, 1), (B, False, 0), (A, True, 0)]
)
def test_when_a_seed_suspects_nat(source, again, warnings):
    detector, peer = nat.NatDetector(seeds_log := Mock()), Mock(address=A)
    for _ in range(10):
        detector.note(JoinRequest(peer, 0.0, again), source)
    assert seeds_log.recurring.call_count == warnings
