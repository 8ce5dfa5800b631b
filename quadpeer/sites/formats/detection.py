"""Tells a file's format by its content. A reader is imported only when its format turns up."""

import contextlib
import re

from quadpeer.errors import InvalidInput
from quadpeer.sites.formats.delimited import read_delimited
from quadpeer.sites.formats.json_files import read_json
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.table import Sheet
from quadpeer.text.files import SAVE_AS_UTF8, decode_text, quoted

_ZIP, _GZIP, _OLD_OFFICE = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
_OTHER_FORMATS = {
    b"SQLite format 3": "a GeoPackage or another database",
    b"\0\0\x27\x0a": "a shapefile",
    b"PAR1\x15": "a Parquet file",
}
_JSON_START = re.compile(
    r"""(?: (?://|```) .*+ \n )*+ [\s\x1e]*+  # not JSON, and the parser says so best
    (?: \{ \s*+ ["}] | \[ \s*+ (?: [\[{\]] | "[^"\n]*+" \s*+ , ) )""",
    re.VERBOSE,
)
_XML_START = re.compile(r"\s*+<(?:\?xml|!--|!doctype|(?:\w+:)?(?:kml|gpx)\b)", re.IGNORECASE)
_XML_ROOT = re.compile(r"\s*+<([\w:.-]++)")
_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]{0,80}encoding=["']((?!utf|UTF)[\w-]{1,30})["']""")


def read_table(data: bytes, options: ReadOptions, *, is_packed: bool = False) -> Sheet:
    if data.startswith((_ZIP, _GZIP, _OLD_OFFICE)):
        return _read_container(data, options, is_packed)
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InvalidInput(f"this is {kind}: export it as GeoJSON or CSV")
    if "sheet" in options.roles:
        raise InvalidInput("--columns names a sheet, but this file has no sheets")
    text = _text(data, options.roles.get("encoding"))
    if _JSON_START.match(text):
        return read_json(text, options)
    root = _XML_ROOT.match(text)
    if _XML_START.match(text) or (root and text.rstrip().endswith(f"</{root[1]}>")):
        from quadpeer.sites.formats.xml_files import read_xml

        return read_xml(text)
    return read_delimited(text, options)


def _read_container(data: bytes, options: ReadOptions, is_packed: bool) -> Sheet:
    from quadpeer.sites.formats.archives import Archive, gunzip
    from quadpeer.sites.formats.workbooks import read_workbook

    if data.startswith(_OLD_OFFICE):
        return read_workbook(data, len(data), options)
    archive = Archive(data) if data.startswith(_ZIP) else None
    if archive and archive.is_workbook:
        return read_workbook(data, archive.inflated_size, options)
    if is_packed:
        raise InvalidInput("this is an archive inside an archive: unpack it first")
    if not archive:
        return read_table(gunzip(data), options, is_packed=True)
    others = {role: column for role, column in options.roles.items() if role != "sheet"}
    return read_table(
        archive.site_list(options.roles.get("sheet")), ReadOptions(others), is_packed=True
    )


def _text(data: bytes, encoding: str | None) -> str:
    try:
        data = data.decode(encoding).encode() if encoding else _recoded(data)
    except LookupError:
        raise InvalidInput(f"the encoding {quoted(str(encoding))} is unknown") from None
    except ValueError:
        raise InvalidInput(f"the file is not in the encoding {quoted(str(encoding))}") from None
    try:
        return decode_text(data)
    except InvalidInput as error:
        if str(error).endswith(SAVE_AS_UTF8):
            raise InvalidInput(
                f"{error}, or name its encoding as in --columns encoding=cp1250"
            ) from None
        raise


def _recoded(data: bytes) -> bytes:
    """The XML as UTF-8. That is tried before the declared code page, as an editor may have saved
    the file anew without changing the declaration."""
    if declared := _DECLARED_ENCODING.match(data):
        with contextlib.suppress(UnicodeError):
            return data.decode().encode()
        with contextlib.suppress(LookupError, ValueError):
            return data.decode(declared[1].decode()).encode()
    return data
