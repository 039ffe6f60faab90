"""`mdpnet frontier` and `mdpnet leaderboard`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import common

app = typer.Typer()


@app.command(
    epilog=common.examples("frontier", "frontier anchored ssp:V=100 runs/ppo --network fading --out fading.pdf")
)
def frontier(
    agents: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[AGENT]...",
            help="As for compare. An agent whose knob (V, stability_backlog or threshold) is not set makes a curve.",
            show_default=False,
        ),
    ] = None,
    network: common.Network = "paper",
    V: common.Weight = 100,
    slots: common.Slots = "1e6",
    seeds: common.Seeds = "5",
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The picture: PNG, PDF or SVG. Its data goes beside it as CSV.")
    ] = Path("frontier.png"),
    workers: common.Workers = None,
    as_json: common.AsJson = False,
) -> None:
    """Plot adjusted drops against backlog, with the lower bound."""
    from mdpnet_agents.evaluation.protocol import Trial
    from mdpnet_agents.study import frontier, outputs

    trial = Trial.checked(network, V, common.count("slots", slots), common.seeds(seeds))
    outputs.prepare_file(out, (".png", ".pdf", ".svg"))
    outputs.check_data_file(out.with_suffix(".csv"), "series,agent,verdict,")
    with common.progress_bar("Simulating") as progress, contextlib.redirect_stdout(sys.stderr):
        found = frontier.trace(agents or [], trial, workers, progress)
    if as_json:
        common.print_json(
            {"optimum": found.optimum, "pooled": found.limit.pooled, "notes": found.notes, "points": found.records()}
        )
    else:
        print(found)
    title = f"{Path(network).name}: {trial.slots:,} slots, {len(trial.seeds)} seeds, 95% intervals"
    outputs.save_figure(frontier.draw(found, title), found.records(), out)
    common.say_written(out, out.with_suffix(".csv"))


@app.command(epilog=common.examples("leaderboard --out docs/leaderboard.md"))
def leaderboard(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The Markdown page.  [default: stdout]")] = None,
    slots: common.Slots = "1e6",
    seeds: Annotated[int, typer.Option(metavar="COUNT", help="How many reserved seeds.")] = 5,
    workers: common.Workers = None,
) -> None:
    """Rank the built-in agents on the five presets."""
    from mdpnet_agents.files import write_atomically
    from mdpnet_agents.study import leaderboard, outputs

    if out is not None:
        outputs.prepare_file(out, (".md",))
    with common.progress_bar("Simulating") as progress:
        text = leaderboard.page(common.count("slots", slots), seeds, workers, progress)
    if out is None:
        print(text, end="")
    else:
        write_atomically(out, text.encode())
        common.say_written(out)
