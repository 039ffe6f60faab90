"""`mdpnet compare`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command(
    epilog=options.examples(
        "compare",
        "compare ssp ssp:window=200,V=1000 max-weight --network two-flows",
        'compare anchored "runs/ppo-*" dqn=runs/dqn-0,runs/dqn-1 --sample',
        "compare ssp runs/ppo my_module:my_agent --slots 1e5 --seeds 3 --csv > table.csv",
    )
)
def compare(
    agents: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[AGENT]...",
            help="name:option=value,..., a training folder, a stable-baselines3 .zip or module:attribute. "
            "NAME=AGENT,AGENT,... or a quoted glob makes one row of several training seeds. "
            "By default, every built-in agent that suits the network.",
            show_default=False,
        ),
    ] = None,
    network: options.Network = "paper",
    V: options.Weight = options.DEFAULT_V,
    slots: options.Slots = "1e6",
    seeds: options.Seeds = "5",
    baseline: Annotated[
        str | None,
        typer.Option(metavar="AGENT", help="The row to take differences from.  [default: ssp or backpressure]"),
    ] = None,
    budget_bounds: Annotated[
        bool, typer.Option("--budget-bounds", help="Also bound the drops at each row's own ΣQ. Up to 20 s a row.")
    ] = False,
    by_queue: Annotated[
        bool,
        typer.Option("--by-queue", help="Add each queue's backlog, drops, throughput and delay. In CSV, only those."),
    ] = False,
    delays: Annotated[
        bool, typer.Option("--delays", help="As --by-queue, with the median, 95th and 99th percentile of delay.")
    ] = False,
    delay_plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="As --delays, and plot their distribution to this file.")
    ] = None,
    sample: options.Sample = False,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Rank agents on one network, against the optimum or a lower bound."""
    with options.loading():
        from mdpnet_agents.evaluation import protocol
        from mdpnet_agents.evaluation.caller import agent_seed
        from mdpnet_agents.evaluation.comparison import as_csv as csv_of
        from mdpnet_agents.evaluation.comparison import queue_records, queue_table
        from mdpnet_agents.utils import generators, tables
        from mdpnet_env.errors import InputError
        from mdpnet_env.utils.checks import printable

    if as_json and as_csv:
        raise InputError("--json and --csv both print to stdout. Choose one.")
    if delay_plot:
        from mdpnet_agents.reports import delays as picture
        from mdpnet_agents.reports.plotting import SUFFIXES
        from mdpnet_agents.utils.files import prepare_file

        prepare_file(delay_plot, SUFFIXES, "--delay-plot")
    delays |= delay_plot is not None
    by_queue |= delays
    # Whatever a user's agent prints must not end up among the data.
    with (
        options.progress_bar("Simulating") as progress,
        contextlib.redirect_stdout(sys.stderr),
        generators.seeded(agent_seed(protocol.seed_list(options.seeds(seeds))[0])),  # So that sampling repeats.
    ):
        comparison = protocol.compare(
            options.rows(agents) if agents else None,
            network,
            V=V,
            slots=options.count("slots", slots),
            seeds=options.seeds(seeds),
            deterministic=not sample,
            baseline=baseline,
            budget_bounds=budget_bounds,
            delays=delays,
            workers=workers,
            progress=progress,
        )
    if delay_plot:
        picture.plot_delays(comparison, delay_plot)
    if as_json:
        options.print_json({"network": network, **comparison.to_dict()})
    elif as_csv:
        print(tables.csv_text(queue_records(comparison)) if by_queue else csv_of(comparison), end="")
        for note in comparison.notes:
            options.say(note)
    else:
        print(f"{printable(network)}: {comparison}")
        if by_queue:
            print(f"\n{queue_table(comparison)}")
