"""What discovery puts on the wire, and what it makes of odd records."""

import socket

from zeroconf import DNSIncoming, DNSOutgoing, DNSPointer, DNSText

from quadpeer.geometry.spaces import parse_space
from quadpeer.wire.datagrams import overlay_id
from tests.support import PATIENCE

GROUP = "224.0.0.251", 5353
SERVICE = "_quadpeer._udp.local."
RESPONSE, PTR, IN = 0x8400, 12, 1


def listener(host):
    udp = host.call(lambda: socket.socket(type=socket.SOCK_DGRAM))
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    udp.bind(("", GROUP[1]))
    group, own = map(socket.inet_aton, (GROUP[0], host.ip))
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + own)
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
    udp.settimeout(PATIENCE)
    return udp


def next_text(udp):
    while True:
        for record in DNSIncoming(udp.recv(9000)).answers():
            if isinstance(record, DNSText):
                return record.text


def test_the_text_record_is_not_empty_and_odd_records_are_skipped(lan):
    first, second, stranger = lan.hosts(["first", "second", "stranger"])
    overlay = f"{overlay_id('default', parse_space('unit', 2)):016x}"
    odd = DNSOutgoing(RESPONSE)
    for name in f"{overlay}\x01.{SERVICE}", f"{overlay}._other._tcp.local.", f"{overlay}.{SERVICE}":
        odd.add_answer_at_time(DNSPointer(SERVICE, PTR, IN, 4500, name), 0)

    with listener(stranger) as udp:
        peer = first.run_peer("0.1,0.1", "--discover")
        assert next_text(udp) == b"\x09txtvers=1"
        udp.sendto(odd.packets()[0], GROUP)
    second.drop("udp dport 5353")  # so that it is the first that must find the second
    second.run_peer("0.9,0.9", "--discover")

    first.wait_for_overlay(2)
    assert first.status().counters["internal_errors"] == 0
    assert "Traceback" not in peer.stderr
