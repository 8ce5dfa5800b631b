"""The options of `quadpeer run`, once the flags, the environment and the file are merged."""

from dataclasses import dataclass
from typing import Any, Self

import click
from click.core import ParameterSource

from quadpeer.api.addresses import parse_http_address
from quadpeer.query.values import parse_tags

# click's own numbering of these differs between its versions.
_STRONGEST_FIRST = (
    ParameterSource.COMMANDLINE,
    ParameterSource.ENVIRONMENT,
    ParameterSource.DEFAULT_MAP,
)
_NOT_FOR_THE_PEER = {
    *("at", "tag", "http", "http_host"),
    *("log_level", "log_format", "until_stdin_closes"),
}


@dataclass(frozen=True)
class Settings:
    options: dict[str, Any]
    tags: dict[str, str]

    @classmethod
    def of(cls, context: click.Context) -> Self:
        options = dict(context.params)
        if options["key_file"] and options["insecure"]:
            # Of a key and --insecure, the one from the stronger source counts.
            key_rank, insecure_rank = (
                _STRONGEST_FIRST.index(context.get_parameter_source(name))
                for name in ("key_file", "insecure")
            )
            if key_rank < insecure_rank:
                options["insecure"] = False
            elif insecure_rank < key_rank:
                options["key_file"] = None
        if options["http"]:
            parse_http_address(options["http"])
        return cls(options, parse_tags(options["tag"]))

    def __getitem__(self, name: str) -> Any:
        return self.options[name]

    def peer_arguments(self) -> dict[str, Any]:
        """All but the position."""
        shared = {k: v for k, v in self.options.items() if k not in _NOT_FOR_THE_PEER}
        return shared | {"tags": self.tags}

    def differences(self, other: Self) -> list[str]:
        changed = [name for name in self.options if name != "tag" and self[name] != other[name]]
        return sorted(changed + ["tags"] * (self.tags != other.tags))
