"""Shared by the tests of site files."""

import io
import re
import shlex
import zipfile

import pytest
import xlsxwriter

from quadpeer.errors import InvalidInput
from quadpeer.sites.files import parse_site_list
from quadpeer.sites.options import ReadOptions


def read(content, columns=None, *, space=None, tags=(), count=None):
    data = content.encode() if isinstance(content, str) else content
    return parse_site_list(data, space, count, ReadOptions.parse(columns, tags))


def positions(content, columns=None, **options):
    return [place.position for place in read(content, columns, **options).places]


def near(*expected):
    return [pytest.approx(position, abs=1e-6) for position in expected]


def refusal(content, columns=None, **options):
    with pytest.raises(InvalidInput) as caught:
        read(content, columns, **options)
    return str(caught.value)


def offered_columns(message):
    """The value of each --columns in a message, as a shell would pass it on."""
    found = re.findall(r"--columns ('[^']*'|[^\s;]+)", message)
    return [shlex.split(flag)[0].removesuffix(",") for flag in found]


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    """Each sheet is a list of rows, or maps a cell such as `B3` to the row that starts there."""
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            starts = rows if isinstance(rows, dict) else {f"A{n}": r for n, r in enumerate(rows, 1)}
            for start, row in starts.items():
                sheet.write_row(start, row)
    return data.getvalue()
