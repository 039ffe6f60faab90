"""`mdpnet list`."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command("list", epilog=options.examples("list", "list --network my-network.toml"))
def list_all(
    network: Annotated[
        str | None, typer.Option("--network", metavar="NAME|FILE", help="Show this network's sizes, load and traces.")
    ] = None,
) -> None:
    """List the presets and the agents, or describe one network and its traces."""
    if network is None:
        _list_built_ins()
    else:
        _list_traces(network)
        print(f"\n{_network_table([network])}")


def _network_table(sources: Sequence[str]) -> str:
    from mdpnet_agents.utils.tables import align
    from mdpnet_env import environment_id
    from mdpnet_env.errors import TooLargeError
    from mdpnet_env.network import PRESETS, Network
    from mdpnet_env.network.capacity import utilisation_of
    from mdpnet_env.network.loader import NetworkDynamics
    from mdpnet_env.utils.checks import printable

    table = [["network", "environment id", "slots", "channels", "delay queues", "stability queues", "servers"]]
    table[0] += ["links", "buffer", "φ", "utilisation"]
    notes = ""
    for source in sources:
        model = NetworkDynamics(network := Network.load(source))
        load = "-"
        with contextlib.suppress(TooLargeError):
            found = utilisation_of(model, lambda low, high: f"{low:.3f}" == f"{high:.3f}" and (low < 1) == (high < 1))
            load, notes = (
                f"{found:.3f}",
                "\n\nNo policy is stable at a utilisation of 1 or more." if found >= 1 else notes,
            )
        slots = "continuous" if network.time == "continuous" else "Markov" if model.has_memory else "i.i.d."
        words = [printable(source), environment_id(source) if source in PRESETS else "-", slots]
        sizes = model.delay_count, model.layout.stability_count, model.rules.servers, len(model.wires) or "-"
        figures = map(str, (*sizes, network.buffer or "-", network.renewal_probability, load))
        table.append([*words, "hidden" if model.hidden else "seen", *figures])
    return align(table, words=4) + notes


def _list_traces(source: str) -> None:
    from mdpnet_agents.utils.tables import align
    from mdpnet_env.network import Network
    from mdpnet_env.network.sources import Trace
    from mdpnet_env.network.spec import places
    from mdpnet_env.utils.checks import printable

    network = Network.load(source)
    table = [["source", "file", "read as", "rows", "duration", "slots", "mean"]]
    for place, keys in places(network).items():
        for key in ("arrivals", "channel"):
            if isinstance(trace := getattr(keys, key, None), Trace):
                file = printable(Path(dict(trace.origin).get("trace", "-")).name)
                duration = "-" if trace.seconds is None else f"{trace.seconds:,.10g} s"
                sizes = [f"{trace.rows:,}", duration, f"{len(trace.counts):,}", f"{trace.counts.mean():.5g}"]
                table.append([f"{place}.{key}", file, trace.read_as, *sizes])
    if len(table) == 1:
        print(f"{printable(source)} has no recorded traces.")
    else:
        print(align(table, words=3), "The mean is in packets a slot.", sep="\n\n")


def _list_built_ins() -> None:
    from mdpnet_agents.policies import shipped
    from mdpnet_agents.registry import builtin
    from mdpnet_agents.utils.tables import align, paragraphs
    from mdpnet_env import environment_id
    from mdpnet_env.network import PRESETS

    agents = [["agent", "what it is, and its options"]]
    for name, entry in builtin.AGENTS.items():
        agents.append([name, entry.summary])
        if entry.trained and shipped.presets_of(name):
            agents.append(["", f"  shipped for {', '.join(shipped.presets_of(name))}"])
        if entry.options:
            options = (
                f"{key}={'auto' if value is None else json.dumps(value, default=str)}"
                for key, value in entry.options.items()
            )
            agents.append(["", "  " + ", ".join(options)])

    agents.append([builtin.ESTIMATING, "Fits a model and plans with it; a learner, for mdpnet suite --steps."])
    options_table = [["option", "meaning"], *map(list, builtin.OPTION_HELP.items())]
    ids = (environment_id(f"{name}-shaped") for name in PRESETS)
    shaped = paragraphs(f"Ready to train on: {', '.join(ids)}.")
    print(_network_table(PRESETS), shaped, align(agents, words=2), align(options_table, words=2), sep="\n\n")
    print("\nEvery agent takes V, model and keep_limits. Write options as in ssp:window=20,V=1000.")
