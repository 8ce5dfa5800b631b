"""The manifests: validated, and their pods run with the test in the kubelet's place."""

import functools
import os
import re
import signal

import pytest
import yaml

import quadpeer
from quadpeer import limits
from tests.deploy.image import ENTRYPOINT, GROUP, IN_CONTAINER, USER, unpack_image
from tests.deploy.machines import DEPLOY, QUICK, http_status
from tests.deploy.validators import validate
from tests.lan.network import require
from tests.support import PATIENCE, wait_for

FILES = sorted((DEPLOY / "kubernetes").rglob("*.yaml"))
OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each
    for file in FILES
    for each in yaml.safe_load_all(file.read_text())
}
DAEMON_SET = OBJECTS["DaemonSet", "quadpeer"]["spec"]
SEEDS = "quadpeer-seeds"
POD = DAEMON_SET["template"]["spec"]
(CONTAINER,) = POD["containers"]
PORTS = {port["name"]: port for port in CONTAINER["ports"]}


class Pod:
    def __init__(self, lan, name, key=None):
        self.host = lan.host(f"{name}-at-{lan.hosts_plugged_in}")
        unpack_image(self.host)
        self.mount_volumes(key)
        fields = {"spec.nodeName": name, "status.podIP": self.host.ip}
        self._variables = QUICK | {
            each["name"]: each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
            for each in CONTAINER["env"]
        }
        expand = functools.partial(re.sub, r"\$\((\w+)\)", lambda found: self._variables[found[1]])
        arguments = map(expand, CONTAINER["args"])
        self.container = self.host.start(
            *IN_CONTAINER, *ENTRYPOINT, *arguments, env=self._variables
        )

    def mount_volumes(self, key):
        """With no `key`, the Secret is the example's."""
        for mount in CONTAINER["volumeMounts"]:
            volume = next(each for each in POD["volumes"] if each["name"] == mount["name"])
            if secret := volume.get("secret"):
                example = OBJECTS["Secret", secret["secretName"]]["stringData"]
                files = {name: key or text for name, text in example.items()}
            else:
                files = OBJECTS["ConfigMap", volume["configMap"]["name"]]["data"]
            folder = self.host.path(mount["mountPath"])
            folder.mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (folder / name).write_text(text)
                (folder / name).chmod(secret["defaultMode"] if secret else 0o644)
                os.chown(folder / name, 0, POD["securityContext"]["fsGroup"])

    def execute(self, *command):
        return self.host.run(*IN_CONTAINER, *command, env=self._variables)

    def passes(self, probe, node):
        get = CONTAINER[probe]["httpGet"]
        port = PORTS[get["port"]]["containerPort"]
        return http_status(node, self.host.ip, port, get["path"]) == 200


def publish(pods):
    """What the headless Service does for DNS."""
    for pod in pods:
        pod.host.path("/etc/hosts").write_text("".join(f"{p.host.ip} {SEEDS}\n" for p in pods))


def test_the_manifests_are_valid_and_a_misspelt_one_is_not(tmp_path):
    assert validate("kubernetes-validate", "--strict", *FILES) is None
    text = (DEPLOY / "kubernetes/daemonset.yaml").read_text()
    (tmp_path / "bad.yaml").write_text(text.replace("readinessProbe", "readynessProbe"))
    assert "readynessProbe" in validate("kubernetes-validate", "--strict", tmp_path / "bad.yaml")


def test_the_manifests_agree_with_each_other_and_with_the_image():
    labels = DAEMON_SET["template"]["metadata"]["labels"]
    for name in SEEDS, "quadpeer", "quadpeer-dns":
        service = OBJECTS["Service", name]["spec"]
        assert service["selector"] == labels
        for port in service["ports"]:
            target = PORTS[port["targetPort"]]
            assert target["protocol"] == port["protocol"]
            assert port["port"] in (target["containerPort"], 53)
    seeds = OBJECTS["Service", SEEDS]["spec"]
    assert (seeds["clusterIP"], seeds["publishNotReadyAddresses"]) == ("None", True)
    assert OBJECTS["Service", "quadpeer"]["spec"]["internalTrafficPolicy"] == "Local"
    assert POD["enableServiceLinks"] is False
    assert POD["tolerations"] == [{"operator": "Exists"}]
    user = POD["securityContext"]
    assert (user["runAsUser"], user["runAsGroup"]) == (int(USER), int(GROUP))
    assert CONTAINER["image"] == f"quadpeer:{quadpeer.__version__}"
    _, pause = CONTAINER["lifecycle"]["preStop"]["exec"]["command"]
    assert POD["terminationGracePeriodSeconds"] > int(pause) + limits.LEAVE_SECONDS


def test_a_pod_refuses_the_example_secret(lan):
    pod = Pod(lan, "node-0")

    assert pod.container.popen.wait(PATIENCE) == 2
    assert "is not a key" in pod.container.stderr


def test_pods_form_one_overlay_and_survive_a_replacement(lan):
    node, key = lan.host("node"), lan.key_file.read_text()
    count = len(OBJECTS["ConfigMap", "quadpeer-config"]["data"])
    first, *others = pods = [Pod(lan, f"node-{n}", key) for n in range(count)]

    # DNS lags: at first it has no record, and then each pod may see only its own.
    first.container.wait_for("does not resolve")
    assert first.passes("startupProbe", node)
    assert first.passes("livenessProbe", node)
    assert not first.passes("readinessProbe", node)
    publish([first])
    publish(others)
    wait_for(lambda: all(pod.passes("readinessProbe", node) for pod in pods))
    publish(pods)
    assert first.execute("quadpeer", "check", f"--expect={count}", "--wait=60").returncode == 0

    assert first.container.stop() == 0
    replacement = Pod(lan, "node-0", key)
    publish([replacement, *others])
    wait_for(lambda: replacement.passes("readinessProbe", node))
    node.wait_for_overlay(count, via=replacement.host.address)
    found = node.ask(lambda client: client.search("59.9,10.7"), via=others[0].host.address).peer
    assert (found.name, found.address) == ("node-0", replacement.host.address)

    node.sh("quadpeer keygen new.key")
    node.key_file = node.home / "new.key"
    replacement.mount_volumes(key + node.key_file.read_text())
    replacement.container.popen.send_signal(signal.SIGHUP)
    replacement.container.wait_for("keys reloaded")
    assert node.status(via=replacement.host.address).peer.tags == {"site": "oslo"}


@pytest.mark.slow
def test_the_example_pod_registers_its_own_address_and_resolves_names(lan):
    require("dnsmasq", "getent")
    spec, key = OBJECTS["Pod", "web"]["spec"], lan.key_file.read_text()
    peer, app, cluster_dns = Pod(lan, "node-0", key), lan.host("app"), lan.host("kube-dns")
    publish([peer])
    cluster_dns.start("dnsmasq", "--no-daemon", "--no-resolv", "--address=/cluster.local/10.1.1.1")
    # These lines do what the two Services and the kubelet would.
    ours, theirs = spec["dnsConfig"]["nameservers"]
    assert ours == OBJECTS["Service", "quadpeer-dns"]["spec"]["clusterIP"]
    to = {ours: f"{peer.host.ip}:{PORTS['dns']['containerPort']}", theirs: f"{cluster_dns.ip}:53"}
    rules = "".join(f"ip daddr {ip} udp dport 53 dnat to {there};" for ip, there in to.items())
    table = f"table ip nat {{ chain out {{ type nat hook output priority -100; {rules} }}; }}\n"
    app.sh("ip route add default dev eth0; nft -f -", input=table)
    app.sh("sed -i 's/^hosts.*/hosts: files dns/' /etc/nsswitch.conf; rm -f /etc/resolv.conf")
    app.path("/etc/resolv.conf").write_text(f"nameserver {ours}\nnameserver {theirs}\n")
    app.path("/etc/hosts").write_text(f"{peer.host.ip} quadpeer\n")
    server, register = (container["command"] for container in spec["containers"])
    env = {"POD_IP": app.ip, "QUADPEER_VIA": "quadpeer", "QUADPEER_KEY_FILE": str(lan.key_file)}

    def resolves(name="web.service.quadpeer.internal"):
        return app.run("getent", "ahostsv4", name).stdout.partition(" ")[0]

    running, registering = app.start(*server), app.start(*register, env=env)
    wait_for(lambda: resolves() == app.ip)
    assert resolves("db.default.svc.cluster.local") == "10.1.1.1"
    running.stop()
    wait_for(lambda: not resolves())
    app.start(*server)
    wait_for(lambda: resolves() == app.ip)
    assert registering.stop() == 0
    assert not app.status(via=peer.host.address).instances
