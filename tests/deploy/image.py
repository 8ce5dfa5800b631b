"""The Dockerfile, read well enough to run what a container of its image would."""

import json

from tests.deploy.machines import DEPLOY, as_user, install_program

DOCKERFILE = DEPLOY / "docker/Dockerfile"


def instructions(keyword):
    lines = DOCKERFILE.read_text().splitlines()
    return [line.partition(" ")[2] for line in lines if line.startswith(f"{keyword} ")]


ENTRYPOINT = json.loads(*instructions("ENTRYPOINT"))
USER, GROUP = instructions("USER")[-1].split(":")
# Goes before a command. Only the image's own PATH can then find the program.
IN_CONTAINER = (
    *as_user(USER, GROUP),
    *(variable.replace("$PATH", "/usr/bin:/bin") for variable in instructions("ENV")),
)


def unpack_image(host):
    install_program(host)
    host.sh(instructions("RUN")[-1])
