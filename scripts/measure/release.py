"""Earlier commits of quadpeer, taken from the repository's history and run beside the working tree.

A version runs in processes of its own, on this interpreter and its libraries. There `quadpeer` is
that version's, while `scripts` and `tests` stay the working tree's. So a module that is run this
way must import only what every version has.
"""

import io
import json
import os
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RELEASES = {"0.1.0": "5e954c3", "0.2.0": "3a04a15", "0.3.0": "c20f64d"}
ROOT = Path(__file__).resolve().parents[2]

_SHIPPED = ("quadpeer", "deploy")


class CannotInstall(Exception):
    pass


@dataclass(frozen=True)
class Version:
    name: str
    root: Path

    def start(self, *arguments: object, **options: Any) -> "subprocess.Popen[str]":
        """Python with these arguments. The options are those of `Popen`."""
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("QUADPEER_") and name != "PYTHONDONTWRITEBYTECODE"
        }
        environment["PYTHONPATH"] = os.pathsep.join(map(str, (self.root, ROOT)))
        command = [sys.executable, *map(str, arguments)]
        return subprocess.Popen(command, cwd=self.root, env=environment, text=True, **options)

    def output(self, *arguments: object, given: str = "") -> str:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with self.start(*arguments, **pipes) as process:
            try:
                output, errors = process.communicate(given)
            finally:
                process.kill()
        if process.returncode:
            raise RuntimeError(f"{self.name} exited with {process.returncode}:\n{errors}")
        return output

    def json(self, module: str, given: object) -> Any:
        """Run a module that reads JSON from standard input, and prints JSON."""
        return json.loads(self.output("-m", module, given=json.dumps(given)))

    def checked(self) -> "Version":
        """Checks that this version is what gets imported, and not an installed quadpeer."""
        imported = Path(self.output("-c", "import quadpeer; print(quadpeer.__file__)").strip())
        if imported.resolve() != self.root.resolve() / "quadpeer" / "__init__.py":
            raise CannotInstall(f"{self.name} is in {self.root}, but Python imports {imported}")
        return self


def working_tree() -> Version:
    return Version("the working tree", ROOT).checked()


def install(commit: str, folder: Path, repository: Path = ROOT) -> Version:
    """Unpack a commit into a folder that is the caller's alone."""
    command = ["git", "archive", "--format=zip", "-0", "--end-of-options", commit, *_SHIPPED]
    try:
        archive = subprocess.run(command, cwd=repository, capture_output=True, check=True).stdout
    except FileNotFoundError:
        raise CannotInstall(f"commit {commit} is read with git, which is not on PATH") from None
    except subprocess.CalledProcessError as error:
        cause = error.stderr.decode(errors="replace").strip()
        raise CannotInstall(
            f"commit {commit} is not in the history of {repository} ({cause}): "
            "use a clone, and if it is shallow run `git fetch --unshallow`"
        ) from None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return Version(commit, folder).checked()
