"""`quadpeer map`: a live map in the browser, or an SVG picture."""

from pathlib import Path

import click
from click.core import ParameterSource

from quadpeer.api.addresses import parse_http_address
from quadpeer.cli.asking.check import summary
from quadpeer.cli.running import daemon
from quadpeer.cli.shell import output, streams
from quadpeer.cli.shell.options import Command, client_command, map_options
from quadpeer.client.client import Client
from quadpeer.client.crawler.survey import survey_of
from quadpeer.errors import InvalidInput
from quadpeer.geometry.spaces import Space, parse_space


@click.command("map", cls=Command)
@map_options
@click.option(
    "--out", type=click.Path(), metavar="FILE.svg", help="Save a picture, and serve nothing."
)
@click.option("--axes", metavar="A,B", help="The picture's axes, across and up, as in x,z or 1,3.")
@client_command
async def map(
    client: Client,
    http: str | None,
    http_host: tuple[str, ...],
    out: str | None,
    axes: str | None,
    as_json: bool,
) -> None:
    """Serve a live map of a running overlay, or save its picture.

    The picture shows A(v), Q(v) and the quad edges of the peer that is asked. With both --out
    and --http, the map is served after the picture is saved.

    \b
    Examples:
      quadpeer map --via 127.0.0.1:7420 --http 8421
      quadpeer map --out overlay.svg
    """
    if http:
        parse_http_address(http)
    if out is not None:
        await _save(client, picture_path(out), axes, as_json)
    elif axes:
        raise InvalidInput("--axes goes with --out; on the live map, pick the axes in the page")
    # QUADPEER_HTTP may be meant for a daemon, and must not keep --out from ending.
    source = click.get_current_context().get_parameter_source("http")
    if out is None or source is ParameterSource.COMMANDLINE:
        await _serve(client, http, http_host, as_json)


def picture_path(text: str) -> Path:
    """Checks the output path before the work, which may take long."""
    path = Path(text)
    if path.suffix.lower() != ".svg":
        raise InvalidInput(f"the picture is an SVG, so {text!r:.80} must end in .svg")
    if not path.parent.is_dir():
        raise InvalidInput(f"cannot write {text}: there is no directory {path.parent}")
    return path


def write_picture(path: Path, picture: str) -> None:
    try:
        path.write_text(picture, encoding="utf-8")
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None


async def _save(client: Client, path: Path, axes: str | None, as_json: bool) -> None:
    from quadpeer.web.pictures.overlay import draw_overlay

    first = await client.status()
    chosen = _parse_axes(axes, parse_space(client.space, client.dimensions)) if axes else None
    survey = await survey_of(first, client.status_at)
    write_picture(path, draw_overlay(survey, first.peer, chosen))
    if as_json:
        output.print_json({"file": str(path), **survey.to_json()})
    else:
        click.echo(f"Saved {click.format_filename(path)} ({summary(survey)})")


def _parse_axes(text: str, space: Space) -> tuple[int, ...]:
    from quadpeer.web.pictures.plane import axis_names

    if space.dimensions <= 2:
        raise InvalidInput(f"--axes is for more than two dimensions, and the space is {space}")
    names = axis_names(space)
    known = {word: i for i, name in enumerate(names) for word in (name, str(i + 1))}
    axes = tuple(known.get(word.strip().lower(), -1) for word in text.split(","))
    if len(axes) != 2 or -1 in axes or axes[0] == axes[1]:
        raise InvalidInput(f"--axes takes two of {', '.join(names)}, not {text!r:.40}")
    return axes


async def _serve(client: Client, http: str | None, hosts: tuple[str, ...], as_json: bool) -> None:
    await client.status()  # report a wrong address or key here, not in the browser
    from quadpeer.web.server import serve

    streams.queue_output()
    daemon.configure_logging()
    stop = daemon.stop_signal()
    daemon.stop_with_terminal(stop)
    async with serve(http, lambda: client, hosts) as url:
        if as_json:
            output.print_json({"url": url})
        else:
            click.echo(f"The live map is at {url}")
            output.note("Ctrl-C stops it.")
        await stop.wait()
