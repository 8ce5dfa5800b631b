"""The parts of the manual that are generated from the code. `scripts/docs` writes them."""

import dataclasses
import re

import click

from quadpeer.cli.commands import quadpeer
from quadpeer.protocol.links.placement import TRANSITIONS, Phase, Trigger
from quadpeer.wire.layouts import KINDS
from tests.support import ROOT

DOCS = ROOT / "docs"
_OPTIONS = """# Options

This page lists every command and option, as `--help` gives them. [Commands](commands.md) has the
rules that they share. The variable in the last column sets that option from the environment.
"""
_MESSAGES = """# Messages

These are the messages that peers send each other. `quadpeer trace` shows them under these names,
and `quadpeer_messages_sent_total` counts them. [The wire format](../internals/wire.md) has their
encoding, and [troubleshooting](troubleshooting.md) explains the messages in the log.

| Message | Fields | Meaning |
|---|---|---|
"""


def commands():
    root = click.Context(quadpeer, info_name="quadpeer")
    return {name: quadpeer.get_command(root, name) for name in quadpeer.list_commands(root)}


def options_of(command):
    return [p for p in command.params if isinstance(p, click.Option) and not p.hidden]


def _rows(command):
    context = click.Context(command)
    for option in options_of(command):
        flag, meaning = (text.replace("|", r"\|") for text in option.get_help_record(context))
        variable = f"`{option.envvar}`" if option.envvar else ""
        yield f"| `{flag}` | {' '.join(meaning.split())} | {variable} |"


def _table(rows):
    return "\n".join(["| Option | Meaning | Environment |", "|---|---|---|", *rows])


def options():
    every = commands()
    shared = list(_rows(every["status"]))
    parts = [_OPTIONS, "## Every command that asks a peer\n", _table(shared) + "\n"]
    for name, command in every.items():
        rows = list(_rows(command))
        asks = all(row in rows for row in shared)
        usage = " ".join([name, *command.collect_usage_pieces(click.Context(command))[1:]])
        summary = command.get_short_help_str(200) + " It asks a peer." * asks
        parts.append(f"## {name}\n\n`quadpeer {usage}`: {summary}\n")
        if own := [row for row in rows if not asks or row not in shared]:
            parts.append(_table(own) + "\n")
    return "\n".join(parts)


def messages():
    def row(message):
        fields = ", ".join(field.name for field in dataclasses.fields(message))
        meaning = " ".join(message.__doc__.split("\n\n")[0].split())
        return f"| {message.__name__} | {fields} | {meaning} |\n"

    return _MESSAGES + "".join(map(row, KINDS))


def placement():
    """Leaving is possible from every state, so it is drawn once."""
    changes = [(*key, *to) for key, to in TRANSITIONS.items() if key[1] is not Trigger.LEAVE]
    arrows = [f"    {a.name.lower()} --> {b.name.lower()}: {why.value}" for a, why, b, _ in changes]
    leave = Trigger.LEAVE.value, TRANSITIONS[Phase.MEMBER, Trigger.LEAVE][1]
    lines = ["```mermaid", "stateDiagram-v2", "    [*] --> member", *arrows]
    lines += [f"    any --> leaving: {leave[0]}", "```", ""]
    lines += ["| State | `status` shows | Meaning |", "|---|---|---|"]
    lines += [f"| {p.name.lower()} | `{p.shown.value}` | {p.meaning} |" for p in Phase]
    lines += ["", "| From | When | To | Why |", "|---|---|---|---|"]
    lines += [
        f"| {a.name.lower()} | {t.value} | {b.name.lower()} | {r} |" for a, t, b, r in changes
    ]
    return "\n".join([*lines, f"| any | {leave[0]} | leaving | {leave[1]} |\n"])


def pages():
    membership = DOCS / "internals/membership.md"
    marked = r"(?s)(?<=<!-- generated: placement -->\n).*?(?=<!-- end -->)"
    return {
        DOCS / "reference/options.md": options(),
        DOCS / "reference/messages.md": messages(),
        membership: re.sub(marked, lambda _: placement(), membership.read_text()),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
