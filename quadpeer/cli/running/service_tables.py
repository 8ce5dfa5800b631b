"""Reads one table of `[services.NAME]` in the config file."""

from pathlib import Path
from typing import Any

from quadpeer.api.offers import InstanceId, whole_number
from quadpeer.cli.running.services import Planned, ServiceTable, blaming
from quadpeer.cli.shell.options import suggestion
from quadpeer.errors import InvalidInput
from quadpeer.node.services.checks import CheckOptions, parse_check
from quadpeer.node.services.commands import check_command, split_command
from quadpeer.node.services.registry import check_capacity
from quadpeer.query.services import check_service, check_weight

_CHECK_KEYS = CheckOptions.__annotations__.keys()
_KEYS = {"port", "host", "weight", "health", "handler", "capacity", *_CHECK_KEYS}


def read_table(name: str, table: dict[str, Any], folder: Path) -> ServiceTable:
    with blaming(check_service(name)):
        given = _by_key(table)
        id = InstanceId.of(name, given.get("host"), _number(given.get("port")))
        health, handler = given.get("health"), given.get("handler")
        options: Any = {key: given[key] for key in _CHECK_KEYS if key in given}
        options |= {key: _number(given[key]) for key in ("rise", "fall") if key in given}
        health = in_folder(health, folder) if isinstance(health, list) else health
        service = Planned(health=parse_check(health, id.port, options))
        if "weight" in given:
            service = service._replace(weight=check_weight(_number(given["weight"])))
        if handler is not None:
            service = service._replace(command=_command(handler, folder))
        if "capacity" in given:
            if handler is None:
                raise InvalidInput("a capacity counts requests, so its table needs a handler")
            service = service._replace(capacity=check_capacity(_number(given["capacity"])))
        return ServiceTable(id, service)


def _by_key(table: dict[str, Any]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for written, value in table.items():
        if (key := written.replace("-", "_")) not in _KEYS:
            known = [each.replace("_", "-") for each in _KEYS]
            hint = suggestion(written.lower(), known) or (
                "; the peer's own options must stand above the first table"
            )
            raise InvalidInput(f"unknown key {written!r:.80}{hint}")
        if given.setdefault(key, value) is not value:
            raise InvalidInput(f"{written!r} is given twice, in two spellings")
    return given


def _number(value: Any) -> Any:
    return whole_number(value) if isinstance(value, str) else value


def _command(handler: Any, folder: Path) -> tuple[str, ...]:
    if isinstance(handler, str):
        handler = split_command(handler)
    if not isinstance(handler, list):
        raise InvalidInput(f"a handler must be a command, not {handler!r:.40}")
    return check_command(in_folder(handler, folder))


def in_folder(words: list[Any], folder: Path) -> list[Any]:
    """Makes a program's path relative to the config file, like every other path in it."""
    if not words or not isinstance(words[0], str) or "/" not in words[0]:
        return words
    try:
        return [str((folder / Path(words[0]).expanduser()).absolute()), *words[1:]]
    except (RuntimeError, ValueError):
        raise InvalidInput(f"the home directory in {words[0]!r:.80} is not known") from None
