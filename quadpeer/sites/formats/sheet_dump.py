"""A program: a workbook on standard input, and its sheets as lines of JSON on standard output.

Calamine allocates a whole sheet before it reports the size, and aborts if memory runs out. So it
runs in this separate process, with a cap on memory. This file imports nothing of quadpeer.
"""

import contextlib
import io
import json
import re
import sys
from collections.abc import Iterator

TOO_LARGE, DAMAGED, LOCKED = 3, 4, 5


def _cap(memory: int, seconds: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))


def _text(cell: object) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _lines(data: bytes, wanted: str, cells_left: int) -> Iterator[object]:
    """An object for each sheet, and then a list for each of its rows: the number, the cells."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        yield {"name": about.name, "hidden": about.visible != SheetVisibleEnum.Visible}
        if wanted and wanted.casefold() != about.name.casefold():
            continue
        sheet = workbook.get_sheet_by_name(about.name)
        top, left = sheet.start or (0, 0)
        if (cells_left := cells_left - sheet.height * (left + sheet.width)) < 0:
            raise MemoryError
        for number, cells in enumerate(sheet.to_python(skip_empty_area=True), top + 1):
            if any(texts := list(map(_text, cells))):
                yield [number, [""] * left + texts]


def main() -> int:
    from python_calamine import PasswordError

    memory, seconds, cells, characters_left = map(int, sys.argv[1:5])
    data = sys.stdin.buffer.read()
    _cap(memory, seconds)
    try:
        for line in _lines(data, sys.argv[5], cells):
            text = json.dumps(line)
            if (characters_left := characters_left - len(text)) < 0:
                return TOO_LARGE
            print(text)
    except MemoryError:
        return TOO_LARGE
    except PasswordError:
        return LOCKED
    except BaseException as error:  # a panic in Rust is not an Exception
        return TOO_LARGE if re.search("limit exceeded|capacity", str(error)) else DAMAGED
    return 0


if __name__ == "__main__":
    sys.exit(main())
