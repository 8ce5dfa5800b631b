import dataclasses
from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quadpeer import limits
from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base.refs import Ref
from quadpeer.sim import starts
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_position
from quadpeer.wire import Foreign, Misaddressed, Rejected
from quadpeer.wire.datagrams import Codec
from quadpeer.wire.layouts import KINDS
from quadpeer.wire.seal import DatagramSeal
from scripts.measure.fuzz_targets import (
    CODEC,
    EDITION_1_MESSAGES,
    EDITION_2_MESSAGES,
    EDITION_3_MESSAGES,
    KEY,
    MESSAGES,
    RELEASED_MESSAGES,
    SPACE,
    V1,
    V2,
    check_short_cut,
    exercise,
    live_core,
)
from tests.trials import scenarios
from tests.trials.checks import ask_all

SAMPLES = Path(__file__).parent / "samples"
each_message = pytest.mark.parametrize("message", MESSAGES, ids=lambda m: type(m).__name__)

absurd = st.sampled_from(
    [None, True, False, -1, 0, 1, 3, 64, 127, 128, 129, 1024, 2**63, 2**64 - 1, 0.0, 1e308, -1e308,
     float("nan"), "", "x" * 99, b"", b"\xff" * 16, b"\xff" * 17, b"\x01",
     [], [[]], [0], {}, {"a": 1}]
)  # fmt: skip


def array_of(message):
    return msgpack.unpackb(CODEC.encode(V2.incarnation, message))


def plain(message):
    return repr(dataclasses.asdict(message))


def outcome(data):
    try:
        return plain(CODEC.decode(data))
    except Rejected as rejection:
        return rejection.counter


@st.composite
def mutated(draw, messages=MESSAGES):
    """A message with a field or two exchanged for an absurd value, or for another message's."""
    array = array_of(draw(st.sampled_from(messages)))
    fields = st.sampled_from([field for other in MESSAGES for field in array_of(other)[4:]])
    for _ in range(draw(st.integers(0, 2))):
        array[draw(st.integers(0, len(array) - 1))] = draw(absurd | fields)
    return msgpack.packb(array)


@pytest.mark.parametrize(
    ("file", "messages"),
    [
        ("datagrams-v1.hex", RELEASED_MESSAGES),
        ("datagrams-v1-edition-1.hex", EDITION_1_MESSAGES),
        ("datagrams-v1-edition-2.hex", EDITION_2_MESSAGES),
        ("datagrams-v1-edition-3.hex", EDITION_3_MESSAGES),
    ],
    ids=["edition 0", "edition 1", "edition 2", "edition 3"],
)
def test_version_1_samples_still_mean_the_same(file, messages):
    samples = [bytes.fromhex(line) for line in (SAMPLES / file).read_text().split()]
    assert [plain(CODEC.decode(sample)) for sample in samples] == list(map(plain, messages))
    assert [CODEC.encode(V2.incarnation, message) for message in messages] == samples


def test_every_kind_has_a_sample():
    assert {type(message) for message in MESSAGES} == set(KINDS)


def test_a_sealed_version_1_sample_still_opens():
    sealed = bytes.fromhex((SAMPLES / "sealed-v1.hex").read_text())
    assert plain(CODEC.decode(DatagramSeal([KEY]).open(sealed))) == plain(MESSAGES[0])


@each_message
def test_unknown_fields_are_ignored(message):
    assert outcome(msgpack.packb([*array_of(message), "later?", {"x": 1}])) == plain(message)


def test_unknown_fields_of_a_reference_are_ignored():
    *header, ref = array_of(m.Linearize(V1))
    longer = msgpack.packb([*msgpack.unpackb(ref), "later" * 20])
    assert outcome(msgpack.packb([*header, longer])) == plain(m.Linearize(V1))


@pytest.mark.parametrize(
    ("sender", "to", "kind", "cause"),
    [
        (Codec("other", SPACE, 1), V2.incarnation, Foreign, "another cluster"),
        (Codec("default", parse_space("unit", 3), 1), V2.incarnation, Foreign, "another space"),
        (CODEC, 99, Misaddressed, "earlier peer"),
        (CODEC, 0, Misaddressed, "earlier peer"),
    ],
)
def test_a_message_for_someone_else_is_rejected_with_the_cause(sender, to, kind, cause):
    with pytest.raises(kind, match=cause):
        CODEC.decode(sender.encode(to, m.Ack(1)))


@pytest.mark.parametrize(
    "fields",
    [
        (0, "a", (0.5, 0.5), "127.0.0.1", 1),
        (1, "a\x1b[2J", (0.5, 0.5), "127.0.0.1", 1),
        (1, "a" * 65, (0.5, 0.5), "127.0.0.1", 1),
        (1, "a", (0.5, 1.5), "127.0.0.1", 1),
        (1, "a", (0.5, float("nan")), "127.0.0.1", 1),
        (1, "a", (0.5,), "127.0.0.1", 1),
        (1, "a", ("0.5", "0.5"), "127.0.0.1", 1),
        (1, "a", (0.5, 0.5), "localhost", 1),
        (1, "a", (0.5, 0.5), "0.0.0.0", 1),
        (1, "a", (0.5, 0.5), "224.0.0.1", 1),
        (1, "a", (0.5, 0.5), "127.0.0.1", 65536),
    ],
)
def test_absurd_references_are_rejected(fields):
    assert (
        outcome(msgpack.packb([*array_of(m.Linearize(V1))[:4], msgpack.packb(fields)]))
        == "malformed"
    )


# A search to pass on, its answer, and searches that end here: in A(v), and beside an empty area.
USUAL = [
    *MESSAGES[2:4],
    *(
        dataclasses.replace(MESSAGES[2], target=SPACE.point_key(position))
        for position in (V2.position, (0.1, 0.1))
    ),
]


@pytest.mark.parametrize("message", USUAL)
def test_the_usual_search_and_its_answer_take_the_short_cut(message):
    assert check_short_cut(CODEC.encode(V2.incarnation, message))


@given(mutated(USUAL))
@settings(max_examples=400)
def test_the_short_cut_agrees_with_the_codec_and_the_core(data):
    check_short_cut(data)


@pytest.mark.parametrize("message", USUAL)
def test_the_short_cut_agrees_whichever_byte_is_changed(message):
    data = CODEC.encode(V2.incarnation, message)
    taken = [
        check_short_cut(data[:index] + bytes([data[index] ^ flip]) + data[index + 1 :])
        for index in range(len(data))
        for flip in (1, 0x10, 0x80)
    ]
    assert set(taken) == {True, False}


@given(st.lists(mutated(), min_size=1, max_size=4))
@settings(max_examples=500)
def test_well_formed_messages_with_absurd_values_do_no_harm(datagrams):
    core = live_core()
    exercise(core, [CODEC.decode(d) for d in datagrams if outcome(d).startswith("{")])
    assert all(w.key != V2.key for w in core.table.routes())


@pytest.mark.parametrize("position", [(0.41, 0.7), (0.39, 0.7), (0.4, 0.1), (0.6, 0.6)])
def test_a_peer_does_not_route_to_its_own_instance_at_another_place(position):
    stray = dataclasses.replace(V2, key=SPACE.peer_key(position, V2.name), position=position)
    core = live_core()
    exercise(core, [m.QLinearize(m.Step.HINT, None, 0b101101, (stray, V1)), m.Linearize(stray)])
    assert stray not in core.table.routes()

    core.context.send(stray, m.Linearize(V1))
    assert not core.context.to_self


def test_the_largest_messages_fit_a_sealed_datagram():
    space, sizes = parse_space("unit", 16), {}
    network = Network(space, seed=1, loss=0.05)
    codec, seal = Codec("default", space, 1), DatagramSeal([KEY])

    def measure(_, message):
        if type(message) not in (m.Relay, m.JoinRequest):  # any other may have to take a detour
            relay = m.Relay(2**64 - 1, hosts[0].ref.address, message)
            measure(None, relay)
        size = len(seal.seal(codec.encode(2**64 - 1, message)))
        sizes[type(message)] = max(size, sizes.get(type(message), 0))

    network.on_send = measure
    places = [random_position(space, network.rng) for _ in range(4)]
    hosts = [
        network.add(
            Site(f"{i:064}", places[i % 4]),
            (f"ffff:ffff:ffff:ffff:ffff:ffff:100.100.100.{100 + i}", 65535),
        )
        for i in range(40)
    ]
    for host in hosts:
        host.core.context.own.tags = {f"{i:02}": "v" * 30 for i in range(limits.TAG_COUNT)}
    starts.star(network, hosts)
    assert scenarios.periods_to_legitimate(network) is not None
    network.crash(hosts.pop())
    (answer,) = ask_all(network, [(hosts[0], Ball(space, places[0]))])
    assert (len(answer.matches), answer.complete) == (39, True)
    with network.driving(hosts[0]) as core:
        core.delivery.start(answer.matches, 2**64 - 1, bytes(limits.PAYLOAD_BYTES), 5, len)
    scenarios.departures(network)
    assert {m.Report, m.Deliver, m.Found, m.Envelope, m.IndirectProbe, m.QLinearize} <= set(sizes)
    assert max(sizes.values()) <= limits.DATAGRAM_BYTES


def test_a_references_size_is_an_upper_bound():
    ref = Ref(0, 2**64 - 1, "é" * 32, (0.1,) * 16, ("f" * 45, 65535))
    assert len(CODEC.encode(0, m.Linearize(ref))) - len(CODEC.encode(0, m.Ack(0))) + 1 <= ref.size
