import json
import socket

from tests.geometry.polygons.test_boundaries import FLAWS
from tests.geometry.polygons.test_polygons import polygon, square
from tests.support import PATIENCE, cli, cli_json, free_port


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
    labelled = cli("within", "--polygon", "-", "--via", base, input=json.dumps(FLAWS["a label"][0]))
    assert (labelled.returncode, "skipped 1 Point" in labelled.stderr) == (0, True)
    assert cli("move", "-33.9,151.2", "--via", van).stdout.startswith("moved van at -33.9,151.2")
    as_json.wait_for('"reason": "moved"')

    everywhere = spawn("watch", "--where", "kind=van", "--via", base)
    everywhere.wait_for("enter van at -33.9,151.2")
    refused = cli("watch", "--margin", "5m", "--via", base)
    assert (refused.returncode, "needs a region" in refused.stderr) == (2, True)


def test_with_only_gpsd_a_peer_starts_at_the_first_fix(spawn, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as gpsd:
        gpsd.settimeout(PATIENCE)
        (config := tmp_path / "van.toml").write_text(
            f'space = "geo"\nlisten = "0"\ngpsd = "127.0.0.1:{gpsd.getsockname()[1]}"'
        )
        van = spawn("run", "--name", "van", "--config", config)
        with gpsd.accept()[0] as connection:
            van.wait_for("waiting for a first fix")
            connection.sendall(b'{"class":"TPV","mode":2,"lat":59.9,"lon":10.7}\n')
            van.wait_for("van at 59.9,10.7 is reachable")
        assert "no fix from gpsd" in cli("status", "--via", van.address).stdout
    assert van.stop() == 0
    assert "Missing option '--at'" in cli("run", env={"QUADPEER_GPSD": "false"}).stderr


def test_a_move_of_a_peer_that_has_not_joined_says_that_no_one_finds_it(run_peer):
    lone = run_peer("lone", "0.1,0.1", "--join", f"127.0.0.1:{free_port()}").address
    result = cli("move", "0.9,0.9", "--via", lone, "--json")
    assert json.loads(result.stdout)["peer"]["position"] == [0.9, 0.9]
    assert (result.returncode, "can find it there" in result.stderr) == (3, True)
