"""Parses `--service`, `--health`, `--handler` and `--capacity`, and offers those services."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import click

from quadpeer import limits
from quadpeer.cli.shell.options import ADDRESSES, Separated, stack, suggestion
from quadpeer.errors import InvalidInput
from quadpeer.node.peer import Peer
from quadpeer.node.services.offers import Handler, check_capacity
from quadpeer.query.services import check_port, check_service

if TYPE_CHECKING:
    from quadpeer.node.services.checks import HealthCheck

service_options = stack(
    click.option(
        "--service",
        multiple=True,
        type=ADDRESSES,
        metavar="NAME[=PORT]",
        help="Offer a service of this machine. Repeatable.",
    ),
    click.option(
        "--health",
        multiple=True,
        type=Separated(r"(?i)[\s,]*\s[\s,]*|,(?=[\w-]+=(?:tcp|https?://))"),
        metavar="NAME=tcp|URL",
        help="Offer it only while this check passes. Repeatable.",
    ),
    click.option(
        "--handler",
        multiple=True,
        type=Separated(r"\s*\n\s*"),
        metavar="NAME=COMMAND",
        help="Answer its requests with a command's output. Repeatable.",
    ),
    click.option(
        "--capacity",
        multiple=True,
        type=ADDRESSES,
        metavar="NAME=N",
        help="Run its command for N requests at once, and pass on the rest. Repeatable."
        f"  [default: {limits.COMMANDS_AT_ONCE}]",
    ),
)


class Service(NamedTuple):
    port: int | None = None
    health: "HealthCheck | None" = None
    command: tuple[str, ...] | None = None
    capacity: int | None = None


Plan: TypeAlias = dict[str, Service]


def parse_plan(
    services: Iterable[str],
    checks: Iterable[str],
    handlers: Iterable[str],
    capacities: Iterable[str],
) -> Plan:
    plan: Plan = {}
    for name, port in _by_name("--service", services).items():
        with _blaming("--service", name):
            plan[name] = Service(None if port is None else check_port(_number(port)))
    for name, command in _by_name("--handler", handlers).items():
        from quadpeer.node.services.commands import parse_command

        with _blaming("--handler", name):
            if command is None:
                raise InvalidInput("write NAME=COMMAND")
            plan[name] = plan.get(name, Service())._replace(command=parse_command(command))
    for name, health in _by_name("--health", checks).items():
        from quadpeer.node.services.checks import parse_check

        with _blaming("--health", name):
            if health is None:
                raise InvalidInput("write NAME=tcp or NAME=URL")
            if name not in plan:
                raise InvalidInput(f"no --service or --handler offers it{suggestion(name, plan)}")
            plan[name] = plan[name]._replace(health=parse_check(health, plan[name].port, {}))
    for name, capacity in _by_name("--capacity", capacities).items():
        with _blaming("--capacity", name):
            if capacity is None:
                raise InvalidInput("write NAME=N")
            if name not in (handled := [each for each in plan if plan[each].command]):
                raise InvalidInput(f"no --handler answers it{suggestion(name, handled)}")
            plan[name] = plan[name]._replace(capacity=check_capacity(_number(capacity)))
    return plan


def has_commands(plan: Plan) -> bool:
    return any(service.command for service in plan.values())


def _by_name(flag: str, values: Iterable[str]) -> dict[str, str | None]:
    named: dict[str, str | None] = {}
    for text in values:
        written, equals, rest = text.partition("=")
        with _blaming(flag):
            name, value = check_service(written.strip()), rest.strip() if equals else None
            if named.setdefault(name, value) != value:
                raise InvalidInput(f"{name} is given twice, with different values")
    return named


def _number(text: str) -> int | str:
    """The text itself if it is no whole number, so that the error can quote it."""
    return int(text) if re.fullmatch(r"[0-9]{1,8}", text) else text


@contextmanager
def _blaming(*culprit: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"{' '.join(culprit)}: {error}") from None


class Offerer:
    """Makes a peer offer the services of a plan. A reload leaves unchanged services running."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._applied: Plan = {}

    async def withdraw_all_but(self, plan: Plan) -> None:
        for name in self._applied.keys() - plan.keys():
            await self._peer.withdraw(name)
            del self._applied[name]

    def offer(self, plan: Plan) -> None:
        """Starts every new or changed offer, and does not wait for health checks or
        announcements."""
        for name, service in plan.items():
            if service != self._applied.get(name):
                handler, capacity = None, None
                if service.command:
                    handler = _handler(service.command)
                    capacity = service.capacity or limits.COMMANDS_AT_ONCE
                self._peer.offering.begin_offer(
                    name, handler, service.port, service.health, capacity
                )
                self._applied[name] = service


def _handler(command: tuple[str, ...]) -> Handler:
    from quadpeer.node.services.commands import run_command

    return partial(run_command, command)
