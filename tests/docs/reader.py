"""A reader who pastes a page's blocks into bash, on machines that are network namespaces.

A block that begins with `# On NAME` is for that machine, and any other for the laptop. A block that
begins with a file's name in a comment is saved under that name. A `text` block is what the one
before it must print, where `...` stands for anything.
"""

import os
import re
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

from tests.support import ENVIRONMENT, PATIENCE, wait_for

# A block of these commands changes nothing. A reader takes a moment to paste it, and so it is tried
# until it gives the page's output.
_LOOKS = re.compile(
    r"(quadpeer (search|nearest|within|peers|services|resolve|status)|cat|dig|curl|grep) "
    r"[^>]*(2>&1.*)?"
)
_HOLDS_THE_TERMINAL = re.compile(r"(quadpeer run|scripts/cluster) [^&]*")
# The homes are folders side by side, which stands in for copying to another machine.
_SETUP = 'set -e; scp() { cp "$1" "$2" "../${3%:}/"; }\n'
# The namespaces have no way to a package index, and `scripts/test` is what is running.
_SKIPPED = "pip install", "scripts/test", "systemctl enable"


class Shell:
    def __init__(self, host, path):
        self._home, self._blocks = host.home, 0
        (scripts := host.home / "scripts").mkdir()
        (scripts / "cluster").write_text('#!/bin/sh\nexec quadpeer cluster "$@"\n')
        (scripts / "cluster").chmod(0o755)
        environment = {k: v for k, v in ENVIRONMENT.items() if k != "PYTHONPATH"} | {"PATH": path}
        # It is process 1 of a namespace, so that all that it has started ends with it.
        command = *host.prefix, "unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "bash"
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, env=environment)
        self.process.stdin.write(_SETUP)

    def paste(self, block, *, may_fail=False):
        """What it has printed. The shell ends at an error, unless the block `may_fail`."""
        self._blocks += 1
        out, done = (self._home / f"block{self._blocks}.{end}" for end in ("out", "done"))
        body = f"( set -e\n{block} ) && touch {done}.ok || true" if may_fail else block
        self.process.stdin.write(f"{{\n{body}\n}} >{out} 2>{out}.err </dev/null\ntouch {done}\n")
        self.process.stdin.flush()
        wait_for(lambda: done.exists() or self.process.poll() is not None, 2 * PATIENCE)
        self.said = out.read_text() + Path(f"{out}.err").read_text()
        assert done.exists(), f"{block}\n{self.said}"
        self.has_failed = may_fail and not Path(f"{done}.ok").exists()
        return out

    def close(self):
        self.process.kill()
        self.process.communicate()


def shows(output, expected):
    """Whether the expected lines are among those of the output, in order."""
    lines = iter(" ".join(line.split()) for line in output.splitlines())
    for line in expected.splitlines():
        pattern = re.escape(" ".join(line.split())).replace(re.escape("..."), ".*")
        if not any(re.fullmatch(pattern, each) for each in lines):
            return False
    return True


def follow(page, lan, program_folder=None, patience=PATIENCE):
    """Returns the number of blocks that were pasted."""
    path = os.pathsep.join([str(program_folder or Path(sys.executable).parent), os.environ["PATH"]])
    hosts = {name: lan.host(name) for name in {"laptop", *re.findall(r"^# On (\w+)$", page, re.M)}}
    shells, pasted = {}, 0
    for name, host in hosts.items():
        names = "".join(f"{each.ip} {each.name}\n" for each in hosts.values())
        host.path("/etc/hosts").write_text(f"127.0.0.1 localhost\n{names}")
        shells[name] = Shell(host, path)
        lan.callback(shells[name].close)
    blocks = re.finditer(r"^```(\w*)\n(.*?)^```\n(\n(?=```text))?", page, re.DOTALL | re.MULTILINE)
    for block, following in pairwise([*blocks, None]):
        language, text, has_output = block.groups()
        if file := re.match(r"# (\w+\.\w+)\n", text):
            (hosts["laptop"].home / file[1]).write_text(text)
        elif language == "sh" and not any(words in text for words in _SKIPPED):
            machine = re.match(r"# On (\w+)\n", text)
            shell = shells[machine[1] if machine else "laptop"]
            _paste(shell, text, following[2] if has_output else "", patience)
            pasted += 1
    return pasted


def _paste(shell, text, expected, patience):
    print(text)
    *first, last = lines = text.replace("\\\n", " ").splitlines()
    if _HOLDS_THE_TERMINAL.fullmatch(last):
        out = shell.paste("\n".join([*first, last.partition(" #")[0] + " &"]))
        return wait_for(lambda: re.search("reachable at|Ctrl-C stops", out.read_text()))
    only_looks, deadline = all(map(_LOOKS.fullmatch, lines)), time.monotonic() + patience
    while True:
        output = shell.paste(text, may_fail=only_looks).read_text()
        if shows(output, expected) and not shell.has_failed:
            return None
        assert only_looks and time.monotonic() < deadline, f"{text}\n{expected}\n{shell.said}"
        time.sleep(0.1)
