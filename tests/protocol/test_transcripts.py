"""Scenarios as text. `scripts/transcripts` writes them afresh; read the difference before you
commit it."""

from pathlib import Path

import pytest

from tests.protocol.transcript import TRANSCRIPTS, replay


@pytest.mark.parametrize("path", TRANSCRIPTS, ids=lambda path: path.stem)
def test_the_peers_do_what_the_transcript_says(path: Path):
    text = path.read_text()
    assert replay(text) == text
    assert text.endswith("\nlegitimate\n")


def test_a_changed_line_is_noticed():
    text = TRANSCRIPTS[0].read_text()
    changed = text.replace(" -> ", " <- ", 1)
    assert replay(changed) == text != changed
