import json

from tests.geometry.polygons.test_polygons import polygon, square
from tests.support import cli, cli_json


def test_move_watch_and_polygons_from_the_command_line(run_peer, spawn, tmp_path):
    geo = "--space", "geo", "--slack", "500m"
    base = run_peer("base", "59.91,10.75", *geo).address
    van = run_peer("van", "60.4,5.3", *geo, "--join", base, "--tag", "kind=van").address
    assert cli("check", "--via", base, "--expect", 2, "--wait", 60).returncode == 0
    (fence := tmp_path / "fence.geojson").write_text(json.dumps(polygon(square(10, 59, 11, 60))))
    as_text = spawn("watch", "here", "--radius", "5km", "--margin", "50m", "--via", base)
    as_json = spawn("watch", "--polygon", fence, "--where", "kind", "--json", "--via", base)
    as_text.wait_for("synced")
    as_json.wait_for("synced")
    assert as_text.stdout.startswith(f"enter base at 59.91,10.75 ({base})\nsynced\n")

    assert cli_json("move", "59.92,", "10.75", "--via", van)["peer"]["position"] == [59.92, 10.75]
    as_text.wait_for(f"enter van at 59.92,10.75 ({van}) kind=van")
    found = cli_json("within", "--polygon", "-", "--via", base, input=fence.read_text())
    assert [peer["name"] for peer in found["peers"]] == ["base", "van"]
    assert cli("move", "-33.9,151.2", "--via", van).stdout.startswith("moved van at -33.9,151.2")
    as_json.wait_for('"reason": "moved"')

    refused = cli("watch", "--others", "--via", base)
    assert (refused.returncode, "needs a region" in refused.stderr) == (2, True)
