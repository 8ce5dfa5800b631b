"""The page on the paper: its commands, typed into a shell, and its variant of a rule."""

import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ENVIRONMENT, PATIENCE, ROOT

PAGE = (ROOT / "docs/guide/paper.md").read_text()


def examples(language):
    """Each block, with the output that the page shows right after it, if any."""
    return re.findall(rf"```{language}\n(.*?)```\n(?:\n```text\n(.*?)```)?", PAGE, re.DOTALL)


def words_in(text):
    """What stays the same from run to run: no number, bar or peer's name."""
    return set(re.findall(r"[A-Za-z]{2,}", text)) - {"hop", "hops"}


@pytest.mark.slow
def test_its_commands(spawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{ENVIRONMENT['PATH']}"}
    for block, shown in examples("sh"):
        print(block)
        words = shlex.split(block)[1:]
        if words[0] == "cluster" and "--once" not in words:
            cluster = spawn(*words, "--base-port=0", "--http=0")
            cluster.wait_for("Ctrl-C stops")
            env["QUADPEER_VIA"] = re.search(r"--via (\S+)", cluster.stdout)[1]
        elif words[0] == "trace":
            trace = spawn(*words, env=env)
            for word in "tracing", *words_in(shown):
                trace.wait_for(word)
            trace.stop(signal.SIGINT)
            assert bool(trace.stdout) == bool(shown)
        else:
            result = subprocess.run(
                ["sh", "-ec", block],
                env=ENVIRONMENT | env,
                capture_output=True,
                text=True,
                timeout=2 * PATIENCE,
            )
            assert result.returncode == 0, result.stdout + result.stderr
            assert words_in(shown) <= words_in(result.stdout)
    assert "<svg" in (tmp_path / "hops.svg").read_text()
    assert cluster.stop() == 0


def test_its_variant_of_a_rule():
    ((program, shown),) = examples("python")
    assert not re.search(r"\b_[a-z]", program), "it may use only public names"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == shown, result.stderr


def test_the_methods_that_it_lists_exist():
    import quadpeer.sim

    rows = re.findall(r"^\| `(\w+_rules)` \| `(\w+)` \| (.*) \|", PAGE, re.MULTILINE)
    assert len(rows) == 3
    for attribute, name, methods in rows:
        assert getattr(quadpeer.sim.Core, attribute) is (rules := getattr(quadpeer.sim, name))
        assert all(hasattr(rules, method) for method in re.findall(r"\w+", methods))
