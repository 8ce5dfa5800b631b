"""Reading a peer's TOML file, and what a client takes from it."""

from pathlib import Path
from typing import Any

from quadpeer.api.addresses import format_address, is_wildcard, parse_address
from quadpeer.errors import InvalidInput
from quadpeer.text.files import read_text


def read_config(path: str) -> dict[str, Any]:
    import tomllib  # most commands have no file, and start sooner

    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; put a Windows path in single quotes" if ":\\" in text else ""
        raise InvalidInput(f"{path} is not valid TOML: {error}{hint}") from None


def client_defaults(path: str) -> dict[str, Any]:
    """The client options for reaching the peer that this file configures, on this machine."""
    settings = {key.replace("-", "_"): value for key, value in read_config(path).items()}
    given: dict[str, Any] = {
        key: str(settings[key]) for key in ("listen", "cluster", "key_file") if key in settings
    }
    try:
        if "key_file" in given:
            given["key_file"] = str(Path(path).parent / Path(given["key_file"]).expanduser())
        if "listen" in given:
            host, port = parse_address(given.pop("listen"), listen=True)
            if not port:
                raise InvalidInput("the peer takes any free port, so its address is not known")
            given["via"] = [format_address(("127.0.0.1" if is_wildcard(host) else host, port))]
    except (InvalidInput, RuntimeError) as error:
        raise InvalidInput(f"{path}: {error}") from None
    return given
