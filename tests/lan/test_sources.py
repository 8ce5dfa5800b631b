"""Which of a machine's addresses a peer uses, and discovery as macOS allows it."""

import sys

import pytest

from tests.support import wait_for

LIKE_MACOS = """
import asyncio, errno, socket, sys, ifaddr, zeroconf.asyncio
from quadpeer.cli import main

def setsockopt(self, level, *rest, real=socket.socket.setsockopt):
    if (self.family, level) == (socket.AF_INET6, socket.IPPROTO_IP):
        raise OSError(errno.EINVAL, "Invalid argument")
    real(self, level, *rest)

socket.socket.setsockopt, sys.platform = setsockopt, "darwin"
main()
"""


@pytest.mark.parametrize("listen", ["192.0.2.77", "0.0.0.0", "[::]"])
def test_traffic_leaves_from_the_peers_own_address(lan, listen):
    near, far = lan.hosts(["near", "far"])
    near.sh("ip address add 192.0.2.77/24 dev eth0")
    far.drop(f"ip saddr {near.ip}")
    near.ip = "192.0.2.77"
    far.run_peer("0.9,0.9", "--handler", "hi=echo hello").wait_for("reachable")
    near.run_peer("0.1,0.1", "--advertise", near.ip, "--join", far.ip, listen=listen)
    far.wait_for_overlay(2)
    assert near.ask(lambda client: client.request("hi")).payload == b"hello\n"
    assert far.dropped() == 0


@pytest.mark.parametrize("has_route", [True, False])
def test_a_privacy_address_is_not_advertised(lan, has_route):
    host = lan.host("host", ipv6=True)
    host.sh(
        "echo 2 >/proc/sys/net/ipv6/conf/eth0/use_tempaddr; ip -6 address flush dev eth0;"
        f"ip address add {host.ip}/64 dev eth0 mngtmpaddr nodad"
    )
    if has_route:
        host.sh("ip -6 route add default via 2001:db8:1::99")
    wait_for(lambda: "temporary" in host.sh("ip -6 address show dev eth0 -tentative"))
    assert host.run_peer("0.5,0.5", listen="[::]").address == host.address


def test_a_client_discovers_where_an_ipv6_socket_takes_no_ipv4_multicast(lan):
    host, laptop = lan.hosts(["host", "laptop"])
    host.run_peer("0.5,0.5", "--discover").wait_for("reachable")
    command = "status", "--discover", "--timeout=30", "--key-file", lan.key_file
    assert host.address in laptop.run(sys.executable, "-c", LIKE_MACOS, *command).stdout
