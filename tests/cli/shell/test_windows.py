"""What Windows lacks or does otherwise, imitated here. It does not replace a run on Windows."""

import asyncio
import os
import runpy
import signal
import subprocess
import sys

import click
import pytest
import structlog

import quadpeer
from quadpeer import limits
from quadpeer.cli import commands
from quadpeer.cli.running import daemon
from quadpeer.cli.shell.loops import run_on_asyncio
from tests.support import ENVIRONMENT, PATIENCE, free_port

WITH_LESS = """
import asyncio, signal, socket, sys

def unsupported(*_):
    raise NotImplementedError

asyncio.SelectorEventLoop.add_signal_handler = unsupported
pair = socket.socketpair()
socket.socketpair = lambda: pair
del signal.SIGHUP, signal.SIGTTOU, socket.AF_UNIX
sys.modules["uvloop"] = None

from quadpeer.cli import main
main()
"""


def test_a_peer_runs_and_leaves_without_uvloop_sighup_unix_sockets_or_loop_signals():
    command = [sys.executable, "-c", WITH_LESS, "run", "--at=0,0", "--listen=127.0.0.1:0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=ENVIRONMENT | {"NOTIFY_SOCKET": "@none"}, **pipes) as peer:
        banner = peer.stdout.readline()
        peer.send_signal(signal.SIGINT)
        log = peer.communicate(timeout=PATIENCE)[1]
    assert ("reachable at" in banner, "stopped" in log, peer.returncode) == (True, True, 0), log


@pytest.mark.parametrize("starts_processes", [False, True])
def test_the_selector_loop_is_chosen_unless_pipes_are_needed(monkeypatch, starts_processes):
    class Chosen(asyncio.SelectorEventLoop):
        pass

    async def is_chosen():
        return isinstance(asyncio.get_running_loop(), Chosen)

    monkeypatch.setattr(asyncio, "SelectorEventLoop", Chosen)
    monkeypatch.setattr(sys, "platform", "win32")
    assert run_on_asyncio(is_chosen(), starts_processes=starts_processes) != starts_processes


@pytest.mark.parametrize(("platform", "colors"), [("linux", True), ("win32", False)])
def test_a_terminal_gets_colours_except_on_windows(monkeypatch, platform, colors):
    asked = {}
    monkeypatch.setattr(structlog.dev, "ConsoleRenderer", lambda **options: asked.update(options))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(sys, "platform", platform)
    daemon._Formatter("console")
    assert asked["colors"] is colors


def test_click_is_told_not_to_expand_wildcards(monkeypatch):
    asked = {}
    monkeypatch.setattr(click.Group, "main", lambda _, **options: asked.update(options))
    with pytest.raises(SystemExit):
        commands.dispatch()
    assert asked["windows_expand_args"] is False


def test_a_sockets_error_is_named_although_strerror_does_not_know_it(monkeypatch):
    monkeypatch.setattr(os, "strerror", lambda _: "Unknown error")
    with pytest.raises(quadpeer.Unreachable, match="connection refused"):
        asyncio.run(quadpeer.connect(f"127.0.0.1:{free_port()}").status())


def test_the_limits_fit_the_selector_loops_512_sockets(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    there = runpy.run_path(limits.__file__)
    sockets = sum(value for name, value in there.items() if name.endswith("CONNECTIONS"))
    assert sockets + there["CRAWL_CONNECTIONS"] + there["INSTANCES"] < 500
