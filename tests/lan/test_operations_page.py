"""docs/operations.md, followed to the letter."""

import re
import shutil
import signal
import struct
from dataclasses import dataclass

from quadpeer.api.counters import COUNTERS
from tests.lan.manual import Step, console_blocks, section
from tests.lan.network import require, start_overlay
from tests.support import PERIOD, ROOT, wait_for

QUICK = {"QUADPEER_PERIOD": str(PERIOD)}
KEYS, RUNS, QUERIES = console_blocks("A secure overlay in five minutes")
# The homes are folders side by side, so this stands in for `scp -p FILE HOST:`.
SCP = 'scp() { cp "$1" "$2" "../${3%:}/"; }\n'


@dataclass
class Walkthrough:
    hosts: dict
    peers: dict
    capture: bytes


def follow_the_page(lan, runs, queries):
    require("tcpdump")
    hosts = {step.machine: lan.host(step.machine) for step in RUNS}
    hosts["laptop"] = laptop = lan.host("laptop")
    laptop.path("/etc/hosts").write_text("".join(f"{h.ip} {h.name}\n" for h in hosts.values()))
    laptop.key_file = laptop.home / "cluster.key"
    file = lan.switch.home / "bridge.pcap"
    tcpdump = lan.switch.start("tcpdump", "-Zroot", "-ilan", "--immediate-mode", "-Uw", file)
    tcpdump.wait_for("listening on lan")

    for step in KEYS:
        hosts[step.machine].sh(SCP + step.command)
    peers = {
        step.machine: hosts[step.machine].start("sh", "-c", f"exec {step.command}", env=QUICK)
        for step in runs
    }
    for step in runs:
        peers[step.machine].wait_for("reachable at")
        step.check(peers[step.machine].stdout)
    for step in queries:
        step.check(hosts[step.machine].sh(step.command))

    # Packets are written in order, so once this one is there, all are.
    laptop.sh(f"bash -c 'echo end of capture >/dev/udp/{hosts['oslo'].ip}/9'")
    wait_for(lambda: b"end of capture" in file.read_bytes())
    tcpdump.stop()
    return Walkthrough(hosts, peers, file.read_bytes())


def secrets_in(capture, step):
    """Which of a peer's name and position a capture shows, as text or as numbers."""
    name, at = re.search(r"--name (\S+) --at (\S+)", step.command).groups()
    coordinates = [float(number) for number in at.split(",")]
    forms = {
        # With the length that msgpack puts first: four letters alone could turn up by chance.
        "name": [bytes([0xA0 + len(name)]) + name.encode(), *[name.encode()] * (len(name) > 4)],
        "position": [at.encode(), *(struct.pack(f"{e}d", c) for e in "<>" for c in coordinates)],
    }
    return {what for what, needles in forms.items() if any(n in capture for n in needles)}


def test_five_hosts_form_an_overlay_that_strangers_cannot_read_or_touch(lan):
    assert len(RUNS) == 5
    assert not any("--join" in step.command for step in RUNS)

    walk = follow_the_page(lan, RUNS, QUERIES)

    assert b"_quadpeer" in walk.capture  # discovery was captured too
    assert [secrets_in(walk.capture, step) for step in RUNS] == [set()] * 5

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

    laptop.wait_for_overlay(5, via=oslo.address)
    everyone = laptop.ask(lambda client: client.peers(), via=oslo.address).peers
    assert {peer.name for peer in everyone} == set(walk.peers)
    assert laptop.status(via=oslo.address).counters["datagrams_wrong_key"] > 0


def test_without_a_key_the_capture_shows_names_and_positions(lan):
    def insecure(step, key_option):
        command = step.command.replace("--key-file cluster.key", key_option)
        return Step(step.machine, command.replace("--expect 5", "--expect 2"))

    runs = [insecure(step, "--insecure") for step in RUNS[:2]]

    walk = follow_the_page(lan, runs, [insecure(QUERIES[0], "")])

    assert [secrets_in(walk.capture, step) for step in runs] == [{"name", "position"}] * 2


def test_a_peer_that_missed_a_rotation_says_so_and_rejoins_with_the_new_key(lan):
    *online, absent = hosts = lan.hosts(["oslo", "paris", "absent"])
    laptop = lan.host("laptop")
    for host in (*hosts, laptop):
        host.key_file = shutil.copy(lan.key_file, host.home / "cluster.key")
    *peers, leaver = start_overlay(hosts)
    assert leaver.stop() == 0

    for count, steps in enumerate(console_blocks("Rotating the key"), 1):
        for step in steps:
            laptop.sh(step.command)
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


def test_the_table_of_symptoms_quotes_real_messages():
    source = "".join(file.read_text() for file in (ROOT / "quadpeer").rglob("*.py"))
    table = section("operations.md", "From symptom to cause")
    messages = re.findall(r"^\| `(.+?)`", table, re.MULTILINE)

    assert len(messages) > 20
    for message in messages:
        assert all(part in source for part in re.split(r"\d+", message)), message


def test_the_alerts_name_real_metrics():
    named = set(re.findall(r"quadpeer_\w+", section("operations.md", "Monitoring")))
    gauges = set(re.findall(r'"(quadpeer_\w+)"', (ROOT / "quadpeer/web/metrics.py").read_text()))

    assert named
    assert named <= gauges | {f"quadpeer_{name}_total" for name in COUNTERS}
