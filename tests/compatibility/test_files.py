"""The files of a machine that ran the release serve the version that replaces it."""

import re

from tests.compatibility.mixed import listed
from tests.support import PATIENCE, PERIOD, wait_for


def test_an_upgraded_peer_returns_with_its_key_state_and_config(release, old, spawn, tmp_path):
    key, state = str(tmp_path / "cluster.key"), tmp_path / "state"
    assert old.command("keygen", key)[0] == 0
    shared = {"space": "geo", "key_file": key, "period": PERIOD, "timeout": PATIENCE}
    seed = old.start((48.9, 2.4), name="paris", **shared)
    old.start((59.9, 10.7), name="oslo", join=[seed], state_dir=str(state), **shared)
    wait_for(lambda: list(state.glob("*.json")))
    old.peer("oslo", "leave")

    # The release's own sample, filled in as it says, and kept to loopback with no seed.
    config = (release.root / "deploy/quadpeer.toml").read_text()
    config = re.sub(r"(?m)^# (?=(at|name|role) = )", "", config)
    config = re.sub(r"(?m)^(listen|http) = .*", r'\1 = "127.0.0.1:0"', config)
    config = re.sub(r"(?m)^discover = .*", "discover = false", config)
    (path := tmp_path / "quadpeer.toml").write_text(f'state-dir = "state"\n{config}')
    address = spawn("run", "--config", path, "--period", PERIOD).address

    def caches():
        return old.peer("paris", "peers", tags={"role": "cache"})

    wait_for(lambda: caches()["peers"])
    assert (listed(answer := caches()), answer["peers"][0]["address"]) == (["oslo"], address)
