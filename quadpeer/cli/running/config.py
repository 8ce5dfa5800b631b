"""The TOML file of `quadpeer run`. Its keys are the flags, and it gives them their defaults."""

import shlex
from pathlib import Path
from typing import Any

import click

from quadpeer.cli.shell.config_file import read_config
from quadpeer.cli.shell.options import suggestion
from quadpeer.errors import InvalidInput


def load_config(context: click.Context, own: click.Parameter, path: str | None) -> None:
    if path is None or context.resilient_parsing:
        return
    options = {
        param.opts[0].removeprefix("--"): param
        for param in context.command.params
        if isinstance(param, click.Option) and param is not own and not param.hidden
    }
    options |= {f"{name}s": options[name] for name in ("tag", "service", "handler")}
    defaults: dict[str, Any] = {}
    for key, value in read_config(path).items():
        option = options.get(key.replace("_", "-"))
        if option is None or option.name is None:
            raise InvalidInput(f"{path}: unknown key {key!r:.80}{suggestion(key.lower(), options)}")
        if option.name in defaults:
            raise InvalidInput(f"{path}: {key!r} is given twice, in two spellings")
        try:
            defaults[option.name] = _as_flag_value(option, value, Path(path).parent)
            option.type_cast_value(context, defaults[option.name])
        except (ValueError, RuntimeError, click.BadParameter) as error:
            cause = error.message if isinstance(error, click.BadParameter) else error
            raise InvalidInput(f"{path}: {key!r}: {cause}") from None
    context.default_map = defaults


def _as_flag_value(option: click.Option, value: Any, folder: Path) -> Any:
    if option.multiple:
        values = _repeated(option.name, value)
        return [_anchored(each, folder) for each in values] if option.name == "handler" else values
    if option.name == "at" and isinstance(value, list):
        return ",".join(map(_text, value))
    if isinstance(option.type, click.Path):
        return str(folder / Path(_text(value)).expanduser())
    return _text(value)


def _repeated(name: str | None, value: Any) -> list[str]:
    match name, value:
        case "service", dict():
            offered = {key: port for key, port in value.items() if port is not False}
            return [k if port is True else f"{k}={_text(port)}" for k, port in offered.items()]
        case "handler", dict():
            return [f"{key}={_command_line(command)}" for key, command in value.items()]
        case "tag" | "health" | "capacity", dict():
            return [f"{key}={_text(item)}" for key, item in value.items()]
    return [_text(item) for item in (value if isinstance(value, list) else [value])]


def _command_line(command: Any) -> str:
    return shlex.join(map(_text, command)) if isinstance(command, list) else _text(command)


def _anchored(handler: str, folder: Path) -> str:
    """Makes a handler's program path relative to the config file, like every other path in it."""
    name, _, command = handler.partition("=")
    words = shlex.split(command)
    if not words or "/" not in words[0]:
        return handler
    program = (folder / Path(words[0]).expanduser()).absolute()
    return f"{name}={shlex.join([str(program), *words[1:]])}"


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise ValueError("expected a single value")
    return str(value).lower() if isinstance(value, bool) else str(value)
