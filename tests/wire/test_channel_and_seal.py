import contextlib
from pathlib import Path
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quadpeer import limits
from quadpeer.wire import Foreign, Rejected, Replayed, WrongKey
from quadpeer.wire.channel import Channel, ClientChannel, PeerChannel
from quadpeer.wire.seal import DatagramSeal
from scripts.measure.fuzz_targets import TARGETS

OLD, NEW = b"o" * 32, b"n" * 32
pack = Channel((), 0).pack


def take(channel, data):
    channel.feed(data)
    return channel.next_frame()


def connected(client_keys, peer_keys):
    client, peer = ClientChannel(client_keys), PeerChannel(peer_keys)
    peer.accept(take(peer, client.greet()))
    client.accept(take(client, peer.greet()))
    return client, peer


@pytest.mark.parametrize(("ours", "theirs"), [((), ()), ((OLD,), (NEW, OLD)), ((NEW, OLD), (OLD,))])
def test_frames_pass_both_ways_a_byte_at_a_time(ours, theirs):
    client, peer = connected(ours, theirs)
    frames = [take(peer, bytes([byte])) for byte in client.pack({"id": 1}) + client.pack({"id": 2})]
    assert list(filter(None, frames)) == [{"id": 1}, {"id": 2}]
    assert take(client, peer.pack({"id": 3})) == {"id": 3}


def test_the_version_1_sample_still_reads():
    peer = PeerChannel(())
    sample = bytes.fromhex((Path(__file__).parent / "samples/frames-v1.hex").read_text())
    peer.accept(take(peer, sample))
    assert peer.next_frame() == {"id": 1, "op": "hello", "cluster": None}
    assert peer.next_frame() == {"id": 2, "op": "search", "position": [0.5, 0.25], "timeout": 4.5}


def test_a_connection_needs_a_common_key():
    with pytest.raises(WrongKey, match="wrong key"):
        connected((OLD,), (NEW,))


def test_a_frame_opens_only_once_and_only_on_its_own_connection():
    client, peer, other = ClientChannel((OLD,)), PeerChannel((OLD,)), PeerChannel((OLD,))
    for end in (peer, other):
        end.accept(take(end, client.greet()))
    client.accept(take(client, peer.greet()))
    frame = client.pack({"op": "leave"})
    assert take(peer, frame) == {"op": "leave"}
    for end in (peer, other):
        with pytest.raises(WrongKey):
            take(end, frame)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((limits.REQUEST_BYTES + 1).to_bytes(4), "longer than the limit"),
        (b"GET / HTTP/1.1\r\n", "longer than the limit"),
        (b"\0\0\0\1\xc1", "not msgpack"),
        (b"\0\0\0\1\x90", "not a map"),
        (pack({"a": [[[[[[[[[1]]]]]]]]]}), "nested deeper"),
        (b"\0\0\0\5\xdd\xff\xff\xff\xff", "not msgpack"),
    ],
)
def test_malformed_frames(data, cause):
    with pytest.raises(Rejected, match=cause):
        take(PeerChannel(()), data)


def test_another_version_is_named():
    with pytest.raises(Foreign, match="version 2"):
        PeerChannel(()).accept({"quadpeer": 2})


def test_datagrams_open_in_any_order_but_only_once():
    sender, recipient = DatagramSeal([OLD]), DatagramSeal([NEW, OLD])
    sealed = [sender.seal(b"%d" % number) for number in range(3000)]
    assert [recipient.open(sealed[n]) for n in (2, 0, 1, 2999, 2500)] == [
        b"2",
        b"0",
        b"1",
        b"2999",
        b"2500",
    ]
    for number in (2999, 2500, 2):
        with pytest.raises(Replayed):
            recipient.open(sealed[number])


def test_no_order_of_arrival_lets_a_datagram_in_twice():
    sender, recipient, rng = DatagramSeal([OLD]), DatagramSeal([OLD]), Random(1)
    sealed = [sender.seal(b"%d" % number) for number in range(1000)]
    opened = []
    for number in range(1000):
        for late_by in (rng.randrange(300), rng.randrange(3), 0):
            with contextlib.suppress(Replayed):
                opened.append(recipient.open(sealed[max(number - late_by, 0)]))
    assert sorted(map(int, opened)) == list(range(1000))


def test_no_two_runs_share_a_session_key():
    sealed = {DatagramSeal([OLD]).seal(b"the same")[-24:] for _ in range(100)}
    assert len(sealed) == 100


def test_any_altered_byte_is_rejected():
    sender, recipient = DatagramSeal([OLD]), DatagramSeal([OLD])
    assert recipient.open(sender.seal(b"first")) == b"first"
    sealed = sender.seal(b"second")
    for index in range(len(sealed)):
        with pytest.raises(Rejected):
            recipient.open(sealed[:index] + bytes([sealed[index] ^ 1]) + sealed[index + 1 :])


def test_a_dropped_key_ends_its_sessions():
    sender, recipient = DatagramSeal([OLD]), DatagramSeal([NEW, OLD])
    recipient.open(sender.seal(b""))
    recipient.use([NEW])
    with pytest.raises(WrongKey):
        recipient.open(sender.seal(b""))


@pytest.mark.parametrize("name", TARGETS)
@given(data=st.data())
@settings(max_examples=150)
def test_damaged_input_raises_only_the_expected_errors(name, data):
    target, samples = TARGETS[name]
    sample = data.draw(st.sampled_from(samples))
    start = data.draw(st.integers(0, len(sample)))
    damage = data.draw(st.binary(max_size=8))
    assert target(sample[:start] + damage + sample[start + len(damage) :]) is None
