"""`mdpnet train`."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()

QUICK_SLOTS = 100_000


@app.command(
    epilog=options.examples(
        "train link-ppo --task mesh --out runs/mesh",
        "train ppo-lagrangian --task paper-tight --out runs/paper-tight",
        "train maskable-ppo --out runs/mine",
        "train dqn --network delay --V 50 --steps 2e6 --seed 1 --set gamma=0.99,width=128 --out runs/dqn",
        "compare ssp runs/mine",
    )
)
def train(
    algorithm: Annotated[
        str,
        typer.Argument(
            metavar="ALGO",
            help="link-ppo, ppo-lagrangian, recurrent-ppo, learned-index, ppo, maskable-ppo, dqn or neural-ssp.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="A new folder, or that of the run to resume.")],
    task: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A task of the suite, for its network and budget, and to score on."),
    ] = None,
    network: options.Network = "paper",
    V: options.Weight = options.DEFAULT_V,
    steps: Annotated[
        str | None, typer.Option(metavar="COUNT", help="Slots to train on.  [default: tuned for each ALGO]")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="NUMBER", help="The training seed.")] = 0,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE,...", help="Override tuned settings; docs/training.md lists them."),
    ] = None,
) -> None:
    """Train a policy, and show how it scores. After a stop, the same command resumes."""
    with options.loading():
        from mdpnet_agents import rl
        from mdpnet_agents.registry.names import parse_options

    with options.progress_bar("Training") as progress:
        folder = rl.train(
            algorithm,
            network,
            out=out,
            task=task,
            V=V,
            steps=None if steps is None else options.count("steps", steps),
            seed=seed,
            settings=parse_options(",".join(overrides or [])),
            progress=progress,
        )
    agent = os.path.join(os.curdir, folder)  # A bare name could be that of a built-in agent.
    print(f"Trained. Curves: {folder / 'tensorboard'}\n", file=sys.stderr)
    _print_score(agent, task, network, V)
    print(folder)


def _print_score(agent: str, task: str | None, network: str, V: float) -> None:
    from mdpnet_agents import compare
    from mdpnet_agents.policies.saved import read_metadata
    from mdpnet_agents.suite import run_suite

    with options.progress_bar("Scoring") as progress:
        if task is None:
            table = str(compare([agent], network, V=V, slots=QUICK_SLOTS, progress=progress))
            if budget := read_metadata(Path(agent)).stability_backlog:
                table += f"\nIts budget on ΣQ is {budget:g}, which the verdict does not check."
                table += f" mdpnet suite does, with --network and --budget {budget:g}."
            command = ["compare", agent, "--network", network, "--V", repr(V).removesuffix(".0")]
        else:
            table = str(run_suite([agent], tasks=[task], workers=1, progress=progress))
            command = ["suite", agent, "index", "--tasks", task]
    print(f"{table}\n\nScore it: {shlex.join(['mdpnet', *command])}", file=sys.stderr)
