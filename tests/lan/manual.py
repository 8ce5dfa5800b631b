"""The commands in the docs, so that tests run what a reader would."""

import re
from dataclasses import dataclass, field
from textwrap import dedent

from tests.support import ROOT


@dataclass
class Step:
    machine: str
    command: str
    output: list[str] = field(default_factory=list)

    def check(self, stdout):
        """The page may leave the output out, or end a line early with three dots."""
        for shown in self.output:
            pattern = re.escape(shown).replace(re.escape("..."), ".*")
            assert re.search(f"^{pattern}$", stdout, re.MULTILINE), f"{shown!r} not in {stdout!r}"


def section(page, heading):
    text = (ROOT / "docs" / page).read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def code_blocks(page, heading, language):
    blocks = re.findall(rf"```{language}\n(.*?) *```", section(page, heading), re.DOTALL)
    return [dedent(block) for block in blocks]


def console_blocks(heading):
    """Each block of a section of the operations page, as the steps after its prompts."""
    blocks = []
    for block in code_blocks("operations.md", heading, "console"):
        blocks.append(steps := [])
        for line in block.splitlines():
            if prompt := re.fullmatch(r"(\w+)\$ (.*)", line):
                steps.append(Step(*prompt.groups()))
            else:
                steps[-1].output.append(line)
    return blocks
