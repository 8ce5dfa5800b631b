"""The reference names every option, export, method, argument and route."""

import dataclasses
import inspect
import re

import click
import pytest

import quadpeer
from quadpeer.api.results import COUNTERS
from quadpeer.protocol.links.placement import TRANSITIONS, Phase, Trigger
from quadpeer.web import api
from tests.docs import generated
from tests.lan.manual import section
from tests.support import ROOT

LIBRARY = (ROOT / "docs/reference/library.md").read_text()
LIBRARY += section("reference/json.md", "Status")
INTERNAL = {"from_json", "own_json", "count", "index"}


def missing_from(text, exports):
    """Names count only where they stand as code."""
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    names = set(exports)
    for value in exports.values():
        if inspect.isclass(value) and not issubclass(value, Exception):
            members = {
                n: m for n, m in inspect.getmembers(value) if n[0] != "_" and n not in INTERNAL
            }
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            names |= {*members, *(field.name for field in fields)}
            functions = [*filter(inspect.isfunction, members.values())]
            functions += [value.__init__] * (value is quadpeer.Peer)
        else:
            functions = [value] * inspect.isfunction(value)
        names |= {name for f in functions for name in inspect.signature(f).parameters}
    return sorted(names - words - {"self", "filters"})


def exports():
    return {name: getattr(quadpeer, name) for name in quadpeer.__all__}


def test_the_library_page_has_every_export_member_and_argument():
    assert missing_from(LIBRARY, exports()) == []


@pytest.mark.parametrize("name", ["Exited", "withdraw", "margin", "in_area"])
def test_one_that_is_missing_shows(name):
    assert missing_from(LIBRARY.replace(name, "x"), exports()) == [name]


def stale_pages():
    return [path.name for path, text in generated.pages().items() if path.read_text() != text]


def test_the_generated_pages_are_current():
    assert stale_pages() == [], "run scripts/docs"


def test_a_new_option_or_transition_shows(monkeypatch):
    command = generated.commands()["peers"]
    monkeypatch.setattr(command, "params", [*command.params, click.Option(["--new"], help="New.")])
    monkeypatch.setitem(TRANSITIONS, (Phase.ISOLATED, Trigger.FOUND), (Phase.FOUNDER, "New."))
    assert stale_pages() == ["options.md", "membership.md"]


def test_every_option_says_what_it_means():
    every = [
        (n, o) for n, command in generated.commands().items() for o in generated.options_of(command)
    ]
    assert [(name, option.name) for name, option in every if not option.help] == []


def test_the_http_page_has_every_route():
    page = (ROOT / "docs/reference/http.md").read_text()
    assert [route.path for route in api.routes(None, None) if f"`{route.path}" not in page] == []


def test_troubleshooting_quotes_real_messages():
    source = "".join(file.read_text() for file in (ROOT / "quadpeer").rglob("*.py"))
    table = (ROOT / "docs/reference/troubleshooting.md").read_text()
    messages = re.findall(r"^\| `([^`]+)` \|", table, re.MULTILINE)
    assert len(messages) > 50
    assert [m for m in messages if not all(part in source for part in re.split(r"\d+", m))] == []


def test_the_alerts_name_real_metrics():
    text = section("reference/http.md", "Metrics") + section("guide/monitoring.md", "Alert")
    source = (ROOT / "quadpeer/web/metrics.py").read_text()
    named = set(re.findall(r"quadpeer_([a-z_]+?)(?:_total)?\b", text))
    assert len(named) > 12
    assert [n for n in named - COUNTERS.keys() if not re.search(f'"(quadpeer_)?{n}"', source)] == []
