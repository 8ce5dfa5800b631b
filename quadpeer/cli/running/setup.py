"""The commands that prepare a machine: keygen and completion."""

import click
from click.shell_completion import get_completion_class

from quadpeer.api.key_file import ROLES, ClientKey, check_client_name, read_keys, write_new_key
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, FlagOnly
from quadpeer.errors import InvalidInput
from quadpeer.wire.channel import fingerprint


@click.command(cls=Command)
@click.argument("file", type=click.Path())
@click.option("--client", cls=FlagOnly, metavar="NAME", help="Make it the key of this client.")
@click.option(
    "--role",
    cls=FlagOnly,
    type=click.Choice(ROLES),
    help="What the client may do.  [default: read]",
)
@click.option(
    "--show", cls=FlagOnly, is_flag=True, help="Only print the fingerprints of the file's keys."
)
def keygen(file: str, client: str | None, role: str | None, show: bool) -> None:
    """Write a new key to a private file.

    An existing file is never overwritten. Copy a cluster key to every peer. For a client key, this
    prints the line to add to the peers' --client-keys file.

    \b
    Examples:
      quadpeer keygen cluster.key
      quadpeer keygen alice.key --client alice --role read >>clients.txt
      quadpeer keygen --show cluster.key
    """
    if show and (client is not None or role):
        raise InvalidInput("--show makes no key, so it takes neither --client nor --role")
    if show:
        return click.echo("\n".join(map(fingerprint, read_keys(file))))
    if role and client is None:
        raise InvalidInput("--role needs --client NAME: a cluster key has no role")
    name = None if client is None else check_client_name(client)
    key = write_new_key(file)
    output.note(f"wrote a new key to {file}")
    if name:
        click.echo(ClientKey(name, role or "read", key).line())


@click.command(cls=Command)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script for a shell's tab completion.

    \b
    Example, for ~/.bashrc:
      eval "$(quadpeer completion bash)"
    """
    completer = get_completion_class(shell)
    assert completer
    click.echo(
        completer(context.find_root().command, {}, "quadpeer", "_QUADPEER_COMPLETE").source()
    )
