"""What a key hides from the network, and a rotation as the guide describes it."""

import shutil
import signal
import struct
from dataclasses import dataclass

from tests.lan.manual import code_blocks
from tests.lan.network import require, start_overlay
from tests.support import PERIOD, wait_for

QUICK = {"QUADPEER_PERIOD": str(PERIOD)}
PLACES = {"oslo": "59.91,10.75", "paris": "48.86,2.35", "sydney": "-33.87,151.21"}


@dataclass
class Walkthrough:
    hosts: dict
    peers: dict
    capture: bytes


def form_an_overlay_under_capture(lan, *, has_key):
    require("tcpdump")
    hosts = {name: lan.host(name) for name in (*PLACES, "laptop")}
    file = lan.switch.home / "bridge.pcap"
    tcpdump = lan.switch.start("tcpdump", "-Zroot", "-ilan", "--immediate-mode", "-Uw", file)
    tcpdump.wait_for("listening on lan")
    key = f"--key-file={lan.key_file}" * has_key
    run = "quadpeer", "run", "--space=geo", "--listen=0.0.0.0", "--discover", key or "--insecure"
    peers = {
        name: hosts[name].start(*run, f"--name={name}", f"--at={at}", env=QUICK)
        for name, at in PLACES.items()
    }
    hosts["laptop"].sh(f"quadpeer check --expect 3 --wait 60 --via {hosts['oslo'].ip} {key}")

    # Packets are written in order, so once this one is there, all are.
    hosts["laptop"].sh(f"bash -c 'echo end of capture >/dev/udp/{hosts['oslo'].ip}/9'")
    wait_for(lambda: b"end of capture" in file.read_bytes())
    tcpdump.stop()
    return Walkthrough(hosts, peers, file.read_bytes())


def secrets_in(capture, name):
    """Which of a peer's name and position a capture shows, as text or as numbers."""
    coordinates = [float(number) for number in PLACES[name].split(",")]
    packed = (struct.pack(f"{order}d", number) for order in "<>" for number in coordinates)
    forms = {
        # With the length that msgpack puts first: four letters alone could turn up by chance.
        "name": [bytes([0xA0 + len(name)]) + name.encode(), *[name.encode()] * (len(name) > 4)],
        "position": [PLACES[name].encode(), *packed],
    }
    return {what for what, needles in forms.items() if any(n in capture for n in needles)}


def test_hosts_form_an_overlay_that_strangers_cannot_read_or_touch(lan):
    walk = form_an_overlay_under_capture(lan, has_key=True)

    assert b"_quadpeer" in walk.capture  # discovery was captured too
    assert [secrets_in(walk.capture, name) for name in PLACES] == [set()] * 3

    oslo, laptop = walk.hosts["oslo"], walk.hosts["laptop"]
    wrong, keyless = lan.hosts(["wrong", "keyless"])
    wrong.sh("quadpeer keygen other.key")
    run = "quadpeer", "run", "--at", "1,1", "--space", "geo", "--listen", "0.0.0.0", "--discover"
    # In turn, so that the first has only members to discover. The second also has a seed.
    for host, key, more, message in [
        (wrong, ["--key-file", "other.key"], [], "wrong key"),
        (keyless, [], ["--insecure", "--join", oslo.ip], "it needs a key"),
    ]:
        joiner = host.start(*run, *key, *more, env=QUICK)
        for command in ["search", "1,1"], ["leave"]:
            refused = host.run("quadpeer", *command, "--via", oslo.ip, *key)
            assert (refused.returncode, refused.stdout) == (1, "")
            assert message in refused.stderr
        joiner.wait_for(message)

    laptop.wait_for_overlay(3, via=oslo.address)
    everyone = laptop.ask(lambda client: client.peers(), via=oslo.address).peers
    assert {peer.name for peer in everyone} == set(walk.peers)
    assert laptop.status(via=oslo.address).counters["datagrams_wrong_key"] > 0


def test_without_a_key_the_capture_shows_names_and_positions(lan):
    walk = form_an_overlay_under_capture(lan, has_key=False)

    assert [secrets_in(walk.capture, name) for name in PLACES] == [{"name", "position"}] * 3


def test_a_peer_that_missed_a_rotation_says_so_and_rejoins_with_the_new_key(lan):
    *online, absent = hosts = lan.hosts(["oslo", "paris", "absent"])
    laptop = lan.host("laptop")
    for host in (*hosts, laptop):
        host.key_file = shutil.copy(lan.key_file, host.home / "cluster.key")
    *peers, leaver = start_overlay(hosts)
    assert leaver.stop() == 0

    steps = code_blocks("guide/access.md", "Rotate the cluster's key", "sh")[1:4]
    for count, step in enumerate(steps, 1):
        laptop.sh(f"roll_out() {{ :; }}\n{step}")  # The next lines do that for real machines.
        for host, peer in zip(online, peers, strict=True):
            shutil.copy(laptop.key_file, host.key_file)
            peer.popen.send_signal(signal.SIGHUP)
            wait_for(lambda peer=peer, count=count: peer.stderr.count("keys reloaded") == count)
        laptop.wait_for_overlay(2, via=online[0].address)
    assert not any("dropped" in peer.stderr for peer in peers)

    returned = absent.run_peer("0.5,0.5", "--join", online[0].ip)
    returned.wait_for("wrong key")
    status = absent.status()
    assert status.state == "joining"
    assert "wrong key" in status.problem

    shutil.copy(laptop.key_file, absent.key_file)
    returned.popen.send_signal(signal.SIGHUP)
    laptop.wait_for_overlay(3, via=online[0].address)
