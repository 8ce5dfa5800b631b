"""A key that is made in the checkout reaches neither git nor a package."""

import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

from quadpeer.api.key_file import write_new_key
from tests.lan.network import require
from tests.support import ROOT

PAGES = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
NAMES = {*re.findall(r"keygen ([a-z][\w.-]*)", PAGES), *re.findall(r"\b\w+\.key\b", PAGES)}


def test_git_and_docker_ignore_every_key_that_the_docs_name(tmp_path):
    (git,) = require("git")
    subprocess.run([git, "init", "--quiet", tmp_path], check=True)
    shutil.copy(ROOT / ".gitignore", tmp_path)
    paths = [f"{folder}{name}" for folder in ("", "deploy/") for name in (*NAMES, "a.key.bak")]
    ignored = subprocess.check_output([git, "check-ignore", *paths], cwd=tmp_path, text=True)
    assert ignored.split() == paths
    assert {name.rpartition(".")[2] for name in NAMES} == {"key"}
    assert "**/*.key" in (ROOT / ".dockerignore").read_text().partition("!quadpeer")[2].split()


def test_no_package_holds_a_key_whatever_its_name(tmp_path):
    pytest.importorskip("hatchling")
    folders = "quadpeer", "deploy", "docs", "scripts", "tests"
    for folder in folders:
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pyc*"))
    sources = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()}
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, tmp_path)
    for folder in (".", "quadpeer/web/static", *folders):
        for name in ("secret.key", "secret", "secret.txt"):
            write_new_key(tmp_path / folder / name)

    subprocess.run([sys.executable, "-m", "hatchling", "build"], cwd=tmp_path, check=True)

    with tarfile.open(*tmp_path.glob("dist/*.tar.gz")) as sdist:
        packed = {name.partition("/")[2] for name in sdist.getnames()}
    assert packed ^ sources == {"PKG-INFO", "README.md", "pyproject.toml"}
    with zipfile.ZipFile(*tmp_path.glob("dist/*.whl")) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == {name for name in sources if name.startswith("quadpeer/")}
