"""`quadpeer simulate`: one run of the simulator, or a sweep over sizes and seeds."""

import gc
import math
import re
from collections.abc import Callable
from functools import partial
from itertools import groupby, product
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import click
from click.shell_completion import CompletionItem

from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, FlagOnly, json_option
from quadpeer.cli.shell.progress import ProgressLine
from quadpeer.cli.trying.map import picture_path, write_picture
from quadpeer.cli.trying.site_options import PEERS_MAX, choose_sites, placement_options
from quadpeer.errors import InvalidInput
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import Space
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.latency import LATENCIES
from quadpeer.sim.runs import experiment
from quadpeer.sim.runs.figures import Figures
from quadpeer.sim.start_file import StartFile
from quadpeer.sim.starts import STARTS, read_start, start_named

_SEEDS_MAX = 10_000


class _Trial(NamedTuple):
    space: Space
    sites: list[Site]
    seed: int


def _complete_start(_: click.Context, __: click.Parameter, typed: str) -> list[CompletionItem]:
    kinds = [CompletionItem(kind) for kind in STARTS if kind.startswith(typed)]
    return kinds or [CompletionItem(typed, type="file")]


@click.command(cls=Command)
@click.option(
    "--peers",
    "count",
    metavar="N[,N]...",
    help="How many peers, or several sizes to sweep. With --from, the first N.",
)
@placement_options
@click.option(
    "--protocol",
    type=click.Choice(list(experiment.PROTOCOLS)),
    default="fast",
    show_default=True,
    help="The daemon's protocol, or the paper's literal rules.",
)
@click.option(
    "--start",
    metavar="KIND|FILE",
    default="star",
    show_default=True,
    help=f"The initial state: {', '.join(STARTS)}, or a CSV with the columns from,to,as.",
    shell_complete=_complete_start,
)
@click.option(
    "--loss",
    default=0.0,
    metavar="P",
    help=f"The share of messages lost, 0 to {experiment.LOSS_MAX}.",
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
    "--seeds",
    cls=FlagOnly,
    type=click.IntRange(1, _SEEDS_MAX),
    metavar="N",
    help="Run each size with N seeds, counting up from --seed.",
)
@click.option(
    "--limit",
    cls=FlagOnly,
    type=float,
    metavar="PERIODS",
    help="Give up after so many periods. The default is 200, and 4 more a peer for `paper`.",
)
@click.option(
    "--trace",
    cls=FlagOnly,
    is_flag=True,
    help="Print messages, timeouts and changes of edges. With --json they go to standard error.",
)
@click.option(
    "--plot",
    cls=FlagOnly,
    type=click.Path(),
    metavar="FILE.svg",
    help="Plot hops and periods against the number of peers.",
)
@click.option(
    "--out", type=click.Path(), metavar="FILE.svg", help="Draw stages of the stabilization."
)
@json_option
def simulate(
    count: str | None,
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
    seeds: int | None,
    limit: float | None,
    trace: bool,
    plot: str | None,
    out: str | None,
    as_json: bool,
) -> int:
    """Run the daemon's own protocol core on a virtual network.

    By default there are 256 peers, at random positions in the unit square. With a start file
    and neither --peers nor --from, the peers are those that the file names.

    \b
    Examples:
      quadpeer simulate --peers 1024 --start corrupt --loss 0.1
      quadpeer simulate --space geo --latency tail
      quadpeer simulate --protocol paper --start graph.csv --trace
      quadpeer simulate --peers 16,64,256 --seeds 3 --plot hops.svg
      quadpeer simulate --peers 64 --start corrupt --out stages.svg
    """
    experiment.check_loss(loss, "--loss")
    experiment.check_limit(limit, "--limit")
    sizes = _parse_sizes(count)
    is_sweep = len(sizes) > 1 or seeds is not None
    if is_sweep and (trace or out is not None):
        flag = "--trace" if trace else "--out"
        raise InvalidInput(f"{flag} shows one run, so it takes one size and no --seeds")
    plot_path, stages_path = (None if text is None else picture_path(text) for text in (plot, out))
    initial = read_start(start)
    choose = partial(
        choose_sites,
        site_file=site_file,
        space=space,
        dimensions=dimensions,
        default_count=experiment.DEFAULT_PEERS,
        columns=columns,
        tag_columns=tag_columns,
        start=initial,
    )
    # A site file is read only once, as it may be a pipe, and its warnings need no repeating.
    listed = choose(sizes[-1], seed=seed) if site_file else None
    runs = []
    for size, each_seed in product(sizes, range(seed, seed + (seeds or 1))):
        chosen, places = listed or choose(size, seed=each_seed)
        runs.append(_Trial(chosen, [place.site for place in places[:size]], each_seed))
        start_named(initial, [site.name for site in runs[-1].sites])  # fail before any work

    perform = partial(
        _perform, protocol=protocol, start=initial, loss=loss, latency=latency, limit=limit
    )
    source = Path(initial.path).name if isinstance(initial, StartFile) else f"the {start} start"
    caption = f"from {source} ({protocol} protocol)"
    if is_sweep:
        results = _sweep(perform, runs)
    else:
        write = partial(click.echo, err=as_json) if trace else None
        results = [_single(perform, runs[0], write, stages_path, caption)]

    if as_json:
        parameters = {"protocol": protocol, "start": start, "loss": loss, "latency": latency}
        placement = {"space": chosen.name, "dimensions": chosen.dimensions, "from": site_file}
        objects = [
            figures.to_json() | parameters | placement | {"seed": run.seed}
            for run, figures in zip(runs, results, strict=True)
        ]
        output.print_json({"runs": objects} if is_sweep else objects[0])
    elif is_sweep:
        _print_sweep(runs, results)
    else:
        click.echo("\n" * trace + str(results[0]))
    if plot_path:
        from quadpeer.web.pictures.sweep import draw_sweep  # late: `--help` imports every command

        heading = f"{output.count(len(results), 'run')} {caption}"
        write_picture(plot_path, draw_sweep(heading, results))
    return 0 if all(figures.passed for figures in results) else 1


def _parse_sizes(text: str | None) -> list[int] | list[None]:
    if text is None:
        return [None]
    words = [word.strip() for word in text.split(",")]
    # In 1,024 the comma separates thousands, and reading it as two sizes would hide the mistake.
    if any(re.fullmatch("0[0-9]{2}", word) for word in words[1:]):
        raise InvalidInput(f"--peers {text:.40}: commas separate sizes, so write 1024 for 1,024")
    try:
        sizes = sorted(set(map(int, words)))
    except ValueError:
        sizes = []
    if not sizes or sizes[0] < 1 or sizes[-1] > PEERS_MAX:
        raise InvalidInput(
            f"--peers takes numbers from 1 to {PEERS_MAX}, as in 64 or 16,64,256, not {text!r:.40}"
        )
    return sizes


def _perform(run: _Trial, **options: Any) -> Figures:
    gc.disable()  # the collector would scan millions of live objects repeatedly
    return experiment.simulate(run.space, run.sites, seed=run.seed, **options)


def _single(
    perform: Callable[..., Figures],
    run: _Trial,
    trace: Callable[[str], None] | None,
    stages_path: Path | None,
    caption: str,
) -> Figures:
    from quadpeer.web.pictures.stages import Stages  # late: `--help` imports every command

    stages = Stages(run.space, run.sites) if stages_path else None
    peers = output.count(len(run.sites), "peer")

    def show(phase: Callable[[], str]) -> None:
        if not trace:  # the trace shows progress itself, and the two would garble each other
            progress.show(lambda: f"{peers}: {phase()}")

    def observe(periods: float, state: Legitimacy) -> None:
        if stages:
            stages.observe(periods, state)
        show(lambda: f"period {periods:.1f}, {output.count(len(state.problems()), 'wrong edge')}")

    with ProgressLine() as progress:
        figures = perform(run, trace=trace, observe=observe, report=lambda text: show(lambda: text))
    gc.freeze()  # or Python would scan every object once more at exit
    if stages_path and stages:
        write_picture(stages_path, stages.draw(f"{peers}, {caption}"))
    return figures


def _sweep(perform: Callable[..., Figures], runs: list[_Trial]) -> list[Figures]:
    from quadpeer.sim.runs.parallel import on_all_cores  # late: `--help` imports every command

    def report(finished: int) -> None:
        progress.show(f"{finished:,} of {output.count(len(runs), 'run')} finished")

    with ProgressLine() as progress:
        return list(on_all_cores([partial(perform, run) for run in runs], report))


def _print_sweep(runs: list[_Trial], results: list[Figures]) -> None:
    """A row for each size, and then a line for each run that failed, so that it can be repeated."""
    rows = []
    for size, group in groupby(results, lambda figures: figures.peers):
        each = list(group)
        rows.append(
            {
                "PEERS": f"{size:,}",
                "LEGITIMATE": f"{sum(run.legitimate for run in each)} of {len(each)}",
                "PERIODS": f"{fmean(run.periods for run in each):.1f}",
                "LOG2(N)": f"{math.log2(size):.1f}",
                "MEAN HOPS": f"{fmean(run.hops_mean for run in each):.2f}",
                "MAX HOPS": f"{max(run.hops_max for run in each)}",
                "MAX DEPTH": f"{max(run.depth for run in each)}",
                "SEARCHES CHECKED": f"{sum(run.searches_checked for run in each):,}",
                "VIOLATIONS": f"{sum(run.monotonic_violations for run in each):,}",
            }
        )
    output.print_table([list(row.values()) for row in rows], list(rows[0]))
    for run, figures in zip(runs, results, strict=True):
        if not figures.passed:
            fault = (figures.problems or figures.violations)[0]
            output.note(f"--peers {figures.peers} --seed {run.seed} failed: {fault}")
