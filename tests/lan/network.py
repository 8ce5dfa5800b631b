"""Hosts as namespaces on a bridge, which is in a namespace of its own.

The namespaces have no names: each is held by a process that ends with the test's process, however
that ends. So parallel tests cannot clash, nothing is left behind, and no packet can get out.
"""

import asyncio
import contextlib
import ctypes
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import quadpeer
from quadpeer.api.addresses import DEFAULT_PORT, format_address
from quadpeer.api.key_file import write_new_key
from tests.support import ENVIRONMENT, PATIENCE, PERIOD, QUADPEER, Process, legitimate

_CLONE_NEWNET = 0x40000000
_UNSHARE = ("unshare", "--net", "--mount", "--uts", "--propagation=private")
_ENVIRONMENT = ENVIRONMENT | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
# Writes to the system's folders stay private, and names need no DNS.
_BOOT = """
mount -t tmpfs tmpfs /run
for folder in /etc /opt /var/lib /usr/local/bin; do
    layer=/run/layers$folder
    mkdir -p $layer/upper $layer/work
    mount -t overlay overlay -o lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work $folder
done
printf 'passwd: files\\ngroup: files\\nhosts: files\\n' >/etc/nsswitch.conf
echo 127.0.0.1 localhost >/etc/hosts
echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
ip link set lo up
"""


def require(*tools):
    """The paths of some tools. Skips the test if one is missing."""
    return [
        shutil.which(tool, path=_ENVIRONMENT["PATH"]) or pytest.skip(f"{tool} is not installed")
        for tool in tools
    ]


@functools.cache
def _why_no_namespaces():
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces need root on Linux"
    require("ip", "nft", "unshare", "nsenter", "setpriv")
    trial = subprocess.run([*_UNSHARE, "sh", "-ec", _BOOT], capture_output=True, text=True)
    return trial.returncode and f"namespaces are not allowed here: {trial.stderr.strip()}"


class Program(Process):
    """Any command that keeps running, where `Process` is a `quadpeer` command."""

    def __init__(self, command, stem, env):
        self._out, self._err = Path(f"{stem}.out"), Path(f"{stem}.err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(
                command, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err
            )


class Host:
    """A machine with its own interfaces, firewall, host name, /etc and home folder."""

    def __init__(self, name, home, key_file, cleanup):
        self.name, self.home, self.key_file = name, home, key_file
        self.ip = None
        self._cleanup = cleanup
        self._programs = 0
        home.mkdir()
        script = f"{_BOOT}\necho {name} >/proc/sys/kernel/hostname; echo up; exec cat"
        holder = subprocess.Popen(
            [*_UNSHARE, "sh", "-ec", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        cleanup.enter_context(holder)  # closes its input, and waits for it
        # Until it says so, entering its namespaces could mean staying in the real ones.
        assert holder.stdout.readline() == b"up\n"
        self.pid = holder.pid
        self.prefix = ("nsenter", f"--target={self.pid}", "--net", "--mount", "--uts")
        self.prefix += ("env", f"--chdir={home}", "setpriv", "--pdeathsig=KILL")

    @property
    def address(self):
        return format_address((self.ip, DEFAULT_PORT))

    def path(self, path):
        """Where the test sees a file of this host."""
        return Path(f"/proc/{self.pid}/root{path}")

    def run(self, *command, env=None, input=""):
        return subprocess.run(
            [*self.prefix, *map(str, command)],
            env=_ENVIRONMENT | (env or {}),
            input=input,
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE,
        )

    def sh(self, script, **options):
        """The output of a script that must succeed."""
        result = self.run("sh", "-ec", script, **options)
        assert result.returncode == 0, f"{self.name}$ {script}\n{result.stdout}{result.stderr}"
        return result.stdout

    def start(self, *command, env=None):
        self._programs += 1
        program = Program(
            [*self.prefix, *map(str, command)],
            self.home / f"program{self._programs}",
            _ENVIRONMENT | (env or {}),
        )
        self._cleanup.callback(program.stop, signal.SIGKILL)
        return program

    def run_peer(self, at, *options, listen="0.0.0.0", period=PERIOD):
        settings = "--name", self.name, "--at", at, "--listen", listen, "--period", period
        return self.start(*QUADPEER, "run", *settings, "--key-file", self.key_file, *options)

    def cli(self, *arguments):
        return self.run(*QUADPEER, *arguments, "--key-file", self.key_file)

    def call(self, function):
        """Call a function in this host's network, which is far quicker than starting a process."""

        def inside():
            with open(f"/proc/{self.pid}/ns/net") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0
            return function()

        with ThreadPoolExecutor(1) as own_thread:
            return own_thread.submit(inside).result()

    def ask(self, question, via=None):
        """`await question(client)`, with a client on this host."""

        async def connected():
            options = {"key_file": self.key_file, "timeout": PATIENCE / 2}
            async with quadpeer.connect(via or self.address, **options) as client:
                return await question(client)

        return self.call(lambda: asyncio.run(connected()))

    def status(self, via=None):
        return self.ask(lambda client: client.status(), via)

    def wait_for_overlay(self, expect, via=None):
        self.ask(lambda client: legitimate(client, expect), via)

    def drop(self, *matches):
        """Drop the arriving packets that match any of these nftables rules, and only those."""
        rules = "".join(f"{match} counter drop;" for match in matches)
        self.sh(
            "nft -f -",
            input="add table inet faults; delete table inet faults;"
            "table inet faults { chain arriving {"
            f"type filter hook prerouting priority -500; {rules} }}; }}\n",
        )

    def dropped(self):
        """How many packets the last `drop` has caught."""
        entries = json.loads(self.sh("nft --json list table inet faults"))["nftables"]
        rules = [entry["rule"]["expr"] for entry in entries if "rule" in entry]
        return sum(rule[-2]["counter"]["packets"] for rule in rules)


class Lan(contextlib.ExitStack):
    """Host n has 192.0.2.n or 2001:db8:1::n, no default route, and the cluster's key."""

    def __init__(self, folder):
        super().__init__()
        if reason := _why_no_namespaces():
            pytest.skip(reason)
        self._folder = folder
        self.hosts_plugged_in = 0
        self.key_file = folder / "lan.key"
        write_new_key(self.key_file)
        self.switch = self.unplugged_host("switch")
        # With snooping and no querier, whether multicast arrives would depend on timing.
        self.switch.sh("ip link add name lan up type bridge mcast_snooping 0")

    def unplugged_host(self, name):
        return Host(name, self._folder / name, self.key_file, self)

    def host(self, name, *, ipv6=False):
        host = self.unplugged_host(name)
        self.plug_in(host, ipv6=ipv6)
        return host

    def hosts(self, names, **options):
        return [self.host(name, **options) for name in names]

    def plug_in(self, host, *, ipv6=False):
        self.hosts_plugged_in += 1
        host.ip = (
            f"2001:db8:1::{self.hosts_plugged_in}" if ipv6 else f"192.0.2.{self.hosts_plugged_in}"
        )
        self.switch.sh(
            f"ip link add name port{self.hosts_plugged_in} up master lan "
            f"type veth peer name eth0 netns {host.pid}"
        )
        host.sh(f"ip address add {host.ip}/{64 if ipv6 else 24} dev eth0; ip link set eth0 up")
        if ipv6:
            host.sh("ip address del 127.0.0.1/8 dev lo")


def start_overlay(hosts, **options):
    """A peer on each host, with the first as the seed. Returns when the overlay is legitimate."""
    places = [f"{(0.1 + 0.62 * n) % 1:.2f},{(0.2 + 0.38 * n) % 1:.2f}" for n in range(len(hosts))]
    peers = [
        host.run_peer(at, *(["--join", hosts[0].address] if n else []), **options)
        for n, (host, at) in enumerate(zip(hosts, places, strict=True))
    ]
    assert [peer.address for peer in peers] == [host.address for host in hosts]
    hosts[0].wait_for_overlay(len(hosts))
    return peers


def start_crowd(host, settings):
    """One process with a peer for each set of `Peer` arguments."""
    file = host.home / "crowd.json"
    file.write_text(json.dumps([{"key_file": str(host.key_file), **each} for each in settings]))
    return host.start(sys.executable, Path(__file__).with_name("crowd.py"), file)
