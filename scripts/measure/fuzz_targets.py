"""Functions of arbitrary bytes that must never raise. The tests call them too."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from random import Random

from quadpeer import limits
from quadpeer.api.requests import Order, peer_from
from quadpeer.errors import InvalidInput, Overloaded
from quadpeer.geometry.keys import Area
from quadpeer.geometry.polygons.geojson import read_outline
from quadpeer.geometry.polygons.outline import Outline
from quadpeer.geometry.polygons.region import Polygon
from quadpeer.geometry.regions import Ball, Box
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import FastCore
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from quadpeer.query.selectors import check_selector, parse_selector
from quadpeer.query.services import Endpoint, Offer
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Channel, ClientChannel, Frame, PeerChannel, id_of
from quadpeer.wire.chunks import Download, Upload
from quadpeer.wire.datagrams import Codec
from quadpeer.wire.seal import DatagramSeal

SPACE = parse_space("unit")
KEY = bytes(range(32))
_WIDE = 1 << 60  # real instances and ids are random, so msgpack gives them eight bytes


def _ref(number: int, position: tuple[float, float]) -> Ref:
    name, address = f"v{number}", ("127.0.0.1", 7419 + number)
    return Ref(SPACE.peer_key(position, name), _WIDE + number, name, position, address, 0)


V1, V2, V3, V4 = map(_ref, range(1, 5), [(0.1, 0.8), (0.4, 0.7), (0.7, 0.9), (0.8, 0.2)])
CODEC = Codec("default", SPACE, V2.incarnation)

RELEASED_MESSAGES: list[m.Message] = [
    m.Linearize(V1),
    m.QLinearize(m.Step.CHOOSE, V1, 0b100, (V3, V4), 2, True, (9,)),
    m.Search(_WIDE + 7, V1, SPACE.point_key((0.75, 0.25)), 64, 1),
    m.Found(_WIDE + 7, V4, {"role": "cache"}, 2, True),
    m.Hop(7, V3, 1),
    m.Envelope(8, V1, m.Search(7, V1, V4.key, 128, 1, True, True, (3,))),
    m.Ack(8),
    m.Ping(V1, 1.5, True),
    m.Pong(V1, 1.5, False),
    m.IndirectProbe(V1, V2, V3, 0),
    m.JoinRequest(V4),
    m.Welcome(V4),
    m.IdentityClaim(V1, True, 2.5),
    m.Leave(V3, V4, None),
    m.Visit(9, V1, 1, True),
    m.Report(9, V3, {"role": "cache"}, 1.5, (V4,), 0b1000, 5),
    m.Deliver(10, V1, 11, 0.5, b"hello"),
    m.Delivered(10),
]
N1, N3 = (replace(ref, edition=1) for ref in (V1, V3))
_FILTER = Filter({"role": "cache"}, "zone in (a,b),!draining", "v4", others=True)
_TRIANGLE = Outline.of([[[(0.0, 0.0), (1.0, 0.5), (0.5, 1.0), (0.0, 0.0)]]])
_SERVICES = {"web": Offer(8080), "thumbnail": Offer(None, has_handler=True)}
EDITION_1_MESSAGES: list[m.Message] = [
    m.QLinearize(m.Step.ASK, N1, 0b1, (N3,), proof_flags=m.UNSURE | m.NO_MEMBER_BEHIND),
    m.QLinearize(m.Step.ASK, N1, 0, (N3,), proof_flags=m.UNSURE, proven_range=N3.key // 2),
    m.Ping(N1, 1.5, True, direct=True),
    m.Pong(N1, 1.5, False, direct=True),
    m.JoinRequest(N1, 0.5, again=True, period=1.0, is_new=False),
    m.Welcome(N1, 0.5, knows_a_member=False, period=1.0),
    m.Leave(N3, V4, None, unsure=True),
    m.Report(9, N3, {}, 1.5, (V4,), 0b1000, None, 0b110000, _SERVICES, (0.5, 0.5), 2.5, V1, True),
    m.Relay(N3.incarnation, N3.address, m.Envelope(8, N1, m.Linearize(V4))),
    m.Ask(
        12,
        N1,
        Question(Ball(SPACE, (0.5, 0.5), 0.4), 2, _FILTER, N1.address),
        V4.key,
        0,
        True,
        0.25,
        1.5,
    ),
    m.Ask(
        13,
        N1,
        Question(Box(SPACE, (0.0, 0.0), (0.5, 1.0))),
        V2.key,
        1,
        False,
        math.inf,
        1.5,
        2,
        True,
        3,
    ),
    m.Results(
        12, 1, N3, m.Progress.DONE, 4, 2, 1, (m.PeerRecord(V4, {"gpu": "1"}, 1.5, _SERVICES),)
    ),
    m.Found(7, N3, {}, 2, True, _SERVICES, (0.5, 0.5)),
    m.Visit(9, N1, 1, True, "web", m.Lease(4, N1)),
    m.MoveMarker(V2.incarnation, ((0.5, 0.75),)),
    m.Invalidation(4, N3, m.Why.LEFT),
    m.Subscribe(N1, 5, 77),
    m.Summary(N3, 5, 1 << 500 | 6, True),
    m.Announce(V4.key, 6, V1.key, 1, (3,)),
    m.Deliver(10, N1, 11, 0.5, b"hello", (0.5, 0.5)),
    m.Ask(14, N1, Question(Polygon(SPACE, _TRIANGLE, 0.125)), V2.key, 0, True, math.inf, 1.5),
]
M1 = replace(V1, edition=2)
_GROUP = Question(Ball(SPACE, (0.5, 0.5)), 1, Filter(service="web"), spread=0.125)
_ENDPOINTS = Endpoint("10.0.0.50", 443, 2), Endpoint("fd00::1", 80), Endpoint(None, 81)
EDITION_2_MESSAGES: list[m.Message] = [
    m.QLinearize(m.Step.ASK, M1, 0b1, (N3,), is_seedless=True),
    m.Ask(15, M1, _GROUP, V2.key, 0, True, math.inf, 1.5),
    m.Envelope(16, M1, m.Announce(V1.key, 0b101, V2.key, 3, (), M1, 17)),
    m.Announced(17),
    m.Report(9, M1, {}, 1.5, (), 0, None, 0, {"web": Offer(80, True, 3, _ENDPOINTS)}),
    m.Profile(M1, 19, {"a": "b"}, (m.InstanceRecord("web", _ENDPOINTS[0]),)),
    m.Update(4, m.PeerRecord(M1, {"a": "b"}, 1.5, {"web": Offer(80)}, V1.position)),
    m.Sublease(m.Lease(4, M1), 12.5, V1.key, V3.key),
]
O1 = replace(V1, edition=3)
EDITION_3_MESSAGES: list[m.Message] = [
    m.Visit(9, O1, 1, True, "web", only_healthy=True),
    m.Subscribe(O1, 4, 77, unhealthy_digest=78),
    m.Summary(O1, 5, 0b111, True, unhealthy=0b101),
    m.Envelope(16, O1, m.Announce(V1.key, 0b101, V2.key, 3, unhealthy=0b100)),
]
MESSAGES = RELEASED_MESSAGES + EDITION_1_MESSAGES + EDITION_2_MESSAGES + EDITION_3_MESSAGES


def live_core() -> FastCore:
    core = FastCore(V2, SPACE.bits, 1.0, Random(0), 0.0)
    for w in (V1, V3):
        core.build_list.linearize(w)
        core.table.add_edge(core.table.level(w.key), w)
    core.table.contacts.clear()
    return core


def exercise(core: FastCore, messages: list[m.Message]) -> None:
    """Whatever the core is told, it keeps running, and what it says can be sent and read."""
    for message in messages:
        core.receive(message, 1.0)
    for now in (1.1, 1.5, 2.5):
        core.quad_timeout(now)
        core.list_timeout(now)
    for _, _, reply in core.context.outbox:
        datagram = CODEC.encode(V2.incarnation, reply)
        assert len(datagram) <= limits.DATAGRAM_BYTES
        CODEC.decode(datagram)


def check_short_cut(data: bytes) -> bool:
    """Whether `Express` takes the datagram. If so, it does what the codec and the core would."""
    core = live_core()
    if found := CODEC.express.read_found(data):
        assert CODEC.encode(1, found) == CODEC.encode(1, CODEC.decode(data))
    if served := CODEC.express.serve(data, core.search_quad):
        search = CODEC.decode(data)
        core.context.outbox.clear()
        core.receive(search, 1.0)
        assert core.context.outbox or search.origin.incarnation == V2.incarnation
        for address, recipient, expected in core.context.outbox:
            sent = Codec("default", SPACE, recipient).decode(served[0])
            assert (served[1], CODEC.encode(1, sent)) == (address, CODEC.encode(1, expected))
    return bool(found or served)


def datagrams(data: bytes) -> None:
    with contextlib.suppress(Rejected):
        DatagramSeal([KEY]).open(data)
    check_short_cut(data)
    try:
        message = CODEC.decode(data)
    except Rejected:
        return
    exercise(live_core(), [message])


def frames(data: bytes) -> None:
    for keys in ((), (KEY,)):
        for channel in (PeerChannel(keys), ClientChannel(keys)):
            with contextlib.suppress(Rejected, Overloaded):
                _read_all(channel, data)


def _read_all(channel: PeerChannel | ClientChannel, data: bytes) -> None:
    is_greeted, piece = False, len(data) // 3 + 1
    for start in range(0, len(data), piece):
        channel.feed(data[start : start + piece])
        while (frame := channel.next_frame()) is not None:
            if not is_greeted:
                channel.accept(frame)
                is_greeted = True


def requests(data: bytes) -> None:
    """The frames of a connection for requests, as each of its ends reads them."""
    for read in (_read_requests, _read_replies):
        channel = PeerChannel(())
        channel.accept({"quadpeer": 1})
        channel.feed(data)
        with contextlib.suppress(Rejected, InvalidInput):
            read(iter(channel.next_frame, None))


def _read_requests(frames: Iterator[Frame]) -> None:
    calls: dict[int, tuple[Frame, Upload]] = {}
    for frame in frames:
        if frame.get("op") == "hello":
            peer_from(frame.get("sender"))
            continue
        if "more" not in frame:
            calls[id_of(frame)] = frame, Upload(frame)
        elif id_of(frame) not in calls:
            continue
        head, upload = calls[id_of(frame)]
        if "more" in frame:
            upload.add(frame["more"])
        if upload.is_whole:
            order = Order.from_json(head, upload.body(), to_all=head.get("op") == "request_all")
            assert len(order.payload) == upload.size
            order.query.placed_in(SPACE, V1.position, V1.address)


def _read_replies(frames: Iterator[Frame]) -> None:
    download = Download(expects_many=False)
    for frame in frames:
        download.add(frame)
    assert sum(len(item.get("payload", b"")) for item in download.items) <= limits.BODY_BYTES


def selectors(data: bytes) -> None:
    with contextlib.suppress(InvalidInput):
        for requirement in parse_selector(check_selector(data.decode(errors="surrogateescape"))):
            assert requirement.holds({}) == requirement.negated


def polygons(data: bytes) -> None:
    with contextlib.suppress(InvalidInput):
        Outline.unpack([[data]])
    with contextlib.suppress(InvalidInput):
        outline = Outline.unpack(read_outline(data).packed)
        assert all(outline.holds(start) for start, _ in outline.edges_in(outline.box))
        for space in (SPACE, parse_space("geo", slack=5)):
            region = Polygon(space, outline).widened(0.25)
            area = Area.around(space.point_key(V2.position), 9, space.bits)
            assert region.rank(V2.position) is None or region.best_rank(area) == 0
            assert region.centre_key >= 0


_REQUEST = Channel((), 0).pack(
    {"id": 1, "op": "nearest", "position": [0.5, 0.5], "tags": {"a": "b"}}
)
_PEER = {"name": "v1", "position": [0.1, 0.8], "address": "127.0.0.1:7420"}
_HEAD = {"id": 2, "timeout": 4.5, "service": "web", "payload": b"ab"}
_CALLS: list[list[Frame]] = [
    [{"id": 1, "op": "hello", "line": True, "sender": _PEER}],
    [{"op": "request", **_HEAD, "to": _PEER, "size": 4}, {"id": 2, "more": b"cd"}],
    [{"op": "request_all", **_HEAD, "position": [0.5, 0.5], "radius": "0.2", "where": "gpu"}],
    [{"id": 2, "more": b"ab"}, {"id": 2, "payload": b"cd", "peer": _PEER, "result": {}}],
]
_POLYGON = (
    b'{"type":"MultiPolygon","coordinates":[[[[0,0],[9,0],[9,9],[0,9],[0,0]],'
    b"[[1,1],[2,1],[1,2],[1,1]]],[[[20,0],[30,0.5],[25,9],[20,0]]]]}"
)

TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "datagrams": (datagrams, [CODEC.encode(V2.incarnation, message) for message in MESSAGES]),
    "frames": (frames, [ClientChannel(keys).greet() + _REQUEST for keys in ((), (KEY,))]),
    "requests": (requests, [b"".join(map(Channel((), 0).pack, each)) for each in _CALLS]),
    "polygons": (polygons, [_POLYGON, b'{"type":"Feature","geometry":%s}' % _POLYGON]),
    "selectors": (selectors, [b"role=cache,zone notin (a,b),!draining,gpu,x!=1"]),
}
