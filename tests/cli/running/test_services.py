"""`run --service`, `--health` and `--handler`, from flags, the environment and the file."""

import asyncio
import contextlib
import os
import signal
import socket
from pathlib import Path

import pytest
from click.testing import CliRunner

import quadpeer
from quadpeer.api.offers import InstanceId
from quadpeer.api.results import PeerInfo
from quadpeer.cli.asking.control import status
from quadpeer.cli.running.run import run
from quadpeer.cli.running.services import Planned
from quadpeer.cli.running.settings import Settings
from quadpeer.cli.shell import output
from quadpeer.node.services.checks import parse_check
from tests.support import PATIENCE, eventually, free_port


def plan(*arguments):
    return Settings.of(run.make_context("run", ["--at=0,0", *arguments])).services


def test_flags_the_environment_and_the_file_agree(tmp_path, monkeypatch):
    url = "http://127.0.0.1/?a=1,b=2"
    expected = {
        InstanceId("web", port=80): Planned(health=parse_check("tcp", 80, {})),
        InstanceId("gpu"): Planned(health=parse_check(url, None, {})),
        InstanceId("say"): Planned(command=("echo", "a, b=c")),
        InstanceId("copy"): Planned(command=("cat",), capacity=2),
    }
    assert expected == plan(
        *("--service=WEB=80", "--service=gpu", "--health=Web=tcp", f"--health=gpu={url}"),
        *("--handler=say=echo 'a, b=c'", "--handler=copy=cat", "--capacity=Copy=2"),
    )
    (config := tmp_path / "peer.toml").write_text(
        "services = { Web = 80, gpu = true, off = false }\n"
        f'health = {{ web = "tcp", gpu = "{url}" }}\n'
        'handlers = { say = ["echo", "a, b=c"], copy = "cat" }\n'
        "capacity = { copy = 2 }"
    )
    assert plan(f"--config={config}") == expected
    monkeypatch.setenv("QUADPEER_SERVICE", "web=80, gpu")
    monkeypatch.setenv("QUADPEER_HEALTH", f"gpu={url},web=tcp")
    monkeypatch.setenv("QUADPEER_HANDLER", "say=echo 'a, b=c'\ncopy=cat")
    monkeypatch.setenv("QUADPEER_CAPACITY", "copy=2")
    assert plan() == expected


def test_a_program_is_relative_to_the_file(tmp_path):
    (tmp_path / "job").touch(0o700)
    (tmp_path / "peer.toml").write_text('handler = "job=./job ./a"')
    job = plan(f"--config={tmp_path}/peer.toml")[InstanceId("job")]
    assert job.command == (f"{tmp_path}/job", "./a")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--service=a_b"], "--service: 'a_b' is no service's name"),
        (["--service=web=http"], "--service web: a service's port"),
        (["--service=web", "--service=WEB=2"], "given twice"),
        (["--service=web", "--health=wbe=tcp"], "did you mean 'web'"),
        (["--service=web", "--health=web=tcp"], "needs the service's port"),
        (["--handler=cat"], "write NAME=COMMAND"),
        (["--handler=job="], "is empty"),
        (["--handler=job=echo 'a"], "no closing quotation"),
        (["--handler=job=no-such-program"], "is not found"),
        ([f"--handler=job={__file__}"], "is not executable"),
        (["--handler=job=cat", "--insecure"], "would let anyone run"),
        (["--handler=job=cat", "--capacity=job"], "write NAME=N"),
        (["--handler=job=cat", "--capacity=job=0"], "--capacity job: a capacity must be from 1"),
        (["--handler=job=cat", "--capacity=jbo=1"], "did you mean 'job'"),
        (["--service=web=80", "--capacity=web=1"], "no --handler answers it"),
        (["--spread=5km"], "--spread '5km' has a unit"),
        (["--space=geo", "--spread=-1km"], "not negative"),
        (["--dns=a b"], "is not an address"),
        ([f"--service=s{n}" for n in range(33)], "limit of 32"),
        ([f"--service={n:063}" for n in range(20)], "one datagram"),
    ],
)
def test_mistakes_are_named_before_anything_starts(arguments, message, monkeypatch):
    monkeypatch.setattr("quadpeer.cli.running.daemon.configure_logging", lambda *_: None)
    monkeypatch.setattr("quadpeer.cli.running.daemon.run_loop", asyncio.run)
    monkeypatch.delattr("quadpeer.cli.running.daemon.stop_signal")
    with pytest.raises(quadpeer.InvalidInput, match=message):
        run.main(["--at=0,0", *arguments], standalone_mode=False)


def test_columns_appear_only_with_services(capsys):
    plain = PeerInfo("a", (0, 0), "127.0.0.1:1")
    offers = {"web": {"port": 80}, "job": {"handler": True}}
    serving = PeerInfo("b", (0, 0), "127.0.0.1:2", services=offers, endpoint="127.0.0.1:80")
    for peers in ([plain], [plain, serving]):
        output.print_peers(peers, "unit")
        output.print_csv(peers, "unit", 2)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].endswith("ADDRESS") and lines[2].endswith('"tags"')
    assert lines[4].split()[-2:] == ["SERVICES", "ENDPOINT"]
    assert lines[7] == lines[2] + ',"services","endpoint"'
    assert lines[9].endswith('"job web=80","127.0.0.1:80"')


async def test_a_reload_applies_edits(run_peer, tmp_path):
    (config := tmp_path / "peer.toml").write_text("insecure = true\nservices = { a = 1, b = 2 }")
    process = run_peer("p", "0,0", "--config", config)

    async def reload(text, outcome):
        config.write_text(text)
        process.popen.send_signal(signal.SIGHUP)
        process.wait_for(outcome)
        shown = await asyncio.to_thread(CliRunner().invoke, status, ["--via", process.address])
        return [" ".join(line.split()) for line in shown.output.split("\n\n")[1].splitlines()[1:]]

    assert process.address
    # It still runs with no key, whatever the file now says.
    assert await reload('handler = "c=cat"', "let anyone run") == ["a=1 healthy", "b=2 healthy"]
    port = free_port()
    edited = f'services = {{ b = 3, c = {port} }}\nhealth = "c=tcp"'
    assert await reload(edited, "a service is unhealthy") == [
        "b=3 healthy",
        f"c={port} unhealthy: 127.0.0.1:{port}: connection refused",
    ]


async def test_commands_answer_and_die_with_their_peer(run_peer, tmp_path):
    file = tmp_path / "pid"
    slow = f"slow=sh -c 'setsid sleep 60 & echo $! >{file}; wait'"
    process = run_peer("p", "0,0", "--handler", "shout=tr a-z A-Z", "--handler", slow)
    async with quadpeer.connect(process.address, timeout=PATIENCE) as client:
        assert (await client.request("shout", b"$(hello)")).payload == b"$(HELLO)"
        asking = asyncio.create_task(client.request("slow", b""))
        child = Path("/proc", await eventually(lambda: file.exists() and file.read_text().strip()))
        assert child.exists()
        process.stop(signal.SIGKILL)
        await eventually(lambda: not child.exists(), 30)
        asking.cancel()
        await asyncio.gather(asking, return_exceptions=True)


async def test_the_start_waits_for_no_check_and_an_edited_one_leaves_no_gap(run_peer, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        port = server.getsockname()[1]
        text = f'services = {{ web = {port}, dead = {free_port()} }}\nhealth = ["dead=tcp", '
        (config := tmp_path / "peer.toml").write_text(text + '"web=tcp"]')
        process = run_peer("p", "0,0", "--config", config, period=10 * PATIENCE)
        async with quadpeer.connect(process.address) as client:
            process.wait_for("a service is healthy")
            server.accept()[0].close()
            config.write_text(text + f'"web=http://127.0.0.1:{port}/"]')
            process.popen.send_signal(signal.SIGHUP)
            process.wait_for("configuration reloaded")
            with server.accept()[0] as new_check:
                assert (await client.nearest("here", service="web")).peers
                new_check.sendall(b"HTTP/1.1 500 Oops\r\n\r\n")
                process.wait_for("HTTP status 500")
            assert not (await client.nearest("here", service="web")).peers


async def test_the_limit_of_open_files_is_raised_but_not_for_commands(run_peer):
    port = free_port()
    options = "--http", port, "--handler", "limit=sh -c 'ulimit -n'"
    process = run_peer("p", "0,0", *options, prefix=["prlimit", "--nofile=64:1024"])
    starved = run_peer("q", "0,0", prefix=["prlimit", "--nofile=64:256"])
    process.wait_for("reachable at")
    with contextlib.ExitStack() as idlers:
        for _ in range(250):
            idlers.enter_context(socket.create_connection(("127.0.0.1", port)))
        await eventually(lambda: len(os.listdir(f"/proc/{process.popen.pid}/fd")) > 250)
        async with quadpeer.connect(process.address, timeout=PATIENCE) as client:
            assert (await client.request("limit", b"")).payload == b"64\n"
    assert "open files" not in process.stderr
    starved.wait_for("the limit of open files is low")
