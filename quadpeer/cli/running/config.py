"""The TOML file of `quadpeer run`. Its keys are the flags, and it gives them their defaults."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from quadpeer.api.offers import check_count
from quadpeer.cli.running.services import ServiceTable, blaming
from quadpeer.cli.shell.config_file import read_config
from quadpeer.cli.shell.options import FlagOnly, suggestion
from quadpeer.errors import InvalidInput


def load_config(context: click.Context, own: click.Parameter, path: str | None) -> None:
    if path is None or context.resilient_parsing:
        return
    options = {
        param.opts[0].removeprefix("--"): param
        for param in context.command.params
        if isinstance(param, click.Option)
        and not isinstance(param, FlagOnly)
        and param is not own
        and not param.hidden
    }
    options |= {f"{name}s": options[name] for name in ("tag", "service", "handler", "weight")}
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
    with blaming(path):
        _check_given_once(defaults)
    context.default_map = defaults


def _as_flag_value(option: click.Option, value: Any, folder: Path) -> Any:
    if option.name == "service" and isinstance(value, dict):
        return [each for name, item in value.items() for each in _instances(name, item, folder)]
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
        case "handler", dict():
            return [f"{key}={_command_line(command)}" for key, command in value.items()]
        case "tag" | "health" | "capacity" | "weight", dict():
            return [f"{key}={_text(item)}" for key, item in value.items()]
    return [_text(item) for item in (value if isinstance(value, list) else [value])]


def _command_line(command: Any) -> str:
    return shlex.join(map(_text, command)) if isinstance(command, list) else _text(command)


def _anchored(handler: str, folder: Path) -> str:
    from quadpeer.cli.running.service_tables import in_folder

    name, equals, command = handler.partition("=")
    return name + equals + shlex.join(in_folder(shlex.split(command), folder))


def _instances(name: str, value: Any, folder: Path) -> Iterator[str | ServiceTable]:
    """From true or false, a port, an endpoint, a table, or a list of those."""
    if value == []:
        raise ValueError(f"{name!r:.80} has an empty list: write false to leave it out")
    for each in value if isinstance(value, list) else [value]:
        if isinstance(each, dict):
            from quadpeer.cli.running.service_tables import read_table

            yield read_table(name, each, folder)
        elif each is not False:
            yield name if each is True else f"{name}={_text(each)}"


def _check_given_once(defaults: dict[str, Any]) -> None:
    """A flag wins over a table. Within the file, neither of two values may win in silence."""
    check_count(len(set(defaults.get("service", ()))))
    for table in (each for each in defaults.get("service", ()) if isinstance(each, ServiceTable)):
        for key, value in zip(
            ("weight", "health", "handler", "capacity"), table.service, strict=True
        ):
            names = (text.partition("=")[0].strip().lower() for text in defaults.get(key, ()))
            if value is not None and table.id.name in names:
                raise InvalidInput(f"the {key} of {table.id.name} is given in two places")


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise ValueError("expected a single value")
    return str(value).lower() if isinstance(value, bool) else str(value)
