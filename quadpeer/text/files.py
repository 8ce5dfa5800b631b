"""Text files as editors and spreadsheets save them, whatever the encoding and the line ends."""

import codecs
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from quadpeer.errors import InvalidInput
from quadpeer.limits import FILE_BYTES

SAVE_AS_UTF8 = "save the file as UTF-8"
# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32LE",
    codecs.BOM_UTF32_BE: "UTF-32BE",
    codecs.BOM_UTF16_LE: "UTF-16LE",
    codecs.BOM_UTF16_BE: "UTF-16BE",
    codecs.BOM_UTF8: "UTF-8",
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook (xlsx, ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (xls) or another Office file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF",
}
# What text in another code page tends to look like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"""[^\x00-\x7fÀ-ÿœ\xa0€°ºª©®«»‘’“”–—…]  # a rare sign
    | [À-ÿ]{3} | \b[À-ÿ]{2}\b                # a word in another alphabet
    | [a-z][À-ÖØ-Þ]                          # a capital inside a word
    | \w[®©«»‘“”—…][a-z] | [a-z]–[a-z]       # punctuation inside a word
    """,
    re.VERBOSE,
)

_log = logging.getLogger(__name__)


def read_text(path: str | Path) -> str:
    """As `decode_text`. Every failure is an InvalidInput that starts with the path."""
    with naming_file(path):
        return decode_text(read_bytes(path))


def decode_text(data: bytes) -> str:
    """The text, with no byte-order mark and with `\\n` for every line end."""
    for signature, kind in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise InvalidInput(f"this is {kind}, not text: export or unpack it first")
    text = _unify_line_ends(_decode(data))
    if "\0" in text:
        line = _last_line(text.partition("\0")[0])
        raise InvalidInput(f"line {line}: a zero byte, so this is binary data, not text")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z


@contextmanager
def naming_file(path: str | Path) -> Iterator[None]:
    """Put the path before the message of an InvalidInput raised in the block."""
    try:
        yield
    except InvalidInput as error:
        shown = str(path)
        raise InvalidInput(
            f"{shown if shown and shown.isprintable() else repr(shown)}: {error}"
        ) from None


def quoted(text: str, length: int = 40) -> str:
    """Text from a file, made short and inert in a terminal."""
    return repr(text[:length]) + "..." * (len(text) > length)


def read_bytes(path: str | Path) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(FILE_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"cannot read the file: {error.strerror}") from None
    except ValueError:
        raise InvalidInput("cannot read the file: not a valid path") from None
    if len(data) > FILE_BYTES:
        raise InvalidInput(f"the file is larger than {FILE_BYTES >> 20} MiB")
    return data


def _decode(data: bytes) -> str:
    encoding = _evident_encoding(data)
    try:
        return data.decode(encoding or "UTF-8")
    except UnicodeDecodeError as error:
        if b"\0" in data and not encoding:
            raise InvalidInput("this is binary data, not text") from None
        line = _last_line(data[: error.start].decode(encoding or "UTF-8"))
    # Some valid UTF-8 beyond ASCII means a damaged or mixed file rather than a code page.
    if encoding or not data.decode(errors="ignore").isascii():
        raise InvalidInput(f"line {line}: not valid {encoding or 'UTF-8'}; {SAVE_AS_UTF8}")
    return _decode_western(data, line)


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 every digit, separator and Latin letter has a zero byte, always on the same side.
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "UTF-16BE" if even > odd else "UTF-16LE"
    return None


def _decode_western(data: bytes, first_line: int) -> str:
    """Decodes as Windows-1252, the commonest code page, but only if the result looks like Western
    text. A file does not name its code page."""
    text = data.decode("cp1252", errors="replace")
    if odd := _NOT_WESTERN.search(text):
        line = _last_line(text[: odd.start()])
        raise InvalidInput(f"line {line}: not UTF-8, and the code page is unclear; {SAVE_AS_UTF8}")
    _log.warning(
        "line %d is not UTF-8, so the file is read as Windows-1252; if letters look wrong, %s",
        first_line,
        SAVE_AS_UTF8,
    )
    return text


def _unify_line_ends(text: str) -> str:
    # CR CR LF is what a CSV writer leaves in a file opened as text on Windows.
    return re.sub(r"\r\r\n|\r\n?", "\n", text)


def _last_line(text: str) -> int:
    return _unify_line_ends(text).count("\n") + 1
