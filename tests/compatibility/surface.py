"""What a version shows its users, as lines of text. It runs under every version.

As a program it reads the names of some parts, and prints their lines. A later version may add
lines, and must lose none. Those that start with `NEEDS` are the reverse: they may go, and not come.
"""

import csv
import dataclasses
import enum
import inspect
import io
import json
import sys
import tempfile
import types
import typing
import urllib.request
from pathlib import Path
from unittest import mock

import click

import quadpeer
from tests.compatibility.host import Host

NEEDS = "needs"
_PATIENCE = 60


def breaches(released, current):
    """The lines that show where `current` would break a user of `released`."""
    lost = [line for line in set(released) - set(current) if not line.startswith(NEEDS)]
    demanded = [
        line
        for line in set(current) - set(released)
        if line.startswith(NEEDS) and line.partition(": ")[2] in released
    ]
    return sorted([*(f"lost: {line}" for line in lost), *(f"new: {line}" for line in demanded)])


def exports():
    for name in quadpeer.__all__:
        yield f"export {name}"
        value = getattr(quadpeer, name, None)
        if inspect.isclass(value):
            yield from _members(name, value)
        elif callable(value):
            yield from _signature(name, value)
    for made in quadpeer.Peer((0.5, 0.5)), quadpeer.connect():
        yield from (f"{type(made).__name__}.{name}" for name in _names(made) if name[0] != "_")


def _names(thing):
    """Unlike `dir`, this has the names that are hidden from tab completion, which must stay too."""
    return sorted(type.__dir__(thing) if inspect.isclass(thing) else object.__dir__(thing))


def _members(name, cls):
    yield from (
        f"{name} is a {base.__name__}"
        for base in cls.__mro__
        if base.__name__ in quadpeer.__all__ or base.__module__ == "builtins"
    )
    for member in {*_names(cls), *dir(cls)}:
        value = getattr(cls, member, None)
        is_ours = (getattr(value, "__module__", None) or "").startswith("quadpeer")
        if is_ours and inspect.isroutine(value) and (member[0] != "_" or member.endswith("__")):
            yield from _signature(f"{name}.{member}", value)
        elif member[0] != "_":
            yield f"{name}.{member}" + (f" = {value!r}" if isinstance(value, str) else "")
    if dataclasses.is_dataclass(cls):
        yield from _fields(name, cls)


def _signature(name, function):
    yield name
    yield f"{name} is {'a coroutine' if inspect.iscoroutinefunction(function) else 'not awaited'}"
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
            yield f"{name} takes {p.name}="
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.POSITIONAL_ONLY):
            yield f"{name} takes {p.name} in place {place}"
        if p.default is not p.empty:
            yield f"{name} has the default {p.name}={p.default!r}"
        elif p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{NEEDS} {p.name}: {name}"


def _fields(name, cls):
    for place, field in enumerate(dataclasses.fields(cls)):
        yield f"{name} has the field {field.name} in place {place}"


def commands():
    for name, command in _commands().items():
        yield name
        for place, param in enumerate(command.params):
            is_option = isinstance(param, click.Option)
            for word in (
                (*param.opts, *param.secondary_opts) if is_option else [f"argument {place}"]
            ):
                yield from _parameter(f"{name} {word}", param.to_info_dict())
                if param.required:
                    yield f"{NEEDS} {word}: {name}"


def _commands():
    from quadpeer.cli import quadpeer as group

    context = click.Context(group)
    named = {f"quadpeer {n}": group.get_command(context, n) for n in group.list_commands(context)}
    return {"quadpeer": group} | named


def _parameter(name, info):
    yield name
    yield f"{name} takes {'no' if info.get('is_flag') else 'a'} value"
    yield from (f"{name} takes {choice}" for choice in info["type"].get("choices", ()))
    if name == "quadpeer simulate --start":  # it takes a file too, so click does not know these
        from quadpeer.sim.starts import STARTS

        yield from (f"{name} takes {kind}" for kind in STARTS)
    if info["multiple"]:
        yield f"{name} may be repeated"
    if info["envvar"]:
        yield f"{name} is read from {info['envvar']}"
    # An option that has become repeatable keeps its default, as a list of one.
    default = info["default"]
    default = default[0] if isinstance(default, list) and len(default) == 1 else default
    if isinstance(default, str | int | float):
        yield f"{name} has the default {default}"


def wire():
    """Each message's fields, by place and type. Their names are not sent, so those may change."""
    from quadpeer.wire import VERSION
    from quadpeer.wire.datagrams import KINDS

    yield f"wire version {VERSION}"
    for message, kind in KINDS.items():
        yield (name := f"message {kind}")
        hints = typing.get_type_hints(message)
        for place, field in enumerate(dataclasses.fields(message)):
            yield from _types(f"{name} field {place}", hints[field.name], KINDS)
            if field.default is dataclasses.MISSING:
                yield f"{NEEDS} field {place}: {name}"


def _types(path, hint, kinds):
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        for choice in typing.get_args(hint):
            yield from _types(path, choice, kinds)
    elif parts := typing.get_args(hint) or _fields_of_tuple(hint):
        for place, part in enumerate(parts):
            yield from _types(f"{path}.{place}", part, kinds)
    elif isinstance(hint, enum.EnumType):
        yield from (f"{path} may be {case.value}" for case in hint)
    elif hint in kinds:
        yield f"{path} may be message {kinds[hint]}"
    elif hint is not ...:
        yield f"{path} may be {hint.__name__ if hint.__module__ == 'builtins' else 'a record'}"


def _fields_of_tuple(hint):
    return list(typing.get_type_hints(hint).values()) if hasattr(hint, "_fields") else []


def answers():
    """The JSON of the commands and of the HTTP routes, from the middle one of three live peers."""
    host, seeds = Host(), []
    for name, position in {"middle": (0, 0), "low": (-50, -50), "high": (50, 50)}.items():
        options = {"space": "geo", "period": 0.1, "tags": {"role": "cache"}, "join": seeds[:1]}
        seeds.append(host.start(position, name=name, **options))
    if hasattr(quadpeer.Peer, "offer"):
        host.offer_echo("middle")
        host.peer("middle", "offer", "web", port=80)
    assert host.command("check", "--expect=3", "--wait", _PATIENCE, "--via", seeds[0])[0] == 0
    yield from _routes(host, host.peers["middle"])
    with tempfile.TemporaryDirectory() as folder:
        yield from _printed(host, seeds, Path(folder))


def _routes(host, peer):
    from aiohttp import web

    from quadpeer.web.server import serve

    server = serve("127.0.0.1:0", lambda: peer)
    with mock.patch.object(web, "AppRunner", wraps=web.AppRunner) as runner:
        url = host.wait(server.__aenter__()).rstrip("/")
    get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    for route in runner.call_args.args[0].router.routes():
        path = route.resource.canonical
        if path.startswith("/static/"):  # only the version's own page asks for these
            continue
        yield f"{route.method} {path}"
        if route.method == "GET" and path != "/v1/resolve":  # that one needs a service
            with get(f"{url}{path}?at=1,1&radius=9000km&trace=1", timeout=_PATIENCE) as response:
                yield from _body(f"GET {path}", response)
    host.wait(server.__aexit__(None, None, None))


def _body(name, response):
    kind = response.headers.get_content_type()
    yield f"{name} gives {kind}"
    if kind == "application/json":
        yield from _keys(f"{name} gives ", json.load(response))
    elif kind == "text/plain":
        lines = response.read().decode().splitlines()
        yield from (f"{name} gives {line}" for line in lines if line.startswith("# TYPE"))


def _printed(host, addresses, folder):
    via = "--via", addresses[0]
    (site_file := folder / "sites.csv").write_text("name,lat,lon\nOslo,59.9,10.7\nBergen,,\n")
    examples = [
        ("sites", site_file),
        ("request", "echo", "job", *via),
        ("simulate", "--peers=2"),
        ("search", "1,1", "--trace", *via),
        ("nearest", "1,1", *via),
        ("within", "1,1", "--radius=9000km", *via),
        ("peers", *via),
        ("send", "0,0", "for the watch", *via),
        ("status", *via),
        ("check", "--wait", _PATIENCE, *via),
        ("map", "--out", folder / "map.svg", *via),
        ("tags", *via),
        ("offer", "db=5432", *via),
        ("services", *via),
        ("drain", "db", *via),
        ("resume", "db", *via),
        ("withdraw", "db", *via),
        ("join", addresses[1], *via),
        ("move", "51,51", "--via", addresses[2]),
        ("leave", "--via", addresses[2]),
    ]
    known = _commands()
    for words in examples:
        if f"quadpeer {words[0]}" in known:
            yield from _keys(f"quadpeer {words[0]} prints ", _json(host, *words, "--json"))
    yield from _keys("GeoJSON has ", _json(host, "nearest", "1,1", "--format=geojson", *via))
    rows = csv.reader(host.command("nearest", "1,1", "--format=csv", *via)[1].splitlines())
    yield from (f"CSV has {column} in place {place}" for place, column in enumerate(next(rows)))

    class LeavesAtTheFirstLine(io.BytesIO):
        def write(self, data):
            if data:
                host.spawn(host.peers["middle"].leave())
            return super().write(data)

    events = host.command("watch", "--json", *via, output=LeavesAtTheFirstLine())[1]
    yield from _keys("quadpeer watch prints ", json.loads(events.splitlines()[0]))


def _json(host, *words):
    status, output, errors = host.command(*words)
    assert status == 0, (words, errors)
    return json.loads(output)


def _keys(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _keys(f"{path}.{key}", inner)
    elif isinstance(value, list):
        yield f"{path}: list"
        for inner in value:
            yield from _keys(f"{path}[]", inner)
    else:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"


PARTS = {part.__name__: part for part in (exports, commands, wire, answers)}

if __name__ == "__main__":
    print(json.dumps(sorted({line for part in json.load(sys.stdin) for line in PARTS[part]()})))
