"""`mdpnet tune`."""

from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command(epilog=options.examples("tune --network my-network.toml --out rule.json"))
def tune(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .json to write.")],
    network: options.Network = "paper",
    V: options.Weight = options.DEFAULT_V,
    effort: Annotated[float, typer.Option(metavar="NUMBER", help="Multiplies the search's work.")] = 1,
    seed: Annotated[int, typer.Option(help="The search's seed.")] = 0,
) -> None:
    """Tune backpressure on a network, and save the rule for tuned-backpressure:file=FILE."""
    with options.loading():
        from mdpnet_agents.registry.builtin import make_agent
        from mdpnet_agents.utils.files import prepare_file

    prepare_file(out, (".json",))
    make_agent("tuned-backpressure", network, V=V, effort=effort, seed=seed).save(out)
    options.say_written(out)
