"""The tutorial, typed into a shell outside the checkout, with quadpeer installed from a wheel."""

import os
import re
import signal
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.support import ENVIRONMENT, PATIENCE, ROOT, free_port, wait_for

# These change something. Any other command is repeated until it gives the page's output.
ONCE = re.compile(r"kill |quadpeer (move|leave) ")


def steps_of(page):
    blocks = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    return [step.partition("\n")[::2] for step in re.split(r"^\$ ", blocks, flags=re.M)[1:]]


def with_free_ports(page):
    named, ports = sorted({*re.findall(r"\b(?:742|808)\d\b", page)}), set()
    while len(ports) < len(named):
        ports.add(free_port())
    ports = dict(zip(named, map(str, ports), strict=True))
    return re.sub(r"\b(742|808)\d\b", lambda port: ports[port[0]], page), ports["7420"]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The path of an environment that has the wheel, and borrows only the dependencies."""
    home = tmp_path_factory.mktemp("installed")
    build = sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", home
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    venv.create(home)
    install = "install", "--quiet", "--no-index", "--no-deps", *home.glob("*.whl")
    pip = sys.executable, "-m", "pip", "--python", home / "bin/python"
    subprocess.run([*pip, *install], check=True, env=environment(home))
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = [home / "bin/python", "-c", "import quadpeer; print(quadpeer.__file__)"]
    found = subprocess.check_output(where, cwd=home, env=environment(home), text=True)
    assert found.startswith(str(packages))
    return home


def environment(home):
    path = f"{home / 'bin'}{os.pathsep}{ENVIRONMENT['PATH']}"
    return {k: v for k, v in ENVIRONMENT.items() if k != "PYTHONPATH"} | {"PATH": path}


def follow(page, home, folder, patience=PATIENCE):
    page, port = with_free_ports(page)
    defaults = {"QUADPEER_VIA": port, "QUADPEER_LISTEN": port}
    shell = {"shell": True, "cwd": folder, "env": environment(home) | defaults, "text": True}
    jobs, said = [], []

    def gives(command, output):
        result = subprocess.run(command, capture_output=True, timeout=PATIENCE, **shell)
        said[:] = command, result.stdout, result.stderr
        # A port of another length shifts the columns.
        return (result.returncode, result.stdout.split()) == (0, output.split())

    try:
        for command, output in steps_of(page):
            if command.endswith(" &"):
                jobs.append(
                    subprocess.Popen(f"exec {command[:-2]}", stdout=subprocess.PIPE, **shell)
                )
                assert not output or jobs[-1].stdout.readline() == output
            elif command.startswith("kill "):
                for job in [jobs[int(n) - 1] for n in re.findall(r"%(\d+)", command)]:
                    job.send_signal(number := signal.SIGKILL if "-9" in command else signal.SIGTERM)
                    assert job.wait(PATIENCE) in (0, -number)
            elif ONCE.match(command):
                assert gives(command, output)
            else:
                wait_for(lambda: gives(command, output), patience)  # noqa: B023
        return jobs
    except AssertionError as error:
        raise AssertionError("\n".join(said)) from error
    finally:
        for job in jobs:
            job.kill()
            job.communicate()


def test_the_tutorial(installed, tmp_path):
    jobs = follow((ROOT / "docs/tutorial.md").read_text(), installed, tmp_path)
    assert -signal.SIGKILL not in [job.returncode for job in jobs]  # it leaves nothing running


def test_the_readme(installed, tmp_path):
    assert len(follow((ROOT / "README.md").read_text(), installed, tmp_path)) == 3


def test_a_wrong_output_shows(installed, tmp_path):
    with pytest.raises(AssertionError, match="quadpeer 0"):
        follow("```console\n$ quadpeer version\nquadpeer 7420\n```", installed, tmp_path, 0)
