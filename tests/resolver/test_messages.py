"""Replies as a function of bytes: what dig cannot send, and what loopback cannot offer."""

import asyncio
import random
from collections import Counter

import dns.edns
import dns.flags
import dns.message
import dns.rrset
import pytest
from dns.rcode import Rcode

from quadpeer import limits
from quadpeer.node.runtime.log import Log
from quadpeer.resolver.answers import Answers
from quadpeer.resolver.responder import Responder, Route
from scripts.measure import fuzz_dns
from tests.resolver.fakes import Source

WEB, NEAR = "web.service.quadpeer.internal", "web.near.quadpeer.internal"
LOCAL = "10.0.0.1"
QUERY = dns.message.make_query(WEB, "A", id=7).to_wire()
WITH_COOKIE = dns.message.make_query(
    WEB, "A", id=7, options=[dns.edns.GenericOption(10, b"a cookie")]
).to_wire()


def serving(*groups):
    source = Source(*groups)
    return Responder(Answers(lambda: source, "0", Log()))


def in_a_row(*instances):
    """Each is a group of its own."""
    return serving(*([instance] for instance in instances))


async def respond(wire, responder, client=LOCAL, is_stream=False):
    reply = responder.respond(wire, Route(client, LOCAL, is_stream))
    return await reply if isinstance(reply, asyncio.Future) else reply


async def ask(responder, name, kind, *, client=LOCAL, is_stream=False, **edns):
    query = dns.message.make_query(name, kind, **edns).to_wire()
    return dns.message.from_wire(await respond(query, responder, client, is_stream))


def texts(section):
    return [str(record) for records in section for record in records]


@pytest.mark.parametrize(
    ("nearest", "a", "aaaa"),
    [
        ("10.0.0.7", ["10.0.0.7"], []),
        ("::ffff:10.0.0.7", ["10.0.0.7"], []),
        ("fd00::7", [], ["fd00::7"]),
        ("fe80::7%eth0", [], ["fe80::7"]),
    ],
)
async def test_only_the_nearest_instance_has_an_address_record(nearest, a, aaaa):
    responder = in_a_row((nearest, 80), ("10.0.0.8", 80), ("fd00::8", 80))
    replies = [await ask(responder, WEB, kind) for kind in ("A", "AAAA")]
    assert [texts(reply.answer) for reply in replies] == [a, aaaa]
    assert [reply.rcode() for reply in replies] == [Rcode.NOERROR] * 2


async def test_each_target_has_its_address_and_an_instance_without_a_port_is_left_out():
    responder = in_a_row(("10.0.0.6", None), ("fd00::7", 81), ("10.0.0.8", 82), ("10.0.0.8", 83))
    reply = await ask(responder, WEB, "SRV")
    assert [(r.priority, r.port) for r in reply.answer[0]] == [(1, 81), (2, 82), (3, 83)]
    assert texts(reply.additional) == ["fd00::7", "10.0.0.8"]
    assert {r.target for r in reply.answer[0]} == {records.name for records in reply.additional}
    for records in reply.additional:
        assert (await ask(responder, records.name, records.rdtype)).answer == [records]


async def test_each_query_draws_an_address_from_the_nearest_group_by_weight(monkeypatch, seed=1):
    monkeypatch.setattr("quadpeer.resolver.answers.choices", random.Random(seed).choices)
    responder = serving([("10.0.0.7", 80, 1), ("10.0.0.8", 80, 3)], [("10.0.0.9", 80, 100)])
    drawn = Counter([(await respond(QUERY, responder))[-1] for _ in range(2000)])
    assert set(drawn) == {7, 8} and drawn[8] / 2000 == pytest.approx(0.75, abs=0.04)


async def test_a_group_has_one_priority_and_near_has_only_the_first():
    first = [("10.0.0.7", 81, 2), ("10.0.0.7", 82), ("10.0.0.8", 83), ("fd00::8", 84)]
    responder = serving(first, [("10.0.0.9", 85), ("10.0.0.10", 86)])
    listed = [(r.priority, r.weight, r.port) for r in (await ask(responder, WEB, "SRV")).answer[0]]
    assert sorted(listed, key=lambda record: record[2]) == [
        (1, 512, 81),
        (1, 256, 82),
        (1, 256, 83),
        (1, 256, 84),
        (2, 256, 85),
        (2, 256, 86),
    ]
    assert {r.port for r in (await ask(responder, NEAR, "SRV")).answer[0]} == {81, 82, 83, 84}
    assert sorted(texts((await ask(responder, NEAR, "A")).answer)) == ["10.0.0.7", "10.0.0.8"]
    assert texts((await ask(responder, NEAR, "AAAA")).answer) == ["fd00::8"]


@pytest.mark.parametrize(
    ("instances", "payload", "answers", "additional"),
    [(6, 512, 6, 6), (7, 512, 7, 5), (15, 512, 8, 0), (15, 1232, 15, 15), (32, 1232, 22, 0)],
)
async def test_additional_records_go_first_and_then_the_farthest(
    instances, payload, answers, additional
):
    responder = in_a_row(*((f"10.0.0.{10 + n}", 8000 + n) for n in range(instances)))
    query = dns.message.make_query(WEB, "SRV", payload=payload).to_wire()
    reply = dns.message.from_wire(wire := await respond(query, responder))
    assert [record.port for record in reply.answer[0]] == [*range(8000, 8000 + answers)]
    assert (len(reply.additional), reply.edns) == (additional, 0) and len(wire) <= payload
    assert bool(reply.flags & dns.flags.TC) == (answers < instances)


async def test_the_largest_group_is_bounded_and_its_addresses_have_the_right_names():
    responder = serving([(f"fd00::{n}", 80) for n in range(300)])
    reply = await ask(responder, NEAR, "SRV", is_stream=True)
    assert [r.target for r in reply.answer[0]] == [records.name for records in reply.additional]
    assert len(reply.additional) == limits.DNS_NEAR_RECORDS


async def test_an_unusual_query_is_answered_too():
    query = dns.message.make_query(WEB, "A")
    query.additional.append(dns.rrset.from_text("extra.", 1, "IN", "TXT", "record"))
    assert dns.message.from_wire(await respond(query.to_wire(), serving())).answer
    assert (await ask(serving(), rf"w\000b.{WEB}", "A")).rcode() == Rcode.NXDOMAIN


async def test_targets_are_not_compressed():
    query = dns.message.make_query(WEB, "SRV").to_wire()
    wire = await respond(query, in_a_row(("10.0.0.8", 80)))
    assert b"\x00\x50\x0810-0-0-8\x04addr\x08quadpeer\x08internal\x00" in wire


async def test_records_and_datagrams_are_bounded():
    responder = in_a_row(*((f"fd00::{n}", 80) for n in range(100)))
    assert (await ask(responder, WEB, "SRV", payload=65000)).flags & dns.flags.TC
    whole = await ask(responder, WEB, "SRV", is_stream=True)
    assert len(whole.answer[0]) == len(whole.additional) == limits.DNS_RECORDS


async def test_a_room_under_512_bytes_counts_as_512():
    assert (await ask(in_a_row(("10.0.0.8", 80)), WEB, "SRV", use_edns=0, payload=20)).answer


async def test_a_public_address_is_sent_no_long_datagram():
    responder = in_a_row(*((f"10.0.0.{n}", 80) for n in range(4)))
    public = "11.0.0.1"  # only named: nothing is sent here
    assert (await ask(responder, WEB, "SRV", client=public)).flags & dns.flags.TC
    assert (await ask(responder, WEB, "SRV", client=public, is_stream=True)).answer
    assert (await ask(responder, WEB, "A", client=public)).answer
    assert (await ask(responder, WEB, "SRV")).answer


@pytest.mark.parametrize("wire", [b"", QUERY[:11], QUERY[:2] + b"\x81" + QUERY[3:]])
async def test_what_is_no_query_is_ignored(wire):
    assert await respond(wire, in_a_row()) is None


@pytest.mark.parametrize(
    "wire",
    [
        QUERY[:12],
        QUERY[:-1],
        QUERY + b"more",
        WITH_COOKIE[:-9] + b"\x09a cookie",
        QUERY[:5] + b"\x02" + QUERY[6:] + b"\x00\x00\x01\x00\x01",
        QUERY[:12] + b"\xc0\x0c\x00\x01\x00\x01",
        dns.message.make_query(WEB, "A", id=7, use_edns=0, pad=2048).to_wire(max_size=4096),
    ],
    ids=[
        "no question",
        "cut",
        "trailing",
        "long option",
        "two questions",
        "endless name",
        "too long",
    ],
)
async def test_a_broken_query_is_formerr(wire):
    reply = dns.message.from_wire(await respond(wire, in_a_row()))
    assert (reply.id, reply.rcode()) == (7, Rcode.FORMERR)


def test_mutated_queries_never_raise(seed=1):
    print("seed", seed)
    rng = random.Random(seed)
    target, samples = fuzz_dns.TARGETS["dns"]
    for sample in samples:
        target(sample)
        for _ in range(150):
            data = bytearray(sample)
            for _ in range(rng.randint(1, 3)):
                at = rng.randrange(len(data))
                data[at : at + rng.choice([1, 1, 1, 0, 2])] = rng.randbytes(1)
            target(bytes(data))


def test_the_fuzz_target_can_fail(monkeypatch):
    monkeypatch.setattr(fuzz_dns, "_reply", lambda wire, route: wire)
    with pytest.raises(AssertionError):
        fuzz_dns.dns_queries(QUERY)


OPT_AT = len(QUERY)


@pytest.mark.parametrize(
    "wire",
    [
        WITH_COOKIE[:-1],
        WITH_COOKIE[:-10] + b"\x00\x40" + WITH_COOKIE[-8:],
        WITH_COOKIE[:OPT_AT] + b"\x01a" + WITH_COOKIE[OPT_AT:],
        WITH_COOKIE[:11] + b"\x02" + WITH_COOKIE[12:] + WITH_COOKIE[OPT_AT:],
        WITH_COOKIE + b"trailing",
        WITH_COOKIE + bytes(2000),
    ],
    ids=["cut", "option too long", "owner", "two records", "trailing", "too long"],
)
async def test_formerr_for_a_query_with_edns_has_the_question_and_an_opt_record(wire):
    reply = dns.message.from_wire(await respond(wire, serving()))
    assert (reply.rcode(), reply.edns) == (Rcode.FORMERR, 0)
    assert reply.question == dns.message.from_wire(QUERY).question


async def test_formerr_for_a_query_without_edns_has_no_opt_record():
    reply = dns.message.from_wire(await respond(QUERY + b"trailing", serving()))
    assert (reply.rcode(), reply.edns) == (Rcode.FORMERR, -1)


@pytest.mark.parametrize(
    ("edns", "flags"),
    [
        ({}, dns.flags.RD),
        ({"payload": 512}, dns.flags.RD),
        ({"payload": 1232, "want_dnssec": True}, dns.flags.CD),
        ({"options": [dns.edns.GenericOption(10, b"a cookie")]}, dns.flags.RD | dns.flags.AD),
    ],
    ids=["glibc", "HAProxy", "Unbound", "dig"],
)
async def test_usual_queries_need_no_task_and_no_dnspython(monkeypatch, edns, flags):
    await respond(QUERY, responder := serving())
    query = dns.message.make_query("wEb.SERVICE.quadPeer.internal", "A", flags=flags, **edns)
    sent, tasks = query.to_wire(), asyncio.all_tasks()
    with monkeypatch.context() as patch:
        patch.delattr(dns.message, "from_wire")
        wire = responder.respond(sent, Route(LOCAL, LOCAL, is_stream=False))
    reply = dns.message.from_wire(wire)
    assert query.is_response(reply) and asyncio.all_tasks() == tasks
    assert str(reply.answer[0]) == "wEb.SERVICE.quadPeer.internal. 1 IN A 10.0.0.7"
    assert reply.flags == dns.flags.QR | dns.flags.AA | flags & ~dns.flags.AD
    assert (reply.edns, reply.ednsflags) == (query.edns, query.ednsflags)


async def test_encoded_replies_are_bounded_whatever_is_asked(monkeypatch):
    monkeypatch.setattr(limits, "DNS_NAMES", 4)
    responder = serving()
    for kind in range(256, 300):
        assert (await ask(responder, WEB, kind)).rcode() == Rcode.NOERROR
    assert len(responder._answers._encoded) == 1
    for number in range(20):
        assert (await ask(responder, f"n{number}{WEB}", "A")).answer
    assert len(responder._answers._encoded) == 8
