"""A start file: the initial graph as CSV, with the columns `from`, `to` and optionally `as`."""

import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from quadpeer.errors import InvalidInput
from quadpeer.query.values import check_name
from quadpeer.text.files import naming_file, quoted, read_text
from quadpeer.text.formulas import unguard

_TITLES = ("from", "to", "as")
_ROLES = ("left", "right", "quad", "message")
_DELIMITERS = ",;\t| "
_HEADER_LINES = 100
_NAMES_SHOWN = 5


class Edge(NamedTuple):
    """`source` holds a reference to `target`, in the variable or the message that `role` names."""

    source: str
    target: str
    role: str
    line: int


@dataclass(frozen=True)
class StartFile:
    path: str
    edges: list[Edge]

    @classmethod
    def read(cls, path: str) -> Self:
        text = read_text(path)
        with naming_file(path):
            edges = list(_edges(text))
            if not edges:
                raise InvalidInput("no edges follow the header")
            _check_neighbours(edges)
        return cls(path, edges)

    @property
    def names(self) -> list[str]:
        """The peers that the file mentions. They are sorted, so the order of rows is immaterial."""
        return sorted({name for edge in self.edges for name in (edge.source, edge.target)})

    def check(self, names: Sequence[str]) -> None:
        """Raises InvalidInput unless the edges make these peers one weakly connected graph."""
        with naming_file(self.path):
            _check_names(self.edges, names)
            _check_connected(self.edges, names)


def peers_of(start: str | StartFile | None, count: int | None, default: int) -> int | list[str]:
    """The names in a start file, or else a number of peers, which are named p0, p1 and so on.

    With a `count`, the file's names are taken only if they are that many and all its own. So a
    misspelt name among p0, p1 and p2 is reported, and does not become a peer.
    """
    if not isinstance(start, StartFile):
        return count or default
    names = start.names
    are_its_own = not any(re.fullmatch(r"p\d+", name) for name in names)
    return names if count is None or (count == len(names) and are_its_own) else count


def normal_name(name: str) -> str:
    """Names that look the same are the same, as in a site file."""
    return unicodedata.normalize("NFC", name).replace("\xa0", " ").replace("\u202f", " ")


def _edges(text: str) -> Iterator[Edge]:
    lines = text.split("\n")
    index, delimiter, titles = _find_header(lines)
    for title in _TITLES:
        if titles.count(title) > 1:
            raise InvalidInput(f"line {index + 1}: there are two columns named {title}")
    rows = list(_rows(lines[index + 1 :], delimiter, first_line=index + 2))
    for line, cells in rows:
        is_comment = bool(cells) and cells[0].startswith("# ")
        if is_comment or not any(cells) or _folded(cells) == titles:
            continue
        try:
            yield _edge(titles, cells, line)
        except InvalidInput as error:
            raise InvalidInput(f"line {line}: {error}") from None


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The index of the first line that has both `from` and `to`, its delimiter, and its titles."""
    # A caption such as "Edges from a to b" has both words too, so spaces are tried last.
    for delimiter in _DELIMITERS:
        for index, line in enumerate(lines[:_HEADER_LINES]):
            titles = _folded([cell.strip().strip('"') for cell in _split(line, delimiter)])
            if "from" in titles and "to" in titles:
                return index, delimiter, titles
    raise InvalidInput("there is no header: a start file begins with the line from,to,as")


def _split(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else line.split(delimiter)


def _rows(lines: list[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    # The csv module takes a cell as quoted only if its closing quote touches the delimiter.
    padding = "" if delimiter == " " else rf'(?<=") +(?=[{delimiter}\n])'
    text = "\n".join(line.strip(" ") for line in lines)
    source = io.StringIO(re.sub(padding, "", text))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield line, [cell.strip().strip("\u200b\ufeff") for cell in cells]
            line = first_line + reader.line_num
    except csv.Error:
        raise InvalidInput(f'line {line}: a quote (") is left open or misplaced') from None


def _folded(cells: list[str]) -> list[str]:
    return [cell.casefold() for cell in cells]


def _edge(titles: list[str], cells: list[str], line: int) -> Edge:
    if any(cells[len(titles) :]):
        raise InvalidInput(f"there are {len(cells)} cells, but the header has {len(titles)}")
    row = dict(zip(titles, cells, strict=False))
    source, target = (
        check_name(unguard(normal_name(row.get(title, ""))), f"the name under `{title}`")
        for title in ("from", "to")
    )
    if "as" not in titles and (stray := [t for t, c in row.items() if _is_stray_role(t, c)]):
        # Ignoring the column would silently turn every edge into a message.
        raise InvalidInput(f"the column {quoted(stray[0])} holds kinds of edges: name it `as`")
    role = row.get("as", "").casefold() or "message"
    if role not in _ROLES:
        raise InvalidInput(f"`as` must be left, right, quad or message, not {quoted(row['as'])}")
    return Edge(source, target, role, line)


def _is_stray_role(title: str, cell: str) -> bool:
    return title not in _TITLES and cell.casefold() in _ROLES


def _check_neighbours(edges: list[Edge]) -> None:
    held: dict[tuple[str, str], Edge] = {}
    for edge in (edge for edge in edges if edge.role in ("left", "right")):
        first = held.setdefault((edge.source, edge.role), edge)
        if first.target != edge.target:
            raise InvalidInput(
                f"line {edge.line}: {quoted(edge.source)} has only one {edge.role}, "
                f"and line {first.line} made it {quoted(first.target)}"
            )


def _check_names(edges: list[Edge], names: Sequence[str]) -> None:
    known = Counter(map(normal_name, names))
    for edge in edges:
        for name in (edge.source, edge.target):
            if not known[name]:
                raise InvalidInput(
                    f"line {edge.line}: unknown peer {quoted(name)}; the peers are {_some(names)}"
                )
            if known[name] > 1:
                raise InvalidInput(
                    f"line {edge.line}: {known[name]} peers are named {quoted(name)}"
                )


def _check_connected(edges: list[Edge], names: Sequence[str]) -> None:
    adjacent = defaultdict(list)
    for edge in edges:
        adjacent[edge.source].append(edge.target)
        adjacent[edge.target].append(edge.source)
    root = edges[0].source
    reached, frontier = {root}, [root]
    while frontier:
        found = set(adjacent[frontier.pop()]) - reached
        reached |= found
        frontier += found
    if apart := [name for name in names if normal_name(name) not in reached]:
        line = next((edge.line for edge in edges if edge.source not in reached), None)
        raise InvalidInput(
            f"line {line}: " * bool(line)
            + f"the start is not weakly connected: no path joins {quoted(root)} to {_some(apart)}"
        )


def _some(names: Sequence[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(map(quoted, names[:_NAMES_SHOWN])) + f" and {rest:,} more" * (rest > 0)
