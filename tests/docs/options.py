"""docs/options.md, as the commands give it. `scripts/options` writes it."""

import click

from quadpeer.cli.commands import quadpeer
from tests.support import ROOT

PAGE = ROOT / "docs/options.md"
_HEAD = """# Options

Every command and option, as `--help` gives them. [Commands](commands.md) has examples and the JSON.
A variable in the last column sets that option from the environment.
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


def render():
    every = commands()
    shared = list(_rows(every["status"]))
    parts = [_HEAD, "## Every command that asks a peer\n", _table(shared) + "\n"]
    for name, command in every.items():
        rows = list(_rows(command))
        asks = all(row in rows for row in shared)
        usage = " ".join([name, *command.collect_usage_pieces(click.Context(command))[1:]])
        summary = command.get_short_help_str(200) + " It asks a peer." * asks
        parts.append(f"## {name}\n\n`quadpeer {usage}`: {summary}\n")
        if own := [row for row in rows if not asks or row not in shared]:
            parts.append(_table(own) + "\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render())
