"""Workbooks: xlsx, xlsb, xls and ods."""

import json
import subprocess
import sys
from typing import NamedTuple

from quadpeer import limits
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.sites.formats import grid, sheet_dump
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.table import SPACES, Row, Sheet
from quadpeer.text.files import quoted

_BASE_MEMORY = 64 << 20
_MEMORY_PER_CELL = 48
_MEMORY_PER_BYTE = 12
_SECONDS = 60
_NAMES_SHOWN = 8


class _Sheet(NamedTuple):
    name: str
    is_hidden: bool
    rows: list[Row]


def read_workbook(data: bytes, inflated_size: int, options: ReadOptions) -> Sheet:
    """The sheet that is asked for, or else the first of those that look most like sites."""
    if inflated_size > limits.WORKBOOK_BYTES:
        raise InvalidInput(f"the workbook inflates to more than {limits.WORKBOOK_BYTES >> 20} MiB")
    wanted = options.roles.get("sheet", "")
    sheets = _sheets(data, inflated_size, wanted)
    if not (filled := [sheet for sheet in sheets if sheet.rows]):
        names = ", ".join(quoted(sheet.name) for sheet in sheets[:_NAMES_SHOWN])
        cause = f"no sheet {quoted(wanted)} has cells" if wanted else "the workbook is empty"
        raise InvalidInput(f"{cause}; the sheets are {names}")
    shown = [sheet for sheet in filled if not sheet.is_hidden] or filled
    certainties = [grid.find_header(sheet.rows[: grid.HEADER_LINES], options)[0] for sheet in shown]
    chosen = shown[certainties.index(max(certainties))]
    table = grid.read_grid(chosen.rows, options)
    table.unit = "row"
    for sheet, certainty in zip(shown, certainties, strict=True):
        if sheet is not chosen and certainty >= min(max(certainties), grid.NAMES_A_POINT):
            table.warnings.append(
                f"only the sheet {quoted(chosen.name)} is read; "
                f"--columns sheet=NAME takes another, such as {quoted(sheet.name)}"
            )
            break
    return table


def _sheets(data: bytes, inflated_size: int, wanted: str) -> list[_Sheet]:
    sheets: list[_Sheet] = []
    for line in _dump(data, inflated_size, wanted).splitlines():
        if isinstance(entry := json.loads(line), dict):
            sheets.append(_Sheet(entry["name"], entry["hidden"], []))
        else:
            sheets[-1].rows.append(Row(entry[0], [c.strip(SPACES + "\t\r\n") for c in entry[1]]))
    return sheets


def _dump(data: bytes, inflated_size: int, wanted: str) -> bytes:
    memory = _BASE_MEMORY + _MEMORY_PER_CELL * limits.WORKBOOK_CELLS
    memory += _MEMORY_PER_BYTE * inflated_size
    caps = memory, _SECONDS, limits.WORKBOOK_CELLS, limits.WORKBOOK_BYTES
    # -P keeps this folder's modules from hiding the standard library's.
    command = [sys.executable, "-P", sheet_dump.__file__, *map(str, caps), wanted]
    done = subprocess.run(command, input=data, capture_output=True, check=False)
    if done.returncode == 0:
        return done.stdout
    if done.returncode == sheet_dump.TOO_LARGE or b"memory allocation" in done.stderr.lower():
        raise InvalidInput(
            f"the workbook spans more than {limits.WORKBOOK_CELLS:,} cells, or has more than "
            f"{limits.WORKBOOK_BYTES >> 20} MiB of text: clear any stray cells far from the list, "
            "or read one sheet with --columns sheet=NAME"
        )
    if done.returncode == sheet_dump.LOCKED:
        raise InvalidInput("the workbook has a password: save it without one")
    if b"ModuleNotFoundError" in done.stderr:
        raise QuadpeerError("workbooks need the package python-calamine, which is not installed")
    raise InvalidInput("this is a damaged workbook, or another kind of Office file")
