"""The README and the guide, pasted block by block."""

import re
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.docs.reader import follow
from tests.lan.network import Lan, require
from tests.support import ENVIRONMENT, ROOT

GUIDE = ROOT / "docs/guide"
# These need root's own programs or several terminals, and have tests of their own.
ELSEWHERE = {
    "deployment.md": "tests/deploy",
    "nat.md": "tests/lan/test_nebula.py",
    "paper.md": "tests/docs/test_paper_page.py",
}

pytestmark = pytest.mark.slow


@pytest.fixture
def lan(tmp_path):
    with Lan(tmp_path) as network:
        yield network


@pytest.fixture
def installed(tmp_path_factory):
    """The programs of an environment that has the wheel, and borrows only the dependencies."""
    home = tmp_path_factory.mktemp("installed")
    environment = {k: v for k, v in ENVIRONMENT.items() if k != "PYTHONPATH"}
    build = sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", home
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    venv.create(home)
    install = "install", "--quiet", "--no-index", "--no-deps", *home.glob("*.whl")
    pip = sys.executable, "-m", "pip", "--python", home / "bin/python"
    subprocess.run([*pip, *install], check=True, env=environment)
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = [home / "bin/python", "-c", "import quadpeer; print(quadpeer.__file__)"]
    found = subprocess.check_output(where, cwd=home, env=environment, text=True)
    assert found.startswith(str(packages))
    return home / "bin"


def test_the_readme_with_the_wheel_while_its_cluster_runs(lan, installed):
    assert follow((ROOT / "README.md").read_text(), lan, installed) == 7


@pytest.mark.parametrize("name", sorted({p.name for p in GUIDE.glob("*.md")} - ELSEWHERE.keys()))
def test_a_page_of_the_guide(lan, name):
    require("dig", "curl")
    assert follow((GUIDE / name).read_text(), lan) >= 3


def test_the_other_pages_are_read_by_their_own_tests():
    for name, place in ELSEWHERE.items():
        files = (ROOT / place).glob("*.py") if (ROOT / place).is_dir() else [ROOT / place]
        assert any(f"guide/{name}" in file.read_text() for file in files), name


@pytest.mark.parametrize("command", ["quadpeer version", "quadpeer status"])
def test_a_wrong_output_or_a_failure_shows(lan, command):
    with pytest.raises(AssertionError, match=re.escape(command)):
        follow(f"```sh\n{command}\n```\n\n```text\nquadpeer 9\n```\n", lan, patience=0)
