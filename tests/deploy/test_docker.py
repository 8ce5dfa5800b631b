"""The Dockerfile and the Compose file: validated, and their commands run without an engine."""

import json
import shutil
import signal
import subprocess
import sys
import zipfile

import pytest
import yaml

import quadpeer
from tests.deploy.image import DOCKERFILE, ENTRYPOINT, IN_CONTAINER, instructions, unpack_image
from tests.deploy.machines import DEPLOY, KEY, QUICK, set_position
from tests.deploy.validators import validate
from tests.lan.manual import code_blocks
from tests.support import ROOT, wait_for

COMPOSE = DEPLOY / "docker/compose.yaml"
SERVICE = yaml.safe_load(COMPOSE.read_text())["services"]["quadpeer"]
(SET_UP,) = code_blocks("guide/deployment.md", "Docker Compose", "sh")


def test_the_dockerfile_passes_hadolint_and_one_for_root_does_not(tmp_path):
    assert validate("hadolint", DOCKERFILE) is None
    (tmp_path / "Dockerfile").write_text(DOCKERFILE.read_text() + "USER root\n")
    assert "DL3002" in validate("hadolint", tmp_path / "Dockerfile")


def test_the_compose_file_is_valid_and_a_misspelt_one_is_not(tmp_path):
    assert validate("docker-compose", "--file", COMPOSE, "config") is None
    (tmp_path / "compose.yaml").write_text(COMPOSE.read_text().replace("cap_drop", "cap_dorp"))
    assert "cap_dorp" in validate("docker-compose", "--file", tmp_path / "compose.yaml", "config")


def test_the_files_that_the_image_copies_build_the_whole_package(tmp_path):
    pytest.importorskip("hatchling")
    build = SERVICE["build"]
    assert (COMPOSE.parent / build["context"] / build["dockerfile"]).resolve() == DOCKERFILE
    admitted = (ROOT / ".dockerignore").read_text().splitlines()
    for copy in (copy for copy in instructions("COPY") if not copy.startswith("--from")):
        for source in copy.split()[:-1]:
            assert f"!{source}" in admitted
            (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(
                ROOT / source, tmp_path / source
            )

    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "--target=wheel"], cwd=tmp_path, check=True
    )

    with zipfile.ZipFile(*tmp_path.glob("dist/*.whl")) as wheel:
        packed = set(wheel.namelist())
    files = (f for f in (tmp_path / "quadpeer").rglob("*") if f.is_file() and f.suffix != ".pyc")
    assert {str(file.relative_to(tmp_path)) for file in files} <= packed
    assert SERVICE["image"] == f"quadpeer:{quadpeer.__version__}"


def test_the_container_turns_healthy_reloads_and_stops(lan):
    machine, seed = lan.hosts(["machine", "seed"])
    unpack_image(machine)
    machine.sh(SET_UP)
    set_position(machine, "59.9,10.7")

    def execute(*command):
        return machine.run(*IN_CONTAINER, *command, env=SERVICE["environment"])

    def is_healthy():
        return execute(*SERVICE["healthcheck"]["test"][1:]).returncode == 0

    assert "Usage" in execute(*ENTRYPOINT, *json.loads(*instructions("CMD"))).stdout
    environment = SERVICE["environment"] | QUICK | {"QUADPEER_JOIN": seed.ip}
    container = machine.start(*IN_CONTAINER, *ENTRYPOINT, *SERVICE["command"], env=environment)
    container.wait_for("reachable at")
    assert not is_healthy()
    seed.run_peer("48.9,2.4", "--space", "geo")
    wait_for(is_healthy)
    assert execute("quadpeer", "check", "--expect=2", "--wait=60").returncode == 0
    wait_for(machine.path("/var/lib/quadpeer/peers.json").exists)

    machine.sh("quadpeer keygen new.key; cat new.key >>cluster.key")
    machine.sh(next(line for line in SET_UP.splitlines() if KEY in line))
    container.popen.send_signal(signal.SIGHUP)
    container.wait_for("keys=2")

    assert container.stop() == 0
