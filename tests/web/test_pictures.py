"""`map --out` and `simulate --out`."""

import asyncio
import json
import math
from random import Random
from xml.etree import ElementTree

import pytest

from quadpeer.client.crawler.survey import survey_of
from quadpeer.geometry.notation import to_radius
from quadpeer.geometry.spaces import parse_space
from quadpeer.sim.placement import random_sites
from quadpeer.sim.runs import experiment
from quadpeer.web.pictures.overlay import draw_overlay
from quadpeer.web.pictures.stages import Stages
from tests.support import cli, cli_json, free_port, overlay
from tests.web.browsing import MARKUP, Standing


def find(picture, tag, kind=None):
    found = ElementTree.fromstring(picture).iterfind(f".//{{*}}{tag}")
    return [e for e in found if kind is None or kind in e.get("class", "").split()]


def texts(picture, tag="text"):
    return [element.text for element in find(picture, tag)]


def centres(picture):
    return [(float(dot.get("cx")), float(dot.get("cy"))) for dot in find(picture, "circle")]


async def test_a_keyed_overlay_is_saved_with_its_text_as_text(tmp_path):
    key, out = tmp_path / "key", tmp_path / "overlay.svg"
    cli("keygen", key)
    async with overlay(
        [(60, 11), (-34, 151)],
        names=[MARKUP, "]]>&\uffff"],
        tags=[{"note": '"><script>alert(1)</script>'}, {}],
        space="geo",
        key_file=key,
        period=1.0,
    ) as peers:
        options = "--via", peers[0].address, "--key-file", key
        saved = await asyncio.to_thread(cli_json, "map", "--out", out, *options)
    assert saved == {"file": str(out), "legitimate": True, "peers": 2, "problems": []}
    picture = out.read_bytes()
    assert not find(picture, "img") and not find(picture, "script")
    assert f'{MARKUP} at 60,11 note="><script>alert(1)</script>' in texts(picture, "title")
    assert {"]]>&\ufffd", "Coastlines: Natural Earth"} <= set(texts(picture))
    (oslo_x, oslo_y), (sydney_x, sydney_y) = centres(picture)
    assert oslo_x < sydney_x and oslo_y < sydney_y


@pytest.mark.parametrize(
    ("space", "positions"),
    [
        ("unit", [(0.5, 0.5)]),
        ("unit", [(0.1,), (0.2,), (1.0,)]),
        ("unit", [(0, 0), (0, 1e-8)]),
        ("geo", [(90, 0), (90, 40)]),
        ("unit", [(0.3,) * 16, (0.3,) * 16, (0.9,) * 16]),
        ("box:-5,0:1e6,2", [(0, 0), (0, 0), (1e6, 2)]),
    ],
)
async def test_every_peer_can_be_seen_in_any_space(space, positions):
    async with overlay(positions, space=space) as peers:
        first = await peers[0].status()
        picture = draw_overlay(await survey_of(first, peers[0].status_at), first.peer)
    assert len(set(centres(picture))) == len(positions)
    assert find(picture, "path", "list")[0].get("d").count("M") == len(positions) - 1
    assert find(picture, "path", "quad")[0].get("d").count("M") == len(first.quad)


@pytest.mark.parametrize(
    ("space", "positions", "has_land"),
    [
        ("geo", [(60, 10.7), (60, 10.8), (59.97, 10.75), (60.03, 10.75)], False),
        ("geo", [(-17, 179.9999), (-17, -179.9998), (-17.0001, 180), (-16.9999, 180)], False),
        ("geo", [(0, 150), (0, -150), (-20, 180), (20, 180)], True),
        ("box:0,0:900,20", [(0, 9), (900, 9), (410, 0), (410, 20)], False),
    ],
)
async def test_a_picture_is_fitted_and_true_to_its_scale_bar(space, positions, has_land):
    source = Standing(space, positions)
    first = await source.status()
    picture = draw_overlay(await survey_of(first, source.status_at), first.peer)
    names = [title.split()[0] for title in texts(picture, "title")[1:]]
    dots = [point for _, point in sorted(zip(names, centres(picture), strict=True))]
    ends = [
        float(piece.split()[0])
        for piece in find(picture, "path", "bar")[0].get("d").split("L")[1:3]
    ]
    length = to_radius(texts(picture)[-1].replace(",", ""), geo=space == "geo")
    for a, b in ((0, 1), (2, 3)):
        shown = math.dist(dots[a], dots[b]) * length / (ends[1] - ends[0])
        true = parse_space(space).distance(positions[a], positions[b])
        assert shown == pytest.approx(true, rel=0.01)
    assert dots[1][0] - dots[0][0] > 400
    assert bool(find(picture, "use", "land")) == has_land


async def test_the_axes_can_be_chosen(tmp_path):
    out = tmp_path / "side.svg"
    async with overlay([(0.25, 0.5, 1.0)]) as (peer,):
        command = "map", "--via", peer.address, "--out", out, "--axes"
        await asyncio.to_thread(cli, *command, "z,1")
        refused = await asyncio.to_thread(cli, *command, "x,w")
    side = float(find(out.read_bytes(), "rect", "sea")[0].get("width"))
    assert centres(out.read_bytes()) == [(side, 0.75 * side)]
    assert refused.stderr == "quadpeer: --axes takes two of x, y, z, not 'x,w'\n"


def test_the_stages_go_from_tangle_to_quadtree_and_change_no_figure(tmp_path):
    out = tmp_path / "stages.svg"
    command = "simulate", "--peers", 24, "--start", "corrupt"
    assert cli_json(*command, "--out", out) == json.loads(cli(*command, "--json").stdout)
    picture = out.read_bytes()
    wrong, right = (
        [path.get("d").count("M") for path in find(picture, "path", kind)[:4]]
        for kind in ("wrong", "list")
    )
    assert wrong[0] > 10 > right[0]
    assert (wrong[3], right[3]) == (0, 23)
    assert texts(picture).count("legitimate") == 1


@pytest.mark.parametrize(
    ("space", "dimensions", "count", "protocol"),
    [
        ("unit", 2, 1, "fast"),
        ("unit", 1, 6, "paper"),
        ("unit", 16, 4, "fast"),
        ("geo", 2, 4, "fast"),
    ],
)
def test_stages_end_legitimate_in_any_space(space, dimensions, count, protocol):
    space = parse_space(space, dimensions)
    sites = random_sites(space, count, Random(1))
    stages = Stages(space, sites)
    experiment.simulate(space, sites, protocol=protocol, observe=stages.observe, step=0.02)
    assert "legitimate" in texts(stages.draw("stages"))


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("map --out picture.png", 2, "must end in .svg"),
        ("simulate --out absent/stages.svg", 2, "no directory absent"),
        ("map --http 99999", 2, "port"),
        ("map --http 0", 1, "no peer at"),
    ],
)
def test_a_mistake_gives_one_line(tmp_path, command, status, cause):
    result = cli(*command.split(), cwd=tmp_path, env={"QUADPEER_VIA": f"127.0.0.1:{free_port()}"})
    assert result.returncode == status
    assert cause in result.stderr and result.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())
