"""What the commands share: negative positions, the environment, and the client's options."""

import functools
import re
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from quadpeer.api.addresses import DEFAULT_ADDRESS, DEFAULT_HTTP_PORT
from quadpeer.api.arguments import DEFAULT_TIMEOUT, parse_seconds
from quadpeer.cli.shell import output
from quadpeer.cli.shell.loops import run_on_asyncio
from quadpeer.cli.shell.words import rejoin_positions

F = TypeVar("F", bound=Callable[..., Any])

_NEGATIVE = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)
_SHIELD = "\0"  # put before a negative number, so that click does not take it for a flag
_ARGUMENTS = "quadpeer.arguments"
# These flags change what a command asks or does. When one comes from the environment, the user is
# told, since the variable may have been set for another command.
_CHANGE_THE_QUESTION = {"--tag", "--radius", "--box", "-k", "--id", "--set", "--delete", "--expect"}


class FlagOnly(click.Option):
    """An option that is never read from the environment."""


class Command(click.Command):
    """A command that takes `-33.87,151.21` as an argument, and each `--flag` from QUADPEER_FLAG."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for option in self._options():
            if not isinstance(option, FlagOnly):
                option.envvar = "QUADPEER_" + option.opts[0].lstrip("-").upper().replace("-", "_")

    def _options(self) -> list[click.Option]:
        return [param for param in self.params if isinstance(param, click.Option)]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_ARGUMENTS] = list(args)
        with_value = {
            flag for option in self._options() if not option.is_flag for flag in option.opts
        }
        arguments = [param.name for param in self.params if isinstance(param, click.Argument)]
        args = rejoin_positions(args, with_value, takes_more=arguments not in ([], ["position"]))
        shielded = [
            _SHIELD + arg if _NEGATIVE.match(arg) and before not in with_value else arg
            for before, arg in zip(["", *args], args, strict=False)
        ]
        try:
            rest = super().parse_args(ctx, shielded)
        except click.UsageError as error:
            raise click.UsageError(error.format_message().replace(_SHIELD, "")) from None
        for name, value in ctx.params.items():
            if isinstance(value, str):
                ctx.params[name] = value.removeprefix(_SHIELD)
        return rest


def parse_again(context: click.Context) -> click.Context:
    """Parses the same command line again, with the present environment and config file."""
    return context.command.make_context(context.info_name, list(context.meta[_ARGUMENTS]))


def _note_hidden_options(context: click.Context) -> None:
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.opts[0] in _CHANGE_THE_QUESTION and source is ParameterSource.ENVIRONMENT:
            value = context.params[option.name or ""]
            values = value if option.multiple else [value]
            if flags := " ".join(f"{option.opts[0]} {each}" for each in values):
                output.note(f"using {flags}, from {option.envvar} in the environment")


class Separated(click.types.StringParamType):
    """The type of a repeatable flag, whose environment variable holds all values, separated."""

    def __init__(self, separator: str) -> None:
        self._separator = separator

    def split_envvar_value(self, rv: str) -> list[str]:
        return [value for value in re.split(self._separator, rv.strip()) if value]


class _Seconds(click.types.FloatParamType):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if (seconds := parse_seconds(str(value))) is None:
            self.fail(f"{value!r:.40} is not a valid float, or a duration as in 500ms", param, ctx)
        return seconds


SECONDS = _Seconds()
ADDRESSES = Separated(r"[\s,]+")
TAGS = Separated(r"[\s,]+(?=[^\s,=]+=)")


def suggestion(word: str, known: Iterable[str]) -> str:
    from difflib import get_close_matches

    return "".join(
        f"; did you mean {match!r}?" for match in get_close_matches(word, list(known), 1)
    )


def stack(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    return lambda function: functools.reduce(lambda f, wrap: wrap(f), decorators[::-1], function)


def _take_from_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None and not context.resilient_parsing:
        from quadpeer.cli.shell.config_file import client_defaults

        context.default_map = client_defaults(path)


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
key_file_option = click.option(
    "--key-file", type=click.Path(), help="The cluster's key file, or a client's own."
)
period_option = click.option(
    "--period",
    default=1.0,
    type=SECONDS,
    metavar="SECONDS",
    show_default=True,
    help="Between rounds of upkeep. The same for all peers.",
)
http_host_option = click.option(
    "--http-host",
    multiple=True,
    type=ADDRESSES,
    metavar="NAME",
    help="A further host name to answer HTTP under, or *.NAME for all below it.",
)
map_options = stack(
    click.option(
        "--http",
        metavar="ADDR",
        help=f"Where to serve the map.  [default: port {DEFAULT_HTTP_PORT}, or a free one]",
    ),
    http_host_option,
)
connection_options = stack(
    click.option(
        "--via",
        default=[DEFAULT_ADDRESS],
        multiple=True,
        type=ADDRESSES,
        metavar="ADDR",
        show_default=True,
        help="The peer to ask. Of several, the first that answers.",
    ),
    click.option("--discover", cls=FlagOnly, is_flag=True, help="If none does, find one by mDNS."),
    click.option(
        "--timeout",
        default=DEFAULT_TIMEOUT,
        type=SECONDS,
        metavar="SECONDS",
        show_default=True,
        help="How long to wait for it.",
    ),
    click.option("--cluster", metavar="NAME", help="Refuse a peer of any other cluster."),
    key_file_option,
    click.option(
        "--config",
        cls=FlagOnly,
        type=click.Path(),
        is_eager=True,
        expose_value=False,
        callback=_take_from_config,
        help="A peer's TOML file, for its address, cluster and key.",
    ),
)


def client_command(function: Callable[..., Awaitable[int | None]]) -> Callable[..., int | None]:
    """Adds the client's options, and calls the coroutine with a `Client`, not yet connected."""
    from quadpeer.client.client import Client  # `run` uses this module too, and needs no client

    @functools.wraps(function)
    def command(
        via: tuple[str, ...],
        discover: bool,
        timeout: float,
        cluster: str | None,
        key_file: str | None,
        **rest: Any,
    ) -> int | None:
        async def run() -> int | None:
            client = Client(
                via, timeout=timeout, cluster=cluster, key_file=key_file, discover=discover
            )
            try:
                return await function(client, **rest)
            finally:
                await client.close()

        _note_hidden_options(click.get_current_context())
        return run_on_asyncio(run())

    return stack(connection_options, json_option)(command)
