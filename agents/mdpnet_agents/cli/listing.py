"""`mdpnet list`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command("list", epilog=options.examples("list", "list --network my-network.toml"))
def list_all(
    network: Annotated[
        str | None, typer.Option("--network", metavar="NAME|FILE", help="Show how this network's traces were read.")
    ] = None,
) -> None:
    """The presets and the agents with their options, or a network's traces."""
    if network is None:
        _list_built_ins()
    else:
        _list_traces(network)


def _list_traces(source: str) -> None:
    from mdpnet_agents.utils.tables import align
    from mdpnet_env.network import Network
    from mdpnet_env.network.sources import Trace
    from mdpnet_env.utils.checks import printable

    network = Network.load(source)
    table = [["source", "file", "read as", "rows", "duration", "slots", "mean"]]
    for kind in ("delay_queues", "stability_queues"):
        for index, queue in enumerate(getattr(network, kind)):
            for key in ("arrivals", "channel"):
                if isinstance(trace := getattr(queue, key), Trace):
                    file = printable(Path(dict(trace.origin).get("trace", "-")).name)
                    duration = "-" if trace.seconds is None else f"{trace.seconds:,.10g} s"
                    sizes = [f"{trace.rows:,}", duration, f"{len(trace.counts):,}", f"{trace.counts.mean():.5g}"]
                    table.append([f"{kind}[{index}].{key}", file, trace.read_as, *sizes])
    if len(table) == 1:
        print(f"{printable(source)} has no recorded traces.")
    else:
        print(align(table, words=3), "The mean is in packets a slot.", sep="\n\n")


def _list_built_ins() -> None:
    from mdpnet_agents.policies import shipped
    from mdpnet_agents.registry import builtin
    from mdpnet_agents.utils.tables import align, paragraphs
    from mdpnet_env import environment_id
    from mdpnet_env.network import PRESETS, Network
    from mdpnet_env.network.loader import NetworkDynamics

    presets = [["preset", "environment id", "slots", "channels", "delay queues", "stability queues", "servers"]]
    presets[0] += ["buffer", "φ"]
    for name in PRESETS:
        dynamics = NetworkDynamics(network := Network.load(name))
        kinds = ["Markov" if dynamics.has_memory else "i.i.d.", "hidden" if dynamics.hidden else "seen"]
        sizes = (dynamics.delay_count, dynamics.layout.stability_count, network.servers, network.buffer)
        presets.append([name, environment_id(name), *kinds, *map(str, (*sizes, network.renewal_probability))])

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

    options_table = [["option", "meaning"], *map(list, builtin.OPTION_HELP.items())]
    ids = (environment_id(f"{name}-shaped") for name in PRESETS)
    shaped = paragraphs(f"Ready to train on: {', '.join(ids)}.")
    print(align(presets, words=4), shaped, align(agents, words=2), align(options_table, words=2), sep="\n\n")
    print(f"\nEvery agent takes {' and '.join(builtin.COMMON_OPTIONS)}. Write options as in ssp:window=20,V=1000.")
