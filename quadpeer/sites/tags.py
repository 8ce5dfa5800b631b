"""The tags of a site: those of --tag-column, and those in a column named `tags`."""

import json
import re

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.values import check_tags
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.row_warnings import RowWarnings
from quadpeer.sites.table import Row, Sheet, fold_title
from quadpeer.text.files import quoted
from quadpeer.text.formulas import unguard

_NEXT_PAIR = re.compile(r" (?=[^ =]++=)")


class Tags:
    def __init__(self, table: Sheet, options: ReadOptions) -> None:
        self._table = table
        self._columns = dict(map(self._keyed_column, options.tag_columns))
        if len(self._columns) < len(set(options.tag_columns)):
            raise InvalidInput("--tag-column gives the same key twice: write KEY=COLUMN")
        check_tags(dict.fromkeys(self._columns, ""))
        if "tags" in options.roles:
            self._listed = table.find(options.roles["tags"]) if options.roles["tags"] else None
        else:
            titles = list(map(fold_title, table.titles))
            self._listed = titles.index("tags") if "tags" in titles else None

    def read(self, row: Row, row_warnings: RowWarnings) -> dict[str, str]:
        wanted = {key: cell for key, column in self._columns.items() if (cell := row.cell(column))}
        if self._listed is not None:
            for key, value in self._pairs(row.cell(self._listed)).items():
                wanted.setdefault(key, value)
        if not wanted or _are_valid(wanted):
            return wanted
        row_warnings.add(
            f"tags are left out that have a control character, or pass the limits of "
            f"{limits.TAG_COUNT} tags and {limits.TAG_BYTES} bytes",
            row,
        )
        tags: dict[str, str] = {}
        for key, value in wanted.items():
            if _are_valid(tags | {key: value}):
                tags[key] = value
        return tags

    def _keyed_column(self, wish: str) -> tuple[str, int]:
        """`COLUMN`, or `KEY=COLUMN`."""
        key, equals, wanted = wish.partition("=")
        if equals and wish not in self._table.titles:
            return key, self._table.find(wanted)
        column = self._table.find(wish)
        title = self._table.titles[column]
        if "=" in title:
            raise InvalidInput(f"{quoted(title)} cannot be a tag's key: write KEY={column + 1}")
        is_by_title = fold_title(title).endswith(fold_title(wish))
        return wish if is_by_title or not title else " ".join(title.split()), column

    def _pairs(self, cell: str) -> dict[str, str]:
        """A JSON object, or `role=cache zone=a` as quadpeer prints them. Anything else is prose."""
        if cell.startswith("{"):
            try:
                return {k: v for k, v in json.loads(cell).items() if isinstance(v, str)}
            except (ValueError, RecursionError):
                return {}
        text = unguard(cell) if self._table.delimiter and "'" in cell else cell
        pairs = [pair.partition("=") for pair in _NEXT_PAIR.split(text)]
        return {key: value for key, equals, value in pairs if equals}


def _are_valid(tags: dict[str, str]) -> bool:
    try:
        check_tags(tags)
    except InvalidInput:
        return False
    return True
