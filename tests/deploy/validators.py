"""Running the tools that judge the deployment files."""

import subprocess

from tests.lan.network import require
from tests.support import PATIENCE


def validate(tool, *arguments):
    """The tool's complaint, or None if it has none. Skips the test where the tool is missing."""
    result = subprocess.run(
        [*require(tool), *arguments], capture_output=True, text=True, timeout=PATIENCE
    )
    return result.stdout + result.stderr if result.returncode else None
