"""The unit: validated by systemd's tools, and run by systemd or with the test in its place."""

import configparser
import shlex
import socket
from concurrent.futures import ThreadPoolExecutor
from string import Template

import pytest

from quadpeer import RequestFailed, limits
from tests.deploy.machines import (
    CONFIG,
    DEPLOY,
    KEY,
    QUICK,
    as_user,
    http_status,
    install_program,
    set_position,
)
from tests.deploy.manager import real_systemd
from tests.lan.manual import code_blocks
from tests.lan.network import require
from tests.support import PATIENCE, wait_for

UNIT = "/etc/systemd/system/quadpeer.service"
_, SET_UP, DROP_INS = code_blocks("guide/deployment.md", "systemd", "sh")
_parser = configparser.ConfigParser(strict=False, interpolation=None)
_parser.read(DEPLOY / "systemd/quadpeer.service")
SERVICE = _parser["Service"]
USER = as_user(SERVICE["User"], SERVICE["Group"])
SLOW_HANDLER = """[handlers]
slow = [
    "sh", "-c",
    "cd $STATE_DIRECTORY; touch begun; until test -e finish; do sleep 0.02; done; ulimit -n",
]
"""


@pytest.fixture
def machine(lan):
    require("systemd-analyze", "systemd-sysusers")
    host = lan.host("machine")
    install_program(host)
    host.sh(SET_UP)
    return host


@pytest.fixture
def notices(machine):
    with machine.call(lambda: socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as manager:
        manager.bind("\0manager")  # an abstract name, which only this host's network has
        manager.settimeout(PATIENCE)
        yield manager


def start_service(host):
    state = f"/var/lib/{SERVICE['StateDirectory']}"
    host.sh(f"install -d -o {SERVICE['User']} -m {SERVICE['StateDirectoryMode']} {state}")
    command = Template(SERVICE["ExecStart"]).substitute(STATE_DIRECTORY=state)
    return host.start(*USER, *shlex.split(command), env=QUICK | {"NOTIFY_SOCKET": "@manager"})


def test_the_unit_passes_verify_and_a_misspelt_one_does_not(machine):
    def complaints():
        # Its exit status ignores unknown keys, and it also reports on the system's own units.
        result = machine.run("systemd-analyze", "verify", UNIT)
        return [line for line in result.stderr.splitlines() if "quadpeer" in line]

    assert complaints() == []
    machine.sh(f"sed -i s/ProtectHome/ProtectHomes/ {UNIT}")
    assert "ProtectHomes" in complaints()[0]


def test_the_stop_timeout_outlasts_a_leave():
    assert int(SERVICE["TimeoutStopSec"]) > limits.LEAVE_SECONDS


def test_the_unit_is_rated_as_hardened_and_one_that_runs_as_root_is_not(machine):
    rate = "systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT

    result = machine.run(*rate)
    assert result.returncode == 0, result.stdout + result.stderr
    machine.sh(f"sed -i '/^User=/d; /^CapabilityBoundingSet=/d' {UNIT}")
    assert machine.run(*rate).returncode == 1


def test_the_service_starts_reloads_and_stops(lan, machine, notices):
    unedited = start_service(machine)
    assert unedited.popen.wait(PATIENCE) == 2
    assert "--at" in unedited.stderr
    set_position(machine, "59.9,10.7")
    other = lan.host("other")
    other.run_peer("48.9,2.4", "--space", "geo", "--discover")

    service = start_service(machine)

    assert notices.recv(100) == b"STATUS=joining"
    assert notices.recv(100).startswith(b"READY=1\n")
    machine.wait_for_overlay(2)
    assert http_status(machine, "127.0.0.1", 8420, "/metrics") == 200
    wait_for(machine.path("/var/lib/quadpeer/peers.json").exists)
    assert machine.run(*as_user(65534, 65534), "cat", KEY).returncode == 1

    machine.sh("quadpeer keygen new.key; cat new.key >>cluster.key")
    machine.sh(next(line for line in SET_UP.splitlines() if KEY in line))
    main_pid = {"MAINPID": str(service.popen.pid)}
    assert machine.run(*USER, *shlex.split(SERVICE["ExecReload"]), env=main_pid).returncode == 0
    service.wait_for("keys reloaded")
    machine.key_file = machine.home / "new.key"
    assert machine.status().state == "ready"

    assert service.stop() == 0
    assert notices.recv(100) == b"STOPPING=1"


@pytest.mark.slow
def test_a_service_with_no_uplink_keeps_running_and_joins_later(lan, machine, notices):
    seed = lan.host("seed")
    set_position(machine, "59.9,10.7")
    machine.sh(f"""sed -i 's/^discover.*/join = ["{seed.ip}"]/' {CONFIG}""")

    start_service(machine)

    assert notices.recv(100) == b"STATUS=joining"
    assert notices.recv(100) == b"READY=1\nSTATUS=not joined, and still trying"
    seed.run_peer("48.9,2.4", "--space", "geo")
    assert notices.recv(100) == b"READY=1\nSTATUS=joined"


def test_under_a_real_systemd(machine):
    with real_systemd(machine, UNIT) as manager:

        def facts():
            return manager.show("quadpeer", "SubState", "ExecMainStatus", "NRestarts")

        assert manager.systemctl("start", "quadpeer").returncode != 0
        assert facts() == ["failed", "2", "0"]
        assert "--at" in manager.log

        set_position(machine, "59.9,10.7")
        machine.path(CONFIG).write_text(
            machine.path(CONFIG).read_text().replace("[handlers]\n", SLOW_HANDLER)
        )
        assert manager.systemctl("start", "quadpeer").returncode == 0, manager.log
        assert machine.status().state == "ready"
        assert http_status(machine, "127.0.0.1", 8420, "/metrics") == 200

        machine.sh(f"sed -i 's/^# role/role/' {CONFIG}")
        assert manager.systemctl("reload", "quadpeer").returncode == 0
        wait_for(lambda: "keys reloaded" in manager.log)
        assert machine.status().peer.tags == {"role": "cache"}

        manager.systemctl("kill", "--signal=KILL", "quadpeer")
        wait_for(lambda: facts() == ["running", "0", "1"])

        assert manager.show("quadpeer", "OOMPolicy") == ["continue"]
        with ThreadPoolExecutor(1) as caller:
            reply = caller.submit(machine.ask, lambda client: client.request("slow", b""))
            wait_for(machine.path("/var/lib/quadpeer/begun").exists)
            assert manager.systemctl("stop", "--no-block", "quadpeer").returncode == 0
            wait_for(lambda: "leaving" in manager.log)
            machine.path("/var/lib/quadpeer/finish").touch()
            assert reply.result().payload == b"4096\n"
        assert manager.systemctl("stop", "quadpeer").returncode == 0
        assert manager.show("quadpeer", "SubState", "Result") == ["dead", "success"]
        assert "stopped" in manager.log.splitlines()[-1]
        assert "warning" not in manager.log


def test_the_drop_ins_allow_port_53_and_node_js(machine):
    require("node")
    set_position(machine, "59.9,10.7")
    config, node = machine.path(CONFIG), '[handlers]\njs = ["node", "-p", "6 * 7"]\n'
    config.write_text('dns = "53"\n' + config.read_text().replace("[handlers]\n", node))
    jit, low_ports = (line for line in DROP_INS.splitlines() if line.startswith("install"))
    with real_systemd(machine, UNIT) as manager:

        def restart_with(line):
            machine.sh(f"{line} && cp {UNIT}.d/* /run/units/quadpeer.service.d")
            manager.systemctl("daemon-reload")
            assert manager.systemctl("restart", "quadpeer").returncode == 0, manager.log

        assert manager.systemctl("start", "quadpeer").returncode != 0
        assert manager.show("quadpeer", "ExecMainStatus", "NRestarts") == ["2", "0"]
        assert "CAP_NET_BIND_SERVICE" in manager.log

        restart_with(low_ports)
        with pytest.raises(RequestFailed):
            machine.ask(lambda client: client.request("js"))
        restart_with(jit)
        assert machine.ask(lambda client: client.request("js")).payload == b"42\n"
