"""Wrong input, the environment and the config file. These call `main` in this process."""

import logging
import signal
import socket
import sys
from types import SimpleNamespace

import click
import pytest

from quadpeer import cli as commands
from quadpeer.api.addresses import format_address, parse_address
from quadpeer.api.key_file import write_new_key
from quadpeer.cli.running import run
from tests.support import free_port


@pytest.fixture
def main(monkeypatch, capsys, tmp_path):
    """Gives the exit status and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run.daemon, "configure_logging", lambda *_: None)
    monkeypatch.setattr(logging, "lastResort", None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["quadpeer", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            commands.main()
        out, err = capsys.readouterr()
        assert not (exit.value.code and out)
        return exit.value.code or 0, err

    changed = signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGTTOU
    handlers = {number: signal.getsignal(number) for number in changed}
    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def settings(main, monkeypatch):
    """What `quadpeer run` would make its Peer with."""

    def call(*arguments):
        made = {}

        def make(at, **options):
            made.update(options, at=at)
            return SimpleNamespace(space=options["space"], check_fit=lambda *_: None)

        monkeypatch.setattr("quadpeer.cli.running.settings.Peer", make)
        monkeypatch.setattr(run.daemon, "run_loop", lambda serving: serving.close())
        assert main("run", *arguments) == (0, "")
        return made

    return call


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("serch 0,0", "did you mean 'search'?"),
        ("search", "Missing argument 'POS'"),
        ("search 0,0 --trce", "--trace"),
        ("search -1,2 -3,4", "extra argument (-3,4)"),
        ("search 0;0", "not a position"),
        ("search -inf,0", "finite"),
        ("search 0,0 --via 127.0.0.1:70000", "port"),
        ("search 0,0 --via 127.0.0.999", "not an address"),
        ("search 0,0 --via http://x", "not an address"),
        ("search 0,0 --timeout nan", "timeout"),
        ("search 0,0 --key-file missing", "cannot read the key file"),
        ("nearest 0,0 -k -1", "k must be"),
        ("nearest 0,0 --tag role", "KEY=VALUE"),
        ("within 0,0", "either a position and a radius"),
        ("within 0,0 --radius -5", "not negative"),
        ("within 0,0 --radius 5parsecs", "unknown unit"),
        ("send 0,0 " + "x" * 769, "the limit is 768"),
        ("check --wait -1", "--wait"),
        ("run", "Missing option '--at'"),
        ("run --at 59.9,10.7", "use the geo space"),
        ("run --at 0,0 --space flat", "unknown space"),
        ("run --at 0,0 --period 0", "period"),
        ("run --at 0,0 --name a\x1bb", "'a\\x1bb' has a control character"),
        ("run --at 0,0 --listen 0.0.0.0", "--insecure"),
        ("run --at 0,0 --listen 127.0.0.1:0 --advertise 0.0.0.0", "cannot advertise"),
        ("run --at 0,0 --join [::1", "not an address"),
        ("run --at 0,0 --http :http", "not an address"),
        ("run --at 0,0 --config missing.toml", "missing.toml"),
        ("cluster --peers 0", "--peers"),
        ("cluster --peers 501", "quadpeer simulate"),
        ("cluster --base-port 65530", "past port 65535"),
        ("cluster --from missing.csv", "missing.csv"),
        ("simulate --loss 1", "--loss"),
        ("simulate --space geo --dimensions 3", "--dimensions"),
        ("keygen .", "never overwritten"),
        ("keygen no/such/folder", "cannot write"),
    ],
    ids=lambda value: value[:30],
)
def test_wrong_input_gets_one_line_and_status_2(main, command, cause):
    status, error = main(*command.split(" "))
    assert (status, error.count("\n")) == (2, 1)
    assert cause in error


def test_a_peer_that_is_not_there_gets_one_line_and_status_1(main):
    address = f"127.0.0.1:{free_port()}"
    for command in ("status", "check", "watch", "leave", "peers"):
        assert main(command, "--via", address) == (
            1,
            f"quadpeer: no peer at {address} (connection refused)\n",
        )


def test_a_listener_that_never_answers_runs_into_the_timeout(main):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = format_address(mute.getsockname())
        status, error = main("status", "--via", address, "--timeout", 0.2)
        assert (status, error.count("\n"), address in error) == (1, 1, True)
        status, error = main("run", "--at", "0,0", "--listen", address)
        assert (status, error) == (
            1,
            f"quadpeer: cannot listen on {address}: the port is already in use\n",
        )


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("host", ("host", 7420)),
        ("10.0.0.1:9", ("10.0.0.1", 9)),
        ("[::1]", ("::1", 7420)),
        ("[0::1]:9", ("::1", 9)),
        ("::1", ("::1", 7420)),
    ],
)
def test_addresses_can_be_pasted_back(text, address):
    assert parse_address(text) == parse_address(format_address(address)) == address


def test_every_command_has_an_example():
    context = click.Context(commands.quadpeer)
    for name in commands.quadpeer.list_commands(context):
        assert (
            f"quadpeer {name}"
            in commands.quadpeer.get_command(context, name).help.partition("Example")[2]
        )


def test_a_flag_wins_over_the_environment_which_wins_over_the_file(settings, tmp_path, monkeypatch):
    (tmp_path / "peer.toml").write_text(
        'at = [0.5, 1]\nname = "file"\nperiod = 2\ncluster = "file"'
    )
    monkeypatch.setenv("QUADPEER_CONFIG", "peer.toml")
    monkeypatch.setenv("QUADPEER_NAME", "environment")
    monkeypatch.setenv("QUADPEER_PERIOD", "3")
    monkeypatch.setenv("QUADPEER_JOIN", "a:1, b:2")
    monkeypatch.setenv("QUADPEER_TAG", "a=1,2 b=x y")
    made = settings("--period", 4)
    assert [made[key] for key in ("at", "cluster", "name", "period")] == [
        "0.5,1",
        "file",
        "environment",
        4,
    ]
    assert (made["join"], made["tags"]) == (("a:1", "b:2"), {"a": "1,2", "b": "x y"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_file_saved_on_windows(settings, tmp_path, encoding):
    lines = ['at = "-1,2"', 'name = "Köln"', 'join = "seed"', 'key_file = "k"', "discover = true"]
    text = "\r\n".join([*lines, "[tags]", "rack = 7", ""])
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/peer.toml").write_bytes(text.encode(encoding))
    made = settings("--config", "etc/peer.toml")
    assert (made["name"], made["join"], made["tags"]) == ("Köln", ("seed",), {"rack": "7"})
    assert (made["key_file"], made["discover"]) == ("etc/k", True)


def test_a_key_on_the_command_line_overrides_insecure_in_the_file(settings, tmp_path):
    write_new_key(tmp_path / "key")
    (tmp_path / "peer.toml").write_text('at = "0,0"\ninsecure = true')
    made = settings("--config", "peer.toml", "--key-file", "key")
    assert (made["key_file"], made["insecure"]) == ("key", False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('lisen = "x"', "unknown key 'lisen'; did you mean 'listen'?"),
        ('period = "soon"', "'period': 'soon' is not a valid float"),
        ("name = [1]", "'name': expected a single value"),
        ('state-dir = "C:\\quadpeer"', "single quotes"),
        ("at = ", "not valid TOML"),
        ('key-file = "~no-such-user/key"', "'key-file'"),
        ('key-file = "a\\u0000b"', "'key-file'"),
        ('insecure = "perhaps"', "'insecure'"),
    ],
)
def test_a_wrong_config_file_names_the_key(main, tmp_path, text, cause):
    (tmp_path / "peer.toml").write_text(text)
    status, error = main("run", "--config", "peer.toml")
    assert (status, error.count("\n")) == (2, 1)
    assert error.startswith("quadpeer: peer.toml")
    assert cause in error
