"""`mdpnet frontier`, `mdpnet leaderboard` and `mdpnet watch`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command(
    epilog=options.examples("frontier", "frontier anchored ssp:V=100 runs/ppo --network fading --out fading.pdf")
)
def frontier(
    context: typer.Context,
    agents: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[AGENT]...",
            help="As for compare. An agent makes a curve unless its V, stability_backlog or threshold is set.",
        ),
    ] = None,
    network: options.Network = "paper",
    V: options.Weight = options.DEFAULT_V,
    slots: options.Slots = "1e6",
    seeds: options.Seeds = "5",
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The picture: PNG, PDF or SVG. Its data goes beside it as CSV.")
    ] = Path("frontier.png"),
    budgets: Annotated[
        int,
        typer.Option(metavar="COUNT", min=0, help="Values of ΣQ at which to solve for the bound; each can take 20 s."),
    ] = 6,
    sample: options.Sample = False,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
) -> None:
    """Plot adjusted drops against backlog, with the lower bound."""
    with options.loading():
        from mdpnet_agents.evaluation.protocol import Evaluation
        from mdpnet_agents.reports import frontier
        from mdpnet_agents.reports.plotting import SUFFIXES, save_figure
        from mdpnet_agents.utils.files import prepare_file

    evaluation = Evaluation.checked(network, V, options.count("slots", slots), options.seeds(seeds), not sample)
    prepare_file(out, SUFFIXES)
    named = (source := context.get_parameter_source("out")) is not None and source.name != "DEFAULT"
    with options.progress_bar("Simulating") as progress, contextlib.redirect_stdout(sys.stderr):
        found = frontier.trace(options.rows(agents or []), evaluation, budgets, workers, progress)
    if as_json:
        known = {"optimum": found.optimum, "bound": found.bound, "pooled": bool(found.pooled)}
        options.print_json({**known, "notes": found.notes, "points": found.records()})
    else:
        print(found)
    title = f"{Path(network).name}: {evaluation.slots:,} slots, {len(evaluation.seeds)} seeds, 95% intervals"
    save_figure(frontier.draw(found, title), found.records(), out, named=named)
    options.say_written(out, out.with_suffix(".csv"))


@app.command(epilog=options.examples("leaderboard --out ranks.md"))
def leaderboard(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The Markdown page.  [default: stdout]")] = None,
    slots: options.Slots = "1e6",
    seeds: Annotated[int, typer.Option(metavar="COUNT", help="How many reserved seeds.")] = 5,
    workers: options.Workers = None,
) -> None:
    """Rank the built-in agents on the five classic presets."""
    from mdpnet_agents.reports import leaderboard
    from mdpnet_agents.utils.files import prepare_file, write_atomically

    if out is not None:
        prepare_file(out, (".md",))
    with options.progress_bar("Simulating") as progress:
        text = leaderboard.page(options.count("slots", slots), seeds, workers, progress)
    if out is None:
        print(text, end="")
    else:
        write_atomically(out, text.encode())
        options.say_written(out)


@app.command(
    epilog=options.examples(
        "watch ssp --out run.gif",
        "watch anchored --network crowded --skip 10000 --slots 200 --out run.gif",
        "watch max-weight",
    )
)
def watch(
    agent: Annotated[str, typer.Argument(metavar="AGENT", help="As in mdpnet compare.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .gif to write.  [default: a window]")] = None,
    network: options.Network = "paper",
    V: options.Weight = options.DEFAULT_V,
    slots: Annotated[str, typer.Option(metavar="COUNT", help="Slots to show.")] = "100",
    skip: Annotated[str, typer.Option(metavar="COUNT", help="Slots to play first, unseen.")] = "0",
    seed: Annotated[int, typer.Option(help="The run's seed.")] = 0,
    fps: Annotated[float, typer.Option(metavar="NUMBER", help="Slots a second.")] = 4,
    sample: options.Sample = False,
) -> None:
    """Show an agent's run slot by slot, as a GIF or in a window."""
    from mdpnet_agents.reports.animation import MAX_FRAMES, Clip

    shown = options.count("slots", slots, most=MAX_FRAMES if out else None)
    clip = Clip(agent, network, V, seed, options.count("skip", skip, 0), shown, fps, deterministic=not sample)
    if out is None:
        clip.show()
        return
    with options.progress_bar("Drawing") as progress, contextlib.redirect_stdout(sys.stderr):
        clip.save(out, progress)
    print(out)
