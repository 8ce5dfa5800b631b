"""The files in deploy/nebula, under Debian's Nebula, with each van behind a fully random NAT."""

import json
import shutil
import signal
import time
import urllib.request
from itertools import permutations
from pathlib import Path

import pytest

from tests.deploy.machines import install_program
from tests.deploy.manager import real_systemd
from tests.lan.manual import code_blocks
from tests.lan.network import require
from tests.support import QUADPEER, wait_for

RECIPE = Path(__file__).parents[2] / "deploy/nebula"
CERTIFICATES, DROP_IN = code_blocks("guide/nat.md", "Setting it up", "sh")
NAT = """table ip nat {
    chain out { type nat hook postrouting priority srcnat; oifname eth0 masquerade fully-random; }
    chain in { type filter hook input priority filter; iifname eth0 drop; }
    chain through { type filter hook forward priority filter; iifname eth0 ct state new drop; }
}
"""


class Fleet:
    def __init__(self, lan, folder):
        require("nebula", "nebula-cert")
        if not Path("/dev/net/tun").exists():
            pytest.skip("there is no /dev/net/tun")
        self.lan, self.authority, self.nebula, self.peers = lan, folder, {}, {}
        lan.switch.sh(f"cd {folder}; nebula-cert ca -name fleet")
        self.depots = lan.hosts(["depot", "depot2"])
        self._names = "".join(f"{host.ip} {host.name}.example.org\n" for host in self.depots)
        for number, depot in enumerate(self.depots, 1):
            self._enrol(depot, number, "fleet", "depot.yml")

    def behind_nat(self, name, number, group, file):
        router, host = self.lan.host(f"{name}-nat"), self.lan.unplugged_host(name)
        router.sh(
            f"ip link add name inside up type veth peer name eth0 netns {host.pid};"
            f"ip address add 192.168.{number}.1/24 dev inside;"
            "echo 1 >/proc/sys/net/ipv4/ip_forward; nft -f -",
            input=NAT,
        )
        host.sh(
            f"ip address add 192.168.{number}.2/24 dev eth0; ip link set eth0 up;"
            f"ip route add default via 192.168.{number}.1"
        )
        self._enrol(host, number, group, file)
        return host

    def _enrol(self, host, number, group, file):
        host.ip = f"10.77.0.{number}"
        host.path("/etc/hosts").write_text(self._names)
        host.sh(
            f"mkdir -p /etc/nebula /etc/quadpeer; cd {self.authority}; cp ca.crt /etc/nebula;"
            f"nebula-cert sign -name {host.name} -ip {host.ip}/24 -groups {group};"
            f"cp {host.name}.crt /etc/nebula/host.crt; cp {host.name}.key /etc/nebula/host.key"
        )
        shutil.copy(RECIPE / file, host.path("/etc/nebula/fleet.yml"))

    def start_nebula(self, host):
        self.nebula[host] = host.start("nebula", "-config", "/etc/nebula/fleet.yml")

    def start_peer(self, host, file, *options):
        """The flags stand for the lines that an operator edits."""
        shutil.copy(RECIPE / file, host.path("/etc/quadpeer/quadpeer.toml"))
        shutil.copy(host.key_file, host.path("/etc/quadpeer/cluster.key"))
        own = f"--name={host.name}", f"--listen={host.ip}", f"--handler=who=echo {host.name}"
        config = "--config=/etc/quadpeer/quadpeer.toml"
        self.peers[host] = host.start(*QUADPEER, "run", config, *own, *options)

    def revoke(self, stolen, hosts):
        printed = stolen.sh("nebula-cert print -json -path /etc/nebula/host.crt")
        listed = f"blocklist: [{json.loads(printed)['fingerprint']}]"
        for host in hosts:
            file = host.path("/etc/nebula/fleet.yml")
            file.write_text(file.read_text().replace("blocklist: []", listed))
            self.nebula[host].popen.send_signal(signal.SIGHUP)

    def kill(self, host):
        for program in (self.nebula[host], self.peers[host]):
            program.stop(signal.SIGKILL)


def answers(asker, server):
    return asker.cli("request", "who", "--name", server.name, "--via", asker.ip).stdout.strip()


def get(host, url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def fetch():
        try:
            with opener.open(url, timeout=2) as reply:
                return json.load(reply)
        except OSError:
            return None

    return host.call(fetch)


@pytest.fixture
def fleet(lan, tmp_path):
    """Each peer starts before its Nebula, as may happen at boot."""
    fleet = Fleet(lan, tmp_path)
    fleet.vans = [fleet.behind_nat(f"van{n}", 10 + n, "fleet", "van.yml") for n in (1, 2, 3)]
    for number, depot in enumerate(fleet.depots):
        fleet.start_peer(depot, "depot.toml", f"--at=59.9{number},10.75", f"--http={depot.ip}:8420")
    for number, van in enumerate(fleet.vans):
        fleet.start_peer(van, "van.toml", f"--at=59.8{number},10.6")
    for host, peer in fleet.peers.items():
        peer.wait_for("waiting for this machine to get the address")
        fleet.start_nebula(host)
    assert all(peer.address == host.address for host, peer in fleet.peers.items())
    fleet.depots[0].wait_for_overlay(5)
    return fleet


def test_vans_join_and_work_and_a_revoked_one_is_out(fleet):
    depot, (van1, van2, stolen) = fleet.depots[0], fleet.vans
    for asker, server in permutations(fleet.vans, 2):
        assert answers(asker, server) == server.name

    key = "--key-file", depot.key_file, "--via", depot.ip
    fence = depot.start(*QUADPEER, "watch", "here", "--radius=1km", "--tag=kind=van", *key)
    fence.wait_for("synced")
    assert van1.cli("move", "59.901,10.75", "--via", van1.ip).returncode == 0
    fence.wait_for("enter van1 at 59.901,10.75")

    contractor = fleet.behind_nat("contractor", 100, "contractor", "contractor.yml")
    fleet.start_nebula(contractor)
    listing = wait_for(lambda: get(contractor, f"http://{depot.ip}:8420/v1/peers?tag=kind=van"))
    assert [peer["name"] for peer in listing["peers"]] == ["van1", "van2", "van3"]
    # Even the cluster's key gives it no more than that.
    assert contractor.cli("status", "--via", depot.ip, "--timeout=2").returncode

    others = [*fleet.depots, van1, van2]
    fleet.revoke(stolen, [*others, contractor])
    depot.wait_for_overlay(4)
    fleet.nebula[stolen].stop()  # so that it tries fresh handshakes too
    fleet.start_nebula(stolen)
    fleet.nebula[depot].wait_for("Invalid certificate from host")
    for host in others:
        assert stolen.cli("status", "--via", host.ip, "--timeout=1").returncode
    assert stolen.status().problem
    assert answers(van1, van2) == "van2"


@pytest.mark.parametrize("dies", [0, 1])
def test_the_vans_go_on_through_the_other_depot(fleet, dies):
    van1, van2, _ = fleet.vans
    assert answers(van1, van2) == "van2"
    fleet.kill(fleet.depots.pop(dies))
    began = time.monotonic()
    for pair in permutations(fleet.vans, 2):
        wait_for(lambda pair=pair: answers(*pair) == pair[1].name, 120)
    print(f"the vans answer each other after {time.monotonic() - began:.0f} s")
    fleet.depots[0].wait_for_overlay(4)

    fleet.kill(fleet.depots.pop())
    for van in fleet.vans:
        wait_for(lambda van=van: van.status().state == "isolated")
    assert answers(van1, van1) == "van1"


def test_the_guides_certificates_can_be_made(lan):
    require("nebula-cert")
    assert "van1.crt" in lan.switch.sh(f"{CERTIFICATES}ls")


def test_under_systemd_a_van_waits_for_coverage_and_outlasts_a_reload(lan, tmp_path):
    fleet, debians = Fleet(lan, tmp_path), "/lib/systemd/system/nebula@.service"
    depot, van = fleet.depots[0], fleet.behind_nat("van1", 11, "fleet", "van.yml")
    fleet.start_nebula(depot)
    fleet.start_peer(depot, "depot.toml", "--at=59.9,10.75", "--period=0.25")
    install_program(van)
    van.sh(code_blocks("guide/deployment.md", "systemd", "sh")[1] + DROP_IN.splitlines()[0])
    config = (RECIPE / "van.toml").read_text().replace("gpsd = true", 'at = "59.8,10.6"')
    van.path("/etc/quadpeer/quadpeer.toml").write_text(config)
    names = van.path("/etc/hosts").read_text()
    van.path("/etc/hosts").write_text("")
    with real_systemd(van, "/etc/systemd/system/quadpeer.service") as manager:
        van.sh(
            f"cp -r {debians} /etc/systemd/system/nebula@.service.d /run/units;"
            "printf '[Service]\\nRestartSec=0.1\\n' >/run/units/nebula@.service.d/z.conf"
        )
        manager.systemctl("daemon-reload")
        manager.systemctl("start", "--no-block", "nebula@fleet", "quadpeer")
        wait_for(lambda: int(manager.show("nebula@fleet", "NRestarts")[0]) > 10)
        van.path("/etc/hosts").write_text(names)
        wait_for(lambda: not depot.cli("check", "--expect=2", "--via", depot.ip).returncode)

        before = manager.show("nebula@fleet", "MainPID", "NRestarts")
        assert manager.systemctl("reload", "nebula@fleet").returncode == 0
        depot.wait_for_overlay(2)
        assert manager.show("nebula@fleet", "MainPID", "NRestarts") == before
        assert "nebula@fleet.service" in manager.show("quadpeer", "After")[0]
