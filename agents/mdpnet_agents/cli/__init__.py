"""The `mdpnet` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import os
import sys
import traceback
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import mdpnet_agents
from mdpnet_agents.cli import compare, listing, lower_bound, options, paper, plots, suite, sweep, train, tune

_GROUPS = {
    "Everyday commands": ("compare", "suite", "train", "list", "watch"),
    "The least cost of any policy": ("optimum", "lower-bound"),
    "Studies and plots": ("sweep", "report", "frontier", "tune", "leaderboard"),
    "Neely and Supittayapornpong's paper": ("reproduce", "bounds"),
}


class _Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, names in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), self.commands[name].get_short_help_str(200)) for name in names])

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # Typer would take it for Ctrl-D, and print only "Aborted!".
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise OSError(
                f"a file is empty or cut short ({error!r} in {place.filename}, line {place.lineno})."
            ) from error


app = typer.Typer(
    cls=_Commands,
    help="A benchmark for reinforcement learning on queueing networks.",
    epilog=options.examples(
        "compare ssp ppo",
        "compare --network my-network.toml",
        "suite index",
        "train link-ppo --network diamond --out runs/mine",
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)
for _module in (suite, compare, lower_bound, listing, train, tune, plots, sweep, paper):
    app.add_typer(_module.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mdpnet {mdpnet_agents.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
    modules: Annotated[
        list[str] | None, typer.Option("--import", metavar="MODULE", help="A module that registers agents or learners.")
    ] = None,
) -> None:
    for module in modules or []:
        from mdpnet_agents.registry.resolve import imported

        imported(module, "__name__")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Data goes to stdout and progress to stderr. Bad input exits with 2 and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Not every terminal or file can hold Σ and Θ.
    warnings.showwarning = _show_warning
    try:
        app(prog_name="mdpnet")
    except SystemExit as stop:
        if stop.code == 130:  # Ctrl-C. Leave without waiting for threads that are inside compiled code.
            sys.stdout.flush()
            print("Stopped.", file=sys.stderr, flush=True)
            os._exit(130)
        raise
    except Exception as error:
        from mdpnet_env.errors import InputError

        if not isinstance(error, InputError | OSError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
