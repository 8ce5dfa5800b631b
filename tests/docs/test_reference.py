"""The reference names every option, export, method, argument and route."""

import dataclasses
import inspect
import re

import click
import pytest

import quadpeer
from quadpeer.web import api
from tests.docs import options
from tests.support import ROOT

LIBRARY = (ROOT / "docs/library.md").read_text()
# What the commands and the server call. They take values that the library does not export.
INTERNAL = {"answer", "deliver", "follow", "from_json", "count", "index"}
INTERNAL |= {"call_at", "trace_at"}
INTERNAL |= {"answer_lost", "catalog", "chooser", "offering", "has_offered", "own_json"}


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


def test_the_options_page_is_current():
    assert options.PAGE.read_text() == options.render(), "run scripts/options"


def test_a_new_option_shows(monkeypatch):
    command = options.commands()["peers"]
    monkeypatch.setattr(command, "params", [*command.params, click.Option(["--new"], help="New.")])
    assert options.PAGE.read_text() != options.render()


def test_every_option_says_what_it_means():
    every = [
        (n, o) for n, command in options.commands().items() for o in options.options_of(command)
    ]
    assert [(name, option.name) for name, option in every if not option.help] == []


def test_the_http_page_has_every_route():
    page = (ROOT / "docs/http.md").read_text()
    assert [route.path for route in api.routes(None) if f"`{route.path}" not in page] == []
