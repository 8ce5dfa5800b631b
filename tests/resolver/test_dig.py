"""Each rule of docs/reference/dns.md, as a real dig sees it over UDP and over TCP."""

import asyncio
import re
import shutil
from dataclasses import dataclass

import pytest
import pytest_asyncio

import quadpeer
from quadpeer.resolver.server import serve
from tests.support import PERIOD, eventually, overlay

pytestmark = [
    pytest.mark.skipif(not shutil.which("dig"), reason="dig is not installed"),
    pytest.mark.asyncio(loop_scope="module"),
]

ZONE = "quadpeer.internal."
TARGET = f"127-0-0-1.addr.{ZONE}"
SOA = f"{ZONE} 1 IN SOA ns.{ZONE} nobody.invalid. 1 3600 600 86400 1"
LONG = "a-name-so-long-that-dig-needs-more-room-for-its-many-records"
PEERS = 12


@dataclass
class Printed:
    text: str

    @property
    def status(self):
        return re.search(r"status: (\w+)", self.text)[1]

    @property
    def flags(self):
        return re.search(r";; flags: ([\w ]*)", self.text)[1].split()

    def __getitem__(self, section):
        found = re.search(rf";; {section} SECTION:\n(.*?)\n\n", self.text, re.DOTALL)
        return [" ".join(line.split()) for line in found[1].splitlines()] if found else []


async def run_dig(address, *arguments):
    host, _, port = address.rpartition(":")
    command = "dig", "-r", f"@{host}", "-p", port, "+tries=1", "+time=30", *arguments
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    return Printed((await process.communicate())[0].decode())


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def server():
    """Peers in a row, with the one that answers at its start."""
    names = [f"Peer № {n}." for n in range(PEERS)]  # not DNS labels
    row = [(0.05 + 0.08 * n, 0.5) for n in range(PEERS)]
    async with overlay(row, names=names) as peers, serve("0", lambda: peers[0]) as address:
        offers = [(peers[n], "web", 8000 + n) for n in (7, 2, 5)] + [(peers[1], "portless", None)]
        offers += [(peer, LONG, 9000 + n) for n, peer in enumerate(peers)]
        for peer, service, port in offers:
            await peer.offer(service, port=port)

        async def all_are_found():
            found = [await peers[0].peers(service=s) for s in ("web", "portless", LONG)]
            return sum(len(result.peers) for result in found) == len(offers)

        await eventually(all_are_found)
        yield address


@pytest.fixture(params=["+notcp", "+tcp"])
def transport(request):
    return request.param


@pytest.fixture
def dig(server, transport):
    return lambda *arguments: run_dig(server, transport, *arguments)


async def test_an_address_query_gets_one_record(dig, transport):
    said = await dig(f"web.service.{ZONE}", "A")
    assert (said.status, said.flags) == ("NOERROR", ["qr", "aa", "rd"])
    assert said["ANSWER"] == [f"web.service.{ZONE} 0 IN A 127.0.0.1"]
    assert ("(TCP)" in said.text) == (transport == "+tcp")
    assert len((await dig(f"portless.service.{ZONE}", "A"))["ANSWER"]) == 1
    assert (await dig(f"web.service.{ZONE}", "ANY", transport))["ANSWER"] == said["ANSWER"]


@pytest.mark.parametrize("name", [f"{n}.service.{ZONE}" for n in ("web", "_web._tcp", "_web._udp")])
async def test_srv_is_in_order_of_distance_with_targets_that_resolve(dig, name):
    said = await dig(name, "SRV")
    assert said["ANSWER"] == [
        f"{name} 0 IN SRV {priority} 1 {port} {TARGET}"
        for priority, port in [(1, 8002), (2, 8005), (3, 8007)]
    ]
    assert said["ADDITIONAL"] == (await dig(TARGET, "A"))["ANSWER"]
    assert said["ADDITIONAL"] == [f"{TARGET} 0 IN A 127.0.0.1"]


@pytest.mark.parametrize("name", [f"{n}.near.{ZONE}" for n in ("web", "_web._tcp", "_web._udp")])
async def test_a_near_name_has_only_the_nearest_group(dig, name):
    assert (await dig(name, "SRV"))["ANSWER"] == [f"{name} 0 IN SRV 1 1 8002 {TARGET}"]


async def test_the_apex_has_an_soa_and_a_name_server(dig):
    assert (await dig(ZONE, "SOA"))["ANSWER"] == [SOA]
    said = await dig(ZONE, "NS")
    assert said["ANSWER"] == [f"{ZONE} 0 IN NS ns.{ZONE}"]
    assert said["ADDITIONAL"] == (await dig(f"ns.{ZONE}", "A"))["ANSWER"] != []


async def outcomes(dig, questions):
    """Of many questions within the zone, from one run of dig."""
    said = await dig(
        *(word for name, kind in questions for word in ("-q", name + ZONE, "-t", kind))
    )
    replies = map(Printed, said.text.split(";; Got answer:")[1:])
    return {
        question: (reply.status, "aa" in reply.flags, reply["ANSWER"], reply["AUTHORITY"])
        for question, reply in zip(questions, replies, strict=True)
    }


async def test_a_name_with_no_such_record_is_noerror_with_an_soa(dig):
    questions = [
        *((name, "A") for name in ("", "service.", "_tcp.service.", "addr.", "_web._tcp.service.")),
        *(("web.service.", kind) for kind in ("AAAA", "TXT", "NS", "SOA", "HTTPS", "CNAME")),
        *((name, "A") for name in ("near.", "_tcp.near.", "_udp.near.", "_udp.service.")),
        ("_web._tcp.near.", "A"),
        ("service.", "NS"),
        ("portless.service.", "SRV"),
        ("_portless._tcp.service.", "SRV"),
        ("127-0-0-1.addr.", "AAAA"),
    ]
    assert await outcomes(dig, questions) == dict.fromkeys(questions, ("NOERROR", True, [], [SOA]))


async def test_an_absent_name_is_nxdomain_with_an_soa(dig):
    questions = [
        *(("absent.service.", kind) for kind in ("A", "SRV", "TXT")),
        *((name, "A") for name in ("web.", "x.web.service.", "_web.service.", "*.service.")),
        *((name, "A") for name in ("127-0-0.addr.", "127-0-0-01.addr.", r"w\255b.service.")),
        *((name, "SRV") for name in ("_absent._tcp.service.", "web._tcp.service.")),
        *((name, "SRV") for name in ("_web._sctp.service.", "_._tcp.service.")),
        *((name, "SRV") for name in ("absent.near.", "_absent._udp.near.", "_udp.")),
    ]
    assert await outcomes(dig, questions) == dict.fromkeys(questions, ("NXDOMAIN", True, [], [SOA]))


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["example.test", "A"], "REFUSED"),
        (["internal", "NS"], "REFUSED"),
        (["notquadpeer.internal", "A"], "REFUSED"),
        ([ZONE, "CH", "TXT"], "REFUSED"),
        ([ZONE, "AXFR", "+comments"], "REFUSED"),
        ([ZONE, "SOA", "+opcode=notify"], "NOTIMP"),
        ([ZONE, "SOA", "+header-only"], "FORMERR"),
        ([ZONE, "SOA", "+edns=1", "+noednsnegotiation"], "BADVERS"),
    ],
)
async def test_what_it_does_not_serve(dig, arguments, status):
    said = await dig(*arguments)
    assert (said.status, said["ANSWER"], "aa" in said.flags) == (status, [], False)
    assert "EDNS: version: 0" in said.text


async def test_letter_case_is_ignored_and_echoed(dig):
    name = "_WeB._TcP.SeRvIcE.QuAdPeEr.InTeRnAl."
    said = await dig(name, "SRV")
    assert said["QUESTION"] == [f";{name} IN SRV"]
    assert [line.split()[0] for line in said["ANSWER"]] == [name] * 3


async def test_edns_is_answered_only_with_edns(dig):
    assert "EDNS" not in (await dig(ZONE, "SOA", "+noedns")).text
    said = await dig(ZONE, "SOA", "+dnssec", "+ednsopt=65001:00", "+ednsflags=0x40", "+padding=128")
    assert "; EDNS: version: 0, flags: do; udp: 1232\n;; QUESTION" in said.text
    assert said["ANSWER"] == [SOA]


@pytest.mark.parametrize("small", ["+noedns", "+bufsize=600"])
async def test_a_truncated_answer_says_so_and_is_whole_over_tcp(server, small):
    question = f"{LONG}.service.{ZONE}", "SRV"
    cut = await run_dig(server, *question, small, "+ignore")
    again = await run_dig(server, *question, small)
    with_room = await run_dig(server, *question, "+ignore")
    assert "(TCP)" in again.text and "tc" not in again.flags + with_room.flags
    assert len(again["ANSWER"]) == PEERS and again["ANSWER"] == with_room["ANSWER"]
    assert "tc" in cut.flags and cut["ANSWER"][:5] == again["ANSWER"][:5]


async def test_a_peer_that_cannot_tell_gives_servfail(transport, monkeypatch):
    monkeypatch.setattr("quadpeer.limits.LOOKUP_SECONDS", 0.1)
    question = transport, f"absent.service.{ZONE}", "A"
    async with overlay([(0.1, 0.1)], cluster="another") as (stranger,):
        peer = quadpeer.Peer((0.5, 0.5), join=[stranger.address], period=PERIOD)
        async with serve("0", lambda: peer) as address:
            before = await run_dig(address, *question)
            async with peer:
                joining = await run_dig(address, *question)
            after = await run_dig(address, *question)
    assert [said.status for said in (before, joining, after)] == ["SERVFAIL"] * 3
