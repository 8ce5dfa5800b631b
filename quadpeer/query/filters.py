"""Filters: which of the peers in a region a query returns.

To add a filter: enter it in `Filters`, `OPTIONS` and `Filter`, and test it in `Filter.admits`. The
commands, HTTP, the client and the wire all take it from here.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypedDict

from quadpeer.errors import InvalidInput
from quadpeer.query.selectors import check_selector, compares, parse_selector
from quadpeer.query.services import Offer, Services, check_service
from quadpeer.query.values import check_name, check_tags


class Filters(TypedDict, total=False):
    """The keyword arguments that every query takes, besides `tags`."""

    where: str | None
    name: str | None
    others: bool
    service: str | None


class Option(NamedTuple):
    """How one filter is given. `word` is its flag, and its parameter in HTTP."""

    word: str
    form: Literal["pairs", "text", "switch", "internal"]
    check: Callable[[Any], Any]
    metavar: str
    help: str
    edition: int = 1  # the first wire edition that knows the filter


def _check_switch(value: object) -> bool:
    if value is not True:
        raise InvalidInput(f"a switch must be true or false, not {value!r:.40}")
    return True


OPTIONS = {
    "tags": Option("tag", "pairs", check_tags, "K=V", "Only peers with this tag. Repeatable.", 0),
    "where": Option(
        "where",
        "text",
        check_selector,
        "SELECTOR",
        "Only peers whose tags match, as in 'role=cache,!draining,zone in (a,b)'.",
    ),
    "name": Option("name", "text", check_name, "NAME", "Only peers of this name."),
    "others": Option("others", "switch", _check_switch, "", "Not the peer that is asked."),
    "service": Option(
        "service", "text", check_service, "NAME", "Only peers that offer it, and are healthy."
    ),
    "handler": Option("handler", "internal", _check_switch, "", "The service has a handler."),
}


@dataclass(frozen=True, slots=True)
class Filter:
    """A field that is None lets every peer pass."""

    tags: dict[str, str] | None = None
    where: str | None = None
    name: str | None = None
    others: bool | None = None
    service: str | None = None
    handler: bool | None = None

    @staticmethod
    def of(given: Mapping[str, Any]) -> "Filter":
        """Checks the filters among these values, and ignores the rest."""
        checked = {
            name: option.check(value)
            for name, option in OPTIONS.items()
            if (value := given.get(name)) is not None and value is not False and value != {}
        }
        return Filter(**checked) if checked else ANY_PEER

    def to_json(self) -> dict[str, Any]:
        if self is ANY_PEER:
            return {}
        return {name: value for name in OPTIONS if (value := getattr(self, name)) is not None}

    @property
    def edition(self) -> int:
        """The first edition whose peers can read it."""
        return 2 if self.where and compares(self.where) else 1

    @property
    def size(self) -> int:
        """An upper bound on its bytes in a message."""
        return 0 if self is ANY_PEER else len(repr(self.to_json()).encode())

    def admits(
        self, name: str, tags: Mapping[str, str], services: Services, *, was_asked: bool
    ) -> bool:
        return (
            (self.tags is None or self.tags.items() <= tags.items())
            and (self.where is None or all(r.holds(tags) for r in parse_selector(self.where)))
            and (self.name is None or self.name == name)
            and not (self.others and was_asked)
            and (self.service is None or self.service in services)
            and (not self.handler or services.get(self.service or "", Offer()).has_handler)
        )


ANY_PEER = Filter()
