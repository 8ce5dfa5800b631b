"""CSV output, as spreadsheets and `--from` read it."""

import csv
import re

from hypothesis import given
from hypothesis.strategies import text

from quadpeer.text.formulas import guard, unguard
from tests.sites.test_site_files import parse_sites
from tests.support import cli


@given(text(""" ,;:|"'=+-@a"""))
def test_no_separator_frees_a_formula_and_the_text_can_be_restored(original):
    guarded = guard(original)
    assert not re.search(r"""(^|[,;:|])[ "]*[-=+@]| "*[-=+@]\S""", guarded)
    assert unguard(guarded) == original


def test_text_is_quoted_guarded_and_in_utf8_and_reads_back(run_peer):
    name = '=東京;"@1 - east'
    peer = run_peer(name, "-33.87,151.21", "--space", "geo", "--tag", "note=a;=1+1")
    arguments = "peers", "--format", "csv", "--via", peer.address
    written = cli(*arguments, env={"PYTHONIOENCODING": "cp1252"}, encoding="utf-8").stdout
    assert written.splitlines()[1].endswith(f',-33.87,151.21,"{peer.address}","","note=a;\'=1+1"')
    cells = [cell for row in csv.reader(written.splitlines(), delimiter=";") for cell in row]
    assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert parse_sites(written.encode())[1] == [(name, (-33.87, 151.21))]
