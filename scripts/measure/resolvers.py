"""Real resolvers on loopback, with the lines of docs/dns.md. They can reach nothing else."""

import asyncio
import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

import dns.asyncquery
import dns.exception
import dns.message

from quadpeer.node.transport import sockets

_PAGE = Path(__file__).parents[2] / "docs" / "dns.md"
_PORT_ON_THE_PAGE = "8600"

# Every name outside the zone is refused. Were one let through, it would go to the peer.
_SURROUNDINGS = {
    "unbound": """
server:
    interface: 127.0.0.1@{own_port}
    outgoing-interface: 127.0.0.1
    do-ip6: no
    username: ""
    chroot: ""
    directory: "{folder}"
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
_FLAGS = {"unbound": ("-d", "-c"), "dnsmasq": ("--no-daemon", "-C")}


def program(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


async def ask(port: int, name: str, kind: str, timeout: float = 10) -> dns.message.Message:
    query = dns.message.make_query(name, kind, use_edns=0)
    return (await dns.asyncquery.udp_with_fallback(query, "127.0.0.1", timeout, port))[0]


@contextlib.asynccontextmanager
async def resolver(name: str, port: int, own_port: int = 0) -> AsyncIterator[int]:
    """Run Unbound or dnsmasq in front of the peer whose DNS is at `port`, and give its own port."""
    udp, tcp = sockets.bind(("127.0.0.1", own_port))
    with udp, tcp:
        own_port = udp.getsockname()[1]
    section = rf"^### {name}$.*?^```\w*\n(.*?)^```"
    (lines,) = re.findall(section, _PAGE.read_text(), re.DOTALL | re.MULTILINE | re.IGNORECASE)
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        config = Path(folder, "config")
        around = _SURROUNDINGS[name].format(port=port, own_port=own_port, folder=folder)
        config.write_text(around + lines.replace(_PORT_ON_THE_PAGE, str(port)))
        process = await asyncio.create_subprocess_exec(
            program(name) or name, *_FLAGS[name], config, stdout=log, stderr=log
        )
        try:
            async with asyncio.timeout(60):
                while not await _answers(own_port):
                    assert process.returncode is None, Path(log.name).read_text()
            yield own_port
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
            await process.wait()


async def _answers(port: int) -> bool:
    try:
        await ask(port, "ns.quadpeer.internal", "A", timeout=0.1)
    except (dns.exception.Timeout, OSError):
        await asyncio.sleep(0.02)
        return False
    return True
