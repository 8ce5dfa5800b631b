"""Services as tables of the config file, and `run --validate`."""

import sys

import pytest

from quadpeer.api.offers import InstanceId
from quadpeer.cli.running.run import run
from quadpeer.cli.running.settings import Settings
from quadpeer.errors import InvalidInput
from scripts.measure import fuzz_offers
from tests.support import cli


@pytest.fixture
def plan(tmp_path):
    def read(text, *flags):
        (path := tmp_path / "peer.toml").write_text(f'at = "0.5,0.5"\n{text}')
        settings = Settings.of(run.make_context("run", ["--config", str(path), *flags]))
        settings.make_peer()
        return settings.services

    return read


def test_a_table_has_every_setting(plan):
    ((id, service),) = plan(
        """[services.web]
        port = 443
        host = "10.0.0.50"
        weight = 2
        health = "https://10.0.0.50/healthz"
        interval = "5s"
        timeout = 2
        status = "200-399"
        server-name = "www.example.org"
        """
    ).items()
    assert (id, service.weight) == (("web", "10.0.0.50", 443), 2)
    check = service.health
    assert (check.interval, check.timeout, check.page.tls_name) == (5, 2, "www.example.org")
    assert check.page.statuses == set(range(200, 400))


@pytest.mark.parametrize(
    "text",
    [
        '[[services.web]]\nport = 80\n[[services.web]]\nport = 81\nhost = "::2"',
        'services = { web = [80, "[::2]:81"] }',
        'services.web = [{ port = "80" }, { port = 81, host = "[0::2]" }]',
        'service = ["web=80", "WEB=[::2]:81"]',
    ],
)
def test_several_endpoints_in_any_form(plan, text):
    assert list(plan(text)) == [("web", None, 80), ("web", "::2", 81)]


def test_a_flag_wins_over_a_table(plan):
    services = plan("[services.web]\nport = 80\nweight = 2", "--weight", "web=5")
    assert services[InstanceId("web", None, 80)].weight == 5


@pytest.mark.skipif(sys.platform == "win32", reason="runs no commands")
def test_a_program_is_found_beside_the_file(plan, tmp_path):
    (program := tmp_path / "is-up").touch(mode=0o755)
    (service,) = plan('[services.db]\nhealth = ["./is-up", "-q"]\nhandler = "./is-up a"').values()
    assert (service.health.command, service.command) == ((str(program), "-q"), (str(program), "a"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[services.web]\nprot = 80", "did you mean 'port'"),
        ("[services.web]\nport = 80\ndiscover = true", "above the first table"),
        ("[services.web]\nport = true", "port must be"),
        ("[services.web]\nport = 80.5", "port must be"),
        ('[services.web]\nhost = "10.0.0.5"', "needs a port"),
        ("[services.web]\nport = 80\nweight = 0", "weight must be"),
        ('[services.web]\nport = 80\ninterval = "5s"', "there is none"),
        ('[services.web]\nport = 80\nhealth = "pg_isready -q"', "a list of words"),
        ("[services.web]\nport = 80\ncapacity = 2", "needs a handler"),
        ("services = { web = [] }", "empty list"),
        ("weight = { web = 3 }\n[services.web]\nweight = 2", "in two places"),
        ("services.web = [{ port = 80 }, { port = 80, weight = 2 }]", "given twice"),
        ('services.web = [80, 81]\nhealth.web = "http://127.0.0.1/"', "one URL cannot check 2"),
        ('advertise = "10.0.0.1"\nservices.web = "127.0.0.1:80"', "cannot reach 127.0.0.1"),
        (f"services.web = {list(range(1, 66))}", "limit of 64"),
        ("validate = true", "unknown key"),
    ],
)
def test_a_mistake_is_named(plan, text, cause):
    with pytest.raises(InvalidInput, match=cause):
        plan(text)


def test_validate_binds_nothing_and_reads_the_key(tmp_path):
    config = tmp_path / "peer.toml"
    config.write_text('at = "0.5,0.5"\nlisten = "192.0.2.1"\nkey-file = "key"')
    result = cli("run", "--config", config, "--validate")
    assert (result.returncode, "key file" in result.stderr) == (2, True)
    cli("keygen", tmp_path / "key")
    assert cli("run", "--config", config, "--validate").stdout == "the configuration is valid\n"


@pytest.mark.parametrize("name", fuzz_offers.TARGETS)
def test_the_fuzz_targets_take_their_samples_and_each_prefix(name):
    target, samples = fuzz_offers.TARGETS[name]
    outcomes = {target(each[:length]) for each in samples for length in range(len(each) + 1)}
    assert outcomes == {None}
