"""The files of a machine that ran a release serve the version that replaces it."""

import json
import re
import socket

import pytest

from scripts.measure.site_samples import WRITERS, made_up
from tests.compatibility.mixed import listed, only
from tests.support import PATIENCE, PERIOD, wait_for

# In forms that every release reads.
SITE_FILES = [
    b"name,lat,lon\nOslo,59.9,10.7\nSydney,-33.9,151.2\n",
    "Name;Latitude;Longitude\r\nTroms\xf8;69,6;18,9\r\n".encode("utf-16"),
    b"facility_name,lng,lat\nHarbour,10.7,59.9\n",
    b"x\ty\tz\n0.1\t0.2\t0.3\n0.4\t0.5\t0.6\n",
]


def saved(folder, contents):
    paths = [folder / f"sites{number}" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return paths


def filled_in(release, *keys):
    """The release's sample config file with these keys uncommented, on loopback with no seed."""
    config = (release.root / "deploy/quadpeer.toml").read_text()
    config = re.sub(rf"(?m)^# (?=({'|'.join(keys)}) = )", "", config)
    config = re.sub(r"(?m)^(listen|http) = .*", r'\1 = "127.0.0.1:0"', config)
    return re.sub(r"(?m)^discover = .*", "discover = false", config)


def test_an_upgraded_peer_returns_with_its_key_state_and_config(release, old, spawn, tmp_path):
    key, state = str(tmp_path / "cluster.key"), tmp_path / "state"
    assert old.command("keygen", key)[0] == 0
    shared = {"space": "geo", "key_file": key, "period": PERIOD, "timeout": PATIENCE}
    seed = old.start((48.9, 2.4), name="paris", **shared)
    old.start((59.9, 10.7), name="oslo", join=[seed], state_dir=str(state), **shared)
    wait_for(lambda: list(state.glob("*.json")))
    old.peer("oslo", "leave")

    config = filled_in(release, "at", "name", "role")
    (path := tmp_path / "quadpeer.toml").write_text(f'state-dir = "state"\n{config}')
    address = spawn("run", "--config", path, "--period", PERIOD).address

    def caches():
        return old.peer("paris", "peers", tags={"role": "cache"})

    wait_for(lambda: caches()["peers"])
    assert (listed(answer := caches()), answer["peers"][0]["address"]) == (["oslo"], address)


@only("0.2.0", "0.3.0")
def test_a_released_config_file_offers_its_services(release, old, spawn, tmp_path):
    key = str(tmp_path / "cluster.key")
    assert old.command("keygen", key)[0] == 0
    with socket.create_server(("127.0.0.1", 0)) as web:
        port = web.getsockname()[1]
        config = filled_in(release, "at", "name", "web", "uptime")
        config = config.replace("web = 8080", f"web = {port}").replace("uptime -p", "echo up")
        config = re.sub(r'(?m)^web = "http.*', 'web = "tcp"', config)
        (path := tmp_path / "quadpeer.toml").write_text(config)
        address = spawn("run", "--config", path, "--period", PERIOD).address
        via = {"address": address, "key_file": key, "timeout": PATIENCE}
        (found,) = wait_for(lambda: old.client(via, "peers", service="web")["peers"])
    assert found["endpoint"] == f"127.0.0.1:{port}"
    assert old.client(via, "request", "uptime")["payload"] == "up\n"


@only("0.1.0")
def test_the_site_files_of_the_first_release_give_the_same_sites(release, new, tmp_path):
    """That release has no `sites` command, so its reader is called directly."""
    script = (
        "import json, sys; from quadpeer.cli.sites.files import read_sites;"
        "print(json.dumps([read_sites(path)[1] for path in sys.argv[1:]]))"
    )
    paths = saved(tmp_path, SITE_FILES)
    for path, sites in zip(paths, json.loads(release.output("-c", script, *paths)), strict=True):
        now = json.loads(new.command("sites", str(path), "--json")[1])["sites"]
        assert [[site["name"], site["position"]] for site in now] == sites, path.name


@pytest.mark.slow
@only("0.2.0", "0.3.0")
def test_site_files_of_every_format_are_read_as_before(old, new, tmp_path):
    for path in saved(tmp_path, SITE_FILES + [write(made_up(20)) for write in WRITERS.values()]):
        before, now = (side.command("sites", str(path), "--json") for side in (old, new))
        assert before[0] == 0, before
        assert now[:2] == before[:2], path.name
