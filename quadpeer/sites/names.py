"""Which column names the sites, and names that a peer can have."""

import re
import unicodedata

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.values import check_name, inert
from quadpeer.sites.cells.headings import bare_heading
from quadpeer.sites.cells.vocabulary import words_of
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.positions.guessing import text_column
from quadpeer.sites.row_warnings import RowWarnings
from quadpeer.sites.table import Row, Sheet
from quadpeer.text.files import quoted
from quadpeer.text.formulas import unguard

# Headings of a column of names, the best first.
_HEADINGS = words_of(
    """name peer site node host hostname label iata icao code id airport station place location
    city nom nombre nome naam navn namn nimi nazwa název név название назва 名称 名前 名稱 이름"""
)
_LIKELY = re.compile(
    "^(name|nom|nombre)[a-z]|name$|^(title|bezeichnung|standort|ort|stadt|ville|ciudad|citta)$"
)
_FIELDS = ("tags.name", "properties.name", "attributes.name", "fields.name", "key")
# The coordinate headings that 0.1.0 knew. In such a file it numbered the sites unless a heading of
# names was known too. That still holds, so that no peer is renamed.
_FIRST_AXES = re.compile(r"lat|latitude|lon|long|lng|longitude|[xyz]|x\d+")
_COLUMNS_TRIED = 20


class Names:
    def __init__(
        self, table: Sheet, options: ReadOptions, rows: list[Row], taken: set[int]
    ) -> None:
        """`rows` are all that have a position, so that --peers never changes a site's name."""
        self._table = table
        if "name" in options.roles:
            wanted = options.roles["name"]
            self.column = table.find(wanted) if wanted else None
        else:
            self.column = self._known(rows, taken)
            if self.column is None:
                self.column = self._likely(rows, taken)

    def read(self, row: Row, number: int, row_warnings: RowWarnings) -> str:
        if self.column is None:
            return f"site-{number}"
        text = self._text(row, self.column)
        if not _fault(text):
            return text
        name = " ".join("".join(c if inert(c) == c else " " for c in text[:1000]).split())
        if not name:
            row_warnings.add("sites without a name are numbered", row)
            return f"site-{number}"
        row_warnings.add(f"names are cut to one line of {limits.NAME_BYTES} bytes", row)
        return name.encode()[: limits.NAME_BYTES].decode(errors="ignore").rstrip()

    def _known(self, rows: list[Row], taken: set[int]) -> int | None:
        """The best column with a known heading that names every row, or else one that names any."""
        table = self._table
        # `name` wins over `city name`.
        ranked = sorted(
            (rank, len(title), column)
            for column, title in enumerate(table.titles)
            if (rank := self._rank(title)) is not None and column not in taken
        )
        columns = [column for _, _, column in ranked[:_COLUMNS_TRIED]]
        if not columns or not (unfit := self._first_fault(rows, columns[0])):
            return next(iter(columns), None)
        for column in columns[1:]:
            if not self._first_fault(rows, column):
                table.warnings.append(
                    f"{unfit}; names are taken from the column {quoted(table.titles[column])}, "
                    f"unless you add {table.flag({'name': columns[0]})}"
                )
                return column
        if (partial := self._first_with_a_name(rows, columns)) is not None:
            return partial
        if table.delimiter and ranked[0][0] <= _HEADINGS.index("city"):
            raise InvalidInput(
                f"{unfit}; {table.flag({'name': columns[0]})} mends the names, "
                "and --columns name= numbers the sites"
            )
        return columns[0]

    def _rank(self, title: str) -> float | None:
        if title in _FIELDS and not self._table.delimiter:
            return 0.5  # JSON's usual name fields rank just after `name`
        heading = bare_heading(title)
        return _HEADINGS.index(heading) if heading in _HEADINGS else None

    def _likely(self, rows: list[Row], taken: set[int]) -> int | None:
        table = self._table
        if not any(table.titles):
            return text_column(table)
        columns = [c for c, title in enumerate(table.titles) if _LIKELY.search(bare_heading(title))]
        column = self._first_with_a_name(rows, columns[:_COLUMNS_TRIED])
        axes = (bare_heading(table.titles[c]) for c in taken)
        if column is not None and table.delimiter and all(map(_FIRST_AXES.fullmatch, axes)):
            table.warnings.append(
                f"the sites are numbered; {table.flag({'name': column})} names them"
            )
            return None
        return column

    def _first_with_a_name(self, rows: list[Row], columns: list[int]) -> int | None:
        named = (c for c in columns if any(not _fault(self._text(row, c)) for row in rows))
        return next(named, None)

    def _first_fault(self, rows: list[Row], column: int) -> str | None:
        for row in rows:
            if fault := _fault(self._text(row, column)):
                return f"{self._table.unit} {row.line}: {fault}"
        return None

    def _text(self, row: Row, column: int) -> str:
        # Normalize, so that names which look the same are equal.
        name = unicodedata.normalize("NFC", row.cell(column))
        name = name.replace("\xa0", " ").replace("\u202f", " ")
        return unguard(name) if self._table.delimiter and "'" in name else name


def _fault(name: str) -> str | None:
    try:
        check_name(name)
    except InvalidInput as error:
        return str(error)
    return None
