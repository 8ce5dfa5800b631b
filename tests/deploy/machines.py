"""What the three kinds of deployment need of a host: the program, a plain user, and HTTP."""

import http.client
import stat
import sys
from pathlib import Path

from tests.support import PATIENCE, PERIOD, ROOT

DEPLOY = ROOT / "deploy"
CONFIG = "/etc/quadpeer/quadpeer.toml"
KEY = "/etc/quadpeer/cluster.key"
QUICK = {"QUADPEER_PERIOD": str(PERIOD)}


def install_program(host):
    """This test run's Python stands in for the virtual environment at /opt/quadpeer."""
    host.sh(
        f"mkdir -p /opt/quadpeer; ln -s {Path(sys.executable).parent} /opt/quadpeer/bin;"
        f"ln -s {DEPLOY} deploy; cp {host.key_file} cluster.key"
    )
    _open_to_all(host, {Path(folder).resolve() for folder in (sys.base_prefix, sys.prefix, ROOT)})


def _open_to_all(host, folders):
    """Python may be in root's home. In this host alone, show these folders without the rest."""
    closed = {p for f in folders for p in f.parents if not p.stat().st_mode & stat.S_IXOTH}
    for parent in (p for p in closed if not closed.intersection(p.parents)):
        script = "view=$(mktemp -d -p /run); chmod 755 $view\n"
        for inner in (f.relative_to(parent) for f in sorted(folders) if parent in f.parents):
            script += f"mkdir -p $view/{inner}; mount --bind {parent}/{inner} $view/{inner}\n"
        host.sh(f"{script}mount --rbind $view {parent}")


def as_user(user, group):
    """Goes before a command."""
    identity = f"--reuid={user}", f"--regid={group}", "--clear-groups"
    return "setpriv", *identity, "--no-new-privs", "--pdeathsig=KILL", "env", "--chdir=/"


def set_position(host, at):
    """The one edit that the sample config asks for."""
    config = host.path(CONFIG)
    config.write_text(config.read_text().replace('# at = "59.9,10.7"', f'at = "{at}"'))


def http_status(host, ip, port, path):
    """None while nothing listens."""

    def get():
        connection = http.client.HTTPConnection(ip, port, timeout=PATIENCE)
        try:
            connection.request("GET", path)
            return connection.getresponse().status
        except ConnectionError:
            return None
        finally:
            connection.close()

    return host.call(get)
