"""What paper peers put on the wire, as tcpdump sees it on the loopback of a host of their own."""

import struct
from collections import Counter

import msgpack

from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base import messages as m
from quadpeer.wire.datagrams import Codec
from tests.lan.network import require
from tests.support import PERIOD, QUADPEER

PEERS = 8
OF_THE_PAPER = {m.Linearize, m.QLinearize, m.Search, m.Found, m.Hop, m.Envelope, m.Ack}
FIRST_REFERENCE = {m.JoinRequest, m.Welcome}
FILE_HEADER, RECORD_HEADER, ETHERNET_IP_UDP = 24, 16, 14 + 20 + 8


def datagrams_in(pcap):
    at = FILE_HEADER
    while at < len(pcap):
        (length,) = struct.unpack_from("=I", pcap, at + 8)
        at += RECORD_HEADER + length
        yield pcap[at - length + ETHERNET_IP_UDP : at]


def kinds_sent(lan, protocol):
    """The kinds of message in each datagram, from a cluster's start through a scramble to its end.
    An envelope counts as itself and as what it holds."""
    require("tcpdump")
    host = lan.unplugged_host("machine")
    file = host.home / "loopback.pcap"
    options = "-Zroot", "-ilo", "-s2048", "-B16384", "--immediate-mode", "-Uw", file
    tcpdump = host.start("tcpdump", *options, "udp")
    tcpdump.wait_for("listening on lo")
    options = "--protocol", protocol, "--peers", PEERS, "--period", PERIOD, "--start", "corrupt"
    result = host.run(*QUADPEER, "cluster", "--once", *options)
    assert result.returncode == 0, result.stdout + result.stderr
    tcpdump.stop()
    assert "\n0 packets dropped by kernel" in tcpdump.stderr

    kinds = []
    for data in datagrams_in(file.read_bytes()):
        recipient = msgpack.unpackb(data, strict_map_key=False)[3]
        message = Codec("default", parse_space("geo"), recipient, protocol).decode(data)
        kinds.append(type(message))
        if isinstance(message, m.Envelope):
            kinds.append(type(message.content))
    return kinds


def test_paper_peers_send_only_the_papers_messages(lan):
    kinds = kinds_sent(lan, "paper")
    assert set(kinds) == OF_THE_PAPER | FIRST_REFERENCE, Counter(kinds)
    # The first search comes when the overlay has formed, and by then no peer lacks a reference.
    assert set(kinds[kinds.index(m.Search) :]) == OF_THE_PAPER


def test_the_capture_shows_the_further_messages_of_fast_peers(lan):
    assert set(kinds_sent(lan, "fast")) - OF_THE_PAPER - FIRST_REFERENCE
