"""scripts/fuzz: coverage-guided fuzzing of everything that reads untrusted bytes."""

import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris
import click

with atheris.instrument_imports(include=["quadpeer"]):
    from scripts.measure import fuzz_dns, fuzz_offers, fuzz_sites
    from scripts.measure.fuzz_targets import TARGETS as CORE_TARGETS

TARGETS = CORE_TARGETS | fuzz_dns.TARGETS | fuzz_offers.TARGETS | fuzz_sites.TARGETS


@click.command()
@click.argument("targets", nargs=-1, type=click.Choice(list(TARGETS)))
@click.option("--seconds", default=600, show_default=True, help="For each target.")
@click.option("--corpus", hidden=True)
def fuzz(targets: tuple[str, ...], seconds: int, corpus: str | None) -> None:
    """Fuzz the named targets, or all. An input that fails is saved as crash-* or timeout-*."""
    if corpus:
        logging.disable()
        options = [corpus, f"-max_total_time={seconds}", "-max_len=2048", "-timeout=20"]
        atheris.Setup([sys.argv[0], *options], TARGETS[targets[0]][0])
        atheris.Fuzz()
    # The fuzzer ends its process, so each target gets its own.
    for target in targets or TARGETS:
        with tempfile.TemporaryDirectory() as folder:
            for number, sample in enumerate(TARGETS[target][1]):
                Path(folder, str(number)).write_bytes(sample)
            options = [target, f"--seconds={seconds}", f"--corpus={folder}"]
            if status := subprocess.call([sys.executable, "-m", "scripts.measure.fuzz", *options]):
                sys.exit(status)


if __name__ == "__main__":
    fuzz(prog_name="scripts/fuzz")
