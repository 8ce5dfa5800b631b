"""The commands that prepare a machine: keygen and completion."""

import click
from click.shell_completion import get_completion_class

from quadpeer.api.key_file import write_new_key
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command


@click.command(cls=Command)
@click.argument("file", type=click.Path())
def keygen(file: str) -> None:
    """Write a new cluster key to a private file.

    An existing file is never overwritten. Copy the file to every peer and client.

    \b
    Example:
      quadpeer keygen cluster.key
    """
    write_new_key(file)
    output.note(f"wrote a new key to {file}")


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
