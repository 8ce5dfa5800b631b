"""Parses `--service` and the options that go with it into a plan, and offers its instances."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import click

from quadpeer import limits
from quadpeer.api.offers import InstanceId, check_count, whole_number
from quadpeer.cli.shell.options import ADDRESSES, Separated, stack, suggestion
from quadpeer.errors import InvalidInput
from quadpeer.node.peer import Peer
from quadpeer.node.services.registry import Handler, Offered, check_capacity
from quadpeer.query.services import Services, check_service, check_weight

if TYPE_CHECKING:
    from quadpeer.node.services.checks import HealthCheck


class ServiceTable(NamedTuple):
    """An instance that the config file gives as a table, already checked."""

    id: InstanceId
    service: "Planned"


class _ServiceOrTable(Separated):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if isinstance(value, ServiceTable) else super().convert(value, param, ctx)


service_options = stack(
    click.option(
        "--service",
        multiple=True,
        type=_ServiceOrTable(r"[\s,]+"),
        metavar="NAME[=[HOST:]PORT]",
        help="Offer a service of this machine, or of another host. Repeatable.",
    ),
    click.option(
        "--weight",
        multiple=True,
        type=ADDRESSES,
        metavar="NAME=N",
        help="Its share of the load, among equally near instances. Repeatable.  [default: 1]",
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


class Planned(NamedTuple):
    """One instance. None stands for a default."""

    weight: int | None = None
    health: "HealthCheck | None" = None
    command: tuple[str, ...] | None = None
    capacity: int | None = None


Plan: TypeAlias = dict[InstanceId, Planned]


def parse_plan(options: Mapping[str, Any]) -> Plan:
    """An option that is given by a service's name applies to each of its instances."""
    check_count(max(len(set(options[name])) for name in ("service", "handler")))
    plan = _instances(options["service"])

    def each_instance(name: str) -> list[InstanceId]:
        if not (ids := [id for id in plan if id.name == name]):
            names = {id.name for id in plan}
            raise InvalidInput(f"no --service or --handler offers it{suggestion(name, names)}")
        return ids

    for name, text in _by_name("--handler", options["handler"], "NAME=COMMAND").items():
        from quadpeer.node.services.commands import parse_command

        with blaming("--handler", name):
            for id in [id for id in plan if id.name == name] or [InstanceId(name)]:
                plan[id] = plan.get(id, Planned())._replace(command=parse_command(text))
    for name, text in _by_name("--health", options["health"], "NAME=tcp or NAME=URL").items():
        from quadpeer.node.services.checks import parse_check

        with blaming("--health", name):
            for id in (ids := each_instance(name)):
                check = parse_check(text, id.port, {})
                if check and check.page and len(ids) > 1:
                    raise InvalidInput(
                        f"one URL cannot check {len(ids)} endpoints: write tcp, or give each a "
                        "table in the config file"
                    )
                plan[id] = plan[id]._replace(health=check)
    for name, text in _by_name("--weight", options["weight"], "NAME=N").items():
        with blaming("--weight", name):
            for id in each_instance(name):
                plan[id] = plan[id]._replace(weight=check_weight(whole_number(text)))
    for name, text in _by_name("--capacity", options["capacity"], "NAME=N").items():
        with blaming("--capacity", name):
            handled = {id: each for id, each in plan.items() if each.command}
            if name not in (names := {id.name for id in handled}):
                raise InvalidInput(f"no --handler answers it{suggestion(name, names)}")
            capacity = check_capacity(whole_number(text))
            plan |= {
                id: s._replace(capacity=capacity) for id, s in handled.items() if id.name == name
            }
    return plan


def has_commands(plan: Plan) -> bool:
    return any(service.command for service in plan.values())


def as_offered(plan: Plan) -> list[Offered]:
    return [
        Offered(id, weight or 1, health, _handler(command), capacity or limits.COMMANDS_AT_ONCE)
        if command
        else Offered(id, weight or 1, health)
        for id, (weight, health, command, capacity) in plan.items()
    ]


def _instances(given: Iterable["str | ServiceTable"]) -> Plan:
    plan: Plan = {}
    for each in given:
        if isinstance(each, ServiceTable):
            id, service = each.id, each.service
        else:
            with blaming("--service"):
                name = check_service(each.partition("=")[0].strip())
            with blaming("--service", name):
                id, service = InstanceId.parse(each), Planned()
        has_both_forms = any(o.name == id.name and bool(o.port) != bool(id.port) for o in plan)
        if plan.setdefault(id, service) != service or has_both_forms:
            raise InvalidInput(f"--service: {id.name} is given twice, with different values")
    return plan


def _by_name(flag: str, values: Iterable[str], form: str) -> dict[str, str]:
    named: dict[str, str] = {}
    for text in values:
        written, equals, value = (part.strip() for part in text.partition("="))
        with blaming(flag):
            name = check_service(written)
            if named.setdefault(name, value) != value:
                raise InvalidInput(f"{name} is given twice, with different values")
        if not equals:
            raise InvalidInput(f"{flag} {name}: write {form}")
    return named


@contextmanager
def blaming(*culprit: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"{' '.join(culprit)}: {error}") from None


class Offerer:
    """Makes a peer offer the instances of a plan. It touches only those that the plan changes, so a
    reload leaves the others running, and brings back none that a client has withdrawn."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._applied: Plan = {}

    def services_under(self, plan: Plan) -> Services:
        """All that the peer would then offer, with what clients have added."""
        return self._peer.offering.services_after(*self._changes(plan))

    def apply(self, plan: Plan) -> None:
        """It does not wait for health checks or announcements."""
        self._peer.offering.configure(*self._changes(plan))
        self._applied = plan

    def _changes(self, plan: Plan) -> tuple[list[Offered], set[InstanceId]]:
        edited = {id: each for id, each in plan.items() if each != self._applied.get(id)}
        return as_offered(edited), self._applied.keys() - plan.keys()


def _handler(command: tuple[str, ...]) -> Handler:
    from quadpeer.node.services.commands import run_command

    return partial(run_command, command)
