"""The group of all commands, and how a failure of one is reported."""

import contextlib
import io
import os
import sys
from importlib import import_module
from typing import NoReturn, TextIO

import click

from quadpeer import __version__
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.query.values import inert

# A command's module is imported when it is used, so that a client command starts quickly.
_MODULES = {
    "run": "running.run",
    "cluster": "trying.cluster",
    "simulate": "trying.simulate",
    "sites": "trying.sites",
    "search": "asking.queries",
    "nearest": "asking.queries",
    "within": "asking.queries",
    "peers": "asking.queries",
    "send": "asking.queries",
    "request": "asking.request",
    "resolve": "asking.request",
    "services": "asking.services",
    "offer": "asking.services",
    "withdraw": "asking.services",
    "drain": "asking.services",
    "resume": "asking.services",
    "forget": "asking.services",
    "status": "asking.control",
    "check": "asking.check",
    "trace": "asking.trace",
    "scramble": "trying.scramble",
    "map": "trying.map",
    "watch": "asking.watch",
    "move": "asking.control",
    "tags": "asking.control",
    "join": "asking.control",
    "leave": "asking.control",
    "keygen": "running.setup",
    "completion": "running.setup",
}


def load(name: str | None) -> click.Command | None:
    if name not in _MODULES:
        return None
    command: click.Command = getattr(import_module(f"quadpeer.cli.{_MODULES[name]}"), name)
    return command


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_MODULES, *self.commands]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if command := load(cmd_name) or self.commands.get(cmd_name):
            return command
        if not ctx.resilient_parsing and not cmd_name.startswith("-"):
            from quadpeer.cli.shell.options import suggestion

            ctx.fail(f"no such command {cmd_name!r}{suggestion(cmd_name, self.list_commands(ctx))}")
        return None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="quadpeer %(version)s")
def quadpeer() -> None:
    """Machines that find each other by place, with no coordinator.

    \b
    Example:
      quadpeer cluster                 16 peers on this machine, and then elsewhere:
      quadpeer nearest 48.9,2.4 -k 3
    """


@quadpeer.command("help")
@click.argument("name", metavar="[COMMAND]", required=False)
@click.pass_context
def show_help(context: click.Context, name: str | None) -> None:
    """Show the help of a command, or the list of all.

    \b
    Example:
      quadpeer help nearest
    """
    root = context.find_root()
    command = quadpeer.get_command(root, name) if name else None
    click.echo(click.Context(command, root, name).get_help() if command else root.get_help())


@quadpeer.command()
def version() -> None:
    """Show the version.

    \b
    Example:
      quadpeer version
    """
    click.echo(f"quadpeer {__version__}")


def dispatch() -> NoReturn:
    """Every failure ends as one line on standard error, and the documented exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # On Windows click would expand *, ~ and %NAME% in every argument, even in a payload.
        sys.exit(
            quadpeer.main(prog_name="quadpeer", standalone_mode=False, windows_expand_args=False)
        )
    except click.exceptions.NoArgsIsHelpError as usage:
        usage.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(" ".join(error.format_message().split()), error.exit_code)
    except QuadpeerError as error:
        _fail(str(error), 2 if isinstance(error, InvalidInput) else 1)
    except click.Abort:
        sys.exit(130)
    except OSError as error:
        _discard(sys.stdout)
        _fail(str(error), 1)


def _fail(message: str, status: int) -> NoReturn:
    try:
        click.echo(f"quadpeer: {inert(message)}", err=True)
    except OSError:
        _discard(sys.stderr)
    sys.exit(status)


def _discard(stream: TextIO) -> None:
    """Drops the stream's unwritten output. Python flushes it again at exit, and a second failure
    would change the exit status."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
