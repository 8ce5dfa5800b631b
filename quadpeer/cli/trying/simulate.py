"""`quadpeer simulate`: one run of the simulator, and its figures."""

import dataclasses
import gc

import click

from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, json_option
from quadpeer.cli.shell.progress import Progress
from quadpeer.cli.trying.map import picture_path, write_picture
from quadpeer.cli.trying.site_options import choose_sites, site_options
from quadpeer.errors import InvalidInput
from quadpeer.sim import experiment
from quadpeer.sim.latency import LATENCIES
from quadpeer.sim.starts import STARTS

_LOSS_MAX = 0.5


@click.command(cls=Command)
@site_options
@click.option(
    "--protocol",
    type=click.Choice(list(experiment.PROTOCOLS)),
    default="fast",
    show_default=True,
    help="The daemon's protocol, or the paper's literal rules.",
)
@click.option(
    "--start",
    type=click.Choice(list(STARTS)),
    default="star",
    show_default=True,
    help="The initial state.",
)
@click.option(
    "--loss", default=0.0, metavar="P", help=f"The share of messages lost, 0 to {_LOSS_MAX}."
)
@click.option(
    "--latency",
    type=click.Choice(list(LATENCIES)),
    default="lan",
    show_default=True,
    help="One-way delays: 1 to 5 ms, by distance on the globe, or that with a heavy tail.",
)
@click.option(
    "--seed", default=0, metavar="N", show_default=True, help="The same seed gives the same run."
)
@click.option(
    "--out", type=click.Path(), metavar="FILE.svg", help="Draw stages of the stabilization."
)
@json_option
def simulate(
    count: int | None,
    site_file: str | None,
    columns: str | None,
    tag_columns: tuple[str, ...],
    space: str | None,
    dimensions: int | None,
    protocol: str,
    start: str,
    loss: float,
    latency: str,
    seed: int,
    out: str | None,
    as_json: bool,
) -> int:
    """Run the daemon's own protocol core on a virtual network.

    By default there are 256 peers, at random positions in the unit square.

    \b
    Examples:
      quadpeer simulate --peers 1024 --start corrupt --loss 0.1
      quadpeer simulate --space geo --latency tail
      quadpeer simulate --peers 64 --protocol paper --json
      quadpeer simulate --peers 64 --start corrupt --out stages.svg
    """
    from quadpeer.web.pictures.stages import Stages  # late: `--help` imports every command

    if not 0 <= loss <= _LOSS_MAX:
        raise InvalidInput(f"--loss must be from 0 to {_LOSS_MAX}, not {loss:g}")
    path = None if out is None else picture_path(out)
    chosen, places = choose_sites(
        count,
        site_file,
        space,
        dimensions,
        default_count=256,
        seed=seed,
        columns=columns,
        tag_columns=tag_columns,
    )
    sites = [place.site for place in places]
    stages = Stages(chosen, sites) if path else None
    gc.disable()  # the collector would scan millions of live objects repeatedly
    with Progress() as progress:
        figures = experiment.simulate(
            chosen,
            sites,
            protocol=protocol,
            start=start,
            loss=loss,
            latency=latency,
            seed=seed,
            observe=stages.observe if stages else lambda *_: None,
            report=lambda text: progress.show(f"{len(sites):,} peers: {text}"),
        )
    gc.freeze()  # or Python would scan them all once more at exit
    if path and stages:
        peers = output.count(len(sites), "peer")
        write_picture(path, stages.draw(f"{peers}, from the {start} start ({protocol} protocol)"))
    if as_json:
        parameters = {"protocol": protocol, "start": start, "loss": loss, "latency": latency}
        placement = {"space": chosen.name, "dimensions": chosen.dimensions, "from": site_file}
        output.print_json(dataclasses.asdict(figures) | parameters | placement | {"seed": seed})
    else:
        _print_figures(figures)
    return 0 if figures.legitimate and not figures.monotonic_violations else 1


def _print_figures(figures: experiment.Figures) -> None:
    verdict = "yes" if figures.legitimate else "no"
    checked, violations = figures.searches_checked, figures.monotonic_violations
    output.print_table(
        [
            ["peers", f"{figures.peers:,}"],
            ["legitimate", f"{verdict}, after {figures.periods:g} periods"],
            ["messages until then", f"{figures.messages_per_peer:,g} a peer"],
            ["messages when idle", f"{figures.idle_messages_per_peer_period:g} a peer a period"],
            ["hops of a search", f"{figures.hops_mean:g} on average, {figures.hops_max} at most"],
            ["busiest peer", f"sees {figures.busiest_share:.1%} of the searches"],
            [
                "monotonic searches",
                f"{checked:,} checked, {violations:,} violations",
            ],
        ]
    )
