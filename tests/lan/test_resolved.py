"""The guide's unit for systemd-resolved, with the real resolved and a D-Bus of its own."""

import os
import re
import signal
from pathlib import Path

import pytest

from tests.lan.network import require
from tests.support import ROOT, wait_for

# Installing Debian's package would take over this machine's DNS, so .ci/run only unpacks it.
UNPACKED = ROOT / "build/resolved"
UNIT = (ROOT / "deploy/systemd/quadpeer-dns.service").read_text()
BUS = """<busconfig><listen>unix:path=/run/dbus/system_bus_socket</listen>
<policy context="default"><allow user="*"/><allow own="*"/><allow send_destination="*"/>
<allow receive_sender="*"/></policy></busconfig>"""


def test_resolved_sends_the_peer_its_zone_and_no_other_name(lan):
    require("dbus-daemon", "dig", "dnsmasq")
    root = next(
        (r for r in (UNPACKED, Path("/")) if (r / "lib/systemd/systemd-resolved").exists()), 0
    )
    if not root:
        pytest.skip("systemd-resolved is not installed")
    host, router = lan.hosts(["host", "router"])
    router.start("dnsmasq", "--no-daemon", "--no-resolv", "--address=/example.org/192.0.2.99")
    libraries = ":".join(map(str, root.glob("usr/lib/*/systemd")))
    env = {"LD_LIBRARY_PATH": libraries, "PATH": f"{root}/usr/bin:{os.environ['PATH']}"}
    (host.home / "bus.conf").write_text(BUS)
    host.sh("mkdir /run/dbus /run/systemd; rm -f /etc/resolv.conf")
    host.sh("id systemd-resolve || useradd --system systemd-resolve")
    host.start("dbus-daemon", "--nofork", "--config-file=bus.conf")
    wait_for(host.path("/run/dbus/system_bus_socket").exists)
    host.start(root / "lib/systemd/systemd-resolved", env=env)
    wait_for(lambda: not host.run("resolvectl", "dns", "eth0", router.ip, env=env).returncode)
    host.sh("\n".join(re.findall(r"^ExecStart=(.*)", UNIT, re.MULTILINE)), env=env)

    def look_up(name):
        return host.run("dig", "@127.0.0.53", "+short", "+tries=1", "+time=1", name).stdout.strip()

    def start_peer():
        peer = host.run_peer("0.5,0.5", "--dns=8600", "--service=web=80")
        wait_for(lambda: look_up("web.service.quadpeer.internal") == host.ip)
        return peer

    start_peer().stop(signal.SIGKILL)
    host.drop("udp dport 8600", "tcp dport 8600")
    assert [look_up(f"{n}.example.org") for n in range(3)] == ["192.0.2.99"] * 3
    assert host.dropped() == 0
    assert look_up("web.service.quadpeer.internal") != host.ip
    assert host.dropped() > 0
    host.drop()
    start_peer()
