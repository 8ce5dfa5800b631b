"""Replies as a function of bytes: what dig cannot send, and what loopback cannot offer."""

import random
from ipaddress import ip_address

import dns.flags
import dns.message
import pytest
from dns.rcode import Rcode

from quadpeer import limits
from quadpeer.resolver.messages import Route, respond
from quadpeer.resolver.zone import Instance, to_ip
from scripts.measure import fuzz_dns

WEB = "web.service.quadpeer.internal"
LOCAL = ip_address("10.0.0.1")
QUERY = dns.message.make_query(WEB, "A", id=7).to_wire()


class Directory:
    def __init__(self, *instances):
        self.instances = [Instance(to_ip(host), port) for host, port in instances]

    async def lifetime(self):
        return 2

    async def nearest(self, service, count):
        return self.instances[:count]


async def ask(directory, name, kind, *, client=LOCAL, is_stream=False, **edns):
    query = dns.message.make_query(name, kind, **edns).to_wire()
    return dns.message.from_wire(await respond(query, Route(client, LOCAL, is_stream), directory))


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
    directory = Directory((nearest, 80), ("10.0.0.8", 80), ("fd00::8", 80))
    replies = [await ask(directory, WEB, kind) for kind in ("A", "AAAA")]
    assert [texts(reply.answer) for reply in replies] == [a, aaaa]
    assert [reply.rcode() for reply in replies] == [Rcode.NOERROR] * 2


async def test_each_target_has_its_address_and_an_instance_without_a_port_is_left_out():
    directory = Directory(("10.0.0.6", None), ("fd00::7", 81), ("10.0.0.8", 82), ("10.0.0.8", 83))
    reply = await ask(directory, WEB, "SRV")
    assert [(r.priority, r.port) for r in reply.answer[0]] == [(1, 81), (2, 82), (3, 83)]
    assert texts(reply.additional) == ["fd00::7", "10.0.0.8"]
    assert {r.target for r in reply.answer[0]} == {records.name for records in reply.additional}
    for records in reply.additional:
        assert (await ask(directory, records.name, records.rdtype)).answer == [records]


async def test_targets_are_not_compressed():
    query = dns.message.make_query(WEB, "SRV").to_wire()
    wire = await respond(query, Route(LOCAL, LOCAL, False), Directory(("10.0.0.8", 80)))
    assert b"\x00\x50\x0810-0-0-8\x04addr\x08quadpeer\x08internal\x00" in wire


async def test_records_and_datagrams_are_bounded():
    directory = Directory(*((f"fd00::{n}", 80) for n in range(100)))
    assert (await ask(directory, WEB, "SRV", payload=65000)).flags & dns.flags.TC
    whole = await ask(directory, WEB, "SRV", is_stream=True)
    assert len(whole.answer[0]) == len(whole.additional) == limits.DNS_RECORDS


async def test_a_room_under_512_bytes_counts_as_512():
    assert (await ask(Directory(("10.0.0.8", 80)), WEB, "SRV", use_edns=0, payload=20)).answer


async def test_a_public_address_is_sent_no_long_datagram():
    directory = Directory(*((f"10.0.0.{n}", 80) for n in range(4)))
    public = ip_address("11.0.0.1")  # only named: nothing is sent here
    assert (await ask(directory, WEB, "SRV", client=public)).flags & dns.flags.TC
    assert (await ask(directory, WEB, "SRV", client=public, is_stream=True)).answer
    assert (await ask(directory, WEB, "A", client=public)).answer
    assert (await ask(directory, WEB, "SRV")).answer


@pytest.mark.parametrize("wire", [b"", QUERY[:11], QUERY[:2] + b"\x81" + QUERY[3:]])
async def test_what_is_no_query_is_ignored(wire):
    assert await respond(wire, Route(LOCAL, LOCAL, False), Directory()) is None


@pytest.mark.parametrize(
    "wire",
    [
        QUERY[:12],
        QUERY[:-1],
        QUERY + b"more",
        QUERY[:5] + b"\x02" + QUERY[6:] + b"\x00\x00\x01\x00\x01",
        QUERY[:12] + b"\xc0\x0c\x00\x01\x00\x01",
        dns.message.make_query(WEB, "A", id=7, use_edns=0, pad=2048).to_wire(max_size=4096),
    ],
    ids=["no question", "cut", "trailing", "two questions", "endless name", "too long"],
)
async def test_a_broken_query_is_formerr(wire):
    reply = dns.message.from_wire(await respond(wire, Route(LOCAL, LOCAL, False), Directory()))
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
    async def echo(wire, route, directory):
        return wire

    monkeypatch.setattr(fuzz_dns, "respond", echo)
    with pytest.raises(AssertionError):
        fuzz_dns.dns_queries(QUERY)
