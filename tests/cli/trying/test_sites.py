"""`quadpeer sites`, the same options on `simulate`, and reading back what `peers` prints."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from quadpeer.api.results import PeerInfo, PeersResult
from quadpeer.cli.shell import output
from quadpeer.cli.trying.simulate import simulate
from quadpeer.cli.trying.site_options import choose_sites
from quadpeer.cli.trying.sites import sites
from quadpeer.errors import InvalidInput
from tests.sites.reading import read, refusal
from tests.support import ENVIRONMENT, cli

TEXT = "code,a,b,country\nOSL,60.19,11.1,NO\nBGO,,,NO\nSYD,-33.95,151.18,AU\n"
OPTIONS = ["--columns", "lat=a,lon=b", "--tag-column", "country"]
NAMES = ['=東京;"@1 - east', "two  spaces", "12.5", "Total"]
TAGS = [{"note": "a;=1+1", "gpu": ""}, {"city": "東京 is  wide", "role": "cache"}, {}, {"lat": "1"}]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "sites.csv").write_text(TEXT)
    return str(tmp_path / "sites.csv")


def test_sites_shows_what_is_read_and_what_is_skipped(path, caplog):
    shown = CliRunner().invoke(sites, [path, *OPTIONS]).stdout
    assert shown.splitlines() == [
        "NAME  POSITION       TAGS",
        "OSL   60.19,11.1     country=NO",
        "SYD   -33.95,151.18  country=AU",
        "",
        "SKIPPED  WHY",
        "line 3   lat is empty",
        "",
        "2 sites in the geo space",
    ]
    assert caplog.messages == ["skipped 1 row: no position (line 3)"]
    assert read(shown).places == read(TEXT, OPTIONS[1], tags=("country",)).places


def test_sites_as_json(path):
    printed = CliRunner().invoke(sites, [path, *OPTIONS, "--json"]).stdout
    shown = json.loads(printed)
    assert shown["sites"][0] == {
        "name": "OSL",
        "position": [60.19, 11.1],
        "tags": {"country": "NO"},
    }
    assert (shown["space"], shown["skipped"]) == ("geo", [{"line": 3, "reason": "lat is empty"}])
    assert read(printed).places == read(TEXT, OPTIONS[1], tags=("country",)).places


def test_simulate_and_cluster_take_the_same_options(path):
    result = CliRunner().invoke(simulate, ["--from", path, *OPTIONS, "--json"])
    assert json.loads(result.stdout)["peers"] == 2
    options = {"default_count": 1, "seed": 0, "columns": OPTIONS[1], "tag_columns": ("country",)}
    assert choose_sites(1, path, None, None, **options)[1] == [
        ("OSL", (60.19, 11.1), {"country": "NO"})
    ]
    with pytest.raises(InvalidInput, match="--columns needs --from"):
        choose_sites(1, None, None, None, **options)


def test_the_examples_in_the_manual(tmp_path):
    page = (Path(__file__).parents[3] / "docs/reference/site-files.md").read_text(encoding="utf-8")
    for name, content in re.findall(r"`(\w+\.csv)`:\n\n```csv\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(content, encoding="utf-8")
    examples = re.findall(r"^\$ quadpeer (.*?)\n(.*?)(?=^\$|^```)", page, re.DOTALL | re.MULTILINE)
    assert len(examples) == 3
    for command, shown in examples:
        result = cli(*command.split(), cwd=tmp_path)
        assert result.stderr + result.stdout == shown


def printed_peers(capsys, form, space, places, **more):
    peers = [PeerInfo(name, at, "[::1]:7420", tags, **more) for name, at, tags in places]
    result = PeersResult(peers, True, len(peers))
    {
        "table": lambda: output.print_peers(peers, space),
        "csv": lambda: output.print_csv(peers, space, len(peers[0].position)),
        "json": lambda: output.print_json(result.to_json()),
        "geojson": lambda: output.print_json(output.geojson(result)),
    }[form]()
    return capsys.readouterr().out


@pytest.mark.parametrize("form", ["table", "csv", "json", "geojson"])
@pytest.mark.parametrize("more", [{}, {"distance": 1234.5, "services": {"web": {"port": 80}}}])
def test_what_peers_prints_reads_back_with_its_tags(capsys, form, more):
    positions = [(35.5, 139.75), (-1.0, 2.0), (1e-05, -0.5), (60.0, 11.0)]
    places = list(zip(NAMES, positions, TAGS, strict=True))
    found = read(printed_peers(capsys, form, "geo", places, **more))
    assert (found.space.name, found.places) == ("geo", places)


@pytest.mark.parametrize("form", ["table", "csv", "json"])
@pytest.mark.parametrize("position", [(0.5,), (0.25, 1.0), (1.0, 0.0), (0.1, 0.2, 0.3, 0.4)])
def test_peers_of_the_unit_space_read_back(capsys, form, position):
    places = [("a", position, {"role": "cache"})]
    found = read(printed_peers(capsys, form, "unit", places))
    assert (found.space.name, found.places) == ("unit", places)


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_peers_of_a_box_read_back_with_their_space(capsys, form):
    places, space = [("a", (1500.0, 2.5), {})], "box:0,0:5000,5000"
    text = printed_peers(capsys, form, space, places)
    assert "--space box:LOW:HIGH" in refusal(text)
    assert read(text, space=space).places == places


def test_a_reader_is_imported_only_for_its_format():
    script = (
        "import sys; from quadpeer.sites.files import parse_site_list; parse_site_list(b'x\\n0');"
        "print({'defusedxml', 'python_calamine', 'xml'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], env=ENVIRONMENT) == b"set()\n"


def test_two_positions_that_a_key_cannot_tell_apart_get_a_warning(tmp_path):
    file = tmp_path / "sites.csv"
    for third, warns in ("0.5", False), ("0.50000000001", True):
        file.write_text(f"name,x,y\na,0.1,0.1\nb,0.5,0.5\nc,{third},0.5\n")
        assert ("b and c are closer than" in cli("simulate", "--from", file).stderr) == warns
