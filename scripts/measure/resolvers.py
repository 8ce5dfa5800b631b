"""Real servers on loopback, with the lines of docs/guide/dns.md. They can reach nothing else."""

import asyncio
import contextlib
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NamedTuple

import dns.asyncquery
import dns.exception
import dns.message

from quadpeer.node.transport import sockets

_PAGE = Path(__file__).parents[2] / "docs" / "guide" / "dns.md"
_PORT_ON_THE_PAGE = "8600"

# Each program's config besides the documented lines. Names outside the zone are refused, and the
# only upstream is the peer, so nothing leaves the machine.
_SURROUNDINGS = {
    "unbound": """
server:
    interface: 127.0.0.1@{own_port}
    outgoing-interface: 127.0.0.1
    do-ip6: no
    username: ""
    chroot: ""
    directory: ""
    pidfile: ""
    use-syslog: no
    local-zone: "." refuse
stub-zone:
    name: "."
    stub-addr: 127.0.0.1@{port}
""",
    "dnsmasq": """
port={own_port}
listen-address=127.0.0.1
bind-interfaces
no-resolv
no-hosts
stop-dns-rebind
""",
}
_FLAGS = {  # to stay in the foreground, and to read the config file that follows
    "unbound": ("-d", "-c"),
    "dnsmasq": ("--no-daemon", "-C"),
    "haproxy": ("-db", "-f"),
    "consul": ("agent", "-config-format=json", "-config-file"),
}


class Server(NamedTuple):
    process: asyncio.subprocess.Process
    log: Path

    def check_alive(self) -> None:
        assert self.process.returncode is None, self.log.read_text()


def program(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


async def ask(port: int, name: str, kind: str, timeout: float = 10) -> dns.message.Message:
    query = dns.message.make_query(name, kind, use_edns=0)
    # The query's socket may get the port of a peer that was killed, and so the pings meant for it.
    reply, _ = await dns.asyncquery.udp_with_fallback(
        query, "127.0.0.1", timeout, port, ignore_unexpected=True
    )
    return reply


def unused_port() -> int:
    udp, tcp = sockets.bind(("127.0.0.1", 0))
    with udp, tcp:
        return udp.getsockname()[1]


def documented_lines(name: str, port: int) -> str:
    """What docs/guide/dns.md tells a user of that program, for a peer whose DNS is at `port`."""
    section = rf"^#+ {name}$.*?^```\w*\n(.*?)^```"
    (lines,) = re.findall(section, _PAGE.read_text(), re.DOTALL | re.MULTILINE | re.IGNORECASE)
    return lines.replace(_PORT_ON_THE_PAGE, str(port))


@contextlib.asynccontextmanager
async def running(name: str, config: str) -> AsyncIterator[Server]:
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        Path(folder, "config").write_text(config)
        command = program(name) or name, *_FLAGS[name], Path(folder, "config")
        process = await asyncio.create_subprocess_exec(*command, cwd=folder, stdout=log, stderr=log)

        try:
            yield Server(process, Path(log.name))
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
            await process.wait()


@contextlib.asynccontextmanager
async def resolver(name: str, port: int, own_port: int = 0) -> AsyncIterator[int]:
    """Run Unbound or dnsmasq in front of the peer whose DNS is at `port`, and give its own port."""
    own_port = own_port or unused_port()
    around = _SURROUNDINGS[name].format(port=port, own_port=own_port)
    async with running(name, around + documented_lines(name, port)) as server:
        async with asyncio.timeout(60):
            while not await _answers(own_port):
                server.check_alive()
        yield own_port


async def _answers(port: int) -> bool:
    try:
        await ask(port, "ns.quadpeer.internal", "A", timeout=0.1)
    except (dns.exception.Timeout, OSError):
        await asyncio.sleep(0.02)
        return False
    return True


@contextlib.asynccontextmanager
async def consul(
    *, server: bool, dns: int = -1, http: int = -1, **settings: object
) -> AsyncIterator[tuple[Server, str]]:
    """A Consul agent with its DNS cache on, and the address at which other agents join it."""
    ports = {"dns": dns, "http": http, "server": unused_port(), "serf_lan": unused_port()}
    with tempfile.TemporaryDirectory() as folder:
        config = {
            "node_name": f"agent{ports['serf_lan']}",
            "server": server,
            "bootstrap": server,
            "data_dir": folder,
            "bind_addr": "127.0.0.1",
            "client_addr": "127.0.0.1",
            "disable_update_check": True,
            "log_level": "error",
            "domain": "quadpeer.internal",
            "ports": ports | {"grpc": -1, "serf_wan": -1} | _tls_ports(),
            "dns_config": {"use_cache": True, "enable_truncate": True},
        }
        async with running("consul", json.dumps(config | settings)) as agent:
            yield agent, f"127.0.0.1:{ports['serf_lan']}"


def consul_version() -> tuple[int, ...]:
    printed = subprocess.check_output([program("consul") or "consul", "version"], text=True)
    return tuple(map(int, re.findall(r"\d+", printed)[:3]))


def _tls_ports() -> dict[str, int]:
    """Consul 1.14 added a port that is open by default, and earlier versions refuse its name."""
    return {"grpc_tls": -1} if consul_version() >= (1, 14) else {}
