"""SIGHUP: it never kills a peer, and applies what it can of the config file."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import quadpeer
from quadpeer.api.key_file import write_new_key
from tests.support import ENVIRONMENT, PATIENCE, QUADPEER, free_port, legitimate, wait_for


def ask(process, question, **options):
    async def asked():
        async with quadpeer.connect(process.address, **options) as client:
            return [await question(client)]

    return wait_for(asked)[0]


def tags(process, **options):
    return ask(process, lambda client: client.update_tags(), **options)


def reload(process, config, text, outcome="configuration reloaded"):
    """What it has logged since."""
    before = len(process.stderr)
    config.write_text(text)
    process.popen.send_signal(signal.SIGHUP)
    wait_for(lambda: outcome in process.stderr[before:])
    return process.stderr[before:]


@pytest.fixture
def config(tmp_path):
    (tmp_path / "peer.toml").write_text('tags = { role = "cache", rack = 7 }')
    return tmp_path / "peer.toml"


def catches_hangups(pid):
    status = dict(
        line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    return int(status["SigCgt"], 16) >> (signal.SIGHUP - 1) & 1


@pytest.mark.parametrize("program", [QUADPEER, [Path(sys.executable).with_name("quadpeer")]])
def test_hangups_from_the_start_to_the_exit(program, config, tmp_path):
    log = tmp_path / "log"
    command = [*program, "run", "--at=0,0", "--listen=127.0.0.1:0", "--config", config]
    with log.open("w") as output:
        peer = subprocess.Popen(command, stdout=output, stderr=output, env=ENVIRONMENT)

    def after_a_hangup(condition):
        peer.send_signal(signal.SIGHUP)
        return condition()

    try:
        wait_for(lambda: catches_hangups(peer.pid))
        wait_for(lambda: after_a_hangup(lambda: "configuration reloaded" in log.read_text()))
        peer.terminate()
        while after_a_hangup(peer.poll) is None:
            os.sched_yield()
    finally:
        peer.kill()
    assert peer.wait() == 0
    assert "Traceback" not in log.read_text()


def test_the_handler_is_in_place_before_anything_heavy_is_imported():
    script = "import sys, quadpeer.cli; print({'click', 'asyncio', 'msgpack'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_peer_imports_no_optional_extra_of_structlog(run_peer, tmp_path):
    (tmp_path / "rich.py").write_text("raise SystemExit('rich was imported')")
    assert run_peer("peer", "0,0", env={"PYTHONPATH": str(tmp_path)}).address


def test_a_client_command_still_ends_at_a_hangup(run_peer, spawn):
    watch = spawn("watch", "--via", run_peer("peer", "0,0").address)
    watch.wait_for("watching")
    assert watch.stop(signal.SIGHUP) == -signal.SIGHUP


def test_edits_are_applied_or_named_and_a_broken_file_changes_nothing(run_peer, config):
    peer = run_peer("peer", "0,0", "--config", config)
    ask(peer, lambda client: client.update_tags({"draining": "yes"}))

    edited = 'tags = { role = "db" }\nlog-format = "json"\ncluster = "other"\nname = "overridden"'
    assert '"settings": ["cluster"]' in reload(peer, config, edited, "need a restart")
    assert tags(peer) == {"role": "db", "draining": "yes"}

    for broken in ("at = ", "lisen = 1", 'space = "flat"', 'join = "["', 'http = ":x"'):
        reload(peer, config, f'tags = {{ role = "lost" }}\n{broken}', "stays as it was")
    assert tags(peer) == {"role": "db", "draining": "yes"}

    reload(peer, config, 'log-level = "warning"\ndiscover = true', "need a restart")
    assert peer.stop() == 0
    assert "stopped" not in peer.stderr


def test_the_environment_still_wins_and_keys_reload_beside_a_broken_file(run_peer, config):
    write_new_key(key := config.with_name("key"))
    options = "--config", config, "--key-file", key
    peer = run_peer("peer", "0,0", *options, env={"QUADPEER_TAG": "role=fixed"})
    peer.wait_for("reachable at")
    reload(peer, config, 'tags = { role = "db" }', "keys reloaded")
    key.unlink()
    write_new_key(key)
    reload(peer, config, "broken", "keys reloaded")
    assert tags(peer, key_file=key) == {"role": "fixed"}


def test_a_new_seed_is_joined_once_it_is_up(run_peer, config):
    peer, seed = run_peer("peer", "0,0", "--config", config), f"127.0.0.1:{free_port()}"
    peer.wait_for("reachable at")
    reload(peer, config, f'join = "{seed}"', "a new seed does not answer yet")
    run_peer("seed", "0.9,0.9", listen=seed)
    ask(peer, lambda client: legitimate(client, 2))
    assert "['join']" in reload(peer, config, "", "need a restart")


@pytest.mark.parametrize("name", ["peer.toml", "key"])
def test_a_file_that_hangs_holds_up_neither_queries_nor_the_stop(run_peer, config, name):
    write_new_key(key := config.with_name("key"))
    copy = config.with_name("copy")
    copy.write_bytes(key.read_bytes())
    peer = run_peer("peer", "0,0", "--config", config, "--key-file", key)
    peer.wait_for("reachable at")
    (hanging := config.with_name(name)).unlink()
    os.mkfifo(hanging)
    peer.popen.send_signal(signal.SIGHUP)
    with hanging.open("w"):  # returns once the peer has opened it too
        assert tags(peer, key_file=copy)["role"] == "cache"
        assert peer.stop() == 0


def test_sigterm_stops_a_start_that_hangs(run_peer, tmp_path):
    os.mkfifo(hanging := tmp_path / "peer.toml")
    peer = run_peer("peer", "0,0", "--config", hanging)
    with hanging.open("w"):
        peer.popen.terminate()
        assert peer.popen.wait(PATIENCE) == 0


SIGTERM_THAT_INTERRUPTS_NOTHING = """
import os, signal, sys, threading
from quadpeer.cli.shell.process import exit_at_once_on_sigterm

def take_the_signal():
    gate.acquire()
    signal.pthread_kill(threading.get_ident(), signal.SIGTERM)

exit_at_once_on_sigterm()
silent, _ = os.pipe()
gate = threading.Lock()
gate.acquire()
sys.setswitchinterval(1000)  # so the other thread goes on only once this one is in its read
threading.Thread(target=take_the_signal).start()
gate.release()
os.read(silent, 1)
sys.exit(1)
"""


def test_sigterm_stops_a_start_whose_hanging_call_it_does_not_interrupt():
    command = [sys.executable, "-c", SIGTERM_THAT_INTERRUPTS_NOTHING]
    assert subprocess.run(command, env=ENVIRONMENT, timeout=PATIENCE, check=False).returncode == 0
