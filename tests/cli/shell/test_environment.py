"""Options that come from the environment."""

import click
import pytest

from quadpeer.cli.commands import quadpeer as group
from quadpeer.cli.shell.options import FlagOnly
from tests.support import cli

COMMANDS = {
    name: group.get_command(click.Context(group), name) for name in group.list_commands(None)
}
REQUIRED = {"run": ["--at=0,0"], "send": ["0,0", "text"], "join": ["127.0.0.1"]}
REQUIRED |= {"search": ["0,0"], "nearest": ["0,0"], "move": ["0,0"]}
REQUIRED |= {"sites": ["sites.csv"], "request": ["web"], "offer": ["web"], "withdraw": ["web"]}
REQUIRED |= {"resolve": ["web"], "forget": ["a"], "keygen": ["cluster.key"]}
BOOLEANS = [
    pytest.param(name, option, id=f"{name} {option.opts[0]}")
    for name, command in COMMANDS.items()
    for option in command.params
    if getattr(option, "is_flag", False)
]
WORDS = dict.fromkeys(["1", "true", "True", "yes", "on"], True)
WORDS |= dict.fromkeys(["0", "false", "FALSE", "no", "off", ""], False)


def parse(name, *arguments):
    return COMMANDS[name].make_context(name, [*REQUIRED.get(name, []), *arguments]).params


@pytest.mark.parametrize(("name", "option"), BOOLEANS)
def test_each_boolean(monkeypatch, name, option):
    for word, meaning in WORDS.items():
        monkeypatch.setenv(f"QUADPEER_{option.opts[0][2:].upper().replace('-', '_')}", word)
        assert parse(name)[option.name] is (meaning and not isinstance(option, FlagOnly)), word
        assert parse(name, option.opts[0])[option.name] is True


def test_false_in_the_environment_wins_over_true_in_the_file(monkeypatch, tmp_path):
    (tmp_path / "peer.toml").write_text("insecure = true\ndiscover = false")
    config = f"--config={tmp_path}/peer.toml"
    assert (parse("run", config)["insecure"], parse("run", config)["discover"]) == (True, False)
    monkeypatch.setenv("QUADPEER_INSECURE", "false")
    assert parse("run", config)["insecure"] is False


def test_a_variable_that_changes_the_question_is_named(run_peer):
    peer = run_peer("peer", "0.5,0.5", "--tag", "role=db")
    env = {"QUADPEER_VIA": peer.address, "QUADPEER_TAG": "role=cache", "QUADPEER_K": "2"}
    filtered = cli("nearest", "0,0", "--json", env=env)
    assert '"peers": []' in filtered.stdout
    assert filtered.stderr.splitlines() == [
        "using -k 2, from QUADPEER_K in the environment",
        "using --tag role=cache, from QUADPEER_TAG in the environment",
    ]
    explicit = cli("nearest", "0,0", "--tag", "role=db", "-k", 1, env=env)
    assert (peer.address in explicit.stdout, explicit.stderr) == (True, "")
