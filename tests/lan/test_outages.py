"""The guide's lines for Prometheus, while a site and then the serving peer are cut off and die."""

import contextlib
import json
import signal
import urllib.request

from tests.lan.manual import code_blocks
from tests.lan.network import require
from tests.support import PERIOD, wait_for

(JOB,) = code_blocks("guide/monitoring.md", "Let Prometheus find its targets", "yaml")
(RULES,) = code_blocks("guide/monitoring.md", "Alert", "yaml")
GLOBAL = "global: {scrape_interval: 1s, evaluation_interval: 1s}\nrule_files: [rules.yml]\n"


def get(host, url):
    def fetch():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with contextlib.suppress(OSError), opener.open(url, timeout=30) as reply:
            return json.load(reply)

    return host.call(fetch)


def cut(inside, outside):
    """Only the overlay's port, so that Prometheus can still read the metrics."""
    for near, far in (inside, outside), (outside, inside):
        sources = ", ".join(host.ip for host in far)
        for host in near:
            host.drop(*(f"ip saddr {{ {sources} }} {p} dport 7420" for p in ("udp", "tcp")))


def test_no_target_vanishes_and_the_alerts_fire(lan):
    require("prometheus")
    central, hub, *site = everyone = lan.hosts(["central", "hub", "shop1", "shop2"])
    options = "--join", hub.ip, "--http=0.0.0.0:8420", "--service=metrics=8420"
    peers = {hub: hub.run_peer("0.3,0.3", *options), central: central.run_peer("0.1,0.1", *options)}
    peers |= {host: host.run_peer("0.8,0.8", *options, "--service=web=80") for host in site}
    wait_for(lambda: len(get(central, "http://127.0.0.1:8420/v1/targets") or ()) == 6)
    (central.home / "prometheus.yml").write_text(GLOBAL + JOB.replace("15s", "1s"))
    (central.home / "rules.yml").write_text(RULES.replace("1m", "0s"))
    central.start("prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data")

    def prometheus(route, key):
        return (
            (get(central, f"http://127.0.0.1:9090/api/v1/{route}") or {}).get("data", {}).get(key)
        )

    def is_seen(*alerts, lost=None):
        """It also holds each list that the peer gives, and Prometheus's own, to all four."""
        listed = get(central, "http://127.0.0.1:8420/v1/targets?service=metrics")
        assert listed is None or len(listed) == 4
        assert len(prometheus("targets", "activeTargets")) == 4
        states = [each["labels"]["__meta_quadpeer_state"] for each in listed or ()]
        firing = sorted(each["labels"]["alertname"] for each in prometheus("alerts", "alerts"))
        return firing == [*alerts] and (lost is None or (listed and states.count("lost") == lost))

    def heal():
        for host in everyone:
            host.drop()
        wait_for(lambda: is_seen(lost=0))

    wait_for(lambda: len(prometheus("targets", "activeTargets") or ()) == 4)
    heal()

    cut(site, [central, hub])
    wait_for(lambda: is_seen("SiteIsCutOff", "SiteIsCutOff", lost=2))
    assert site[0].status().state == "ready"
    assert "0 of 1 answering" in site[0].cli("status").stdout
    heal()
    peers[site[0]].wait_for("returned")

    cut([central], [hub, *site])
    wait_for(lambda: is_seen("SiteIsCutOff", lost=3))
    peers[central].stop(signal.SIGKILL)
    central.run_peer("0.1,0.1", *options, period=PERIOD).wait_for("not joined")
    assert get(central, "http://127.0.0.1:8420/v1/targets") is None
    heal()

    for host in site:
        peers[host].stop(signal.SIGKILL)
    wait_for(lambda: is_seen("TooFewHealthyInstances", lost=2))
