"""Which of the peers in a region a query is after.

To add a filter: enter it in `Filters`, `OPTIONS` and `Filter`, and test it in `Filter.admits`. The
commands, HTTP, the client and the wire all take it from here.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self, TypedDict

from quadpeer.query.values import check_tags


class Filters(TypedDict, total=False):
    """The keyword arguments that every query takes, besides `tags`."""


class Option(NamedTuple):
    """How one filter is given. `word` is its flag, and its parameter in HTTP."""

    word: str
    form: Literal["pairs", "text", "switch"]
    check: Callable[[Any], Any]
    metavar: str
    help: str
    edition: int = 1  # the first that knows it


OPTIONS = {
    "tags": Option("tag", "pairs", check_tags, "K=V", "Only peers with this tag. Repeatable.", 0),
}


@dataclass(frozen=True, slots=True)
class Filter:
    """A field that is None lets every peer pass."""

    tags: dict[str, str] | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Checks the filters among these values, and ignores the rest."""
        return cls(
            **{
                name: option.check(value)
                for name, option in OPTIONS.items()
                if (value := given.get(name)) not in (None, False, {})
            }
        )

    def to_json(self) -> dict[str, Any]:
        return {name: value for name in OPTIONS if (value := getattr(self, name)) is not None}

    def admits(self, tags: Mapping[str, str]) -> bool:
        return self.tags is None or self.tags.items() <= tags.items()


ANY_PEER = Filter()
