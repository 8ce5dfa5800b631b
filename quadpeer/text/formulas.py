"""Text that a spreadsheet will not run as a formula, whichever separator it splits a line on.

Quotes are not enough: split on `;`, the line `1,"a;=1+1"` has the cell `=1+1"`. So wherever a cell
could begin, an apostrophe goes before what could be a formula.
"""

import re

_SIGN = "[-=+@－＝＋＠]"
_CELL_START = r"(?:^|(?<=[,;:|]))"
_FORMULA = rf"""(?=[\s"']*{_SIGN})"""
# Split on spaces, a sign that stands alone is no formula, so "Oslo - east" stays as it is.
_WORD_START = r"(?<=\s)"
_FORMULA_IN_ONE_WORD = rf"""(?=["']*{_SIGN}\S)"""


def guard(text: str) -> str:
    return re.sub(f"{_CELL_START}{_FORMULA}|{_WORD_START}{_FORMULA_IN_ONE_WORD}", "'", text)


def unguard(text: str) -> str:
    return re.sub(f"{_CELL_START}'{_FORMULA}|{_WORD_START}'{_FORMULA_IN_ONE_WORD}", "", text)
