"""A declared length buys no memory."""

import tracemalloc

import msgpack
import pytest

from quadpeer import limits
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Channel, ClientChannel, PeerChannel, handshake_seconds
from scripts.measure.fuzz_targets import CODEC, V2

KEYS = (b"k" * 32,)


def nested_headers(size, declared):
    return (b"\xdc" + declared.to_bytes(2)) * (size // 3)


def take(channel, data):
    channel.feed(data)
    return channel.next_frame()


def peak_bytes_to_reject(decode, data):
    tracemalloc.start()
    try:
        with pytest.raises(Rejected):
            decode(data)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", [limits.GREETING_BYTES, limits.REQUEST_BYTES])
def test_nested_headers_in_a_frame_cost_kilobytes(size):
    body = nested_headers(size, min(size - 3, limits.FRAME_ITEMS))
    client, peer = ClientChannel(()), PeerChannel(())
    for end in client, peer:
        end.accept({"quadpeer": 1})
        data = len(body).to_bytes(4) + body
        assert peak_bytes_to_reject(lambda data, end=end: take(end, data), data) < 200_000


@pytest.mark.parametrize("size", [1100, 65_000])
@pytest.mark.parametrize("declared", [limits.DATAGRAM_ITEMS, 1000])
def test_nested_headers_in_a_datagram_cost_kilobytes(size, declared):
    def either_path(data):
        return CODEC.express.read_found(data) or CODEC.decode(data)

    junk = nested_headers(size, declared)
    as_reference = msgpack.packb([1, 1, CODEC._overlay, V2.incarnation, junk])
    for data in junk, as_reference, CODEC.express._found_head + junk:
        assert peak_bytes_to_reject(either_path, data) < 500_000


def test_frames_are_small_until_the_key_is_proved():
    too_long = (limits.GREETING_BYTES + 1).to_bytes(4)
    greeted = PeerChannel(KEYS)
    greeted.accept(take(greeted, ClientChannel(KEYS).greet()))
    for channel in ClientChannel(KEYS), PeerChannel(KEYS), greeted:
        with pytest.raises(Rejected, match=f"limit of {limits.GREETING_BYTES}"):
            take(channel, too_long)


def test_the_longest_greeting_fits_and_then_long_frames_do():
    keys = [bytes([number]) * 32 for number in range(limits.KEYS)]
    client, peer = ClientChannel(keys), PeerChannel(keys)
    peer.accept(take(peer, client.greet(600)))
    client.accept(take(client, peer.greet()))
    for frame in {"cluster": "c" * limits.NAME_BYTES}, {"delete": ["key"] * 2000}:
        assert take(peer, client.pack(frame)) == frame
        assert take(client, peer.pack(frame)) == frame


def test_an_array_past_the_limit_is_rejected():
    peer = PeerChannel(())
    peer.accept({"quadpeer": 1})
    with pytest.raises(Rejected, match="too many items"):
        take(peer, Channel((), 0).pack({"a": [0] * (limits.FRAME_ITEMS + 1)}))


@pytest.mark.parametrize(
    ("asked", "given"), [(None, 5), ("9", 5), (float("nan"), 5), (1.0, 5), (20.0, 20), (1e9, 600)]
)
def test_a_greeting_may_ask_for_a_bounded_time(asked, given):
    assert handshake_seconds({"timeout": asked}) == given
