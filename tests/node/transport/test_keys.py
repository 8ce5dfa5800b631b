"""Keys on loopback. tests/lan has the same across hosts, with a capture."""

import asyncio
import base64
import socket
import stat

import pytest

import quadpeer
from quadpeer.api.addresses import parse_address
from quadpeer.api.key_file import read_keys, write_new_key
from quadpeer.node.transport.udp import UdpSocket
from quadpeer.rpc.connection import Connection
from tests.support import eventually, overlay

POSITIONS = [(0.1, 0.8), (0.4, 0.7), (0.7, 0.9), (0.8, 0.2)]


@pytest.fixture
def key(tmp_path):
    write_new_key(tmp_path / "key")
    return tmp_path / "key"


@pytest.fixture
def other_key(tmp_path):
    write_new_key(tmp_path / "other")
    return tmp_path / "other"


def test_a_key_file_is_private_and_never_overwritten(key):
    before = key.read_bytes()
    with pytest.raises(quadpeer.InvalidInput, match="never overwritten"):
        write_new_key(key)
    assert key.read_bytes() == before
    assert stat.S_IMODE(key.stat().st_mode) == 0o600


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_key_file_format(encoding, tmp_path):
    text = "# new\r\nAAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8= \r\n\r\n" + "A" * 43 + "= # old"
    (tmp_path / "key").write_bytes(text.encode(encoding))
    assert read_keys(tmp_path / "key") == (bytes(range(32)), bytes(32))


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "has 0 keys"), ("\nsecret", "line 2"), (base64.b64encode(b"secret").decode(), "line 1")],
)
def test_a_wrong_key_file_is_refused_without_quoting_it(text, cause, tmp_path):
    (tmp_path / "key").write_text(text)
    with pytest.raises(quadpeer.InvalidInput, match=cause) as refusal:
        read_keys(tmp_path / "key")
    assert not text or text.strip() not in str(refusal.value).replace(str(tmp_path), "")


def test_beyond_loopback_a_peer_needs_a_key_or_an_opt_out(key):
    for listen in ("0.0.0.0", "[::]"):
        with pytest.raises(quadpeer.InvalidInput, match=r"--key-file .* --insecure"):
            quadpeer.Peer((0, 0), listen=listen)
    with pytest.raises(quadpeer.InvalidInput, match="not both"):
        quadpeer.Peer((0, 0), key_file=key, insecure=True)


async def test_a_wrong_or_missing_key_is_named(key, other_key):
    async with overlay(POSITIONS[:1], key_file=key) as (keyed,), overlay(POSITIONS[:1]) as (bare,):
        for peer, key_file, cause in [
            (keyed, other_key, "wrong key"),
            (keyed, None, "needs a key"),
            (bare, key, "has no key"),
        ]:
            with pytest.raises(quadpeer.Refused, match=cause):
                await quadpeer.connect(peer.address, key_file=key_file).status()
            async with quadpeer.Peer((1, 1), key_file=key_file) as outsider:
                with pytest.raises(quadpeer.Refused, match=cause):
                    await outsider.join(peer.address, timeout=30)
            assert (await peer.status()).counters["datagrams_wrong_key"] > 0


async def test_a_key_is_rotated_under_continuous_searches(key, other_key):
    old, new, searches = key.read_text(), other_key.read_text(), []
    async with (
        overlay(POSITIONS, key_file=key) as peers,
        quadpeer.connect(peers[0].address, key_file=key, timeout=30) as client,
    ):

        async def search_on(asker):
            while True:
                for peer in peers:
                    searches.append((await asker.search(peer.position)).peer.name == peer.name)
                    await asyncio.sleep(0)

        async with asyncio.TaskGroup() as group:
            searchers = [group.create_task(search_on(asker)) for asker in (*peers, client)]
            for keys in (old + new, new + old, new):
                key.write_text(keys)
                for peer in peers:
                    peer.reload_keys()
                    enough = len(searches) + 50
                    await eventually(lambda enough=enough: len(searches) > enough)
            for searcher in searchers:
                searcher.cancel()
        assert all(searches)
        other_key.write_text(old)
        with pytest.raises(quadpeer.Refused, match="wrong key"):
            await quadpeer.connect(peers[0].address, key_file=other_key).status()


async def test_an_unusable_key_file_leaves_the_old_keys_in_place(key):
    async with overlay(POSITIONS[:2], key_file=key) as peers:
        key.write_text("half written")
        with pytest.raises(quadpeer.InvalidInput):
            peers[0].reload_keys()
        assert (await peers[0].search(POSITIONS[1])).peer.name == "p1"


async def test_recorded_datagrams_do_nothing_when_played_again(key, monkeypatch):
    recording, receive = [], UdpSocket.datagram_received

    def record(udp, data, source):
        recording.append((udp.current.core.context.me.address, data))
        receive(udp, data, source)

    monkeypatch.setattr(UdpSocket, "datagram_received", record)
    async with overlay(POSITIONS[:3], key_file=key) as (sender, recipient, leaver):
        await sender.send(recipient.position, b"once")
        await leaver.leave()
        again = quadpeer.Peer(
            leaver.position, name=leaver.name, join=[sender.address], key_file=key, period=0.25
        )
        async with again:
            await again.ready(60)
            played = [data for to, data in recording if to == parse_address(recipient.address)]
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                for data in played:
                    udp.sendto(data, parse_address(recipient.address))

            async def all_rejected():
                return (await recipient.status()).counters["datagrams_replayed"] >= len(played)

            await eventually(all_rejected)
            status = await recipient.status()
            assert (status.counters["payloads_received"], status.counters["evictions"]) == (1, 0)
            assert status.right.address == again.address


async def test_a_recorded_connection_does_nothing_when_played_again(key, monkeypatch):
    recording, write = [], Connection._write
    async with overlay(POSITIONS[:1], key_file=key) as (peer,):
        address = parse_address(peer.address)

        def record(connection, data, **options):
            recording.append(data)
            write(connection, data, **options)

        with monkeypatch.context() as patch:
            patch.setattr(Connection, "_write", record)
            async with quadpeer.connect(peer.address, key_file=key) as client:
                await client.update_tags({"role": "cache"})
        await peer.update_tags(delete=["role"])
        reader, writer = await asyncio.open_connection(*address)
        writer.write(b"".join(recording))
        await reader.read()
        writer.close()
        assert len(recording) == 3
        assert peer.tags == {}
        assert (await peer.status()).counters["frames_wrong_key"] == 1
