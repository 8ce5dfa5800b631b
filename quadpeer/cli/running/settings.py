"""The options of `quadpeer run`, once the flags, the environment and the file are merged."""

from dataclasses import dataclass
from typing import Any, Self

import click
from click.core import ParameterSource

from quadpeer.api.addresses import parse_address, parse_http_address
from quadpeer.cli.running.services import Plan, as_offered, has_commands, parse_plan
from quadpeer.errors import InvalidInput, paper_lacks
from quadpeer.geometry.notation import to_radius
from quadpeer.node.peer import Peer
from quadpeer.node.services.registry import as_services
from quadpeer.query.values import parse_tags

# The sources of an option, by precedence. click's own order differs between its versions.
_STRONGEST_FIRST = (
    ParameterSource.COMMANDLINE,
    ParameterSource.ENVIRONMENT,
    ParameterSource.DEFAULT_MAP,
)
_SWITCH = {"true": True, "yes": True, "1": True, "false": None, "no": None, "0": None}
_PARSED = {
    "tag",
    "service",
    "health",
    "handler",
    "capacity",
    "weight",
}  # into `tags` and `services`
_NOT_FOR_THE_PEER = {
    *_PARSED,
    *("at", "http", "http_host", "dns", "spread"),
    *("log_level", "log_format", "until_stdin_closes", "validate", "wait_for_address"),
}


@dataclass(frozen=True)
class Settings:
    options: dict[str, Any]
    tags: dict[str, str]
    services: Plan

    @classmethod
    def of(cls, context: click.Context) -> Self:
        options = dict(context.params)
        # The config file and the environment may give `gpsd` as a boolean, or as an address.
        options["gpsd"] = _SWITCH.get(str(options["gpsd"]).lower(), options["gpsd"])
        if options["at"] is None and not options["gpsd"]:
            raise click.UsageError("Missing option '--at'.")
        if options["key_file"] and options["insecure"]:
            # If both a key file and --insecure are set, the source with higher precedence wins.
            key_rank, insecure_rank = (
                _STRONGEST_FIRST.index(context.get_parameter_source(name))
                for name in ("key_file", "insecure")
            )
            if key_rank < insecure_rank:
                options["insecure"] = False
            elif insecure_rank < key_rank:
                options["key_file"] = None
        for address in filter(None, (options["http"], options["dns"])):
            parse_http_address(address)
        services = parse_plan(options)
        settings = cls(options, parse_tags(options["tag"]), services)
        settings.check_commands(services)
        return settings

    def check_commands(self, services: Plan) -> None:
        """Raise unless a peer with these settings may offer those services."""
        if self["insecure"] and has_commands(services):
            raise InvalidInput(
                "--handler with --insecure would let anyone run the command: "
                "give --key-file instead (see `quadpeer keygen`)"
            )

    def __getitem__(self, name: str) -> Any:
        return self.options[name]

    @property
    def position(self) -> str:
        """The position to start at. With only --gpsd, it is a placeholder until the first fix."""
        return "0,0" if self["at"] is None else str(self["at"])

    def make_peer(self, **overrides: Any) -> Peer:
        """A `Peer` checks its arguments as it is made, and does no more until it is entered."""
        arguments = {k: v for k, v in self.options.items() if k not in _NOT_FOR_THE_PEER}
        peer = Peer(self.position, tags=self.tags, **arguments | overrides)
        if self["dns"] and peer.protocol == "paper":
            raise InvalidInput(paper_lacks("services, which --dns is for"))
        to_radius(self["spread"], geo=peer.space == "geo", what="--spread")
        peer.check_fit(self.tags, as_services(as_offered(self.services)))
        own_host = parse_address(self["advertise"] or self["listen"], 0, listen=True)[0]
        for id in self.services:
            id.at_peer(own_host)
        return peer

    def differences(self, other: Self) -> list[str]:
        changed = [name for name in self.options if self[name] != other[name]]
        parsed = [name for name in ("tags", "services") if vars(self)[name] != vars(other)[name]]
        return sorted({*changed, *parsed} - _PARSED)
