"""Label selectors over tags, as Kubernetes has them.

    role=cache   role==cache   role!=cache   gpu   !draining   zone in (a,b)   zone notin (a,b)
    cores>4   cores<16

A comma means and. `!=` and `notin` also hold for a peer without the tag. A key or a value is any
text without white space or one of `,=!()<>&|'"`, and a value may be empty. `>` and `<` compare
whole numbers of 64 bits, and fail for a tag that is absent or is no such number.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, NoReturn

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.values import check_text

_WORD = r"""[^\s,=!()<>&|'"]+"""
_TOKEN = re.compile(rf"{_WORD}|==|!=|\S")
_is_word = re.compile(_WORD).fullmatch
_is_integer = re.compile(r"[+-]?[0-9]+").fullmatch
_INT64 = range(-(1 << 63), 1 << 63)


class Requirement(NamedTuple):
    key: str
    values: frozenset[str] | None  # None: any value
    negated: bool

    def holds(self, tags: Mapping[str, str]) -> bool:
        value = tags.get(self.key)
        return (value is not None and (self.values is None or value in self.values)) != self.negated


class Comparison(NamedTuple):
    key: str
    bound: int
    is_above: bool

    def holds(self, tags: Mapping[str, str]) -> bool:
        if (number := _to_integer(tags.get(self.key, ""))) is None:
            return False
        return number > self.bound if self.is_above else number < self.bound


def _to_integer(text: str) -> int | None:
    return int(text) if _is_integer(text) and int(text) in _INT64 else None


def check_selector(selector: object) -> str:
    text = check_text(
        selector.replace("\t", " ") if isinstance(selector, str) else selector, "the selector"
    )
    if (size := len(text.encode())) > limits.SELECTOR_BYTES:
        raise InvalidInput(
            f"the selector has {size} bytes, and the limit is {limits.SELECTOR_BYTES}"
        )
    parse_selector(text)
    return text


@lru_cache(maxsize=64)
def parse_selector(text: str) -> tuple[Requirement | Comparison, ...]:
    return _Parser(text).selector()


def compares(selector: str) -> bool:
    """Whether a checked selector has `>` or `<`, neither of which a key or a value can hold."""
    return ">" in selector or "<" in selector


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [(found[0], found.start()) for found in _TOKEN.finditer(text)]
        self._tokens.append(("", len(text)))
        self._index = 0

    def selector(self) -> tuple[Requirement | Comparison, ...]:
        if not self._next:
            return ()
        requirements = [self._requirement()]
        while self._take(","):
            requirements.append(self._requirement())
        if self._next:
            self._expected("a comma")
        return tuple(requirements)

    @property
    def _next(self) -> str:
        return self._tokens[self._index][0]

    def _take(self, *tokens: str) -> str:
        if (token := self._next) not in tokens:
            return ""
        self._index += 1
        return token

    def _word(self) -> str:
        return self._take(self._next) if _is_word(self._next) else ""

    def _requirement(self) -> Requirement | Comparison:
        absent = bool(self._take("!"))
        key = self._word() or self._expected("a tag's key")
        if absent or self._next in ("", ","):
            return Requirement(key, None, absent)
        if operator := self._take("=", "==", "!="):
            return Requirement(key, frozenset([self._word()]), operator == "!=")
        if operator := self._take("in", "notin"):
            return Requirement(key, self._values(), operator == "notin")
        if operator := self._take(">", "<"):
            if (bound := _to_integer(self._next)) is None:
                self._expected("a whole number")
            self._word()
            return Comparison(key, bound, operator == ">")
        self._expected("=, !=, >, <, in, notin or a comma")

    def _values(self) -> frozenset[str]:
        if not self._take("("):
            self._expected("(")
        if self._next == ")":
            self._expected("a value")
        values = [self._word()]
        while self._take(","):
            values.append(self._word())
        if not self._take(")"):
            self._expected("a comma or )")
        return frozenset(values)

    def _expected(self, what: str) -> NoReturn:
        token, start = self._tokens[self._index]
        before = self._text[:start].strip()
        place = f"after {before[-40:]!r}" if before else "at its start"
        found = f"{token!r:.40} at character {start + 1}" if token else "its end"
        raise InvalidInput(f"the selector needs {what} {place}, but has {found}")
