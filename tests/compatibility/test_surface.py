"""Nothing that a release shows its users is gone. What it shows is read from the release."""

import pytest

from tests.compatibility.mixed import altered, only
from tests.compatibility.surface import PARTS, breaches


def surface(version, *parts):
    return version.json("tests.compatibility.surface", parts)


def test_all_of_the_released_surface_is_still_there(release, tree):
    released = surface(release, *PARTS)
    assert breaches(released, surface(tree, *PARTS)) == []

    with_json = {line.split()[1] for line in released if line.endswith(" --json")}
    assert with_json == {line.split()[1] for line in released if " prints ." in line}


@pytest.mark.parametrize(
    ("part", "edits", "expected"),
    [
        pytest.param(
            "commands",
            [("cli/asking/queries.py", '"--trace"', '"--path", "trace"')],
            ["lost: quadpeer search --trace"],
            id="a flag",
        ),
        pytest.param(
            "exports",
            [("__init__.py", '    "Missed",\n', "")],
            ["lost: export Missed"],
            id="an export",
        ),
        pytest.param(
            "exports",
            [
                ("api/asking.py", "k: int = 1,", "k: int,"),
                ("api/results.py", "    in_area: bool\n", ""),
            ],
            [
                "lost: Client.nearest has the default k=1",
                "new: needs k: Peer.nearest",
                "lost: SearchResult has the field in_area in place 2",
            ],
            id="a default and a field",
        ),
        pytest.param(
            "wire",
            [("protocol/base/messages.py", "    joined: bool\n", "")],
            ["lost: message 13 field 1 may be bool"],
            id="a wire field",
        ),
        pytest.param(
            "answers",
            [("api/results.py", '"visited"', '"seen"'), ("web/api.py", '"/healthz"', '"/health"')],
            ["lost: quadpeer peers prints .visited: number", "lost: GET /healthz"],
            id="a JSON key and a route",
        ),
    ],
)
@pytest.mark.slow
@only("0.1.0")
def test_a_removal_would_show(release, tree, tmp_path, part, edits, expected):
    found = breaches(surface(release, part), surface(altered(tree, tmp_path, *edits), part))
    assert set(expected) <= set(found)
