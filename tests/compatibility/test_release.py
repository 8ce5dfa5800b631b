"""The other tests here are worth something only if they run the release's own code."""

import subprocess

import pytest

from scripts.measure.release import RELEASES, ROOT, CannotInstall, Version, install


def test_the_release_runs_its_own_modules(release):
    origins = release.output(
        "-c",
        "import sys, quadpeer.cli; quadpeer.Peer; "
        "[print(m.__file__) for name, m in sys.modules.items() if name.startswith('quadpeer')]",
    ).splitlines()
    assert origins
    assert all(origin.startswith(str(release.root)) for origin in origins)


def test_a_shallow_clone_is_an_error_that_says_what_to_do(tmp_path):
    clone = ["git", "clone", "--quiet", "--bare", "--depth=1", ROOT.as_uri(), tmp_path / "clone"]
    subprocess.run(clone, check=True)
    commit = RELEASES["0.1.0"]
    with pytest.raises(CannotInstall, match=f"{commit} is not in the history.*--unshallow"):
        install(commit, tmp_path / "release", tmp_path / "clone")


def test_another_quadpeer_in_its_place_is_an_error(tmp_path):
    with pytest.raises(CannotInstall, match="but Python imports"):
        Version("nothing", tmp_path).checked()
