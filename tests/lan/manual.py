"""The commands in the docs, so that tests run what a reader would."""

import re
from textwrap import dedent

from tests.support import ROOT


def section(page, heading):
    text = (ROOT / "docs" / page).read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def code_blocks(page, heading, language):
    blocks = re.findall(rf"```{language}\n(.*?) *```", section(page, heading), re.DOTALL)
    return [dedent(block) for block in blocks]
