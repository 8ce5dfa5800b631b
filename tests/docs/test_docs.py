"""The docs' examples run, and their tables match the code."""

import dataclasses
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from quadpeer import limits
from quadpeer.wire.layouts import KINDS
from tests.support import PATIENCE, ROOT, cli
from tests.trials.oracle.report import Wrong
from tests.trials.scenarios import overlay

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
SOURCE = ROOT / "quadpeer"


def page(name):
    return (ROOT / "docs" / name).read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("number", [0, 1], ids=["two peers", "a handler"])
def test_the_programs_in_the_library_guide(number):
    program, output = (
        blocks(page("guide/library.md"), kind)[number] for kind in ("python", "text")
    )
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=PATIENCE
    )
    assert (result.stdout, result.returncode) == (output, 0), result.stderr


@pytest.mark.slow
def test_the_commands_page(spawn):
    cluster = spawn("cluster", "--peers", 4, "--base-port", 0, "--http", 0)
    cluster.wait_for("Ctrl-C stops")
    via = re.search(r"--via (\S+)", cluster.stdout)[1]
    lines = "".join(blocks(page("reference/commands.md"), "sh")).splitlines()
    assert len(lines) > 10
    for line in lines:
        result = cli(*shlex.split(line, comments=True)[1:], env={"QUADPEER_VIA": via})
        assert (result.returncode, bool(result.stdout)) == (0, True), line + result.stderr
    assert cluster.stop() == 0


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere(path):
    assert path.parent.parent.name != "docs" or f"{path.parent.name}/{path.name})" in page(
        "README.md"
    )
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_pages_that_the_code_names_exist():
    files = [*SOURCE.rglob("*.py"), *filter(Path.is_file, (ROOT / "deploy").rglob("*"))]
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert "docs/guide/nat.md" in named  # an error message has this one
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_limits_page_has_every_limit():
    listed = re.findall(r"^\| `(\w+)` \| ([\d,.]+) \|", page("reference/limits.md"), re.MULTILINE)
    assert {name: float(value.replace(",", "")) for name, value in listed} == {
        name: value for name, value in vars(limits).items() if name.isupper()
    }


def test_the_wire_page_has_every_message():
    for message, kind in KINDS.items():
        fields = ", ".join(field.name for field in dataclasses.fields(message))
        assert f"| {kind} | {message.__name__} | {fields} |" in page("internals/wire.md")


def test_the_architecture_page_matches_the_layout():
    text = page("internals/architecture.md")
    folders = {f"{p.parent.relative_to(SOURCE)}/" for p in SOURCE.glob("*/**/__init__.py")}
    assert set(re.findall(r"^\| `([\w/]+/)`", text, re.MULTILINE)) == folders
    modules = SOURCE.glob("protocol/*/[a-z]*.py")
    assert [m.stem for m in modules if f"`{m.stem}`" not in text] == []


def test_no_folder_has_more_than_twelve_modules():
    folders = [SOURCE, *(p.parent for p in SOURCE.glob("*/**/__init__.py"))]
    assert [folder.name for folder in folders if len(list(folder.glob("*.py"))) > 12] == []


def test_the_mechanism_on_the_architecture_page_works():
    (source,) = blocks(page("internals/architecture.md"), "python")
    exec(source, names := {})
    network = overlay(3, seed=1)
    counters = [
        host.core.plug(names["Loneliness"](host.core.links)) for host in network.hosts.values()
    ]
    for host in list(network.hosts.values())[1:]:
        network.leave(host)
    network.run(5)
    assert counters[0].periods >= 4


def test_the_table_of_promises_names_every_check_and_no_other():
    section = page("internals/promises.md").split("## What is promised")[1].split("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("| ")][1:]
    checks = [re.findall(r"`(\w+)`", row.split("|")[-2]) for row in rows]
    assert all(checks)
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    named = {name for row in checks for name in row if f"def {name}(" not in tests}
    assert named == {check.name for check in Wrong} - {"STOPPED", "EXCEPTION"}


def test_the_protocol_page_names_code_that_exists():
    code = "".join(path.read_text() for path in SOURCE.rglob("*.py"))
    named = re.findall(r"`([A-Z]\w+)\.(\w+)`", page("internals/protocol.md"))
    assert len(named) > 10
    for cls, member in named:
        body = re.search(rf"^class {cls}\b.*?(?=^\S)", code, re.MULTILINE | re.DOTALL)[0]
        assert re.search(rf"(def |self\.){member}\b", body), (cls, member)
